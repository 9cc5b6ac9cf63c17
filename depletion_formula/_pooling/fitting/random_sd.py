"""Average over τ, the standard deviation between clusters, which a few of them leave uncertain.

Its posterior is::

    p(τ) ∝ exp(evidence(τ)) exp(-(τ / 0.5)² / 2)

The evidence is that of `marginal`. It is found at a few τ, and a cubic spline gives it between.
Each fit then has the weight of the mass that lies nearest to it.

References
----------
Gelman (2006), Prior distributions for variance parameters in hierarchical models, Bayesian Analysis
1, 515-534, doi:10.1214/06-BA117A, for the prior's family. Rue, Martino and Chopin (2009), Journal
of the Royal Statistical Society B 71, 319-392, doi:10.1111/j.1467-9868.2008.00700.x, for a grid of
Laplace approximations. The refinement of the grid is our own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from ..._engine.estimate import ParamEstimate
from ..._numerics.arrays import Array
from .marginal import ConditionalFit, MarginalProblem

TAU_PRIOR_SCALE = 0.5  # its scale: groups that differ threefold in q are usual, and twentyfold rare
EXPECTED_TAU_FITS = 18  # about as many as it takes
_INITIAL_TAU_GRID = (0.15, 0.4, 0.8, 1.6, 3.2)  # they span the prior
_MAX_INTERVAL_MASS, _MAX_TAU_FITS = (
    0.25,
    40,
)  # between two fits, so that several carry the posterior
_POINTS_PER_INTERVAL = 32  # points of the spline between two fits
_LOGLIK_COMPRESSION = 10  # of the evidence under its peak, past which it is compressed
_MIN_FIT_WEIGHT = 1e-3  # a fit's weight


@dataclass(frozen=True)
class TauPosterior:
    """Fits at several τ, and the posterior between them."""

    fits: list[ConditionalFit]
    grid: Array
    masses: Array  # [interval between two fits, point of the grid]

    @classmethod
    def fit_adaptive_grid(
        cls, problem: MarginalProblem, flat: ConditionalFit, advance: Callable[[], None]
    ) -> Self:
        """Keep halving the interval that holds most, until none holds much."""
        fits = [flat]
        for tau in _INITIAL_TAU_GRID:
            fits.append(problem.fit(tau, fits[-1]))
            advance()
        while True:
            found = cls._from_spline(fits)
            # A wide interval counts for more, since the curve is less sure across it.
            widths = np.diff([fit.tau for fit in fits]) / found.sd_estimate(0.5).se
            masses = found.masses.sum(axis=1) * np.maximum(widths, 1) ** 2
            if masses.max() < _MAX_INTERVAL_MASS or len(fits) >= _MAX_TAU_FITS:
                return found
            at = int(masses.argmax())
            near = max(fits[at : at + 2], key=lambda fit: fit.penalised_loglik)
            fits.insert(at + 1, problem.fit((fits[at].tau + fits[at + 1].tau) / 2, near))
            advance()

    @classmethod
    def _from_spline(cls, fits: list[ConditionalFit]) -> Self:
        taus = np.array([fit.tau for fit in fits])
        evidence = np.array([fit.restricted_loglik for fit in fits])
        # Far below the peak its shape does not matter, and a cliff would make the spline swing.
        curve = scipy.interpolate.CubicSpline(
            taus, np.log1p((evidence.max() - evidence) / _LOGLIK_COMPRESSION)
        )
        widths = np.diff(taus)[:, None]
        grid = (
            taus[:-1, None]
            + widths * (np.arange(_POINTS_PER_INTERVAL) + 0.5) / _POINTS_PER_INTERVAL
        )
        density = -_LOGLIK_COMPRESSION * np.expm1(curve(grid)) - (grid / TAU_PRIOR_SCALE) ** 2 / 2
        masses = np.exp(density - density.max()) * widths
        return cls(fits, grid, masses / masses.sum())

    def weighted_fits(self) -> list[tuple[float, ConditionalFit]]:
        """Give the fits that matter, each with the mass that lies nearest to it."""
        lower, upper = self.masses.reshape(len(self.masses), 2, -1).sum(axis=2).T
        weights = np.append(lower, 0) + np.append(0, upper)
        weights *= weights > _MIN_FIT_WEIGHT
        return [(w / weights.sum(), f) for w, f in zip(weights, self.fits, strict=True) if w]

    def sd_estimate(self, conf_level: float) -> ParamEstimate:
        """Give τ's median, its standard deviation and its limits."""
        grid, masses = self.grid.ravel(), self.masses.ravel()
        probabilities = [[0.5], [(1 - conf_level) / 2], [(1 + conf_level) / 2]]
        median, low, high = np.interp(probabilities, masses.cumsum() - masses / 2, grid)
        return ParamEstimate(median, np.sqrt([masses @ (grid - masses @ grid) ** 2]), low, high)

"""The confidence region of an open stock whose ratio is estimated.

At one ratio the region is an ellipse about a straight line, and every limit has a
closed form. A profile limit is the most extreme of those over all ratios.

Least squares rewards a high ratio for letting catches predict themselves, so on
noisy data its minimum is a false one, and limits measured from it miss the truth.
The restricted likelihood has no such flaw. Where the two disagree about the best
ratio, the region takes in what the restricted likelihood allows as well.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._numerics.arrays import Array, dot
from ..._numerics.search import find_root, minimise_brent
from .growth import FixedRatioFit, IntervalEnds, RatioSearch

# The rise in -2 ln restricted likelihood that is a disagreement: 0.7 standard errors.
REML_DISAGREEMENT = 0.5
# Limits have a vertical tangent at the region's ends; in this angle they are smooth.
_REGION_ANGLES = np.linspace(0, np.pi, 9)[:, None]


@dataclass(frozen=True)
class ConfidenceRegion:
    """The ratios, stocks and catchabilities that the data allow."""

    search: RatioSearch
    t: Array
    df: Array

    @cached_property
    def _grid_reml_deviance(self) -> Array:
        """The restricted deviance along the search's grid."""
        return np.stack([section.reml_deviance(self.df) for section in self.search.grid_fits])

    @cached_property
    def _reml_optimum(self) -> tuple[Array, Array, Array]:
        """Give the region's centre, the least restricted deviance, and who disagrees."""
        search, stock = self.search, self.search.data
        ratio, least = minimise_brent(
            lambda x, at: stock.fit_at_ratio(x, at).reml_deviance(self.df[at]),
            search.grid,
            self._grid_reml_deviance,
            tolerance=2e-4,
        )
        disputed = search.best_fit.reml_deviance(self.df) > least + REML_DISAGREEMENT
        return np.where(disputed, ratio, search.log_ratio), least, disputed

    @cached_property
    def centre_fit(self) -> FixedRatioFit:
        """The fit from which the region is measured."""
        return self.search.data.fit_at_ratio(self._reml_optimum[0], np.arange(len(self.df)))

    @cached_property
    def _sse_tolerance(self) -> Array:
        # With an exact fit, rounding error must not pass for information.
        return 1e-20 * dot(self.search.data.catch, self.search.data.catch)

    def _sse_threshold(self, section: FixedRatioFit, at: Array) -> Array:
        """Give the largest sum of squares that is allowed at a section's ratio."""
        _, least, disputed = self._reml_optimum
        df, sse = self.df[at], self.search.best_fit.constrained_sse[at]
        if disputed[at].any():
            own = section.constrained_sse * np.exp(
                (least[at] - section.reml_deviance(df)) / (df + 1)
            )
            sse = np.fmax(sse, own * disputed[at])
        return sse * (1 + self.t[at] ** 2 / df) + self._sse_tolerance[at]

    @cached_property
    def _log_ratio_ends(self) -> list[tuple[Array, Array]]:
        """Find the lowest and the highest ln r, and whether the range cut each short."""
        search, (centre, least, _) = self.search, self._reml_optimum
        everything = np.arange(len(centre))
        inside = np.stack(
            [s.constrained_sse <= self._sse_threshold(s, everything) for s in search.grid_fits]
        )
        credible = inside & (self._grid_reml_deviance <= least + 2 * self.t**2)

        def excess(x: Array, at: Array) -> Array:
            section = search.data.fit_at_ratio(x, at)
            return section.constrained_sse - self._sse_threshold(section, at)

        ends = []
        for sign in (-1, 1):
            # Go outward from the last credible ratio, to the first that is outside.
            outward = sign * search.grid
            known = np.where(credible, outward, -np.inf).max(axis=0)
            known = np.max([known, sign * search.log_ratio, sign * centre], axis=0)
            beyond = np.where((outward > known) & ~inside, outward, np.inf).min(axis=0)
            known = np.maximum(known, np.where(outward < beyond, outward, -np.inf).max(axis=0))
            edge = sign * np.minimum(beyond, search.grid[-1])
            ends.append((find_root(excess, sign * known, edge, tolerance=1e-7), np.isinf(beyond)))
        return ends

    @property
    def ratio_ci(self) -> IntervalEnds:
        """The limits of the ratio: 0 or infinite where the data set none."""
        (low, no_low), (high, no_high) = self._log_ratio_ends
        return np.where(no_low, 0, np.exp(low)), np.where(no_high, np.inf, np.exp(high))

    def _slice_at_angle(self, angle: Array, at: Array) -> tuple[FixedRatioFit, Array]:
        """Cut the region at a ratio, and give the ellipse's size there."""
        share, centre = np.cos(angle), self._reml_optimum[0][at]
        end = np.where(share > 0, self._log_ratio_ends[0][0][at], self._log_ratio_ends[1][0][at])
        # Both halves meet at the centre, so that even a narrow region is hit.
        section = self.search.data.fit_at_ratio(centre + np.abs(share) * (end - centre), at)
        bound = self._sse_threshold(section, at)
        room = np.where(section.constrained_sse <= bound, bound - section.sse, np.nan)
        return section, np.sqrt(room)

    @cached_property
    def _grid_slices(self) -> tuple[Array, list[tuple[FixedRatioFit, Array]]]:
        grid = _REGION_ANGLES * np.ones(len(self.df))
        return grid, [self._slice_at_angle(row, np.arange(len(row))) for row in grid]

    def profile_ci(self, limits: Callable[[FixedRatioFit, Array], IntervalEnds]) -> IntervalEnds:
        """Find the lowest lower limit and the highest upper one over all ratios."""
        grid, cuts = self._grid_slices
        best = self.search.best_fit
        room = self._sse_threshold(best, np.arange(len(self.df))) - best.sse

        def furthest(side: int, sign: int) -> Array:
            def value(section: FixedRatioFit, t: Array) -> Array:
                return np.where(np.isnan(t), np.inf, sign * limits(section, t)[side])

            values = np.stack([value(*cut) for cut in cuts])
            _, lowest = minimise_brent(
                lambda x, at: value(*self._slice_at_angle(x, at)), grid, values, 5e-4
            )
            return sign * np.minimum(lowest, value(best, np.sqrt(room)))

        return furthest(0, 1), furthest(1, -1)

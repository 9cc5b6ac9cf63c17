"""The error model: the variance and correlation of catches about their expected values.

The residual of a catch C is ``e = C - μ``, or ``ln(C / μ)`` under lognormal noise. Its variance has
two components, binomial sampling error S and process error V in catchability::

    S = μ exp(-H)
    V = (μ H / (exp(H) - 1))²
    var e = max(σ² ((1 - w) λ S + w V), δ S)                                     (1)

The *variance function* is ``(1 - w) λ S + w V``, and the *sampling floor* is δS. Under
``noise="normal"`` the variance function is the geometric mean of V, and under ``"lognormal"`` it is
1. Both have δ = 0. S and V are computed from a stock that is large enough to supply the catch, plus
a small padding.

Within a fleet, ``e / sd(e)`` is AR(1), so rows d steps apart have correlation ρ^d. The innovations
of different fleets at the same time have correlation c. `ErrorModel` is the *whitening transform*
W, which turns e into independent errors of variance 1. Its determinant enters every likelihood.

======  =====  =================  =====================================================
symbol  shape  name in the code   meaning
======  =====  =================  =====================================================
μ, H    T×G    mean, hazard       expected catch and hazard, from `dynamics`
S, V    T×G    sampling, process  the two variance components
w       G      process_fraction   process error's share; "mix" in the results
λ       T×G    sampling_scale     the fleet's geometric mean of V / S
σ²      F×G    scale              each fleet's mean square
δ       G      catch_per_animal   1 for counts; 0 if unknown
ρ       G      rho                autocorrelation at a lag of one step
c       G      fleet_correlation  correlation between fleets
f       G      floor_share        the mean of δS / var e
======  =====  =================  =====================================================

One season says little about w, ρ and c. A season that is fitted separately is therefore averaged
over a grid of their values, weighted by prior and restricted likelihood. A mixed model uses one
value of each: see `linearization.average_error_models`. Sampling error is independent, so a
separate fit clips ρ to ±(1 - f) and multiplies c by 1 - f.

References
----------
Weights that depend on the fitted values are quasi-likelihood: Wedderburn (1974), Biometrika 61,
439-447, doi:10.1093/biomet/61.3.439. The whitening is that of Prais and Winsten (1954), Cowles
Commission Discussion Paper 383. The two components, the floor and the priors are this package's.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._core.panel import Batch
from ..._numerics.arrays import Array, dot, reorder_rows, safe_divide
from ..._numerics.stats import ar1_lag_correlations
from .dynamics import ParamValues, Season, Trajectory, catch_elasticity, sum_within_time

PROCESS_FRACTIONS = (0.0, 0.25, 0.5, 0.75, 1.0)  # the grid of w
# Priors on ρ, as {value: probability}. In logbooks, negative autocorrelation is rare.
INDEPENDENT_PRIOR = {0.0: 1.0}
AR1_PRIOR = {-0.3: 0.12, 0.0: 0.30, 0.2: 0.14, 0.4: 0.14, 0.55: 0.10, 0.7: 0.10, 0.85: 0.10}
# The prior on c. Fleets that fish at the same time share the weather, so c is not negative.
_FLEET_CORRELATION_PRIOR = {0.0: 0.4, 0.4: 0.35, 0.75: 0.25}

# These limits keep any row from getting an infinite weight.
_MIN_VARIANCE = 1e-16  # relative; reached by an exact fit
_MIN_RELATIVE_MEAN = 1e-6  # as a fraction of the group's largest expected catch
_HAZARD_RANGE = (-2, 10)
_MIN_ELASTICITY = 1e-3
# A trial fit may exhaust the stock, and a variance of zero would then hold the fit there. So the
# stock in S and V is padded by a fraction of the removals, or by two animals as in Agresti and
# Coull (1998), whichever is larger.
_PADDING_FRACTION = 0.002
_PADDING_ANIMALS = 2


def make_correlation_grid(
    rho_prior: dict[float, float], n_fleets: int
) -> list[tuple[float, float, float]]:
    """Return (ρ, c, prior probability) for every combination of ρ and c."""
    fleet_prior = _FLEET_CORRELATION_PRIOR if n_fleets > 1 else INDEPENDENT_PRIOR
    return [(rho, c, rho_prior[rho] * fleet_prior[c]) for rho in rho_prior for c in fleet_prior]


def compute_variance_components(mean: Array, hazard: Array) -> tuple[Array, Array]:
    """Return the sampling variance S and the process variance V, given μ and H."""
    hazard = np.clip(hazard, *_HAZARD_RANGE)
    return mean * np.exp(-hazard), (
        mean * np.maximum(catch_elasticity(hazard), _MIN_ELASTICITY)
    ) ** 2


@dataclass(frozen=True)
class ErrorModel:
    """The whitening transform W. Call it on residuals, or on columns of a Jacobian, (..., T, G).

    Attributes
    ----------
    noise
        "mixed", "normal" or "lognormal".
    used, time_row_bounds
        As in `Season`.
    fleet_mask
        Each fleet's rows that are used in the fit, with shape (F, T, G).
    previous_row, gaps
        The same fleet's previous used row, and the steps since that row (0 if there is none).
    catch_per_animal, stock_padding
        δ, and the padding of the stock in S and V. Both are divided by ΣR, as catches are.
    sqrt_weights
        1 / sd(e), or 0 for a row that is not used.
    lag_correlation, fleet_correlation
        ρ^d for each row, and c for each group. None means no correlation.
    """

    noise: str
    used: Array
    fleet_mask: Array
    time_row_bounds: Array | None
    previous_row: Array
    gaps: Array
    catch_per_animal: Array
    stock_padding: Array
    sqrt_weights: Array
    lag_correlation: Array | None = None
    fleet_correlation: Array | None = None

    @classmethod
    def from_batch(cls, batch: Batch, noise: str, time_row_bounds: Array | None = None) -> Self:
        """Return the starting error model, with independent errors of equal variance."""
        rows = np.arange(len(batch.used))[:, None]
        fleet_mask = batch.fleet_mask & batch.used
        latest = np.maximum.accumulate(np.where(fleet_mask, rows, -1), axis=1)
        earlier = np.concatenate([np.full_like(latest[:, :1], -1), latest[:, :-1]], axis=1)
        previous_row = (earlier * fleet_mask).sum(axis=0)
        gaps = (
            (batch.elapsed_steps - reorder_rows(batch.elapsed_steps, previous_row))
            * (previous_row >= 0)
            * batch.used
        )
        catch_per_animal = _infer_catch_per_animal(batch) / batch.total_removed
        later_removals = ((1 - batch.removed_before / batch.total_removed) * batch.used).max(axis=0)
        padding = np.maximum(
            _PADDING_FRACTION * later_removals, _PADDING_ANIMALS * catch_per_animal
        )
        catch_per_animal = catch_per_animal * (noise == "mixed")
        return cls(
            noise,
            batch.used,
            fleet_mask,
            time_row_bounds,
            previous_row,
            gaps,
            catch_per_animal,
            padding,
            1.0 * batch.used,
        )

    def residuals(self, catch: Array, expected: Array) -> Array:
        """Return e, the unweighted residuals."""
        if self.noise == "lognormal":
            return np.log((catch + ~self.used) / (expected + ~self.used))
        return catch - expected

    def __call__(self, residuals: Array) -> Array:
        """Apply W: standardise, remove the autocorrelation, then decorrelate the fleets."""
        whitened = residuals * self.sqrt_weights
        if self.lag_correlation is not None:
            whitened -= self.lag_correlation * reorder_rows(whitened, self.previous_row)
            whitened /= np.sqrt(1 - self.lag_correlation**2)
        if self.fleet_correlation is None:
            return whitened
        count, shrinkage = self._equicorrelation(self.fleet_correlation)
        mean = sum_within_time(whitened, self.time_row_bounds) / count * self.used
        return (whitened - (1 - shrinkage) * mean) / np.sqrt(1 - self.fleet_correlation)

    @property
    def log_jacobian(self) -> Array:
        """ln|W|, the log determinant of the whitening transform, with shape (G,)."""
        by_row = np.log(np.where(self.sqrt_weights > 0, self.sqrt_weights, 1))
        if self.lag_correlation is not None:
            by_row -= np.log1p(-(self.lag_correlation**2)) / 2
        if self.fleet_correlation is not None:
            count, shrinkage = self._equicorrelation(self.fleet_correlation)
            by_row += self.used * (
                np.log(shrinkage) / count - np.log1p(-self.fleet_correlation) / 2
            )
        return by_row.sum(axis=0)

    def _equicorrelation(self, c: Array) -> tuple[Array, Array]:
        """Return the fleets at each time, and the root ratio of their correlation's eigenvalues."""
        count = np.maximum(sum_within_time(1.0 * self.used, self.time_row_bounds), 1)
        return count, np.sqrt((1 - c) / (1 - c + count * c))

    def with_correlation(self, rho: Array, fleet_correlation: Array | None = None) -> Self:
        """Return a copy with the correlations ρ and c, each with shape (G,)."""
        lag = ar1_lag_correlations(rho, self.gaps) if rho.any() else None
        return replace(
            self,
            lag_correlation=lag,
            fleet_correlation=fleet_correlation if np.any(fleet_correlation) else None,
        )

    def variance_function(
        self,
        sampling: Array,
        process: Array,
        process_fraction: Array | float,
        sampling_scale: Array | None = None,
    ) -> Array:
        """Return the variance function of (1). A mixed model supplies λ as `sampling_scale`."""
        if self.noise != "mixed":
            return (
                self._fleet_geometric_mean(process)
                if self.noise == "normal"
                else np.ones(process.shape)
            )
        sampling_scale = (
            self._fleet_geometric_mean(process / sampling)
            if sampling_scale is None
            else sampling_scale
        )
        return (1 - process_fraction) * sampling_scale * sampling + process_fraction * process

    def _fleet_geometric_mean(self, values: Array) -> Array:
        """Return the geometric mean of each row's fleet, which one huge value cannot dominate."""
        logs = safe_divide(
            (self.fleet_mask * np.log(values)).sum(axis=1), self.fleet_mask.sum(axis=1)
        )
        return self.expand_to_rows(np.exp(logs))

    def expand_to_rows(self, values: Array) -> Array:
        """Expand one value per fleet to one value per row."""
        return values if len(values) == 1 else dot(self.fleet_mask, values[:, None]) + ~self.used

    def reweight(
        self,
        residuals: Array,
        mean: Array,
        hazard: Array,
        process_fraction: Array | float,
        df: Array,
    ) -> tuple[Self, Array]:
        """Estimate the variances (1) from a fit's `residuals`, μ and H, each with shape (T, G).

        Return an uncorrelated error model with the new weights, and f. `df` holds the residual
        degrees of freedom.
        """
        used = self.used
        min_mean = (mean * self.used).max(axis=0) * _MIN_RELATIVE_MEAN
        sampling, process = compute_variance_components(
            np.maximum(mean, np.where(min_mean > 0, min_mean, 1)), hazard
        )
        relative_variance = self.variance_function(sampling, process, process_fraction)
        n = used.sum(axis=0)
        squares = np.where(used, residuals**2 / relative_variance, 0)
        scale = np.maximum(squares.sum(axis=0) / df, _MIN_VARIANCE)
        if len(self.fleet_mask) > 1:
            # A pseudo-observation at the overall variance keeps a small fleet's variance above 0.
            fleet_sse = (self.fleet_mask * squares).sum(axis=1)
            count = self.fleet_mask.sum(axis=1)
            scale = self.expand_to_rows(
                np.maximum((fleet_sse + scale) / (count * df / n + 1), _MIN_VARIANCE)
            )
        floor = self.catch_per_animal * sampling
        sqrt_weights = used / np.sqrt(np.maximum(scale * relative_variance, floor))
        return replace(
            self, sqrt_weights=sqrt_weights, lag_correlation=None, fleet_correlation=None
        ), dot(floor, sqrt_weights**2) / n

    def reweight_on_trajectory(
        self,
        season: Season,
        values: ParamValues,
        trajectory: Trajectory,
        process_fraction: Array | float,
        df: Array,
    ) -> tuple[Self, Array]:
        """Call `reweight` on a trajectory, after raising its stock enough to supply the catch."""
        u = np.maximum(values.exploitation[0], 0)
        removed = season.other_removals + season.catch
        shortfall = np.maximum(-trajectory.escapement, 0) + u * self.stock_padding
        # The stock exposed to the gear during a step averages at least half of the removals.
        mean = np.maximum(
            trajectory.catch + shortfall * trajectory.catch_per_stock,
            u * removed * trajectory.catch_per_stock / 2,
        )
        residuals = self.residuals(season.catch, trajectory.catch)
        return self.reweight(
            residuals, mean, trajectory.hazard * season.depletes_within_period, process_fraction, df
        )


def _infer_catch_per_animal(batch: Batch) -> Array:
    """Return δ: 1 for counts, and for weights a rough value that is 0 unless some catch is zero.

    A zero catch shows that animals are few. δ is then the smallest positive catch, or the largest
    catch that the mean catch rate predicts for an empty row if that is less.
    """
    catch = batch.catch * batch.used
    effort = batch.effort * batch.used
    smallest = np.where(catch > 0, catch, np.inf).min(axis=0)
    expected_at_zero = (effort * (catch == 0)).max(axis=0) * safe_divide(
        catch.sum(axis=0), effort.sum(axis=0)
    )
    return np.where(batch.catch_is_count, 1, np.minimum(smallest, expected_at_zero))

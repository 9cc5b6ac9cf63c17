"""How catches scatter about a season. This is the one statement of the errors.

The residual of a catch C is ``e = C - μ``, or ``ln(C / μ)`` under lognormal noise. Its variance
has two components: binomial sampling, and process error in catchability::

    S = μ exp(-H)
    V = (μ H / (exp(H) - 1))²
    var e = max(σ² ((1 - w) λ S + w V), δ S)                                     (1)

Under ``noise="normal"`` the bracket is the geometric mean of V, and under ``"lognormal"`` it is
1; both have δ = 0. Within a fleet, ``e / sd(e)`` is AR(1), so rows d steps apart have the
correlation ρ^d. The innovations of fleets at one time have the correlation c. `ErrorModel` maps e to
independent errors of variance 1; its determinant enters every likelihood.

====  ====  ===========================================================================
μ, H  T×G   the expected catch and the hazard, from `dynamics`
w     G     the mix: process error's share of the variance
λ     T×G   puts S on the scale of V: the ratio of their geometric means in the fleet
σ²    F×G   each fleet's mean square
δ     G     the catch that one animal makes, or 0 if that is not known
====  ====  ===========================================================================

The μ in S and V is that of a stock that supplies its catch, and is then padded: see `_PADDING_FRACTION`.

A season says little about w, ρ and c. So a fit alone averages over the candidates below, by their
priors and their restricted likelihood; a pool takes one value of each, as `pooled.noise` says.
Sampling error is independent. So with f the mean of δS / var e, a fit alone clips ρ to ±(1 - f),
and multiplies c by 1 - f.

References
----------
Weights that follow the fit are quasi-likelihood: Wedderburn (1974), Biometrika 61, 439-447,
doi:10.1093/biomet/61.3.439. The whitening is that of Prais and Winsten (1954), Cowles Commission
Discussion Paper 383. The two components, their floor and the priors are our own.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._core.panel import Batch
from ..._numerics.arrays import Array, dot, reorder_rows, safe_divide
from ..._numerics.stats import ar1_lag_correlations
from .dynamics import ParamValues, Season, Trajectory, catch_elasticity, sum_within_time

PROCESS_FRACTIONS = (0.0, 0.25, 0.5, 0.75, 1.0)
# Priors on ρ. Positive autocorrelation is common in logbooks, and negative is rare.
INDEPENDENT_PRIOR = {0.0: 1.0}
AR1_PRIOR = {-0.3: 0.12, 0.0: 0.30, 0.2: 0.14, 0.4: 0.14, 0.55: 0.10, 0.7: 0.10, 0.85: 0.10}
_FLEET_CORRELATION_PRIOR = {
    0.0: 0.4,
    0.4: 0.35,
    0.75: 0.25,
}  # the prior on c; they have the same weather

# These floors keep any one row from getting an endless weight.
_MIN_VARIANCE = 1e-16  # relative, for an exact fit
_MIN_RELATIVE_MEAN = 1e-6  # of the group's largest
_HAZARD_RANGE = (-2, 10)
_MIN_ELASTICITY = 1e-3
# A fit may pass under the catch, where a variance of zero would pin it. So the stock behind the
# variances is padded: by a share of the removals, or by two animals as in Agresti and Coull (1998).
_PADDING_FRACTION, _PADDING_ANIMALS = 0.002, 2


def make_correlation_grid(
    rhos: dict[float, float], fleets: int
) -> list[tuple[float, float, float]]:
    """List each ρ and c, with their prior."""
    commons = _FLEET_CORRELATION_PRIOR if fleets > 1 else INDEPENDENT_PRIOR
    return [(rho, c, rhos[rho] * commons[c]) for rho in rhos for c in commons]


def compute_variance_components(mean: Array, hazard: Array) -> tuple[Array, Array]:
    """Give S and V."""
    hazard = np.clip(hazard, *_HAZARD_RANGE)
    return mean * np.exp(-hazard), (
        mean * np.maximum(catch_elasticity(hazard), _MIN_ELASTICITY)
    ) ** 2


@dataclass(frozen=True)
class ErrorModel:
    """The map from a season's residuals to independent errors with a variance of 1."""

    noise: str
    used: Array
    fleet_mask: Array  # each fleet's rows that are used
    time_row_bounds: Array | None  # as in `Season`
    previous_row: Array  # the last row of the same fleet that was used
    gaps: Array  # the steps since; zero if there is none
    catch_per_animal: Array  # δ
    stock_padding: Array  # over ΣR, as catches are
    root_weights: Array  # 1 / sd(e); zero where a row is not used
    lag_correlation: Array | None = None  # ρ^d
    fleet_correlation: Array | None = None  # c

    @classmethod
    def from_batch(cls, batch: Batch, kind: str, ends: Array | None = None) -> Self:
        """Begin with errors that are independent and alike."""
        rows, member = np.arange(len(batch.used))[:, None], batch.fleet_mask & batch.used
        latest = np.maximum.accumulate(np.where(member, rows, -1), axis=1)
        earlier = np.concatenate([np.full_like(latest[:, :1], -1), latest[:, :-1]], axis=1)
        before = (earlier * member).sum(axis=0)
        gaps = (
            (batch.elapsed_steps - reorder_rows(batch.elapsed_steps, before))
            * (before >= 0)
            * batch.used
        )
        animal = _infer_catch_per_animal(batch) / batch.total_removed
        later = ((1 - batch.removed_before / batch.total_removed) * batch.used).max(axis=0)
        padding = np.maximum(_PADDING_FRACTION * later, _PADDING_ANIMALS * animal)
        animal = animal * (kind == "mixed")
        return cls(kind, batch.used, member, ends, before, gaps, animal, padding, 1.0 * batch.used)

    def residuals(self, catch: Array, expected: Array) -> Array:
        """Give e."""
        if self.noise == "lognormal":
            return np.log((catch + ~self.used) / (expected + ~self.used))
        return catch - expected

    def __call__(self, residuals: Array) -> Array:
        """Weight and whiten."""
        white = residuals * self.root_weights
        if self.lag_correlation is not None:
            white -= self.lag_correlation * reorder_rows(white, self.previous_row)
            white /= np.sqrt(1 - self.lag_correlation**2)
        if self.fleet_correlation is None:
            return white
        count, shrunk = self._equicorrelation(self.fleet_correlation)
        mean = sum_within_time(white, self.time_row_bounds) / count * self.used
        return (white - (1 - shrunk) * mean) / np.sqrt(1 - self.fleet_correlation)

    @property
    def log_jacobian(self) -> Array:
        """The logarithm of the map's determinant."""
        rows = np.log(np.where(self.root_weights > 0, self.root_weights, 1))
        if self.lag_correlation is not None:
            rows -= np.log1p(-(self.lag_correlation**2)) / 2
        if self.fleet_correlation is not None:
            count, shrunk = self._equicorrelation(self.fleet_correlation)
            rows += self.used * (np.log(shrunk) / count - np.log1p(-self.fleet_correlation) / 2)
        return rows.sum(axis=0)

    def _equicorrelation(self, c: Array) -> tuple[Array, Array]:
        """Give the number of rows at each time, and the root of their eigenvalues' ratio."""
        count = np.maximum(sum_within_time(1.0 * self.used, self.time_row_bounds), 1)
        return count, np.sqrt((1 - c) / (1 - c + count * c))

    def with_correlation(self, rho: Array, common: Array | None = None) -> Self:
        """Give it ρ and c."""
        lag = ar1_lag_correlations(rho, self.gaps) if rho.any() else None
        return replace(
            self, lag_correlation=lag, fleet_correlation=common if np.any(common) else None
        )

    def variance_function(
        self, sampling: Array, process: Array, mix: Array | float, balance: Array | None = None
    ) -> Array:
        """Give the bracket of (1). A pool has a `balance` λ of its own."""
        if self.noise != "mixed":
            return (
                self._fleet_geometric_mean(process)
                if self.noise == "normal"
                else np.ones(process.shape)
            )
        balance = self._fleet_geometric_mean(process / sampling) if balance is None else balance
        return (1 - mix) * balance * sampling + mix * process

    def _fleet_geometric_mean(self, values: Array) -> Array:
        """Give each row its fleet's geometric mean, which one vast period cannot sway."""
        logs = safe_divide(
            (self.fleet_mask * np.log(values)).sum(axis=1), self.fleet_mask.sum(axis=1)
        )
        return self.expand_to_rows(np.exp(logs))

    def expand_to_rows(self, values: Array) -> Array:
        """Give each row its fleet's value."""
        return values if len(values) == 1 else dot(self.fleet_mask, values[:, None]) + ~self.used

    def reweight(
        self, residuals: Array, mean: Array, hazard: Array, mix: Array | float, df: Array
    ) -> tuple[Self, Array]:
        """Take the variances (1) from a fit. Also gives the share of them that is the floor δS."""
        used, least = self.used, (mean * self.used).max(axis=0) * _MIN_RELATIVE_MEAN
        sampling, process = compute_variance_components(
            np.maximum(mean, np.where(least > 0, least, 1)), hazard
        )
        shape, n = self.variance_function(sampling, process, mix), used.sum(axis=0)
        squares = np.where(used, residuals**2 / shape, 0)
        scale = np.maximum(squares.sum(axis=0) / df, _MIN_VARIANCE)
        if len(self.fleet_mask) > 1:
            # One more row at the overall variance keeps a small fleet from fitting itself exactly.
            own, count = (self.fleet_mask * squares).sum(axis=1), self.fleet_mask.sum(axis=1)
            scale = self.expand_to_rows(
                np.maximum((own + scale) / (count * df / n + 1), _MIN_VARIANCE)
            )
        floor = self.catch_per_animal * sampling
        root = used / np.sqrt(np.maximum(scale * shape, floor))
        return replace(self, root_weights=root, lag_correlation=None, fleet_correlation=None), dot(
            floor, root**2
        ) / n

    def reweight_on_trajectory(
        self, season: Season, values: ParamValues, path: Trajectory, mix: Array | float, df: Array
    ) -> tuple[Self, Array]:
        """Do as `weighted` does for a path, whose stock is first raised to supply its catch."""
        u, removed = np.maximum(values.exploitation[0], 0), season.other_removals + season.catch
        lacking = np.maximum(-path.escapement, 0) + u * self.stock_padding
        # Nor is the stock that meets the gear, on average, under half of what was removed.
        mean = np.maximum(
            path.catch + lacking * path.catch_per_stock, u * removed * path.catch_per_stock / 2
        )
        residuals = self.residuals(season.catch, path.catch)
        return self.reweight(residuals, mean, path.hazard * season.depletes_within_period, mix, df)


def _infer_catch_per_animal(batch: Batch) -> Array:
    """Give 1 for counts. Among weights, a catch of nothing shows that the animals are few."""
    catch, effort = batch.catch * batch.used, batch.effort * batch.used
    smallest = np.where(catch > 0, catch, np.inf).min(axis=0)
    missed = (effort * (catch == 0)).max(axis=0) * safe_divide(
        catch.sum(axis=0), effort.sum(axis=0)
    )
    return np.where(batch.catch_is_count, 1, np.minimum(smallest, missed))

"""Any fitted model as a linear regression with independent errors of equal variance.

For a trace's residuals e (T×G) and derivatives J, that is the regression of W e on W J, where W
weights each period and whitens AR(1) errors as Prais and Winsten do. It is exact for Leslie and
DeLury, and for the others it is the linear approximation of Bates and Watts (1988), Nonlinear
Regression Analysis and Its Applications, doi:10.1002/9780470316757. Leverage and the checks of
residuals are computed from it.

Run any model over a panel: fit, set the limits, then judge each estimate.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._numerics.arrays import Array, expand_by_mask, map_arrays, packing_order, reorder_rows
from .._numerics.linalg import LeastSquaresFit, least_squares
from .._numerics.stats import AR1Whitener
from .abilities import SupportsSharedQ
from .estimate import CheckedEstimate, Estimate, ParamEstimate, Status, assign_status, has_fit
from .intervals import IntervalSettings, apply_ci_method
from .model import FittedValues, Model
from .panel import Batch, Panel


@dataclass(frozen=True)
class LinearisedFit:
    """The periods used, moved to the front, weighted and whitened."""

    fitted_values: FittedValues
    order: Array
    whitener: AR1Whitener | None
    n_skipped: int  # leading periods that serve only as a lag

    @classmethod
    def from_estimate(cls, model: Model, batch: Batch, estimate: Estimate) -> Self:
        """Linearise a fit."""
        return cls.from_fitted_values(
            model.fitted_values(batch, estimate), batch, model.data_needs.drops_first_period
        )

    @classmethod
    def from_fitted_values(cls, trace: FittedValues, batch: Batch, skipped: int) -> Self:
        """Linearise a trace, whose first `skipped` periods serve only as a lag."""
        whiten = None
        order, gaps = trace.error_order or (packing_order(batch.used), None)
        if trace.rho is not None:
            gaps = batch.compute_gaps(order) if gaps is None else gaps
            whiten = AR1Whitener.from_rho(trace.rho, gaps, keep_first=True)
        return cls(trace, order, whiten, min(skipped, len(order) - 1))

    def pack(self, values: Array) -> Array:
        """Move a value for each period into the rows of this regression."""
        return reorder_rows(values, self.order)[self.n_skipped :]

    def unpack(self, values: Array) -> Array:
        """Undo `pack`, with NaN for the periods not used."""
        cells = np.full(self.order.shape, np.nan)
        np.put_along_axis(cells, self.period_index, np.where(self.used, values, np.nan), axis=0)
        return cells

    def weight_and_whiten(self, values: Array) -> Array:
        """Weight, pack and whiten a column."""
        root = self.fitted_values.sqrt_weights
        packed = reorder_rows(np.where(root > 0, values * root, 0), self.order)
        return (self.whitener(packed) if self.whitener else packed)[self.n_skipped :]

    @property
    def period_index(self) -> Array:
        """The period behind each row."""
        return self.order[self.n_skipped :]

    @cached_property
    def used(self) -> Array:
        """Which rows are periods."""
        return self.pack(self.fitted_values.used)

    @cached_property
    def n_obs(self) -> Array:
        """The number of periods."""
        return self.used.sum(axis=0)

    @cached_property
    def design_columns(self) -> list[Array]:
        """The design."""
        return [self.weight_and_whiten(column) for column in self.fitted_values.jacobian]

    @cached_property
    def solution(self) -> LeastSquaresFit:
        """The fit's residuals, regressed on the design."""
        trace = self.fitted_values
        residuals = trace.observed - trace.fitted if trace.residuals is None else trace.residuals
        return least_squares(self.design_columns, self.weight_and_whiten(residuals))

    @property
    def df_resid(self) -> Array:
        """The residual degrees of freedom."""
        return self.n_obs - self.solution.rank

    @property
    def is_exact_fit(self) -> Array:
        """Whether the residuals are only the error of rounding, or of a search."""
        size = (self.weight_and_whiten(self.fitted_values.observed) ** 2).sum(axis=0)
        return self.solution.sse <= 1e-16 * size


def fit_panel(
    model: Model, panel: Panel, inference: IntervalSettings, pools: Array | None = None
) -> CheckedEstimate:
    """Fit every group, with one q in each of `pools` if they are given."""
    removed, n_used = panel.compute_totals()
    viable = (removed > 0) & (n_used >= (model.data_needs.min_periods if pools is None else 1))
    chosen = panel.select(viable)
    with np.errstate(all="ignore"):
        if pools is None:
            found = chosen.map_batches(
                lambda batch, _: model.estimate(batch, inference.conf_level),
                None,
                cells=model.data_needs.batch_cells,
            )
        else:
            assert isinstance(model, SupportsSharedQ)
            found = model.estimate_shared_q(chosen, pools[viable], inference.conf_level)
    return finalise_estimate(model, panel, found, viable, inference, (removed, n_used))


def finalise_estimate(
    model: Model,
    panel: Panel,
    estimate: Estimate,
    viable: Array,
    inference: IntervalSettings,
    totals: tuple[Array, Array],
) -> CheckedEstimate:
    """Set the limits of what was found for the `viable` groups, and judge every group."""
    removed, n_used = totals
    with np.errstate(all="ignore"):
        # Summed in another block, the removals can differ in their last digit.
        same = np.abs(estimate.min_ci_low / removed[viable] - 1) < 1e-12
        estimate = replace(
            estimate, min_ci_low=np.where(same, removed[viable], estimate.min_ci_low)
        )
        estimate = apply_ci_method(model, panel.select(viable), estimate, inference)
    if not viable.all():
        estimate = map_arrays(lambda values: expand_by_mask(values, viable), estimate)
    fished = (removed != 0) | (n_used > 0)
    if not fished.all():
        fished[~fished] = panel.select(~fished).map_batches(_has_fishing, None)
    status = assign_status(estimate, removed, fished)
    n_obs = np.where(viable, estimate.n_obs, n_used).astype(np.int64)
    if not (fitted := has_fit(status)).all():
        estimate = map_arrays(
            lambda v: v if v.dtype == bool else np.where(fitted, v, np.nan), estimate
        )
        empty, stock = (
            (status == Status.no_removals) & (n_used > 0),
            model.reporting.n0_without_catch,
        )
        # Nothing tells how catchable an empty site's animals are, so nothing bounds them.
        nothing = stock, np.nan, stock, stock + np.inf
        parts = (np.where(empty, *pair) for pair in zip(nothing, estimate.n0.as_tuple, strict=True))
        estimate = replace(estimate, n0=ParamEstimate(*parts))
    return CheckedEstimate(**vars(replace(estimate, n_obs=n_obs)), removed=removed, status=status)


def _has_fishing(batch: Batch, _: None) -> Array:
    return np.asarray(((batch.effort > 0) | (batch.catch > 0)).any(axis=0))

"""Run any model over a panel, and linearise the fitted model for diagnostics.

`fit_panel` fits the groups that have enough data. `finalise_estimate`, which mixed models also
use, then sets the requested confidence intervals and gives every group a status.

`LinearisedFit` expresses any fitted model as a linear regression with independent errors of equal
variance. Leverage and the checks of residuals are computed from that regression.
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


def fit_panel(
    model: Model, panel: Panel, inference: IntervalSettings, pools: Array | None = None
) -> CheckedEstimate:
    """Fit every group, either separately or with a shared q in closed form.

    A group is fitted if it has removals and enough used periods. The other groups get missing
    estimates, and a status that gives the reason.

    Parameters
    ----------
    model, panel
        The estimator, and the data of G groups.
    inference
        The method and level of the confidence intervals.
    pools
        With shape (G,): groups with the same number share q. None fits each group separately.
    """
    removed, n_used = panel.compute_totals()
    min_periods = model.data_needs.min_periods if pools is None else 1
    viable = (removed > 0) & (n_used >= min_periods)
    viable_panel = panel.select(viable)
    with np.errstate(all="ignore"):
        if pools is None:
            estimate = viable_panel.map_batches(
                lambda batch, _: model.estimate(batch, inference.conf_level),
                None,
                cells=model.data_needs.batch_cells,
            )
        else:
            assert isinstance(model, SupportsSharedQ)
            estimate = model.estimate_shared_q(viable_panel, pools[viable], inference.conf_level)
    return finalise_estimate(model, panel, estimate, viable, inference, (removed, n_used))


def finalise_estimate(
    model: Model,
    panel: Panel,
    estimate: Estimate,
    viable: Array,
    inference: IntervalSettings,
    totals: tuple[Array, Array],
) -> CheckedEstimate:
    """Apply the requested interval method, restore the unfitted groups, and assign statuses.

    Parameters
    ----------
    model, panel, inference
        As in `fit_panel`. The panel holds all G groups.
    estimate
        The estimate for the viable groups only.
    viable
        Whether the model was run on each group, with shape (G,).
    totals
        The result of ``panel.compute_totals()``.
    """
    removed, n_used = totals
    with np.errstate(all="ignore"):
        # The model summed the removals in another order, which can change the last digit.
        equals_removals = np.abs(estimate.min_ci_low / removed[viable] - 1) < 1e-12
        estimate = replace(
            estimate, min_ci_low=np.where(equals_removals, removed[viable], estimate.min_ci_low)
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
        caught_nothing = (status == Status.no_removals) & (n_used > 0)
        # Without a catch, catchability is unknown, so abundance has no upper limit.
        # If the model gives no n0 for such a group, the NaN makes both limits missing too.
        n0 = model.reporting.n0_without_catch
        without_catch = n0, np.nan, n0, n0 + np.inf
        pairs = zip(without_catch, estimate.n0.as_tuple, strict=True)
        parts = (np.where(caught_nothing, *pair) for pair in pairs)
        estimate = replace(estimate, n0=ParamEstimate(*parts))
    return CheckedEstimate(**vars(replace(estimate, n_obs=n_obs)), removed=removed, status=status)


def _has_fishing(batch: Batch, _: None) -> Array:
    return np.asarray(((batch.effort > 0) | (batch.catch > 0)).any(axis=0))


@dataclass(frozen=True)
class LinearisedFit:
    """A fitted model as the linear regression of W e on W J.

    Here e is the residuals and J is the Jacobian of the fitted values. W (`weight_and_whiten`)
    weights each period, and removes any AR(1) correlation by the Prais-Winsten transformation.
    The regression is exact for Leslie and DeLury. For other models it is the linear approximation
    of Bates and Watts (1988), Nonlinear Regression Analysis and Its Applications,
    doi:10.1002/9780470316757.

    The rows of the regression are *packed*: each group's used periods come first.

    Attributes
    ----------
    fitted_values
        The fitted model, which supplies e and J.
    order
        The row of the batch that each packed row comes from, with shape (T, G).
    whitener
        The AR(1) transformation, or None if the errors are independent.
    n_skipped
        The number of leading periods that are left out because they serve only as a lag.
    """

    fitted_values: FittedValues
    order: Array
    whitener: AR1Whitener | None
    n_skipped: int

    @classmethod
    def from_estimate(cls, model: Model, batch: Batch, estimate: Estimate) -> Self:
        """Linearise `model` at `estimate`."""
        return cls.from_fitted_values(
            model.fitted_values(batch, estimate), batch, model.data_needs.drops_first_period
        )

    @classmethod
    def from_fitted_values(cls, fitted: FittedValues, batch: Batch, n_skipped: int) -> Self:
        """Linearise fitted values whose first `n_skipped` periods serve only as a lag."""
        whitener = None
        order, gaps = fitted.error_order or (packing_order(batch.used), None)
        if fitted.rho is not None:
            gaps = batch.compute_gaps(order) if gaps is None else gaps
            whitener = AR1Whitener.from_rho(fitted.rho, gaps, keep_first=True)
        return cls(fitted, order, whitener, min(n_skipped, len(order) - 1))

    def pack(self, values: Array) -> Array:
        """Reorder an array of shape (T, G) into the rows of the regression."""
        return reorder_rows(values, self.order)[self.n_skipped :]

    def unpack(self, values: Array) -> Array:
        """Undo `pack`, with NaN in the unused periods."""
        cells = np.full(self.order.shape, np.nan)
        np.put_along_axis(cells, self.period_index, np.where(self.used, values, np.nan), axis=0)
        return cells

    def weight_and_whiten(self, values: Array) -> Array:
        """Weight, pack and whiten an array of shape (T, G)."""
        sqrt_weights = self.fitted_values.sqrt_weights
        packed = reorder_rows(np.where(sqrt_weights > 0, values * sqrt_weights, 0), self.order)
        return (self.whitener(packed) if self.whitener else packed)[self.n_skipped :]

    @property
    def period_index(self) -> Array:
        """The row of the batch that each row of the regression comes from."""
        return self.order[self.n_skipped :]

    @cached_property
    def used(self) -> Array:
        """Whether each row of the regression is a used period."""
        return self.pack(self.fitted_values.used)

    @cached_property
    def n_obs(self) -> Array:
        """Each group's number of observations in the regression."""
        return self.used.sum(axis=0)

    @cached_property
    def design_columns(self) -> list[Array]:
        """The columns of the design matrix, W J."""
        return [self.weight_and_whiten(column) for column in self.fitted_values.jacobian]

    @cached_property
    def solution(self) -> LeastSquaresFit:
        """The least-squares fit of W e on W J."""
        fit = self.fitted_values
        residuals = fit.observed - fit.fitted if fit.residuals is None else fit.residuals
        return least_squares(self.design_columns, self.weight_and_whiten(residuals))

    @property
    def df_resid(self) -> Array:
        """The residual degrees of freedom."""
        return self.n_obs - self.solution.rank

    @property
    def is_exact_fit(self) -> Array:
        """Whether each group's residuals are no larger than numerical error."""
        sum_of_squares = (self.weight_and_whiten(self.fitted_values.observed) ** 2).sum(axis=0)
        return self.solution.sse <= 1e-16 * sum_of_squares

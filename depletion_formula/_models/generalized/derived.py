"""What `terms` and `outlook` ask of a fitted season: any quantity, with its limits.

A season's own terms, for `tidy`: its options, its fleets and its pulses.

Follow a season with further options through its rows, from what its estimate kept.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.estimate import Estimate, IndexedParameter, ParamEstimate
from ..._core.model import FittedValues
from ..._core.panel import Batch
from ..._numerics.arrays import (
    Array,
    ArrayDict,
    cumulative_before,
    map_arrays,
    pick_rows,
    reorder_rows,
    safe_divide,
    stack_records,
)
from ..._numerics.optimize import finite_diff_jacobian
from .dynamics import (
    ALPHA_RANGE,
    DYNAMICS_OPTIONS,
    MAX_BETA,
    DerivedQuantity,
    ParamValues,
    Season,
    Trajectory,
    sum_within_time,
)
from .error_model import ErrorModel
from .parameters import GeneralizedSettings, ParamLayout, from_stored_params


class SeasonIntervals(ABC):
    """A block's fit, alone or in a pool, and the level of its limits."""

    season: Season
    layout: ParamLayout
    values: ParamValues
    trajectory: Trajectory
    conf_level: float
    n0_is_finite: Array  # the best stock is not endless

    @abstractmethod
    def delta_ci(self, quantity: DerivedQuantity) -> ParamEstimate:
        """Give a quantity that is about linear in the parameters."""

    @abstractmethod
    def abundance_ci(self, relative: DerivedQuantity) -> ParamEstimate:
        """Give a number of animals, from its share of n0."""

    @abstractmethod
    def is_unidentified(self, kind: str) -> Array:
        """Mark the parameters of a kind about which the data say nothing."""

    def log_scale_ci(self, logarithm: DerivedQuantity) -> ParamEstimate:
        """Give a quantity whose logarithm is about linear."""
        return self.delta_ci(logarithm).exponentiate()

    def catchability_ci(self, rate: Callable[[Season, ParamValues], Array]) -> ParamEstimate:
        """Give the q that goes with a cpue0. Its limits are those of n0 / cpue0, inverted."""
        found = self.delta_ci(lambda s, v, *_: rate(s, v) * v.exploitation[0])
        inverse, size = (
            self.abundance_ci(lambda s, v, *_: 1 / rate(s, v)),
            self.season.total_removals,
        )
        low = np.fmin(size / inverse.high, found.value)
        return found.with_ci(low, size / np.maximum(inverse.low, 0))

    def projected_stock_ci(self, relative: DerivedQuantity) -> ParamEstimate:
        """Give a stock after the last period."""
        return self.abundance_ci(relative)

    def arrival_ci(self, relative: DerivedQuantity, steady: bool) -> ParamEstimate:
        """Give the size of a pulse, or of `steady` recruits."""
        return self.abundance_ci(relative)

    def beta_ci(self, fleet: int) -> ParamEstimate:
        """Give a fleet's β."""
        return self.log_scale_ci(lambda s, v, *_: np.log(v.options["beta"][fleet]))


def evaluate_quantity(
    quantity: DerivedQuantity, season: Season, parameters: ParamLayout, x: Array, group_index: Array
) -> Array:
    """Give a quantity at trial vectors, which have an axis for the rows."""
    values = parameters.unpack(x)
    return quantity(season, values, season.compute_trajectory(values), group_index) + 0 * x[0]


def compute_gradient(
    quantity: DerivedQuantity, season: Season, parameters: ParamLayout, x: Array, group_index: Array
) -> tuple[Array, Array]:
    """Give a quantity's derivatives by the parameters that are free, and its value."""
    found = finite_diff_jacobian(
        lambda x: evaluate_quantity(quantity, season, parameters, x, group_index), x
    )[:, 0]
    return found[:-1] * parameters.is_free, found[-1]


def delta_covariance(a: Array, b: Array, matrix: Array) -> Array:
    """Give the covariance of two quantities from their gradients, by the delta method."""
    return np.asarray(np.einsum("ig,...ijg,jg->...g", a, matrix, b))


UNBOUNDED_BETA = MAX_BETA / 10  # a search that passes it is on its way to an endless stock


def add_season_params(estimate: Estimate, batch: Batch, fit: SeasonIntervals) -> Estimate:
    """Add the terms to an estimate, and mark those that the data do not bound."""
    options, placed = _estimate_options(batch, fit, estimate.n0), _estimate_pulses(fit, estimate.n0)
    loose: ArrayDict = {}
    for name in fit.layout.estimated_options:
        low, high = options[name].low, options[name].high
        least, most = ALPHA_RANGE if name == "alpha" else (-np.inf, np.finfo(float).max)
        wide = (low < least) | (high > most)
        wide = (wide | fit.is_unidentified(name)) & (
            fit.season.active_fleets if DYNAMICS_OPTIONS[name].by_fleet else True
        )
        loose[name] = np.asarray(wide.any(axis=0))
    if placed:
        loose["pulses"] = (fit.is_unidentified("pulses") & fit.season.pulse_has_row).any(
            axis=0
        ) & fit.n0_is_finite
    if batch.inputs.fleet is not None:
        placed |= _estimate_fleet_params(fit, options)
    own = {n: map_arrays(lambda v: v[0], term) for n, term in options.items() if n not in placed}
    shares = fit.season.total_arrivals(fit.values)[0]
    stored = estimate.model_state | {"arrived": shares * np.nan_to_num(estimate.n0.value)}
    return replace(
        estimate,
        extra_params=own | estimate.extra_params,
        indexed_params=placed,
        unidentified_options=loose,
        model_state=stored,
    )


def _estimate_options(
    batch: Batch, fit: SeasonIntervals, n0: ParamEstimate
) -> dict[str, ParamEstimate]:
    """Give each option, with a row for each fleet that has its own."""
    season, estimates, terms = fit.season, fit.values.options, {}
    for name, shape in DYNAMICS_OPTIONS.items():
        if name in season.fixed_options:
            rows = season.fleet_mask if shape.by_fleet else batch.is_period[None]
            given = np.where(rows, season.fixed_options[name], np.nan)
            low, high = np.fmin.reduce(given, axis=1), np.fmax.reduce(given, axis=1)
            terms[name] = ParamEstimate.without_uncertainty(
                np.where(np.isclose(low, high, atol=0), low, np.nan)
            )
        elif name in estimates and shape.is_amount:
            found = _estimate_arrival_size(
                fit, lambda s, v, *_, n=name: v.options[n][0], name, 0, n0
            )
            terms[name] = stack_records([found])
        elif name in estimates:
            found = stack_records(
                [_estimate_option(fit, name, row) for row in range(len(estimates[name]))]
            )
            unseen = fit.is_unidentified(name) | (found.value > UNBOUNDED_BETA)
            if "beta" in estimates and not shape.by_fleet:  # only its product with β is known
                unseen = unseen | (estimates["beta"][0] > UNBOUNDED_BETA)
            if name != "beta":
                found = found.with_ci(*np.where(unseen, np.nan, [found.low, found.high]))
            terms[name] = replace(
                found.keep_value_where(~unseen), se=np.where(unseen, np.nan, found.se)
            )
    return terms


def _estimate_option(fit: SeasonIntervals, name: str, row: int) -> ParamEstimate:
    if name == "beta":
        return fit.beta_ci(row)
    if DYNAMICS_OPTIONS[name].logarithmic:
        return fit.log_scale_ci(lambda s, v, *_: np.log(v.options[name][row]))
    found = fit.delta_ci(lambda s, v, *_: v.options[name][row])
    least = np.where(found.value >= 0, 0, -np.inf) if name == "m" else -np.inf
    return found.with_ci(np.maximum(found.low, least), found.high)


def _estimate_fleet_params(
    fit: SeasonIntervals, options: dict[str, ParamEstimate]
) -> dict[str, tuple[IndexedParameter, ...]]:
    """Give each fleet's catchability and powers."""

    def rate(fleet: int, season: Season, values: ParamValues) -> Array:
        return season.initial_cpue(values)[fleet]

    fished = fit.season.fleet_mask & fit.season.used
    rows = np.where(fished.any(axis=1), fished.argmax(axis=1), np.nan)
    terms = {"q": stack_records([fit.catchability_ci(partial(rate, i)) for i in range(len(rows))])}
    terms |= {name: term for name, term in options.items() if DYNAMICS_OPTIONS[name].by_fleet}
    return {name: _unstack(IndexedParameter(term, rows)) for name, term in terms.items()}


def _estimate_pulses(
    fit: SeasonIntervals, n0: ParamEstimate
) -> dict[str, tuple[IndexedParameter, ...]]:
    """Give each pulse's size, in order of time."""
    season, terms = fit.season, []
    if not len(season.pulse_rows):
        return {}
    for slot in range(len(season.pulse_rows)):
        terms.append(
            _estimate_arrival_size(
                fit, lambda s, v, *_, i=slot: s.pulse_sizes(v)[i], "pulses", slot, n0
            )
        )
    order = np.argsort(season.pulse_rows, axis=0, kind="stable")
    every = IndexedParameter(
        stack_records(terms), np.where(season.pulse_has_row, season.pulse_rows, np.nan)
    )
    return {"pulse": _unstack(map_arrays(lambda values: reorder_rows(values, order), every))}


def _estimate_arrival_size(
    fit: SeasonIntervals, relative: DerivedQuantity, kind: str, row: int, n0: ParamEstimate
) -> ParamEstimate:
    """Give a parameter that is a share of n0 as a number, which is as endless as n0 is."""
    least, unseen = (
        fit.layout.bounds[0, fit.layout.slice_of(kind)][row],
        fit.is_unidentified(kind)[row],
    )
    found = fit.arrival_ci(relative, kind != "pulses").keep_value_where(fit.n0_is_finite & ~unseen)
    low = np.where((least == 0) & ~(found.value < 0), np.maximum(found.low, 0), found.low)
    high = np.where(np.isinf(n0.high) & (found.high > 0) | unseen, np.inf, found.high)
    return found.with_ci(np.where(np.isposinf(low), np.nan, low), high)


def _unstack(every: IndexedParameter) -> tuple[IndexedParameter, ...]:
    return tuple(map_arrays(lambda v, i=i: v[i], every) for i in range(len(every.row)))


def compute_abundance_bounds(season: Season, values: ParamValues, searched: bool) -> ArrayDict:
    """Give the least n0 that supplies the catch: at the estimate, and under any estimate."""
    u, size = values.exploitation[0], season.total_removals
    # The least must supply what was removed before any pulse, at the least mortality.
    options = {name: v for name, v in values.options.items() if DYNAMICS_OPTIONS[name].by_fleet}
    bare = replace(values, exploitation=np.ones((1, len(u))), pulses=0 * values.pulses)
    path = season.compute_trajectory(replace(bare, options=options))
    soonest = season.pulse_rows.min(axis=0, initial=len(season.used))
    unknown = searched or any(DYNAMICS_OPTIONS[name].adds_animals for name in values.options)
    drawn = np.maximum.accumulate(1 - path.escapement / path.unfished_stock, axis=0)
    least = size * pick_rows(drawn, (soonest - 1) * (not unknown))
    floor = (
        size
        / u
        * (1 - season.compute_trajectory(values).min_relative_stock[0])
        * (not season.deterministic)
    )
    return {"floor": np.where(u > 0, np.maximum(floor, least), least), "least": least}


_BETWEEN_FLEET_GAP = 10_000  # a gap between one fleet's last row and the next one's first


def compute_season_fitted_values(
    batch: Batch, estimate: Estimate, settings: GeneralizedSettings
) -> FittedValues:
    """Give the stock, the expected catches and their derivatives, with the group's own errors."""
    batch, season = settings.build_season(batch, pooled=estimate.shared_q is not None)
    season, parameters, values = from_stored_params(batch, season, estimate.model_state)
    path, df = (
        season.compute_trajectory(values),
        np.minimum(estimate.fit_statistics.df_resid, estimate.n_obs),
    )
    errors, size = (
        ErrorModel.from_batch(batch, settings.noise, season.time_row_bounds),
        batch.total_removed,
    )
    errors = errors.reweight_on_trajectory(
        season, values, path, estimate.extra_statistics.get("mix", 1.0), df
    )[0]
    x, expected = parameters.pack(values), path.catch * size
    # Estimated recruits leave little of the removals but their noise, which the checks would test.
    steady = replace(season, deterministic=season.deterministic or "recruits" in values.options)
    columns = (
        finite_diff_jacobian(lambda x: steady.compute_trajectory(parameters.unpack(x)).catch, x)[
            :-1
        ]
        * size
    )
    by_rate, (by_u,), further = np.split(columns, [len(values.rate), len(values.rate) + 1])
    fleets = by_rate * ~season.reference_fleet[:, None]
    by_q = by_u * size / estimate.cpue0.value
    by_cpue0 = (by_rate.sum(axis=0) - by_u * values.exploitation[0]) / estimate.cpue0.value
    logarithmic, before = errors.noise == "lognormal", cumulative_before(batch.removals, 0)
    before = (
        before
        if season.time_row_bounds is None
        else reorder_rows(before, season.time_row_bounds[0])
    )
    residuals = errors.residuals(season.catch, path.catch)
    return FittedValues.with_defaults(
        batch,
        estimate,
        cumulative=before
        + sum_within_time(batch.removals, season.time_row_bounds)
        / 2
        * season.depletes_within_period,
        fitted=expected,
        stock=np.maximum(path.stock * estimate.n0.value, 0),
        sqrt_weights=safe_divide(errors.root_weights, expected if logarithmic else size),
        jacobian=[*further, *fleets[1:], by_cpue0, -by_q],
        residuals=expected * residuals if logarithmic else None,
        error_order=_order_by_fleet(errors),
    )


def _order_by_fleet(errors: ErrorModel) -> tuple[Array, Array]:
    """Put each fleet's rows in use after the last one's, and give the gaps between them."""
    fleet = np.where(errors.used, errors.fleet_mask.argmax(axis=0), len(errors.fleet_mask))
    order = np.argsort(fleet, axis=0, kind="stable")
    gaps = reorder_rows(
        np.where(errors.gaps > 0, errors.gaps, _BETWEEN_FLEET_GAP) * errors.used, order
    )
    gaps[0] = 0
    return order, gaps

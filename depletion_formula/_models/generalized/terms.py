"""A season's own terms, for `tidy`: its options, its fleets and its pulses."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._engine.estimate import Estimate, IndexedParameter, ParamEstimate
from ..._engine.panel import Batch
from ..._numerics.arrays import Array, ArrayDict, pick_rows, reorder_rows
from ..._numerics.records import map_arrays, stack_records
from .dynamics import ALPHA_RANGE, DYNAMICS_OPTIONS, MAX_BETA, DerivedQuantity, ParamValues, Season
from .intervals import SeasonIntervals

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

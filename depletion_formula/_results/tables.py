"""The tidy frames: a row a group, a row a parameter, or a row a period.

The parameters that the groups of a fit share.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._core.estimate import CheckedEstimate, Estimate, ParamEstimate
from .._core.panel import Batch
from .._core.run import LinearisedFit, fit_panel
from .._data.mixed_design import make_pool_labels
from .._fitting import FitState
from .._frames.groups import build_keyed_frame, format_label
from .._messages import DataError, DepletionError, UnitError
from .._mixed.coefficients import CoefficientTable
from .._numerics.arrays import Array, ArrayDict, map_arrays
from .._numerics.stats import t_critical, t_two_sided_p_value
from .._tools.arguments import build_estimate_columns

TIDY_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high", "statistic", "p_value")


def make_constant_column(text: str, count: int) -> pd.Index:
    """Make a column of one text."""
    return pd.Index([text]).take(np.zeros(count, dtype=np.intp))


def _build_estimate_columns(state: FitState, formula: bool = False) -> dict[Any, Any]:
    found, known, size = state.estimate, state.model_frame.units, len(state.estimate.status)
    return {
        "model": make_constant_column(state.model.name, size),
        **({"formula": make_constant_column(state.formula, size)} if formula else {}),
        **build_estimate_columns("n0", map_arrays(np.copy, found.n0.as_tuple), known.catch),
        **build_estimate_columns("q", map_arrays(np.copy, found.q.as_tuple), known.q),
        "cpue0": units.attach_unit(found.cpue0.value.copy(), known.rate),
        "removed": units.attach_unit(found.removed.copy(), known.catch),
        "exploitation": found.exploitation_rate,
        "n_obs": found.n_obs.copy(),
        "r_squared": found.fit_statistics.r_squared.copy(),
        "p_value": found.p_value.copy(),
        "status": state.status_labels,
    }


def estimates(state: FitState, formula: bool = False) -> pd.DataFrame:
    """Give a row for each group."""
    columns, kept = _build_estimate_columns(state, formula), state.model_frame.kept_columns
    for name, column in () if kept is None else kept.items():
        if name in columns:
            raise DataError(
                f"keep= names {name!r}, and the estimates have such a column. Rename it."
            )
        columns[name] = column.copy()
    return build_keyed_frame(state.keys, columns)


def stack_estimates(fits: list[FitState]) -> pd.DataFrame:
    """Stack the estimates of several formulas, in the first one's units."""
    frames = [estimates(state, formula=True) for state in fits]
    for state, frame in zip(fits[1:], frames[1:], strict=True):
        for name in frame.columns.difference(state.keys.columns):
            unit, target = units.get_unit(frame[name]), units.get_unit(frames[0][name])
            if unit is None and target is None:
                continue
            if unit is None or target is None or not unit.is_compatible_with(target):
                raise UnitError(
                    f"{state.formula!r} gives {name} in {units.format_unit(unit) or 'plain numbers'}, "
                    f"and the first formula in {units.format_unit(target) or 'plain numbers'}. Fit "
                    "each with model(), and stack their tidy() tables."
                )
            values = units.convert(units.get_magnitudes(frame[name]), unit, target, name)
            frame[name] = units.attach_unit(values, target)
    order = max(frames, key=lambda frame: len(frame.columns)).columns
    return pd.concat(frames, ignore_index=True)[order]


def tidy(state: FitState) -> pd.DataFrame:
    """Give a row for each parameter of each group."""
    return tidy_with_kinds(state)[0]


def tidy_with_kinds(state: FitState) -> tuple[pd.DataFrame, Array]:
    """Also give each row's kind: ``"covariate"``, or the model's name for the parameter.

    A covariate may have any name, even ``q``, so the name alone does not tell.
    """
    found, known = state.estimate, state.model_frame.units
    df, size = state.model.wald_df(found), len(state.keys)
    terms: list[tuple[str, str, list[Array]]] = []
    places: dict[int, Array] = {}

    def add(name: str, unit: Any, term: ParamEstimate, null: float = 0) -> None:
        statistic = (term.value - null) / term.se
        p_value = found.p_value if term is found.q else t_two_sided_p_value(statistic, df)
        terms.append((name, units.format_unit(unit), [*term.as_tuple, statistic, p_value]))

    with np.errstate(all="ignore"):
        add("n0", known.catch, found.n0, null=np.nan)
        add("q", known.q, found.q)
        add("cpue0", known.rate, found.cpue0)
        t = t_critical(state.inference.conf_level, df)
        for name, coef, se in zip(
            state.model_frame.covariate_names, found.coef, found.coef_se, strict=True
        ):
            add(name, None, ParamEstimate.with_wald_ci(coef, se, t))
        for name, term in found.extra_params.items():
            add(
                name, _get_parameter_unit(state, name), term, state.model.reporting.parameters[name]
            )
        for name, each in found.indexed_params.items():
            for one in each:
                places[len(terms)] = one.row
                unit = {"pulse": known.catch, "q": known.q}.get(name)
                add(name, unit, one.param, state.model.reporting.parameters.get(name, 0))
    names, labels, values = zip(*terms, strict=True)
    which = np.tile(np.arange(len(terms)), size)
    table = np.array(values).transpose(1, 2, 0).reshape(len(TIDY_COLUMNS), len(which))
    columns = {
        "term": pd.Index(names).take(which),
        **dict(zip(TIDY_COLUMNS, table, strict=True)),
        "unit": pd.Index(labels).take(which),
    }
    frame = build_keyed_frame(state.keys, columns, np.repeat(np.arange(size), len(terms)))
    kinds = np.array(names, dtype=object)
    kinds[3 : 3 + len(found.coef)] = "covariate"  # after n0, q and cpue0
    if not places:
        return frame, kinds[which]
    frame = _label_indexed_parameters(frame, state, names, places)
    return frame.reset_index(drop=True), kinds[which[frame.index]]


def _get_parameter_unit(state: FitState, name: str) -> units.Unit | None:
    domain = state.model.syntax.numeric_options.get(name)
    return state.model_frame.units.catch if domain and domain.in_catch_units else None


def _label_indexed_parameters(
    frame: pd.DataFrame, state: FitState, names: tuple[str, ...], places: dict[int, Array]
) -> pd.DataFrame:
    """Add its time or its fleet to each term that has one, and drop those that a group lacks."""
    model_frame, texts = state.model_frame, frame["term"].to_numpy(dtype=object, copy=True)
    for position, rows in places.items():
        groups = np.flatnonzero(~np.isnan(rows))
        at, name = model_frame.panel.starts[groups] + rows[groups].astype(int), names[position]
        codes, seen = pd.factorize(
            model_frame.get_times(at, groups) if name == "pulse" else model_frame.get_fleets(at)
        )
        texts[position :: len(names)] = ""
        terms = np.array([f"{name}[{format_label(each)}]" for each in seen])
        texts[groups * len(names) + position] = terms[codes]
    named = frame.assign(term=pd.Index(texts.tolist(), dtype=frame["term"].dtype))
    return named[texts != ""]


def glance(state: FitState) -> pd.DataFrame:
    """Give each group's goodness of fit."""
    found = state.estimate
    measures = (
        vars(found.fit_statistics) | found.point_estimate.extra_params | found.extra_statistics
    )
    columns = {"n_obs": found.n_obs.astype(int)}
    columns |= {
        n: units.attach_unit(1.0 * v, _get_parameter_unit(state, n)) for n, v in measures.items()
    }
    # Weights give the errors a scale of their own, which has no name.
    if state.fitted_unit is not None and state.model_frame.panel.weights is None:
        columns["mse"] = units.attach_unit(columns["mse"], state.fitted_unit**2)
    return build_keyed_frame(state.keys, columns)


def compute_period_values(state: FitState) -> ArrayDict:
    """Follow every group's fit through its periods."""
    model = state.model

    def kernel(batch: Batch, estimate: Estimate) -> ArrayDict:
        local = LinearisedFit.from_estimate(model, batch, estimate)
        trace, fit = local.fitted_values, local.solution
        # Under share_q, a group bears only its share of the slope.
        spared = (
            1 - (estimate.shared_q.information_share if estimate.shared_q else 1)
        ) * fit.orthonormal_basis[-1] ** 2
        rate = np.where(batch.effort > 0, batch.rate, np.nan)
        lacks_catch = np.isnan(batch.removals)
        rate = np.where(~batch.used & (batch.rate == 0) & (batch.catch > 0), np.nan, rate)
        rate = np.where(lacks_catch, np.nan, rate)
        unseen = np.isnan(rate) | ((rate == 0) & (model.scale == "log"))
        observed = np.where(unseen, np.nan, trace.observed)
        fitted = np.where(np.isnan(batch.covariates).any(axis=0), np.nan, trace.fitted)
        return {
            "catch": np.where(lacks_catch & (batch.catch == 0), np.nan, batch.catch),
            "effort": np.where((batch.effort == 0) & (batch.catch > 0), np.nan, batch.effort),
            "cpue": rate,
            "cumulative": trace.cumulative,
            "fitted": fitted,
            "residual": observed - fitted,
            "leverage": local.unpack(fit.leverage - spared) + 0 * estimate.q.value,
            "stock": trace.stock,
            "used": trace.used,
        }

    return state.fitted_panel.map_batches(kernel, state.estimate, by_period=True, label="tracing")


def _build_period_frame(state: FitState, columns: dict[str, Any], by_fleet: bool) -> pd.DataFrame:
    """Make a frame with a row for each period, or for each fleet in it."""
    model_frame, panel = state.model_frame, state.model_frame.panel
    if model_frame.time_name in columns:
        raise DataError(
            f"The time column {model_frame.time_name!r} has the name of a column of this "
            "result. Rename it."
        )
    chosen = slice(None) if by_fleet else panel.is_last_at_time
    rows, group_index = panel.period_index[chosen], panel.group_index[chosen]
    # A Grouper's key has the name of the dates that it bins.
    name = "period" if model_frame.time_name in state.keys.columns else model_frame.time_name
    time: dict[Any, Any] = {name: model_frame.get_times(rows, group_index)}
    if by_fleet and model_frame.fleets is not None:
        clash = model_frame.fleets.name in (name, *columns, *state.keys.columns)
        time["fleet" if clash else model_frame.fleets.name] = model_frame.get_fleets(rows)
    return build_keyed_frame(state.keys, time | columns, group_index)


def augment(state: FitState) -> pd.DataFrame:
    """Give a row for each period."""
    known = state.model_frame.units
    unit_of = {
        "catch": known.catch,
        "effort": known.effort,
        "cpue": known.rate,
        "cumulative": state.cumulative_unit,
        "fitted": state.fitted_unit,
        "residual": state.fitted_unit,
        "stock": known.catch,
    }
    columns = compute_period_values(state).items()
    return _build_period_frame(
        state, {n: units.attach_unit(v, unit_of.get(n)) for n, v in columns}, True
    )


def fit_retrospective(state: FitState) -> CheckedEstimate:
    """Refit each group as it stood after each of its periods."""
    if state.pools is not None:
        raise DepletionError(
            "In a pool every estimate rests on the other groups, which have no "
            "common moment to look back from. Refit without share_q=, q= or abundance=."
        )
    return fit_panel(state.model, state.model_frame.panel.expand_to_prefixes(), state.inference)


def retrospective(state: FitState) -> pd.DataFrame:
    """Give a row of estimates for each period."""
    return _build_period_frame(
        state, _build_estimate_columns(replace(state, estimate=fit_retrospective(state))), False
    )


@np.errstate(all="ignore")
def coefficients(state: FitState) -> pd.DataFrame:
    """Give a row for each parameter that groups share."""
    if state.pools is None:
        raise DepletionError(
            "These groups were fitted alone, and share no coefficient. Fit with q=, share_q= "
            "or abundance=, or see each group's own terms in tidy()."
        )
    found = (
        _shared_slope_to_coefficients(state) if state.mixed is None else state.mixed.coefficients
    )
    labels = found.distinct_labels
    if len(labels) != len(found.p_value):
        labels = [
            ("q", name)
            for name in make_pool_labels(state.keys, state.pools, _find_first_group_per_pool(state))
        ]
    statistic = np.where(
        np.isnan(found.p_value), np.nan, found.estimates.value / found.estimates.se
    )
    names = {"part": [part for part, _ in labels], "term": [term for _, term in labels]}
    figures = zip(TIDY_COLUMNS, (*found.estimates.as_tuple, statistic, found.p_value), strict=True)
    return pd.DataFrame(names | dict(figures))


def get_coefficient_kinds(state: FitState) -> list[str]:
    """Give the kind of each row of `coefficients`, as `CoefficientTable` defines them."""
    kinds = [] if state.mixed is None else state.mixed.coefficients.kinds
    return kinds or ["fixed"] * len(coefficients(state))


def random_effects(state: FitState) -> pd.DataFrame:
    """Give a row for each level of each random term."""
    effects = state.mixed.random_effects if state.mixed else []
    if effects is None:
        raise DepletionError("This fit was stored without its random effects. Fit it again.")
    if not effects:
        raise DepletionError(
            "This fit has no random term with a fitted group. Add one to q= or abundance=, as "
            "in q='~ (1 | site)'."
        )
    headers = "part", "term", "level", "estimate", "std_error"
    tables = (
        pd.DataFrame(dict(zip(headers, vars(each).values(), strict=True))) for each in effects
    )
    return pd.concat(tables, ignore_index=True)


def _find_first_group_per_pool(state: FitState) -> Array:
    """Give a group from each pool of a shared q that had any to fit."""
    assert state.pools is not None
    joined = state.is_fitted if state.mixed is None else state.mixed.components.cluster_index >= 0
    groups = np.flatnonzero(joined)
    return groups[np.unique(state.pools[groups], return_index=True)[1]]


def _shared_slope_to_coefficients(state: FitState) -> CoefficientTable:
    """Put the slope of each pool's regression on the scale of log q."""
    first, q = _find_first_group_per_pool(state), state.estimate.q
    value, low, high = (np.log(np.maximum(part[first], 0)) for part in (q.value, q.low, q.high))
    se, df = np.abs(q.se / q.value)[first], state.estimate.fit_statistics.df_resid[first]
    return CoefficientTable(
        [], ParamEstimate(value, se, low, high), t_two_sided_p_value(value / se, df), []
    )

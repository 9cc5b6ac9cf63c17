"""Refit under each fault that no check can see.

A fault is undone by changing the data. With R the removals, E the effort, s the share of the season
that a period spans, and x its place in the season from 0 to 1::

    arrivals a, losses l:   R' = R + (l - a) s ΣR
    drift d:                E' = E (1 + d)^±(x - ½)

A group's season runs from its first fishing to its last. The stock now is then that of the
changed removals. Avoidance is the model's own option, and acts on the passes that share q.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from .. import _units as units
from .._core.estimate import ParamEstimate
from .._core.panel import Panel
from .._fitting import FitState, refit
from .._frames.columns import Columns
from .._frames.groups import build_keyed_frame, format_group_list
from .._frames.time_column import is_date_dtype, rank_times, times_to_dates
from .._messages import DepletionError, FormulaError, collect_warnings, warn
from .._models.removal.model import AVOIDANCE_DOMAIN, PassModel, count_free_passes
from .._numerics.arrays import Array, safe_divide
from .._version import __version__
from .arguments import is_number
from .predict import predict_at_end

AS_FITTED = "as fitted"
_NEGLIGIBLE_EFFORT = 1e-9  # stands for the effort behind a catch that has none on record
_MAX_GAP_FRACTION = 0.75  # of a season; a longer gap is more likely a mistyped date than a closure


@dataclass(frozen=True)
class ViolationSizes:
    """How large each is taken to be."""

    arrivals: float = 0.25
    losses: float = 0.25
    drift: float = 0.2
    avoidance: float = 0.3

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (is_number(value) and 0 <= value < np.inf):
                raise DepletionError(f"{name} must be a number, zero or more, not {value!r:.60}.")
        if self.arrivals >= 1:
            raise DepletionError(
                "arrivals is a share of the removals, such as 0.25. From 1 up they would replace "
                "the whole catch; to estimate them, fit generalized() with recruits=estimate()."
            )
        if not AVOIDANCE_DOMAIN.contains(np.array(self.avoidance)):
            raise DepletionError(f"avoidance must be a number {AVOIDANCE_DOMAIN.description}.")


def fit_scenarios(state: FitState, faults: ViolationSizes) -> dict[str, FitState]:
    """Give the fit, and a refit for each fault that its model can have."""
    model, panel = state.model, state.model_frame.panel
    refits: dict[str, Callable[[], FitState]] = {}
    if isinstance(model, PassModel):
        if faults.avoidance and not model.assumptions.q_by_pass:
            learning = replace(model, avoidance=(model.avoidance or 0) + faults.avoidance)
            refits["avoidance"] = partial(_refit_with_avoidance, state, learning)
    else:
        span, place = _compute_season_timing(state)
        for name, size, changed in (
            ("arrivals", -faults.arrivals, partial(_perturb_removals, span)),
            ("losses", faults.losses, partial(_perturb_removals, span)),
            ("q rising", np.log1p(faults.drift), partial(_apply_catchability_drift, place)),
            ("q falling", -np.log1p(faults.drift), partial(_apply_catchability_drift, place)),
        ):
            if size:
                refits[name] = partial(refit, state, model, changed(panel, size))
    # An earlier release's method may have been corrected since, and that is no fault's doing.
    current = state.call_record is not None and state.call_record.version == __version__
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            collect_warnings(),
        ):  # the fit has said it all
            fitted = state if current else refit(state, model, panel)
            return {AS_FITTED: fitted} | {name: run() for name, run in refits.items()}
    except FormulaError as error:
        raise DepletionError(
            f"The pool cannot be refitted. A stored fit does not keep env=, so fit anew. {error}"
        ) from None


def _refit_with_avoidance(state: FitState, learning: PassModel) -> FitState:
    """Refit with avoidance, but let the first passes stay free if the method left them so."""
    panel, free = state.model_frame.panel, count_free_passes(state.estimate) * state.is_fitted
    if not free.any():
        return refit(state, learning, panel)
    # A pass with a probability of its own tells nothing of the rest: it only adds its catch.
    earlier = replace(panel, lengths=np.maximum(free, 1)).compute_totals()[0] * (free > 0)
    later = replace(panel, starts=panel.starts + free, lengths=panel.lengths - free)
    refitted = refit(state, learning, later)
    found, n0 = refitted.estimate, refitted.estimate.n0
    counts = {
        name: getattr(found, name) + earlier for name in ("removed", "min_abundance", "min_ci_low")
    }
    n0 = ParamEstimate(n0.value + earlier, n0.se, n0.low + earlier, n0.high + earlier)
    return replace(refitted, estimate=replace(found, n0=n0, **counts))


def _list_fishing_times(state: FitState) -> tuple[Array, Array, Array]:
    """List the moments of fishing in order: each one's period, its time and its effort.

    They are the periods themselves, unless freq= has put several dates into one.
    """
    model_frame, panel, origin = (
        state.model_frame,
        state.model_frame.panel,
        state.model_frame.source_rows,
    )
    rows, times = panel.period_index, model_frame.get_times(panel.period_index, panel.group_index)
    effort = np.where(panel.effort > 0, panel.effort, _NEGLIGIBLE_EFFORT * (panel.removals > 0))
    columns = Columns(pd.DataFrame() if origin is None else origin.frame)
    if is_date_dtype(times.dtype) and origin and columns.find(model_frame.time_name) is not None:
        ranks, dates = rank_times(columns, columns.get_series(model_frame.time_name))
        if is_date_dtype(dates.dtype) and len(dates) > len(times.unique()) and (ranks >= 0).any():
            clock = (
                times_to_dates(dates, model_frame.time_name, "sensitivity()")
                .to_numpy()
                .astype(np.int64)
            )
            own = np.fmax(origin.effort, 0) if origin.effort is not None else 1.0 * (ranks >= 0)
            # Categories of catch share their rows, and their periods lie end to end.
            firsts = np.arange(0, len(panel.used), origin.n_periods)[:, None]
            periods, size = (firsts + origin.period_index[ranks >= 0]).ravel(), len(firsts)
            clock, own = np.tile(clock[ranks[ranks >= 0]], size), np.tile(own[ranks >= 0], size)
            own = np.where(np.bincount(periods, own)[periods] > 0, own, effort[periods])
            order = np.lexsort((clock, model_frame.group_index[periods]))
            return periods[order], clock[order], own[order]
    if panel.step is not None and (model_frame.fleets is None or model_frame.times is None):
        clock = panel.step[rows]
    elif is_date_dtype(times.dtype):
        clock = (
            times_to_dates(times, model_frame.time_name, "sensitivity()")
            .to_numpy()
            .astype(np.int64)
        )
    elif times.dtype.kind in "iuf":
        clock = times.to_numpy()
    else:
        clock = np.cumsum(panel.is_last_at_time) - panel.is_last_at_time
    return rows, clock, effort[rows]


def _compute_season_timing(state: FitState) -> tuple[Array, Array]:
    """Give the share of its season that each period spans, and its place in it."""
    panel, (periods, clock, effort) = state.model_frame.panel, _list_fishing_times(state)
    # Rows before the first fishing or after the last are no part of the season.
    periods, clock, effort = (values[effort > 0] for values in (periods, clock, effort))
    groups, time = panel.group_index_of(periods), pd.Series(1.0 * clock)
    time -= time.groupby(groups).transform("min")
    # A time lasts until the next, and the last as long as the shortest. Its fleets share it.
    gaps = -time.groupby(groups).diff(-1)
    shortest = gaps.where(gaps > 0).groupby(groups).transform("min").fillna(1)
    spans = gaps.fillna(shortest).groupby([groups, time]).transform("mean")
    places = (time / time.groupby(groups).transform("max")).fillna(0.5)
    total = partial(np.bincount, periods, minlength=len(panel.used))
    span = total(spans / spans.groupby(groups).transform("sum"))
    place, rows, group_index = (
        safe_divide(total(places * effort), total(effort)),
        panel.period_index,
        panel.group_index,
    )
    long = (span[rows] > _MAX_GAP_FRACTION) & (panel.lengths[group_index] > 3)
    if long.any():
        warn(
            f"One gap is most of the season in {format_group_list(state.keys, np.unique(group_index[long]))}, "
            "so the faults are taken to act there. Check its dates."
        )
    return span, place


def _perturb_removals(span: Array, panel: Panel, share: float) -> Panel:
    removed = np.zeros(len(span))
    removed[panel.period_index] = panel.compute_totals()[0][panel.group_index]
    return replace(panel, removals=panel.removals + share * np.nan_to_num(removed) * span)


def _apply_catchability_drift(place: Array, panel: Panel, change: float) -> Panel:
    power = np.exp(change * (place - 0.5))
    rate = None if panel.rate is None else panel.rate / power
    return replace(panel, effort=panel.effort * power, rate=rate)


@np.errstate(all="ignore")
def sensitivity(fits: dict[str, FitState]) -> pd.DataFrame:
    """Give a row for each group and scenario."""
    state, size = fits[AS_FITTED], len(fits[AS_FITTED].keys)
    n0, _, low, high = np.array([fit.estimate.n0.as_tuple for fit in fits.values()]).swapaxes(0, 1)
    stock = np.array([predict_at_end(fit)["stock"] for fit in fits.values()]) + 0 * n0
    change = np.where(stock == stock[0], 0, stock / np.where(stock[0] > 0, stock[0], np.nan) - 1)
    amounts = {"n0": n0, "n0_low": low, "n0_high": high, "stock": stock}
    statuses = np.array([fit.status_labels for fit in fits.values()])
    columns = {
        "scenario": pd.Index(list(fits)).take(np.tile(np.arange(len(fits)), size)),
        **{
            n: units.attach_unit(v.T.ravel(), state.model_frame.units.catch)
            for n, v in amounts.items()
        },
        "change": change.T.ravel(),
        "status": pd.Index(statuses.T.ravel().tolist(), dtype=state.status_labels.dtype),
    }
    return build_keyed_frame(state.keys, columns, np.repeat(np.arange(size), len(fits)))

"""The pickled form of a `Fit`.

It holds built-in types, NumPy arrays and pandas objects under the names written out
here, and names nothing of this package but `Fit` and `restore`. So the classes behind a
fit are free to change. To store something else, raise `FORMAT` and have `restore`
upgrade the older ones; the tests keep files of each. Pickles name this module and
that function, so both must stay.
"""

import re
import traceback
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._engine.estimate import Goodness, Outcome, Placed, Sharing, Term
from .._engine.inputs import Inputs, Option
from .._engine.intervals.limits import Inference
from .._engine.panel import Panel, PeriodEffects
from .._engine.protocol import Model
from .._engine.status import Status
from .._errors import DepletionError, noting
from .._fitting import Record, Solved
from .._logbook.rows import Units
from .._logbook.tabulate import Logbook, Origin
from .._models import MODELS
from .._pooling.likelihood import Captures
from .._pooling.summaries.coefficients import Coefficients
from .._pooling.summaries.effects import Effects
from .._pooling.summaries.estimates import Pooled
from .._pooling.sums.components import Components
from .._table.labelling import drop_units
from .arguments import UNITS_LOST
from .arrow_free import with_arrow, without_arrow

# Format 1 had no kept columns, definitions of units, error scales, pooled fits, variants,
# or record of how a fit was made. Early fits of format 2 have labels for units, but no powers.
# Format 2 had no status `not_fished`, no test of a pooled group's own decline, and no
# random effects or unvisited groups. It kept
# an estimated m or ratio as the logarithm of a step's growth. Format 3 had no marks, avoidance or
# individual animals, and did not keep a pool's own offset apart from the effect of q=.
# Format 4 did not record the kinds of a pool's coefficients, or which mean weights came from later
# samples, and its tables could hold Arrow arrays. It kept a model's variant apart from its
# settings, and a mixed model's effects on each period among the inputs.
FORMAT = 5

State = dict[str, Any]


def _same(names: str) -> dict[str, str]:
    return {name: name for name in names.split()}


# A status is stored as its place here. Add new ones at the end.
_STATUSES = (
    Status.missing_catch,
    Status.no_removals,
    Status.too_few_periods,
    Status.no_decline,
    Status.no_convergence,
    Status.below_catch,
    Status.weak,
    Status.ok,
    Status.not_fished,
)
# The stored name of each input that is no numeric option. Those go by their public names.
_INPUTS = _same("offset fleet fleets pulses arrivals early at_latest_rate mean_weight accrual")
_INPUTS |= _same("marked recaptured later_weights")
_INPUTS |= {"spread": "within"}
_SUFFIXES = ("", "_se", "_low", "_high")
# The stored name of each field of a record. A field may be renamed, but its stored name stays.
_NAMES: dict[type, dict[str, str]] = {
    Inference: _same("level ci n_boot seed"),
    Record: _same("version arguments warnings"),
    Goodness: _same("df_resid mse r_squared log_likelihood aic"),
    Outcome: _same("covariance p_value n_obs identified declined converged floor least removed")
    | _same("loose parameters"),
    Sharing: {"slope_share": "share", "error_scale": "scale"}
    | {"shared_q_statistic": "statistic", "shared_q_p_value": "p_value"},
    Components: {"stock": "value", "own_se": "own", "cluster_se": "clustered"}
    | {"clusters": "clusters", "common_se": "common", "local_se": "local"}
    | _same("blocks"),
    Effects: _same("part term levels value se"),
    Captures: _same("period row count first expansion slopes loadings"),
    PeriodEffects: _same("offset capture"),
    Pooled: _same("tests random own_decline omitted"),
    Panel: _same("starts lengths catch effort removals used covariates rate weights step"),
    Origin: _same("period effort periods left_out animals"),
    Logbook: _same("keys covariates time_name times time_ranks fleets unvisited"),
    Solved: _same("formula pools formulas"),
}


def _flat(record: object) -> State:
    """Give a record's plain fields under their stored names."""
    return {stored: getattr(record, name) for stored, name in _NAMES[type(record)].items()}


def _built[Kept](kind: type[Kept], state: State, **more: Any) -> Kept:
    """Undo `_flat`. A field that an older format lacks has its default."""
    return kind(**{n: state[s] for s, n in _NAMES[kind].items() if s in state}, **more)


def dump(solved: Solved) -> State:
    """Flatten a fit."""
    model, used = solved.model, _units_of(solved.logbook)
    state = _flat(solved) | {
        "format": FORMAT,
        "model": model.name,
        # Settings, like a model's own terms and inputs, go by their public names.
        "settings": dict(vars(model)),
        "inference": _flat(solved.inference),
        "found": _dump_outcome(solved.found),
        "pooled": solved.pooled and _dump_pooled(solved.pooled),
        "record": solved.record and _flat(solved.record),
        "definitions": units.definitions(used),
        "powers": [None if unit is None else dict(units.powers(unit)) for unit in used],
        "logbook": _dump_logbook(solved.logbook),
    }
    return without_arrow(state)


def restore(kind: type, state: State) -> Any:
    """Rebuild a fit from any format up to this release's."""
    if state["format"] > FORMAT or state["model"] not in MODELS:
        raise DepletionError(
            "This fit was stored by a later release of depletion-formula. Upgrade to open it."
        )
    state = with_arrow(state)
    _upgrade(state)
    model = MODELS[state["model"]](**state["settings"])
    with noting() as notes:
        logbook = _restore_logbook(state["logbook"], _restore_units(state))
    solved = _built(
        Solved,
        state,
        model=model,
        logbook=logbook,
        inference=_built(Inference, state["inference"]),
        found=_restore_outcome(state["found"], model),
        pooled=_restore_pooled(state["pooled"]) if state.get("pooled") else None,
        record=_built(Record, state["record"]) if state.get("record") else None,
    )
    fit = kind(solved)
    if notes and "read_pickle" in [frame.name for frame in traceback.extract_stack()]:
        fit._unheard.extend(notes)  # pandas has swallowed them
    return fit


def _upgrade(state: State) -> None:
    """Give an older format what it lacks, where a default will not do."""
    if variant := state.get("variant"):
        state["settings"]["variant"] = variant
    found = state["found"]
    found.setdefault("least", found["floor"])
    found.setdefault("error_scale", np.ones(len(found["floor"])))
    if state["format"] == 1 and state["model"] == "delury":  # its line had this predictor
        state["logbook"]["panel"]["inputs"]["at_latest_rate"] = 1.0
    if (growth := found.get("parameters", {}).pop("growth", None)) is not None:
        found["parameters"] |= {"m": -growth, "ratio": np.exp(growth)}
    if (pulses := found.get("placed", {}).get("pulse")) is not None:
        sizes = np.fmax(pulses[:, 0], 0) * ~np.isnan(pulses[:, -1])
        found["parameters"].setdefault("arrived", sizes.sum(axis=0))
    inputs = state["logbook"]["panel"]["inputs"]
    if state["format"] < 4 and state.get("pooled") and "offset" in inputs:
        # Beside an offset of the formula's own, a refit takes the terms of q= back by itself.
        own = re.search(r"\boffset\s*\(", state["formula"])
        inputs["given_offset"] = inputs["offset"] * bool(own)
    if state.get("pooled"):
        state["pooled"].setdefault("period_effects", _pop_period_effects(inputs))
        state["pooled"].setdefault("own_decline", np.full(len(found["floor"]), np.nan))
    if state["format"] < 5 and state.get("pooled"):
        _add_kinds(state["pooled"], state["settings"].get("mixture") == "poisson")


def _pop_period_effects(inputs: State) -> State:
    """Remove a mixed model's effects from an older format's inputs, and return the effects."""
    effects = {"capture": inputs.pop("share", None)}
    if (given := inputs.pop("given_offset", None)) is not None:
        effects["offset"] = inputs.pop("offset")
        if given.any():
            inputs["offset"] = given
    return effects


def _add_kinds(pooled: State, poisson: bool) -> None:
    """Work out the kinds of a pool's coefficients from their labels and from which have a test."""
    labels, table = [tuple(label) for label in pooled["labels"]], pooled["coefficients"].copy()
    sizes = [at for at, label in enumerate(labels) if label == ("abundance", "size")]
    pooled["kinds"], pooled["coefficients"] = [], table
    for at, (part, name) in enumerate(labels):
        stem, kind = name.split("[")[0], "fixed"
        if part == "season" or (stem == "sd" and np.isnan(table[-1, at])):
            kind = stem
        elif at in sizes[-1:] and not poisson:
            kind = "size"
        elif at in sizes:  # a covariate called size, whose coefficient was wrongly exponentiated
            table[1, at] /= table[0, at]
            table[[0, 2, 3], at] = np.log(table[[0, 2, 3], at])
        pooled["kinds"].append(kind)


def _units_of(logbook: Logbook) -> list[units.Unit | None]:
    """List the units of the fit, of each kept column, and of each column of the rows."""
    frames = [logbook.kept, None if logbook.origin is None else logbook.origin.frame]
    columns = [column for frame in frames if frame is not None for _, column in frame.items()]
    known = logbook.units
    return [known.catch, known.effort, known.rate, *map(units.unit_of, columns), known.weight]


def _restore_units(state: State) -> Iterator[units.Unit | None]:
    """Undo `_units_of`, as far as the fit recorded them."""
    if "powers" in state:
        names = units.define_stored(state["definitions"])
        return (None if p is None else units.rebuild(p, names) for p in state["powers"])
    known, kept, origin = (state["logbook"].get(part) for part in ("units", "kept", "origin"))
    labels = [known[name] for name in ("catch", "effort", "rate")]
    labels += [kept["units"].get(name, "") for name in kept["frame"]] if kept else []
    if origin and (any(labels) or "units" in (state.get("record") or {}).get("arguments", ())):
        origin["frame"].attrs[UNITS_LOST] = True
    return iter(
        units.from_labels(labels, state.get("definitions") if state["format"] > 1 else None)
    )


def _dump_outcome(found: Outcome) -> State:
    terms = {"n0": found.n0, "q": found.q, "cpue0": found.cpue0} | found.own
    state: State = {
        name + suffix: values
        for name, term in terms.items()
        for suffix, values in zip(_SUFFIXES, term.parts, strict=True)
    }
    state |= found.statistics | _flat(found) | _flat(found.goodness)
    state["status"] = np.array([_STATUSES.index(each) for each in Status], np.int8)[found.status]
    state["placed"] = {
        name: np.array([[*one.term.parts, one.row] for one in each])
        for name, each in found.placed.items()
    }
    if found.coef:
        state |= {"coef": np.stack(found.coef), "coef_se": np.stack(found.coef_se)}
    return state | (_flat(found.sharing) if found.sharing else {})


def _restore_outcome(state: State, model: Model) -> Outcome:
    def term(name: str) -> Term:
        blank = np.full(len(state[name]), np.nan)
        return Term(*(state.get(name + suffix, blank) for suffix in _SUFFIXES))

    return _built(
        Outcome,
        state,
        **{name: term(name) for name in ("n0", "q", "cpue0")},
        goodness=_built(Goodness, state),
        coef=tuple(state.get("coef", ())),
        coef_se=tuple(state.get("coef_se", ())),
        own={name: term(name) for name in model.reporting.parameters if name in state},
        statistics={name: state[name] for name in model.reporting.statistics if name in state},
        sharing=_built(Sharing, state) if "slope_share" in state else None,
        placed={
            name: tuple(Placed(Term(*parts), row) for *parts, row in each)
            for name, each in state.get("placed", {}).items()
        },
        status=np.array(_STATUSES, np.int8)[state["status"]],
    )


def _dump_pooled(pooled: Pooled) -> State:
    known = pooled.coefficients
    table = {"labels": known.labels, "coefficients": np.stack([*known.terms.parts, known.p_value])}
    table["kinds"] = known.kinds
    table["effects"] = pooled.effects and [_flat(each) for each in pooled.effects]
    table["unvisited"] = pooled.unvisited and _flat(pooled.unvisited)
    table["captures"] = pooled.captures and _flat(pooled.captures)
    table["period_effects"] = _flat(pooled.period_effects)
    return table | _flat(pooled) | _flat(pooled.components)


def _restore_pooled(state: State) -> Pooled:
    *parts, p_value = state["coefficients"]
    coefficients = Coefficients(state["labels"], Term(*parts), p_value, state["kinds"])
    effects, later = state.get("effects"), state.get("unvisited")
    return _built(
        Pooled,
        state,
        coefficients=coefficients,
        components=_built(Components, state),
        effects=effects and [_built(Effects, each) for each in effects],
        unvisited=later and _built(Components, later),
        captures=_built(Captures, state["captures"]) if state.get("captures") else None,
        period_effects=_built(PeriodEffects, state["period_effects"]),
    )


def _dump_inputs(inputs: Inputs) -> State:
    state = {stored: getattr(inputs, name) for stored, name in _INPUTS.items()}
    for name, option in inputs.options.items():
        state |= {name: option.value, f"{name}_sd": option.sd}
    return {name: value for name, value in state.items() if value is not None}


def _restore_inputs(state: State) -> Inputs:
    given: State = {}
    for name, value in state.items():
        if name in _INPUTS:
            given[_INPUTS[name]] = value if np.ndim(value) else int(value)
        elif not name.endswith("_sd"):
            given[name] = Option(value, state.get(f"{name}_sd"))
    return Inputs(**given)


def _dump_logbook(logbook: Logbook) -> State:
    panel, origin = logbook.panel, logbook.origin
    return _flat(logbook) | {
        "panel": _flat(panel) | {"inputs": _dump_inputs(panel.inputs)},
        "kept": None if logbook.kept is None else {"frame": drop_units(logbook.kept)},
        "origin": origin and _flat(origin) | {"frame": drop_units(origin.frame)},
    }


def _restore_logbook(state: State, stored: Iterator[units.Unit | None]) -> Logbook:
    known = Units(**{name: next(stored) for name in ("catch", "effort", "rate")})
    inputs, origin = _restore_inputs(state["panel"]["inputs"]), state["origin"]
    panel = _built(Panel, state["panel"], inputs=inputs, weighed=units.is_weight(known.catch))
    kept = _with_units(state["kept"]["frame"], stored) if state.get("kept") else None
    origin = origin and _built(Origin, origin, frame=_with_units(origin["frame"], stored))
    known = replace(known, weight=next(stored, None))
    return _built(Logbook, state, panel=panel, kept=kept, units=known, origin=origin)


def _with_units(plain: pd.DataFrame, stored: Iterator[units.Unit | None]) -> pd.DataFrame:
    frame = plain.assign()
    for position in range(frame.shape[1]):
        if (unit := next(stored, None)) is not None:
            frame.isetitem(position, units.attach(frame.iloc[:, position], unit))
    return frame

"""Keep Arrow arrays out of a stored fit, so that it opens where pyarrow is not installed.

pandas holds text in Arrow arrays whenever it finds pyarrow, which this package does not require.
Each such array is stored as a plain one, beside its pickled dtype. That dtype comes back on a
machine that has pyarrow, and elsewhere the plain array serves as it is.

The pickled form of a `Fit`.

It holds built-in types, NumPy arrays and pandas objects under the names written out
here, and names nothing of this package but `Fit` and `restore`. So the classes behind a
fit are free to change. To store something else, raise `FORMAT` and have `restore`
upgrade the older ones; the tests keep files of each. Pickles name this module and
that function, so both must stay.
"""

import contextlib
import pickle
import re
import traceback
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._core.estimate import (
    CheckedEstimate,
    FitStatistics,
    IndexedParameter,
    ParamEstimate,
    SharedQStatistics,
    Status,
)
from .._core.intervals import IntervalSettings
from .._core.model import Model
from .._core.panel import ModelInputs, NumericOption, Panel, PeriodEffects
from .._data.model_frame import ModelFrame, SourceRows
from .._data.rows import DataUnits
from .._fitting import CallRecord, FitState
from .._frames.column_units import drop_units
from .._messages import DepletionError, collect_warnings
from .._mixed.coefficients import CoefficientTable, RandomEffects
from .._mixed.likelihood import AnimalCaptures
from .._mixed.run import MixedResult
from .._mixed.totals import ErrorComponents
from .._models import MODELS
from .arguments import UNITS_LOST_ATTR

_ARROW_FREE_KEY = "without_arrow"  # the key of a dict that stands for a pandas object


def strip_arrow(state: Any) -> Any:
    """Replace the pandas objects, at any depth of dicts, that hold Arrow arrays."""
    if isinstance(state, dict):
        return {name: strip_arrow(value) for name, value in state.items()}
    if not isinstance(state, pd.DataFrame | pd.Series | pd.Index):
        return state
    dtypes: list[bytes | None] = []

    def plain(values: pd.Series) -> pd.Series:
        converted = _strip_arrow_from_series(values)
        dtypes.append(None if converted is values else pickle.dumps(values.dtype))
        return converted

    converted = _convert_all_arrays(state, plain)
    return {_ARROW_FREE_KEY: converted, "dtypes": dtypes} if any(dtypes) else state


def restore_arrow(state: Any) -> Any:
    """Undo `strip_arrow`, as far as this machine can."""
    if not isinstance(state, dict):
        return state
    if _ARROW_FREE_KEY not in state:
        return {name: restore_arrow(value) for name, value in state.items()}
    dtypes = iter(state["dtypes"])

    def original(values: pd.Series) -> pd.Series:
        if (dtype := next(dtypes)) is not None:
            # pyarrow may be missing, or be too old for the dtype.
            with contextlib.suppress(ImportError, TypeError, ValueError, NotImplementedError):
                return values.astype(pickle.loads(dtype))
        return values

    return _convert_all_arrays(state[_ARROW_FREE_KEY], original)


def _strip_arrow_from_series(values: pd.Series) -> pd.Series:
    """Give the same values without Arrow; the very same Series if it has none."""
    dtype = values.dtype
    if isinstance(dtype, pd.StringDtype) and dtype.storage != "python":
        if dtype.na_value is pd.NA:
            return values.astype(pd.StringDtype("python"))
        return values.astype(object).where(values.notna(), np.nan)
    if isinstance(dtype, pd.ArrowDtype):
        cells = values.astype(object).where(values.notna(), None)
        return cells.astype(object) if dtype.kind in "OUS" else pd.Series(pd.array(cells.tolist()))
    return values


def _convert_all_arrays(table: Any, convert: Any) -> Any:
    """Apply a function to every array of a pandas object: its labels, categories and values."""
    if isinstance(table, pd.MultiIndex):
        return table.set_levels([_convert_all_arrays(level, convert) for level in table.levels])
    if isinstance(table, pd.DataFrame):
        frame = table.set_axis(_convert_all_arrays(table.index, convert))
        frame.columns = _convert_all_arrays(table.columns, convert)
        for position in range(table.shape[1]):
            column = table.iloc[:, position]
            if (values := _convert_column_values(column, convert)) is not None:
                frame.isetitem(position, values.set_axis(frame.index))
        return frame
    values = _convert_column_values(pd.Series(table, dtype=table.dtype), convert)
    if isinstance(table, pd.Index):
        return table if values is None else pd.Index(values, dtype=values.dtype, name=table.name)
    values = table if values is None else values.rename(table.name)
    return values.set_axis(_convert_all_arrays(table.index, convert))


def _convert_column_values(column: pd.Series, convert: Any) -> pd.Series | None:
    """Convert a column, or the categories of one; None if that changes nothing."""
    if isinstance(dtype := column.dtype, pd.CategoricalDtype):
        categories = _convert_all_arrays(dtype.categories, convert)
        if categories is dtype.categories:
            return None
        codes = column.cat.codes.to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, categories, dtype.ordered))
    converted = convert(column)
    return None if converted is column else converted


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

StoredDict = dict[str, Any]


def _stored_names(same: str, /, **renamed: str) -> dict[str, str]:
    """Map stored names to field names. `same` lists the fields stored under their own names."""
    return {name: name for name in same.split()} | renamed


# A status is stored as its place here. Add new ones at the end.
_STORED_STATUS_ORDER = (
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
_STORED_INPUT_NAMES = _stored_names(
    "offset fleet mean_weight",
    fleets="n_fleets",
    pulses="max_pulses",
    arrivals="pulse_marks",
    early="effort_before_pulse",
    at_latest_rate="legacy_delury_predictor",
    accrual="recruit_accrual",
    marked="n_marked",
    recaptured="n_recaptured",
    later_weights="weight_lookahead",
    spread="within_period_var",
)
_SUFFIXES = ("", "_se", "_low", "_high")
# The stored name of each field of a record. A field may be renamed, but its stored name stays.
_NAMES: dict[type, dict[str, str]] = {
    IntervalSettings: _stored_names("ci n_boot seed", level="conf_level"),
    CallRecord: _stored_names("version arguments warnings"),
    FitStatistics: _stored_names("df_resid mse r_squared log_likelihood aic"),
    CheckedEstimate: _stored_names(
        "covariance p_value n_obs identified declined converged removed",
        floor="min_abundance",
        least="min_ci_low",
        loose="unidentified_options",
        parameters="model_state",
    ),
    SharedQStatistics: _stored_names(
        "error_scale",
        slope_share="information_share",
        shared_q_statistic="statistic",
        shared_q_p_value="p_value",
    ),
    ErrorComponents: _stored_names(
        "cluster_se common_se",
        stock="value",
        own_se="independent_se",
        clusters="cluster_index",
        local_se="block_se",
        blocks="block_index",
    ),
    RandomEffects: _stored_names("term levels value se", part="formula_name"),
    AnimalCaptures: _stored_names(
        "period row count",
        first="first_pass_prob",
        expansion="inverse_capture_prob",
        slopes="expansion_gradient",
        loadings="cov_root",
    ),
    PeriodEffects: _stored_names("offset", capture="capture_prob"),
    MixedResult: _stored_names(
        "tests",
        random="has_random_intercept",
        own_decline="no_decline_p_value",
        omitted="omitted_terms",
    ),
    Panel: _stored_names("starts lengths catch effort removals used covariates rate weights step"),
    SourceRows: _stored_names(
        "effort",
        period="period_index",
        periods="n_periods",
        left_out="excluded",
        animals="is_animal",
    ),
    ModelFrame: _stored_names(
        "keys time_name times time_ranks fleets",
        covariates="covariate_names",
        unvisited="unsampled",
    ),
    FitState: _stored_names("formula pools", formulas="mixed_formulas"),
}


def _dump_fields(record: object) -> StoredDict:
    """Give a record's plain fields under their stored names."""
    return {stored: getattr(record, name) for stored, name in _NAMES[type(record)].items()}


def _restore_fields[Kept](kind: type[Kept], state: StoredDict, **more: Any) -> Kept:
    """Undo `_dump_fields`. A field that an older format lacks has its default."""
    return kind(**{n: state[s] for s, n in _NAMES[kind].items() if s in state}, **more)


def dump(solved: FitState) -> StoredDict:
    """Flatten a fit."""
    model, used = solved.model, _collect_units(solved.model_frame)
    state = _dump_fields(solved) | {
        "format": FORMAT,
        "model": model.name,
        # Settings, like a model's own terms and inputs, go by their public names.
        "settings": dict(vars(model)),
        "inference": _dump_fields(solved.inference),
        "found": _dump_estimate(solved.estimate),
        "pooled": solved.mixed and _dump_mixed_result(solved.mixed),
        "record": solved.call_record and _dump_fields(solved.call_record),
        "definitions": units.export_definitions(used),
        "powers": [None if unit is None else dict(units.get_unit_powers(unit)) for unit in used],
        "logbook": _dump_model_frame(solved.model_frame),
    }
    return strip_arrow(state)


def restore(kind: type, state: StoredDict) -> Any:
    """Rebuild a fit from any format up to this release's."""
    if state["format"] > FORMAT or state["model"] not in MODELS:
        raise DepletionError(
            "This fit was stored by a later release of depletion-formula. Upgrade to open it."
        )
    state = restore_arrow(state)
    _upgrade_format(state)
    model = MODELS[state["model"]](**state["settings"])
    with collect_warnings() as notes:
        model_frame = _restore_model_frame(state["logbook"], _restore_units(state))
    solved = _restore_fields(
        FitState,
        state,
        model=model,
        model_frame=model_frame,
        inference=_restore_fields(IntervalSettings, state["inference"]),
        estimate=_restore_estimate(state["found"], model),
        mixed=_restore_mixed_result(state["pooled"]) if state.get("pooled") else None,
        call_record=_restore_fields(CallRecord, state["record"]) if state.get("record") else None,
    )
    fit = kind(solved)
    if notes and "read_pickle" in [frame.name for frame in traceback.extract_stack()]:
        fit._pending_warnings.extend(notes)  # pandas has swallowed them
    return fit


def _upgrade_format(state: StoredDict) -> None:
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
        _infer_coefficient_kinds(state["pooled"], state["settings"].get("mixture") == "poisson")


def _pop_period_effects(inputs: StoredDict) -> StoredDict:
    """Remove a mixed model's effects from an older format's inputs, and return the effects."""
    effects = {"capture": inputs.pop("share", None)}
    if (given := inputs.pop("given_offset", None)) is not None:
        effects["offset"] = inputs.pop("offset")
        if given.any():
            inputs["offset"] = given
    return effects


def _infer_coefficient_kinds(pooled: StoredDict, poisson: bool) -> None:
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


def _collect_units(model_frame: ModelFrame) -> list[units.Unit | None]:
    """List the units of the fit, of each kept column, and of each column of the rows."""
    frames = [
        model_frame.kept_columns,
        None if model_frame.source_rows is None else model_frame.source_rows.frame,
    ]
    columns = [column for frame in frames if frame is not None for _, column in frame.items()]
    known = model_frame.units
    return [known.catch, known.effort, known.rate, *map(units.get_unit, columns), known.weight]


def _restore_units(state: StoredDict) -> Iterator[units.Unit | None]:
    """Undo `_collect_units`, as far as the fit recorded them."""
    if "powers" in state:
        names = units.import_stored_definitions(state["definitions"])
        return (None if p is None else units.rebuild_unit(p, names) for p in state["powers"])
    known, kept, origin = (state["logbook"].get(part) for part in ("units", "kept", "origin"))
    labels = [known[name] for name in ("catch", "effort", "rate")]
    labels += [kept["units"].get(name, "") for name in kept["frame"]] if kept else []
    if origin and (any(labels) or "units" in (state.get("record") or {}).get("arguments", ())):
        origin["frame"].attrs[UNITS_LOST_ATTR] = True
    return iter(
        units.parse_legacy_labels(labels, state.get("definitions") if state["format"] > 1 else None)
    )


def _dump_estimate(estimate: CheckedEstimate) -> StoredDict:
    terms = {"n0": estimate.n0, "q": estimate.q, "cpue0": estimate.cpue0} | estimate.extra_params
    state: StoredDict = {
        name + suffix: values
        for name, term in terms.items()
        for suffix, values in zip(_SUFFIXES, term.as_tuple, strict=True)
    }
    state |= (
        estimate.extra_statistics | _dump_fields(estimate) | _dump_fields(estimate.fit_statistics)
    )
    state["status"] = np.array([_STORED_STATUS_ORDER.index(each) for each in Status], np.int8)[
        estimate.status
    ]
    state["placed"] = {
        name: np.array([[*one.param.as_tuple, one.row] for one in each])
        for name, each in estimate.indexed_params.items()
    }
    if estimate.coef:
        state |= {"coef": np.stack(estimate.coef), "coef_se": np.stack(estimate.coef_se)}
    return state | (_dump_fields(estimate.shared_q) if estimate.shared_q else {})


def _restore_estimate(state: StoredDict, model: Model) -> CheckedEstimate:
    def term(name: str) -> ParamEstimate:
        blank = np.full(len(state[name]), np.nan)
        return ParamEstimate(*(state.get(name + suffix, blank) for suffix in _SUFFIXES))

    return _restore_fields(
        CheckedEstimate,
        state,
        **{name: term(name) for name in ("n0", "q", "cpue0")},
        fit_statistics=_restore_fields(FitStatistics, state),
        coef=tuple(state.get("coef", ())),
        coef_se=tuple(state.get("coef_se", ())),
        extra_params={name: term(name) for name in model.reporting.parameters if name in state},
        extra_statistics={
            name: state[name] for name in model.reporting.statistics if name in state
        },
        shared_q=_restore_fields(SharedQStatistics, state) if "slope_share" in state else None,
        indexed_params={
            name: tuple(IndexedParameter(ParamEstimate(*parts), row) for *parts, row in each)
            for name, each in state.get("placed", {}).items()
        },
        status=np.array(_STORED_STATUS_ORDER, np.int8)[state["status"]],
    )


def _dump_mixed_result(pooled: MixedResult) -> StoredDict:
    known = pooled.coefficients
    table = {
        "labels": known.labels,
        "coefficients": np.stack([*known.estimates.as_tuple, known.p_value]),
    }
    table["kinds"] = known.kinds
    table["effects"] = pooled.random_effects and [
        _dump_fields(each) for each in pooled.random_effects
    ]
    table["unvisited"] = pooled.unsampled and _dump_fields(pooled.unsampled)
    table["captures"] = pooled.captures and _dump_fields(pooled.captures)
    table["period_effects"] = _dump_fields(pooled.period_effects)
    return table | _dump_fields(pooled) | _dump_fields(pooled.components)


def _restore_mixed_result(state: StoredDict) -> MixedResult:
    *parts, p_value = state["coefficients"]
    coefficients = CoefficientTable(state["labels"], ParamEstimate(*parts), p_value, state["kinds"])
    effects, later = state.get("effects"), state.get("unvisited")
    return _restore_fields(
        MixedResult,
        state,
        coefficients=coefficients,
        components=_restore_fields(ErrorComponents, state),
        random_effects=effects and [_restore_fields(RandomEffects, each) for each in effects],
        unsampled=later and _restore_fields(ErrorComponents, later),
        captures=_restore_fields(AnimalCaptures, state["captures"])
        if state.get("captures")
        else None,
        period_effects=_restore_fields(PeriodEffects, state["period_effects"]),
    )


def _dump_inputs(inputs: ModelInputs) -> StoredDict:
    state = {stored: getattr(inputs, name) for stored, name in _STORED_INPUT_NAMES.items()}
    for name, option in inputs.options.items():
        state |= {name: option.value, f"{name}_sd": option.sd}
    return {name: value for name, value in state.items() if value is not None}


def _restore_inputs(state: StoredDict) -> ModelInputs:
    given: StoredDict = {}
    for name, value in state.items():
        if name in _STORED_INPUT_NAMES:
            given[_STORED_INPUT_NAMES[name]] = value if np.ndim(value) else int(value)
        elif not name.endswith("_sd"):
            given[name] = NumericOption(value, state.get(f"{name}_sd"))
    return ModelInputs(**given)


def _dump_model_frame(model_frame: ModelFrame) -> StoredDict:
    panel, origin = model_frame.panel, model_frame.source_rows
    return _dump_fields(model_frame) | {
        "panel": _dump_fields(panel) | {"inputs": _dump_inputs(panel.inputs)},
        "kept": None
        if model_frame.kept_columns is None
        else {"frame": drop_units(model_frame.kept_columns)},
        "origin": origin and _dump_fields(origin) | {"frame": drop_units(origin.frame)},
    }


def _restore_model_frame(state: StoredDict, stored: Iterator[units.Unit | None]) -> ModelFrame:
    known = DataUnits(**{name: next(stored) for name in ("catch", "effort", "rate")})
    inputs, origin = _restore_inputs(state["panel"]["inputs"]), state["origin"]
    panel = _restore_fields(
        Panel, state["panel"], inputs=inputs, catch_is_weight=units.is_weight(known.catch)
    )
    kept = _attach_stored_units(state["kept"]["frame"], stored) if state.get("kept") else None
    origin = origin and _restore_fields(
        SourceRows, origin, frame=_attach_stored_units(origin["frame"], stored)
    )
    known = replace(known, weight=next(stored, None))
    return _restore_fields(
        ModelFrame, state, panel=panel, kept_columns=kept, units=known, source_rows=origin
    )


def _attach_stored_units(plain: pd.DataFrame, stored: Iterator[units.Unit | None]) -> pd.DataFrame:
    frame = plain.assign()
    for position in range(frame.shape[1]):
        if (unit := next(stored, None)) is not None:
            frame.isetitem(position, units.attach_unit(frame.iloc[:, position], unit))
    return frame

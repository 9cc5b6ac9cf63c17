"""``.depletion`` on Dask frames: shuffle by key, then the same engine in each partition."""

import ast
import copyreg
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import make_meta_dispatch
from dask.dataframe.extensions import make_array_nonempty, make_scalar, register_dataframe_accessor
from dask.tokenize import normalize_token
from pint import Quantity
from pint_pandas import PintArray, PintType

from .. import _units
from .._data.missing_passes import PassSummary
from .._data.options import find_referenced_columns
from .._formula.evaluate import evaluate_keys
from .._frames.column_units import (
    attach_header_units,
    drop_units,
    get_unit_labels,
    strip_units,
    with_units,
)
from .._frames.columns import Columns, normalize_name
from .._frames.groups import (
    By,
    as_key_list,
    get_key_column,
    get_key_source,
    group_rows,
    is_column_name,
)
from .._frames.periods import TimeSpec, list_time_columns
from .._messages import DataError, DepletionError
from .._results.summary import report_failed_groups
from .._standardize.standardize import CpueFormula, standardize_frame
from .fit import with_fit_options
from .pipeline import FitRequest
from .portable import WorkerTask, collect_unit_strings, reduce_dtype


def register_dask_accessor() -> None:
    """Add the accessor, and teach Dask to describe pint columns."""
    register_dataframe_accessor("depletion")(DaskAccessor)
    make_array_nonempty.register(PintType)(lambda dtype: PintArray(np.ones(2), dtype))
    make_meta_dispatch.register(Quantity)(lambda value, index=None: value)
    copyreg.pickle(PintType, reduce_dtype)
    make_scalar.register(Quantity)(lambda value: value)
    # Left to itself, Dask hashes a pint column one quantity at a time, and warns.
    normalize_token.register(PintArray)(
        lambda array: (str(array.dtype), normalize_token(_units.get_magnitudes(pd.Series(array))))
    )


class DaskAccessor:
    """The verbs of ``.depletion`` on a Dask DataFrame. All are lazy."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    @with_fit_options()
    def fit(self, formula: str | Sequence[str], **options: Any) -> Any:
        """Estimate every group, lazily. Computing it gives what pandas would.

        Parameters
        ----------
        formula, by, freq, subset, units, level, ci, n_boot, seed, env, errors, keep, checks
            As for `depletion_formula.fit`, but nothing may have a value for each row.
        time : column name
            Required, since a shuffle loses the order of the rows.
        share_q : key or list of keys, optional
            One catchability within each level. ``True`` is refused.
        q, abundance : None
            Refused, since they need every group in one place.

        Returns
        -------
        dask.dataframe.DataFrame
            The estimates, in one partition.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> import dask.dataframe as dd
        >>> import depletion_formula.dask
        >>> banks = dd.from_pandas(dpl.datasets.load("lobster_banks"), npartitions=3)
        >>> lazy = banks.depletion.fit("~ leslie(catch, effort)", by="bank", time="date")
        >>> lazy.compute()["n0"].round().tolist()
        [285020.0, 167680.0, 4025.0]
        """
        request = FitRequest.from_arguments(formula, **options)
        frame = _reset_named_index(self._frame)
        request = request.bind_to_frame(frame._meta)
        _check_dask_request(request, Columns(frame._meta))
        if timed := _find_duration_columns(request, frame._meta):
            frame = _map_partitions(
                frame, WorkerTask(partial(_convert_to_hours, timed), ()), enforce_metadata=False
            )
        meta = request.compute_estimates(frame._meta)  # also raises now what would fail later
        known = Columns(frame._meta)
        keys = as_key_list(request.by)
        kept = [*(get_key_source(known, key) for key in keys), request.time, *request.units]
        wanted = {known.find(name) for name in kept} | set(request.select_used_columns(known.names))
        frame = frame[[name for name in frame.columns if name in wanted]]

        # A shuffle goes through Arrow, which has no pint columns: units travel as text.
        if request.units:
            frame = _apply_units(frame, with_units, request.units)
        labels = get_unit_labels(frame._meta)
        if labels:
            frame = _map_partitions(frame, drop_units)
        if request.share_q:
            shared = set(map(normalize_name, as_key_list(request.share_q)))
            keys = [
                key for key, name in zip(keys, meta, strict=False) if normalize_name(name) in shared
            ]
        frame = _shuffle_by_keys(frame, known, keys)
        each, survey = replace(request, units=labels, errors="ignore", is_partitioned=True), []
        if request.time is not None and any(
            spec.model.data_needs.passes for spec in request.formulas
        ):
            # Whether a group lacks its first pass depends on where the others start.
            survey = [
                _map_partitions(frame, _make_task(_summarize_partition_passes, each)).repartition(
                    npartitions=1
                )
            ]
        parts = frame.map_partitions(
            _make_task(_fit_partition, each),
            *survey,
            meta=meta,
            enforce_metadata=False,
            align_dataframes=False,
        )
        return parts.repartition(npartitions=1).map_partitions(
            _make_task(_collect_estimates, request), meta=meta, enforce_metadata=False
        )

    def standardize(
        self,
        formula: str,
        effort: Hashable,
        time: TimeSpec,
        *,
        by: By = None,
        freq: str | None = None,
        limit: Any = None,
    ) -> Any:
        """Standardise every group's catch rate, lazily. Computing it gives what pandas would.

        Parameters
        ----------
        formula, effort, time, by, freq, limit
            As on a pandas frame, but a limit that varies must be a column.

        Returns
        -------
        dask.dataframe.DataFrame
            A row a group and period, in one partition.

        Examples
        --------
        >>> import pandas as pd
        >>> import dask.dataframe as dd
        >>> import depletion_formula.dask
        >>> trips = pd.DataFrame(
        ...     {"day": [1, 1, 2], "boat": ["Ada", "Bea", "Bea"], "kg": [40, 20, 10], "pots": 10}
        ... )
        >>> lazy = dd.from_pandas(trips, 2).depletion.standardize("kg ~ boat", "pots", "day")
        >>> lazy.compute()["cpue"].round(2).tolist()
        [2.67, 1.33]
        """
        written, frame = CpueFormula.parse(formula), _reset_named_index(self._frame)
        known = Columns(frame._meta)
        keys = evaluate_keys(known, by, {})
        _check_shuffle_keys(keys, known)
        bare = limit.magnitude if isinstance(limit, Quantity) else limit
        if hasattr(bare, "compute") or pd.api.types.is_list_like(bare):
            raise DepletionError("A shuffle cannot follow several limits. Make them a column.")
        texts = [amount for amount in (effort, limit) if isinstance(amount, str)]
        if timed := [
            name for name in _find_text_columns(frame._meta) if name == known.find(effort)
        ]:
            frame = _map_partitions(
                frame, WorkerTask(partial(_convert_to_hours, timed), ()), enforce_metadata=False
            )
        work = partial(
            standardize_frame, formula=written, effort=effort, time=time, by=keys, freq=freq
        )
        meta = work(frame._meta, limit=limit)  # also raises now what would fail later
        kept = [*written.names, effort, *list_time_columns(known, time)]
        kept += [name for text in texts for name in find_referenced_columns(known, text)]
        wanted = {
            known.find(name) for name in (*kept, *(get_key_source(known, key) for key in keys))
        }
        frame = frame[[name for name in frame.columns if name in wanted]]
        if labels := get_unit_labels(frame._meta):
            frame = _map_partitions(frame, drop_units)
        each = WorkerTask(
            lambda part: work(with_units(part, labels), limit=limit, partial=True),
            [formula, *texts, *labels.values()],
        )
        parts = _shuffle_by_keys(frame, known, keys).map_partitions(
            each, meta=meta, enforce_metadata=False
        )
        order = list(meta.columns[: list(meta.columns).index("catch") - 1])  # all before the time
        return parts.repartition(npartitions=1).map_partitions(
            _sort_by_group, order, meta=meta, enforce_metadata=False
        )

    standardise = standardize

    def with_units(self, /, **columns: Any) -> Any:
        """Give columns their units, as on a pandas frame, but one unit a column.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> import dask.dataframe as dd
        >>> import depletion_formula.dask
        >>> banks = dd.from_pandas(dpl.datasets.load("lobster_banks"), npartitions=3)
        >>> banks.depletion.with_units(catch="lobster").dtypes["catch"]
        pint[lobster][float64]
        """
        label = with_units if columns else attach_header_units
        return _apply_units(self._frame, label, columns)

    def strip_units(self) -> Any:
        """Turn pint columns into floats, as on a pandas frame; Parquet needs this.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> import dask.dataframe as dd
        >>> import depletion_formula.dask
        >>> banks = dd.from_pandas(dpl.datasets.load("lobster_banks", units=True), npartitions=3)
        >>> list(banks.depletion.strip_units().columns)
        ['bank', 'date', 'catch [lobster]', 'effort [trap_night]']
        """
        return _map_partitions(self._frame, strip_units, enforce_metadata=False)


def _map_partitions(
    frame: Any, function: Callable[[pd.DataFrame], pd.DataFrame], **options: Any
) -> Any:
    """Apply a function to each partition, and describe the result by its work on no rows."""
    return frame.map_partitions(function, meta=function(frame._meta), **options)


def _reset_named_index(frame: Any) -> Any:
    named = frame.index.name is not None and frame.index.name not in frame.columns
    return frame.reset_index() if named else frame


def _shuffle_by_keys(frame: Any, known: Columns, keys: list[Any]) -> Any:
    """Bring each group's rows into one partition."""
    derived = {f" key {n}": key for n, key in enumerate(keys) if not is_column_name(known, key)}
    if derived:
        frame = _map_partitions(frame, partial(_add_derived_keys, derived))
    if together := [*(known.find(key) for key in keys if is_column_name(known, key)), *derived]:
        return frame.shuffle(on=together, ignore_index=True)
    return frame.repartition(npartitions=1)


def _make_task(function: Callable[..., pd.DataFrame], request: FitRequest) -> WorkerTask:
    return WorkerTask(partial(function, request), collect_unit_strings(request))


def _apply_units(frame: Any, label: Callable[..., pd.DataFrame], wanted: Mapping[Any, Any]) -> Any:
    headers = [f"'{word}'" for name in frame.columns for word in re.split(r"[][()]", str(name))[1:]]
    task = WorkerTask(lambda part: label(part, wanted), [*wanted.values(), *headers])
    return _map_partitions(frame, task, enforce_metadata=False)


def _find_duration_columns(request: FitRequest, meta: pd.DataFrame) -> list[Hashable]:
    """Name the columns of text that the effort is made of, which can only be durations.

    Without rows there is no telling that they are in hours, and so the results' units.
    """
    nodes = [spec.effort.node for spec in request.formulas if spec.effort is not None]
    for node in nodes:
        nodes += [node.left, node.right] if isinstance(node, ast.BinOp) else []
    known = Columns(meta)
    named = {known.find(node.id) for node in nodes if isinstance(node, ast.Name)}
    return [
        name
        for name in _find_text_columns(meta)
        if name in named - set(map(known.find, request.units))
    ]


def _find_text_columns(meta: pd.DataFrame) -> list[Hashable]:
    dtypes = meta.dtypes.items()
    return [name for name, kind in dtypes if isinstance(kind, pd.StringDtype) or kind.kind == "U"]


def _convert_to_hours(names: list[Hashable], part: pd.DataFrame) -> pd.DataFrame:
    columns, part = Columns(part), part.assign()
    for name in names:
        part[name] = _units.attach_unit(
            columns.read_amounts(name).values, _units.get_registry().hour
        )
    return part


def _add_derived_keys(keys: dict[str, Any], part: pd.DataFrame) -> pd.DataFrame:
    """Add derived keys as text, to be shuffled on."""
    found = {name: get_key_column(Columns(part), key) for name, key in keys.items()}
    return part.assign(**{name: _key_to_strings(key) for name, key in found.items()})


def _key_to_strings(key: pd.Series) -> Any:
    """Write each value alone, since pandas suits the text of a column to its other values."""
    codes, distinct = pd.factorize(key)
    texts = [str(float(value) if isinstance(value, Real) else value) for value in distinct]
    return pd.array([*texts, None], dtype="string")[codes]


def _check_shuffle_keys(keys: list[Any], known: Columns) -> None:
    for key in keys:
        if isinstance(key, pd.Grouper):
            # Bins of several units, or of durations, start at the first time, which a
            # partition does not know.
            portable = get_key_source(known, key) in known.names and getattr(key.freq, "n", 1) == 1
            if portable and key.freq is not None:
                portable = known.get_series(get_key_source(known, key)).dtype.kind != "m"
        else:
            portable = isinstance(key, str) or (
                is_column_name(known, key) and not hasattr(key, "compute")
            )
        if not portable:
            raise DepletionError(
                "A shuffle can follow a column, a part of a date such as 'year(date)', or a "
                "Grouper of dates with key= and a freq of one unit. "
                "Make any other key a column first."
            )


def _check_dask_request(request: FitRequest, known: Columns) -> None:
    _check_shuffle_keys(as_key_list(request.by), known)
    if request.is_mixed:
        raise DepletionError(
            "q= and abundance= need every group in one place, as do marks and huggins(). compute() "
            "the frame and fit it with pandas, or share q within a key, as in share_q='region'."
        )
    wide = all(spec.pass_columns for spec in request.formulas)
    if request.time is None and not (wide and request.by is not None):
        raise DataError(
            "A shuffle loses the order of the rows, so a Dask frame needs time= to name "
            "the column that orders them; passes() needs by= instead."
        )
    if request.share_q is True:
        raise DepletionError(
            "share_q=True needs every group in one place. Share q within a key, as in "
            "share_q='region', or compute() the frame and fit it with pandas."
        )
    for name, value in {**request.env, **request.units}.items():
        amount = getattr(value, "magnitude", value)
        if isinstance(amount, np.ndarray | pd.Series) and amount.ndim:
            raise DepletionError(
                f"{name!r} has a value for each row, which a shuffle cannot follow. Make "
                "it a column of the frame."
            )


def _summarize_partition_passes(request: FitRequest, part: pd.DataFrame) -> pd.DataFrame:
    """See how the passes of one partition were recorded."""
    return pd.DataFrame(vars(request.summarize_passes(part)), dtype=np.int64)


def _fit_partition(
    request: FitRequest, part: pd.DataFrame, seen: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Fit the groups of one partition, given what was `seen` in them all."""
    return request.compute_estimates(
        part, None if seen is None else PassSummary(*seen.to_numpy().T)
    )


def _sort_by_group(periods: pd.DataFrame, keys: list[Hashable]) -> pd.DataFrame:
    """Put the groups in pandas' order. Each one's periods are in order already."""
    groups = group_rows(Columns(periods), keys, quiet=True)
    return periods.take(groups.sort(np.arange(len(periods)))).reset_index(drop=True)


def _collect_estimates(request: FitRequest, estimates: pd.DataFrame) -> pd.DataFrame:
    """Put all the groups in pandas' order, and report those without an estimate."""
    keys = list(estimates.columns[: estimates.columns.get_loc("model")])
    order = estimates[keys]
    if request.is_formula_list:
        texts = list(dict.fromkeys(spec.text for spec in request.formulas))
        order.insert(0, "formula", estimates["formula"].astype(pd.CategoricalDtype(texts)))
    groups = group_rows(Columns(order), list(order.columns), quiet=True)
    estimates = estimates.take(groups.sort(np.arange(len(estimates)))).reset_index(drop=True)
    report_failed_groups(estimates, request.errors)
    return estimates

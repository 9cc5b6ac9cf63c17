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
from .._errors import DataError, DepletionError
from .._formula.keys import worked_out
from .._logbook.options.amounts import columns_in
from .._logbook.passes.absent import Survey
from .._results.text import report_failures
from .._table import labelling
from .._table.columns import Columns, folded
from .._table.groupings import is_name, key_column, source_of
from .._table.groups import By, group, key_names
from .._table.time.composite import Time, time_names
from .._trips.formula import Formula
from .._trips.standardize import standardized
from .functions import with_options_of_fit
from .portable import Portable, reduce_dtype, texts_of
from .request import Request


def register() -> None:
    """Add the accessor, and teach Dask to describe pint columns."""
    register_dataframe_accessor("depletion")(PartitionedAccessor)
    make_array_nonempty.register(PintType)(lambda dtype: PintArray(np.ones(2), dtype))
    make_meta_dispatch.register(Quantity)(lambda value, index=None: value)
    copyreg.pickle(PintType, reduce_dtype)
    make_scalar.register(Quantity)(lambda value: value)
    # Left to itself, Dask hashes a pint column one quantity at a time, and warns.
    normalize_token.register(PintArray)(
        lambda array: (str(array.dtype), normalize_token(_units.magnitudes(pd.Series(array))))
    )


class PartitionedAccessor:
    """The verbs of ``.depletion`` on a Dask DataFrame. All are lazy."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    @with_options_of_fit()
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
        request = Request.of(formula, **options)
        frame = _unindexed(self._frame)
        request = request.bound(frame._meta)
        _check(request, Columns(frame._meta))
        if timed := _durations(request, frame._meta):
            frame = _mapped(frame, Portable(partial(_as_hours, timed), ()), enforce_metadata=False)
        meta = request.estimates(frame._meta)  # also raises now what would fail later
        known = Columns(frame._meta)
        keys = key_names(request.by)
        kept = [*(source_of(known, key) for key in keys), request.time, *request.units]
        wanted = {known.find(name) for name in kept} | set(request.reads(known.names))
        frame = frame[[name for name in frame.columns if name in wanted]]

        # A shuffle goes through Arrow, which has no pint columns: units travel as text.
        if request.units:
            frame = _labelled(frame, labelling.with_units, request.units)
        labels = labelling.unit_labels(frame._meta)
        if labels:
            frame = _mapped(frame, labelling.drop_units)
        if request.share_q:
            shared = set(map(folded, key_names(request.share_q)))
            keys = [key for key, name in zip(keys, meta, strict=False) if folded(name) in shared]
        frame = _shuffled(frame, known, keys)
        each, survey = replace(request, units=labels, errors="ignore", partial=True), []
        if request.time is not None and any(spec.model.data_needs.passes for spec in request.specs):
            # Whether a group lacks its first pass depends on where the others start.
            survey = [_mapped(frame, _task(_survey, each)).repartition(npartitions=1)]
        parts = frame.map_partitions(
            _task(_fit, each), *survey, meta=meta, enforce_metadata=False, align_dataframes=False
        )
        return parts.repartition(npartitions=1).map_partitions(
            _task(_collect, request), meta=meta, enforce_metadata=False
        )

    def standardize(
        self,
        formula: str,
        effort: Hashable,
        time: Time,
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
        written, frame = Formula.parse(formula), _unindexed(self._frame)
        known = Columns(frame._meta)
        keys = worked_out(known, by, {})
        _check_keys(keys, known)
        bare = limit.magnitude if isinstance(limit, Quantity) else limit
        if hasattr(bare, "compute") or pd.api.types.is_list_like(bare):
            raise DepletionError("A shuffle cannot follow several limits. Make them a column.")
        texts = [amount for amount in (effort, limit) if isinstance(amount, str)]
        if timed := [name for name in _as_text(frame._meta) if name == known.find(effort)]:
            frame = _mapped(frame, Portable(partial(_as_hours, timed), ()), enforce_metadata=False)
        work = partial(standardized, formula=written, effort=effort, time=time, by=keys, freq=freq)
        meta = work(frame._meta, limit=limit)  # also raises now what would fail later
        kept = [*written.names, effort, *time_names(known, time)]
        kept += [name for text in texts for name in columns_in(known, text)]
        wanted = {known.find(name) for name in (*kept, *(source_of(known, key) for key in keys))}
        frame = frame[[name for name in frame.columns if name in wanted]]
        if labels := labelling.unit_labels(frame._meta):
            frame = _mapped(frame, labelling.drop_units)
        each = Portable(
            lambda part: work(labelling.with_units(part, labels), limit=limit, partial=True),
            [formula, *texts, *labels.values()],
        )
        parts = _shuffled(frame, known, keys).map_partitions(
            each, meta=meta, enforce_metadata=False
        )
        order = list(meta.columns[: list(meta.columns).index("catch") - 1])  # all before the time
        return parts.repartition(npartitions=1).map_partitions(
            _in_order, order, meta=meta, enforce_metadata=False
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
        label = labelling.with_units if columns else labelling.from_headers
        return _labelled(self._frame, label, columns)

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
        return _mapped(self._frame, labelling.strip_units, enforce_metadata=False)


def _mapped(frame: Any, function: Callable[[pd.DataFrame], pd.DataFrame], **options: Any) -> Any:
    """Apply a function to each partition, and describe the result by its work on no rows."""
    return frame.map_partitions(function, meta=function(frame._meta), **options)


def _unindexed(frame: Any) -> Any:
    named = frame.index.name is not None and frame.index.name not in frame.columns
    return frame.reset_index() if named else frame


def _shuffled(frame: Any, known: Columns, keys: list[Any]) -> Any:
    """Bring each group's rows into one partition."""
    derived = {f" key {n}": key for n, key in enumerate(keys) if not is_name(known, key)}
    if derived:
        frame = _mapped(frame, partial(_with_keys, derived))
    if together := [*(known.find(key) for key in keys if is_name(known, key)), *derived]:
        return frame.shuffle(on=together, ignore_index=True)
    return frame.repartition(npartitions=1)


def _task(function: Callable[..., pd.DataFrame], request: Request) -> Portable:
    return Portable(partial(function, request), texts_of(request))


def _labelled(frame: Any, label: Callable[..., pd.DataFrame], wanted: Mapping[Any, Any]) -> Any:
    headers = [f"'{word}'" for name in frame.columns for word in re.split(r"[][()]", str(name))[1:]]
    task = Portable(lambda part: label(part, wanted), [*wanted.values(), *headers])
    return _mapped(frame, task, enforce_metadata=False)


def _durations(request: Request, meta: pd.DataFrame) -> list[Hashable]:
    """Name the columns of text that the effort is made of, which can only be durations.

    Without rows there is no telling that they are in hours, and so the results' units.
    """
    nodes = [spec.effort.node for spec in request.specs if spec.effort is not None]
    for node in nodes:
        nodes += [node.left, node.right] if isinstance(node, ast.BinOp) else []
    known = Columns(meta)
    named = {known.find(node.id) for node in nodes if isinstance(node, ast.Name)}
    return [name for name in _as_text(meta) if name in named - set(map(known.find, request.units))]


def _as_text(meta: pd.DataFrame) -> list[Hashable]:
    dtypes = meta.dtypes.items()
    return [name for name, kind in dtypes if isinstance(kind, pd.StringDtype) or kind.kind == "U"]


def _as_hours(names: list[Hashable], part: pd.DataFrame) -> pd.DataFrame:
    columns, part = Columns(part), part.assign()
    for name in names:
        part[name] = _units.attach(columns.amounts(name).values, _units.registry().hour)
    return part


def _with_keys(keys: dict[str, Any], part: pd.DataFrame) -> pd.DataFrame:
    """Add derived keys as text, to be shuffled on."""
    found = {name: key_column(Columns(part), key) for name, key in keys.items()}
    return part.assign(**{name: _spelled(key) for name, key in found.items()})


def _spelled(key: pd.Series) -> Any:
    """Write each value alone, since pandas suits the text of a column to its other values."""
    codes, distinct = pd.factorize(key)
    texts = [str(float(value) if isinstance(value, Real) else value) for value in distinct]
    return pd.array([*texts, None], dtype="string")[codes]


def _check_keys(keys: list[Any], known: Columns) -> None:
    for key in keys:
        if isinstance(key, pd.Grouper):
            # Bins of several units, or of durations, start at the first time, which a
            # partition does not know.
            portable = source_of(known, key) in known.names and getattr(key.freq, "n", 1) == 1
            if portable and key.freq is not None:
                portable = known.series(source_of(known, key)).dtype.kind != "m"
        else:
            portable = isinstance(key, str) or (is_name(known, key) and not hasattr(key, "compute"))
        if not portable:
            raise DepletionError(
                "A shuffle can follow a column, a part of a date such as 'year(date)', or a "
                "Grouper of dates with key= and a freq of one unit. "
                "Make any other key a column first."
            )


def _check(request: Request, known: Columns) -> None:
    _check_keys(key_names(request.by), known)
    if request.pools:
        raise DepletionError(
            "q= and abundance= need every group in one place, as do marks and huggins(). compute() "
            "the frame and fit it with pandas, or share q within a key, as in share_q='region'."
        )
    wide = all(spec.passes for spec in request.specs)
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


def _survey(request: Request, part: pd.DataFrame) -> pd.DataFrame:
    """See how the passes of one partition were recorded."""
    return pd.DataFrame(vars(request.survey(part)), dtype=np.int64)


def _fit(request: Request, part: pd.DataFrame, seen: pd.DataFrame | None = None) -> pd.DataFrame:
    """Fit the groups of one partition, given what was `seen` in them all."""
    return request.estimates(part, None if seen is None else Survey(*seen.to_numpy().T))


def _in_order(periods: pd.DataFrame, keys: list[Hashable]) -> pd.DataFrame:
    """Put the groups in pandas' order. Each one's periods are in order already."""
    groups = group(Columns(periods), keys, quiet=True)
    return periods.take(groups.sort(np.arange(len(periods)))).reset_index(drop=True)


def _collect(request: Request, estimates: pd.DataFrame) -> pd.DataFrame:
    """Put all the groups in pandas' order, and report those without an estimate."""
    keys = list(estimates.columns[: estimates.columns.get_loc("model")])
    order = estimates[keys]
    if request.listed:
        texts = list(dict.fromkeys(spec.text for spec in request.specs))
        order.insert(0, "formula", estimates["formula"].astype(pd.CategoricalDtype(texts)))
    groups = group(Columns(order), list(order.columns), quiet=True)
    estimates = estimates.take(groups.sort(np.arange(len(estimates)))).reset_index(drop=True)
    report_failures(estimates, request.errors)
    return estimates

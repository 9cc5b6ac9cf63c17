"""A column that orders rows, as ranks and the distinct times they stand for."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from .. import _units as units
from .._errors import DataError
from .columns import Columns
from .dates import is_date, parse_dates
from .ordinals import read_ordinal, read_ordinals


def rank_times(columns: Columns, column: pd.Series) -> tuple[Any, pd.Index]:
    """Give each row's rank, or -1 without a time, and the times in order.

    Text is read as numbers, dates or numbered labels, never sorted as text.
    """
    if units.unit_of(column) is not None:
        column = pd.Series(units.magnitudes(column), name=column.name)
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    codes, found = pd.factorize(column)
    if found.dtype.kind == "f" and np.isinf(found).any():
        problem = "a time must be finite. Correct it."
        columns.refuse(f"Column {column.name!r}", column, column.isin([np.inf, -np.inf]), problem)
    if categorical and not column.dtype.ordered:
        found = pd.Index(np.asarray(found))
    kind = infer_dtype(found)
    if kind in ("string", "mixed", "mixed-integer") and len(found):
        texts = [str(value).strip() for value in found]
        found = _read(columns, column, codes, texts)
    elif kind in ("date", "datetime") or isinstance(next(iter(found), 0), datetime.date):
        found = pd.DatetimeIndex(list(found) if found.dtype.kind != "M" else found)
    ranks, times = pd.factorize(found, sort=True)
    return np.append(ranks, -1)[codes], times


def _read(columns: Columns, column: pd.Series, codes: Any, texts: list[str]) -> pd.Index:
    what = f"Column {column.name!r}"
    filled = [text for text in texts if text]
    numeric = [bool(re.fullmatch(r"-?\d{1,15}(\.\d+)?", text)) for text in filled]
    if all(numeric):
        values = pd.to_numeric(pd.Index(filled))
    elif all(re.fullmatch(r"\d\d?(:[0-5]\d){1,2}", text) for text in filled):  # times of day
        values = pd.to_timedelta([text + ":00" * (2 - text.count(":")) for text in filled])
    else:
        values = parse_dates(filled, what)
    if values is None and not any(map(is_date, filled)) and (counted := read_ordinals(filled)):
        values = pd.Index(counted[1])
    if values is None:
        # Blame the odd one out: a word among numbers, or anything among dates.
        numbered = [bool(read_ordinal(text)) for text in filled]
        if not any(map(is_date, filled)) and not all(numbered):
            numeric = [a or b for a, b in zip(numeric, numbered, strict=True)]
        odd = [
            text
            for text, number in zip(filled, numeric, strict=True)
            if not (number if 2 * sum(numeric) > len(numeric) else is_date(text))
        ] or [text for text in filled if parse_dates([text], what) is None]
        columns.refuse(
            what,
            column,
            codes == texts.index((odd or filled)[0]),
            "that is not a number or a full date, nor a label such as 'Pass 2' among its like, "
            "so it cannot order the rows. Correct it, or make the column an ordered Categorical.",
        )
    return pd.Index(
        pd.Series(values, index=np.flatnonzero([bool(t) for t in texts])).reindex(range(len(texts)))
    )


def as_dates(times: pd.Index, name: object, need: str) -> pd.DatetimeIndex:
    """Give times as dates on the local calendar."""
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if times.dtype.kind != "M" and len(times):
        raise DataError(
            f"{need} needs dates, and column {name!r} holds {times.dtype}. Convert it "
            "with pd.to_datetime(), or pool with a column of your own as time."
        )
    return pd.DatetimeIndex(times).tz_localize(None)


def as_numbers(times: pd.Index) -> Any:
    """Give times as numbers: in days if they are dates, by position if labels."""
    if is_numeric_dtype(times.dtype):
        return times.to_numpy(dtype=float)
    if isinstance(times, pd.PeriodIndex):
        return times.asi8.astype(float)
    if times.dtype.kind in "mM" and len(times):
        return np.asarray((times - times[0]) / pd.Timedelta(days=1), dtype=float)
    return np.asarray(getattr(times, "codes", np.arange(len(times))), dtype=float)

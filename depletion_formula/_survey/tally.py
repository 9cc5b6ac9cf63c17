"""Count the catch of every visit, category and period."""

import re
from collections.abc import Hashable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import DataError, UnitError, counted, warn
from .._numerics.arrays import Array, ranges
from .._table.columns import Columns, Numbers, folded
from .._table.constants import Constant, taken
from .._table.groupings import is_name
from .._table.groups import By, compress, key_names, number
from .._table.keys import describe, keyed, show
from . import doubts
from .schedule import MOST_ROWS, Recorded, Schedule, TooLargeError, schedule

_NO_FISH = re.compile(r"no[ _-]?(fish|catch)([ _]caught)?|nfc|none|nil|nothing", re.IGNORECASE)


def tally(
    data: pd.DataFrame,
    visit: By,
    time: Hashable,
    *,
    by: By = None,
    count: Hashable | None = None,
    fished: int | str | pd.DataFrame | None = None,
    weight: Hashable | None = None,
) -> pd.DataFrame:
    """Give the catch of each visit, category and period fished, zeros included.

    Parameters
    ----------
    data : pandas.DataFrame
        A row an animal, or a row for each catch that was not zero.
    visit : column name or list of them
        The keys of one occasion, whose categories were all fished in the same periods.
    time : column name
        The pass or the date. Labels such as ``"Pass 2"`` and ``"II"`` become numbers.
    by : column name or list of them, optional
        The categories. Each combination that occurs anywhere gets rows at every visit.
        A row without a category or a catch only records that its period was fished.
    count : column name, optional
        The amount to add up. Without it each row is one animal.
    fished : int, column name or pandas.DataFrame, optional
        A number of passes, a column that holds it, or the effort table: a row for each
        visit and period, whose other columns are joined. A catch outside it is an
        error. By default, the periods that a visit has rows for and, for numbered
        passes, every lower one.
    weight : column name, optional
        The weight of one animal, blank if it was not weighed.

    Returns
    -------
    pandas.DataFrame
        The keys, the time, ``catch``, and every other column that is constant within
        a visit's period. With `weight`, each visit and category's ``mean_weight`` and
        ``mean_weight_se``.

    Examples
    --------
    >>> import pandas as pd
    >>> import depletion_formula as dpl
    >>> fish = pd.DataFrame(
    ...     {"site": "Ford", "pass": [1, 1, 1, 2], "species": ["trout", "eel", "trout", "trout"]}
    ... )
    >>> fish.depletion.tally("site", "pass", by="species")
       site species  pass  catch
    0  Ford     eel     1      1
    1  Ford     eel     2      0
    2  Ford   trout     1      2
    3  Ford   trout     2      1
    """
    columns = Columns(data)
    measures = [name for name in (count, weight) if name is not None]
    keys = [key for key in (*key_names(visit), *key_names(by)) if is_name(columns, key)]
    keys = [columns.series(name).name for name in (*keys, time)]
    named = [*keys, *(columns.series(name).name for name in measures)]
    if twice := [name for name in named if named.count(name) > 1]:
        raise DataError(f"Column {twice[0]!r} is named twice. Give it one part to play.")
    recorded = Recorded.of(columns, key_names(visit), time)
    size = len(data)
    caught = Numbers(np.ones(size), None, 1) if count is None else columns.amounts(count)
    weights = None if weight is None else _weights(columns, weight, caught)
    category, categories, marker = _categories(columns, by, caught, count is None, weights)
    amounts = np.where(marker, 0, caught.values) if marker.any() else caught.values
    try:
        plan = schedule(recorded, fished, len(categories))
    except TooLargeError as error:
        _refuse_size(error.rows, recorded, categories, fished)
    if (outside := (plan.of_rows < 0) & (amounts > 0)).any():
        _refuse_outside(recorded, outside)

    # Cells are numbered by category and period; rows go by visit, category and period.
    periods, kinds, visits = len(plan.visit), len(categories), len(plan.keys)
    inside: Any = slice(None) if (plan.of_rows >= 0).all() else plan.of_rows >= 0
    cells = category[inside] * periods + plan.of_rows[inside]
    table = np.bincount(cells, amounts[inside], kinds * periods).reshape(kinds, periods)
    total = np.bincount(plan.of_rows[inside], np.nan_to_num(amounts[inside]), periods)
    lengths = np.bincount(plan.visit, minlength=visits)
    period = ranges(np.repeat(np.cumsum(lengths) - lengths, kinds), np.repeat(lengths, kinds))
    kind = np.repeat(np.tile(np.arange(kinds), visits), np.repeat(lengths, kinds))
    catch = table[kind, period]
    if count is None or (caught.values.dtype.kind in "iu" and caught.unit is None):
        catch = catch.astype(np.int64)

    added = {"catch": units.attach(catch, caught.unit)}
    if weights is not None:
        owner = plan.visit_of_rows * kinds + category
        mean, se = _mean_weights(weights.values, amounts, owner, visits * kinds)
        rows = plan.visit[period] * kinds + kind
        added["mean_weight"] = units.attach(mean[rows], weights.unit)
        added["mean_weight_se"] = units.attach(se[rows], weights.unit)
    others = [name for name in columns.names if name not in named]
    carried = _carried(columns, others, plan, inside)

    varying = [name for name in (*measures, *others) if name not in carried]
    doubts.warn_of_merged_visits(columns, varying, plan)
    if count is None:
        doubts.warn_of_counts(columns, others, catch)
        doubts.warn_of_unnamed(columns, marker, plan, total)
        doubts.warn_of_blank_animals(
            columns, [n for n in categories.columns[:1] if n in named] or varying, plan, amounts
        )
    elif not plan.numbered:
        doubts.warn_of_repeated_effort(carried, plan, cells[amounts[inside] > 0])
    if plan.numbered:
        if fished is None and (amounts > 0).all():
            doubts.warn_of_early_ends(plan)
        doubts.warn_of_blank_counts(plan, table, (total > 0) | (fished is not None))
        doubts.warn_of_idle_passes(plan, carried, total)
        doubts.warn_of_other_passes(plan, carried, total)

    front = pd.concat(
        [
            plan.keys.take(plan.visit[period]).reset_index(drop=True),
            categories.take(kind).reset_index(drop=True),
            taken(plan.time, period),
        ],
        axis="columns",
    )
    taken_names = {folded(name) for name in (*added, *front.columns)}
    rest = {n: taken(v, period) for n, v in carried.items() if folded(n) not in taken_names}
    return keyed(front, {"catch": added.pop("catch")} | rest | added)


def _weights(columns: Columns, name: Hashable, caught: Numbers) -> Numbers:
    """Read each animal's weight. None weighs nothing, so a zero stands for a blank."""
    if units.is_weight(caught.unit):
        raise UnitError("weight= is for counts of animals, and count= is a weight. Drop one.")
    weights = columns.amounts(name)
    if (zero := (weights.values == 0) & (caught.values > 0)).any():
        warn(
            f"Taken as not weighed: {counted(int(zero.sum()), 'row')} where {name!r} is 0, such "
            f"as row {columns.row(int(zero.argmax()))}. Make them blank."
        )
    return Numbers(np.where(weights.values > 0, weights.values, np.nan), weights.unit, 0)


def _categories(
    columns: Columns, by: By, caught: Numbers, single: bool, weights: Numbers | None
) -> tuple[Array, pd.DataFrame, Array]:
    """Give each row's category, the categories, and the rows that only record fishing."""
    codes, keys = number(columns, by)
    if not len(keys.columns):
        return codes, pd.DataFrame(index=range(1)), np.zeros(len(codes), dtype=bool)
    texts = keys.astype(object).map(lambda label: "" if pd.isna(label) else str(label).strip())
    nothing = texts.map(lambda text: bool(_NO_FISH.fullmatch(text))).to_numpy(dtype=bool)
    blank = texts.eq("").to_numpy(dtype=bool)
    marker = ((blank | nothing).all(axis=1) | nothing[:, 0])[codes]
    if not marker.any():
        return codes, keys, marker
    if not single:
        marker &= ~(caught.values > 0)
    elif weights is not None:
        marker &= np.isnan(weights.values)
    if single and (said := nothing & np.isin(np.arange(len(keys)), codes[marker])[:, None]).any():
        doubts.warn_of_no_fish(pd.Series(texts.to_numpy()[said]))
    kept = np.zeros(len(codes), dtype=np.intp)  # a marker adds nothing to the first
    kept[~marker], seen = compress(codes[~marker], len(keys))
    if not len(seen):  # nothing was caught anywhere, but the periods still get their rows
        seen = np.arange(1)
    return kept, keys.take(seen).reset_index(drop=True), marker


def _mean_weights(weights: Array, amounts: Array, owner: Array, size: int) -> tuple[Array, Array]:
    """Average the animals weighed; a row stands for as many as it counts."""
    weighed = np.flatnonzero((amounts > 0) & ~np.isnan(weights))
    weights, amounts, owner = weights[weighed], amounts[weighed], owner[weighed]
    with np.errstate(all="ignore"):
        n = np.bincount(owner, amounts, size)
        mean = np.bincount(owner, amounts * weights, size) / n
        spread = np.bincount(owner, amounts * (weights - mean[owner]) ** 2, size)
        return mean, np.where(n > 1, np.sqrt(spread / (n - 1) / n), np.nan)


def _carried(
    columns: Columns, names: list[Hashable], plan: Schedule, inside: Any
) -> dict[Hashable, pd.Series]:
    """Give a value a period for the effort table's columns, and the constant ones."""
    carried, joined = {}, {folded(name) for name in plan.joined}
    for name in names:
        if folded(name) not in joined:
            column = columns.series(name)[inside].reset_index(drop=True)
            values = Constant.if_any(column, plan.of_rows[inside], len(plan.visit))
            if values is not None:
                # What holds throughout each visit, as its area does, holds in its empty passes.
                whole = Constant.if_any(values, plan.visit, len(plan.keys))
                carried[name] = values if whole is None else taken(whole, plan.visit)
    return carried | plan.joined


def _refuse_size(
    rows: float, recorded: Recorded, categories: pd.DataFrame, fished: Any
) -> NoReturn:
    sizes = {f"visit={n!r} has": key.nunique() for n, key in recorded.keys.items()}
    sizes |= {f"by={n!r} has": key.nunique() for n, key in categories.items()}
    sizes[f"time={recorded.time.name!r} has"] = len(recorded.times)
    if not isinstance(fished, pd.DataFrame | None):
        sizes["fished= asks for"] = int(rows / len(recorded.keys) / len(categories))
    blamed = max(sizes, key=sizes.__getitem__)
    raise DataError(
        f"The tally would have {rows:,.0f} rows, and the limit is {MOST_ROWS:,}: {blamed} "
        f"{sizes[blamed]:,} values. Leave out a key that tells single animals apart, or "
        "tally a part of the survey at a time."
    ) from None


def _refuse_outside(recorded: Recorded, outside: Array) -> NoReturn:
    row, name = int(outside.argmax()), recorded.time.name
    (visit,) = describe(recorded.keys, recorded.visit[[row]])
    problem = (
        f"{visit} has a catch at {name} {show(recorded.time.iloc[row])}, which is not among the "
        "periods fished. Correct the row, or fished=; its keys must be spelled alike."
    )
    if recorded.rank[row] < 0:
        problem = "its catch has no place in time. Fill it in, or drop the row."
    recorded.columns.refuse(f"Column {name!r}", recorded.time, outside, problem)

"""The frames that span groups: what they share, and what they add up to."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._engine.estimate import Term
from .._engine.status import Status
from .._errors import DataError, DepletionError, counted, warn
from .._logbook.solved import Solved
from .._numerics.arrays import Array
from .._numerics.distributions import t_two_sided
from .._pooling.addends import Addends
from .._pooling.coefficients import SIZE, SPREAD, Coefficients
from .._pooling.totals import Sample, add_up
from .._stock.arguments import amount, columns_in
from .._stock.common import with_limits
from .._table.columns import Columns
from .._table.constants import Constant
from .._table.groups import By, any_row, key_names, number
from .._table.keys import describe, keyed, name_some, show
from .frames import HEADERS


@np.errstate(all="ignore")
def coefficients(solved: Solved) -> pd.DataFrame:
    """Give a row for each parameter that groups share."""
    if solved.pools is None:
        raise DepletionError(
            "These groups were fitted alone, and share no coefficient. Fit with q=, share_q= "
            "or abundance=, or see each group's own terms in tidy()."
        )
    found = _of_one_slope(solved) if solved.pooled is None else solved.pooled.coefficients
    labels = found.labels
    if len(labels) != len(found.p_value):
        labels = [("q", name) for name in _pool_names(solved)]
    tested = np.array([label not in (SIZE, SPREAD) for label in labels], dtype=bool)
    statistic = np.where(tested, found.terms.value / found.terms.se, np.nan)
    names = {"part": [part for part, _ in labels], "term": [term for _, term in labels]}
    figures = zip(HEADERS, (*found.terms.parts, statistic, found.p_value), strict=True)
    return pd.DataFrame(names | dict(figures))


def _firsts(solved: Solved) -> Array:
    """Give a group from each pool of a shared q that had any to fit."""
    assert solved.pools is not None
    joined = solved.fitted if solved.pooled is None else solved.pooled.addends.clusters >= 0
    groups = np.flatnonzero(joined)
    return groups[np.unique(solved.pools[groups], return_index=True)[1]]


def _of_one_slope(solved: Solved) -> Coefficients:
    """Put the slope of each pool's regression on the scale of log q."""
    first, q = _firsts(solved), solved.found.q
    value, low, high = (np.log(np.maximum(part[first], 0)) for part in (q.value, q.low, q.high))
    se, df = np.abs(q.se / q.value)[first], solved.found.goodness.df_resid[first]
    return Coefficients([], Term(value, se, low, high), t_two_sided(value / se, df))


def _pool_names(solved: Solved) -> list[str]:
    """Name the pools as patsy would, by the keys that have one value in each."""
    assert solved.pools is not None
    first, count = _firsts(solved), solved.pools.max(initial=0) + 1
    keys = {
        name: column.iloc[first]
        for name, column in solved.keys.items()
        if count > 1 and column.nunique() > 1
        if not len(Constant.of(column, solved.pools, count).clashes)
    }
    parts = [[f"{name}[{show(value)}]" for value in values] for name, values in keys.items()]
    return [":".join(each) for each in zip(*parts, strict=True)] or ["Intercept"] * len(first)


def total(solved: Solved, by: By, strata: By, size: Any, extent: Any) -> pd.DataFrame:
    """Give a row for each level of `by`."""
    found, level, unit = solved.found, solved.inference.level, solved.logbook.units.catch
    if (size is None) != (extent is None) or (strata is not None and size is None):
        raise DepletionError(
            "To expand a sample, give both size= and extent=: each site's length or area, and "
            "its stream's. For a plain sum, give neither, and no strata=."
        )
    by, strata = key_names(by), key_names(strata)
    table = _table(solved, [*by, *strata])
    sums, keys = number(Columns(table), by, quiet=True)
    sample = None
    if size is not None:
        sample = _sample(solved, table, size, extent)
    if solved.pooled is None:
        addends = Addends.of(solved.model, found, solved.pools, level)
    else:
        addends = solved.pooled.addends
    if solved.model.scale == "log" and solved.logbook.panel.weights is None:
        addends = addends.of_means(found.goodness.mse)
    n0, status = add_up(found, addends, sums, sample, level)
    if len(
        lacking := np.flatnonzero(np.isnan(found.n0.value) | (found.status == Status.no_decline))
    ):
        warn(
            f"The total is only a lower limit where it holds a group without an estimate "
            f"({name_some(solved.keys, lacking)}). Mend those groups"
            f"{', or pool them with q=' if solved.pools is None and solved.model.formulas else ''}."
        )
    columns = {
        "n_groups": np.bincount(sums),
        **with_limits("n0", n0.parts, unit),
        "removed": units.attach(np.bincount(sums, found.removed).astype(float), unit),
        "status": pd.Index([each.name for each in Status]).take(status),
    }
    return keyed(keys, columns)


def _table(solved: Solved, names: list[Hashable]) -> pd.DataFrame:
    """Give each group's value of some columns."""
    table = {}
    for name in names:
        constant = solved.logbook.constant(name)
        if len(constant.clashes):
            raise DataError(
                f"total() needs one value of {name!r} in each group, and it has several in "
                "some. Correct it, or add it to by= in the fit."
            )
        table[constant.values.name] = constant.values
    return pd.DataFrame(table, index=solved.keys.index)


def _sample(solved: Solved, table: pd.DataFrame, size: Any, extent: Any) -> Sample:
    """Check the sizes of the sites, and of the strata that the columns of `table` make."""
    logbook, (strata, names) = solved.logbook, number(Columns(table), list(table), quiet=True)
    frames = [solved.keys, logbook.kept, logbook.origin and logbook.origin.frame]
    texts = [text for text in (size, extent) if isinstance(text, str)]
    read = [n for t in texts for f in frames if f is not None for n in columns_in(Columns(f), t)]
    known = Columns(_table(solved, [*solved.keys.columns, *table.columns, *read]))
    labels = list(dict.fromkeys([*solved.keys.columns, *table.columns]))
    sizes, whole = (amount(known, v, n, labels) for n, v in (("size", size), ("extent", extent)))
    extents = units.convert(whole.values, whole.unit, sizes.unit, "extent")
    if len(bad := np.flatnonzero(~((sizes.values > 0) & (extents > 0)))):
        raise DataError(
            f"size or extent is blank or zero in {name_some(solved.keys, bad)}. Fill it in."
        )
    if len(odd := np.flatnonzero(extents != extents[any_row(strata, len(names))][strata])):
        raise DataError(
            f"extent has several values in {describe(names, strata[odd[:1]])[0]}. It is the size "
            "of a whole stratum, so name the column that makes those in strata=."
        )
    _refuse_repeated_sites(solved, strata, sizes.values)
    if len(
        over := np.unique(strata[np.bincount(strata, sizes.values)[strata] > extents * (1 + 1e-9)])
    ):
        raise DataError(
            f"The sites add up to more than the extent in {name_some(names, over)}. Give both in "
            "one unit, and put any species or year in by=."
        )
    sample = Sample.of(strata, sizes.values, extents)
    if len(lone := np.unique(strata[(np.bincount(strata)[strata] == 1) & (sample.share < 1)])):
        warn(
            f"Only one site was fished in {counted(len(lone), 'stratum').replace('ums', 'a')} "
            f"({name_some(names, lone)}), so the total has no upper limit. Merge strata."
        )
    return sample


def _refuse_repeated_sites(solved: Solved, strata: Array, sizes: Array) -> None:
    """Refuse a stratum that has each site several times, as for each species or year."""
    keys = solved.keys.set_axis(range(solved.keys.shape[1]), axis="columns")
    keys = keys.assign(stratum=strata)
    varying = [
        n
        for n in keys.columns[:-1]
        if len(keys[[n, "stratum"]].drop_duplicates()) > strata.max(initial=0) + 1
    ]
    # The key with the fewest values is likelier a species than a site.
    for name in sorted(varying, key=lambda n: keys[n].nunique()) if len(varying) > 1 else ():
        sites, seen = number(Columns(keys), [n for n in keys if n != name], quiet=True)
        if len(seen) < len(keys) and not len(
            Constant.of(pd.Series(sizes), sites, len(seen)).clashes
        ):
            key = solved.keys.columns[name]
            raise DataError(
                f"Groups that differ only in {key!r} have one size, and so seem to be one site, "
                f"which would be counted several times. Put {key!r} in by=, or in strata= to add "
                "them up. If they are different sites, fit with one key that names each."
            )

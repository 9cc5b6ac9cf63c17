"""The terms that a pool has without being written: those of `share_q`, fleets and passes."""

import numpy as np
import pandas as pd

from .._engine.protocol import Model
from .._errors import FormulaError
from .._numerics.arrays import Array
from .._pooling.terms import MOST_TERMS, Pool, Terms
from .._table.constants import Constant
from .._table.keys import show
from .tabulate import Logbook


def share(logbook: Logbook, model: Model, pools: Array) -> Pool:
    """Give the pool of `share_q`. It has a formula only if its groups share more than one q."""
    panel, options = logbook.panel, logbook.panel.inputs.options
    estimated = any(
        each.estimated and not model.syntax.numeric_options[n].amount for n, each in options.items()
    )
    if logbook.fleets is None and not estimated:
        return Pool(Terms.of([], np.zeros((1, len(panel.used))), panel), apart=pools)
    if (count := pools.max(initial=-1) + 1) > MOST_TERMS:
        raise FormulaError(
            f"With fleet= or estimate(), share_q= takes up to {MOST_TERMS} pools, and this makes "
            f"{count}. Split the table by those keys, and fit each part."
        )
    names = pool_names(logbook.keys, pools, np.unique(pools, return_index=True)[1])
    each, values = np.array(names, dtype=object)[pools], np.eye(count + 1)[:, pools[logbook.owners]]
    terms = with_fleets(logbook, names, values, panel.used, each if count > 1 else None)
    return Pool(Terms.of(*terms, panel), apart=pools, names=each, fleets=fleet_names(logbook))


def pool_names(keys: pd.DataFrame, pools: Array, firsts: Array) -> list[str]:
    """Name the pools of some groups as patsy would, by the keys that have one value in each."""
    count = pools.max(initial=0) + 1
    parts = [
        [f"{name}[{show(value)}]" for value in column.iloc[firsts]]
        for name, column in keys.items()
        if count > 1 and column.nunique() > 1 and not len(Constant.of(column, pools, count).clashes)
    ]
    return [":".join(each) for each in zip(*parts, strict=True)] or ["Intercept"] * len(firsts)


def fleet_names(logbook: Logbook) -> Array | None:
    """Name each period's fleet."""
    if logbook.fleets is None:
        return None
    codes, names = pd.factorize(logbook.fleet_of(np.arange(len(logbook.panel.used))))
    return np.array([show(name) for name in names], dtype=object)[codes]


def with_fleets(
    logbook: Logbook, names: list[str], values: Array, used: Array, pools: Array | None = None
) -> tuple[list[str], Array]:
    """Add a term for each fleet after a pool's first, unless the formula has it already."""
    if logbook.fleets is None:
        return names, values
    prefix = "" if pools is None else pools[logbook.owners] + ":"
    rows = pd.DataFrame({"pool": prefix, "fleet": logbook.fleet_of(np.arange(len(used)))})
    cells = rows.groupby(["pool", "fleet"], observed=True).ngroup()
    seen = rows[used].set_index(cells[used]).drop_duplicates().sort_index()
    later, known = seen[seen.duplicated("pool")], values[:-1, used].T
    terms = 1.0 * (cells.to_numpy()[:, None] == later.index.to_numpy())
    spanned = known @ np.linalg.lstsq(known, terms[used], rcond=None)[0]
    new = ~np.isclose(spanned, terms[used]).all(axis=0)
    added = [f"{pool}{logbook.fleets.name}[T.{show(name)}]" for pool, name in later[new].to_numpy()]
    return names + added, np.vstack([values[:-1], terms.T[new], values[-1]])


def with_passes(logbook: Logbook, names: list[str], values: Array) -> tuple[list[str], Array]:
    """Add a term for each pass after the first, unless the formula has it already."""
    panel = logbook.panel
    number = np.arange(len(panel.used)) - panel.starts[logbook.owners] + 1
    for later in range(2, number[panel.used].max(initial=1) + 1):
        term, known = 1.0 * (number == later), values[:-1, panel.used].T
        spanned = known @ np.linalg.lstsq(known, term[panel.used], rcond=None)[0]
        if not np.allclose(spanned, term[panel.used]):
            names, values = [*names, f"pass[T.{later}]"], np.insert(values, -1, term, axis=0)
    return names, values

"""The terms that a pool has without being written: those of `share_q`, fleets and passes."""

import numpy as np
import pandas as pd

from .._engine.protocol import Model
from .._errors import FormulaError
from .._numerics.arrays import Array
from .._pooling.terms import MAX_AUTO_TERMS, FixedEffects, MixedDesign
from .._table.constants import GroupValues
from .._table.keys import format_label
from .tabulate import ModelFrame


def build_shared_q_design(model_frame: ModelFrame, model: Model, pools: Array) -> MixedDesign:
    """Give the pool of `share_q`. It has a formula only if its groups share more than one q."""
    panel, options = model_frame.panel, model_frame.panel.inputs.options
    estimated = any(
        each.is_estimated and not model.syntax.numeric_options[n].in_catch_units
        for n, each in options.items()
    )
    if model_frame.fleets is None and not estimated:
        return MixedDesign(
            FixedEffects.from_period_values([], np.zeros((1, len(panel.used))), panel),
            share_q_pools=pools,
        )
    if (count := pools.max(initial=-1) + 1) > MAX_AUTO_TERMS:
        raise FormulaError(
            f"With fleet= or estimate(), share_q= takes up to {MAX_AUTO_TERMS} pools, and this makes "
            f"{count}. Split the table by those keys, and fit each part."
        )
    names = make_pool_labels(model_frame.keys, pools, np.unique(pools, return_index=True)[1])
    each, values = (
        np.array(names, dtype=object)[pools],
        np.eye(count + 1)[:, pools[model_frame.group_index]],
    )
    terms = add_fleet_terms(model_frame, names, values, panel.used, each if count > 1 else None)
    return MixedDesign(
        FixedEffects.from_period_values(*terms, panel),
        share_q_pools=pools,
        pool_names=each,
        fleet_names=get_fleet_names(model_frame),
    )


def make_pool_labels(keys: pd.DataFrame, pools: Array, firsts: Array) -> list[str]:
    """Name the pools of some groups as patsy would, by the keys that have one value in each."""
    count = pools.max(initial=0) + 1
    parts = [
        [f"{name}[{format_label(value)}]" for value in column.iloc[firsts]]
        for name, column in keys.items()
        if count > 1
        and column.nunique() > 1
        and not len(GroupValues.from_column(column, pools, count).conflict_rows)
    ]
    return [":".join(each) for each in zip(*parts, strict=True)] or ["Intercept"] * len(firsts)


def get_fleet_names(model_frame: ModelFrame) -> Array | None:
    """Name each period's fleet."""
    if model_frame.fleets is None:
        return None
    codes, names = pd.factorize(model_frame.get_fleets(np.arange(len(model_frame.panel.used))))
    return np.array([format_label(name) for name in names], dtype=object)[codes]


def add_fleet_terms(
    model_frame: ModelFrame,
    names: list[str],
    values: Array,
    used: Array,
    pools: Array | None = None,
) -> tuple[list[str], Array]:
    """Add a term for each fleet after a pool's first, unless the formula has it already."""
    if model_frame.fleets is None:
        return names, values
    prefix = "" if pools is None else pools[model_frame.group_index] + ":"
    rows = pd.DataFrame({"pool": prefix, "fleet": model_frame.get_fleets(np.arange(len(used)))})
    cells = rows.groupby(["pool", "fleet"], observed=True).ngroup()
    seen = rows[used].set_index(cells[used]).drop_duplicates().sort_index()
    later, known = seen[seen.duplicated("pool")], values[:-1, used].T
    terms = 1.0 * (cells.to_numpy()[:, None] == later.index.to_numpy())
    spanned = known @ np.linalg.lstsq(known, terms[used], rcond=None)[0]
    new = ~np.isclose(spanned, terms[used]).all(axis=0)
    added = [
        f"{pool}{model_frame.fleets.name}[T.{format_label(name)}]"
        for pool, name in later[new].to_numpy()
    ]
    return names + added, np.vstack([values[:-1], terms.T[new], values[-1]])


def add_pass_terms(
    model_frame: ModelFrame, names: list[str], values: Array
) -> tuple[list[str], Array]:
    """Add a term for each pass after the first, unless the formula has it already."""
    panel = model_frame.panel
    number = np.arange(len(panel.used)) - panel.starts[model_frame.group_index] + 1
    for later in range(2, number[panel.used].max(initial=1) + 1):
        term, known = 1.0 * (number == later), values[:-1, panel.used].T
        spanned = known @ np.linalg.lstsq(known, term[panel.used], rcond=None)[0]
        if not np.allclose(spanned, term[panel.used]):
            names, values = [*names, f"pass[T.{later}]"], np.insert(values, -1, term, axis=0)
    return names, values

"""Read the formula of `standardize`, and turn its terms into a design."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import DataError, FormulaError, warn
from .._formula.evaluation.evaluate import Scope
from .._formula.evaluation.sparse import SparseTerm, build_sparse_design
from .._formula.spec import split_offsets
from .._formula.syntax.expression import Expression
from .._formula.syntax.source import FormulaSource
from .._formula.terms import Term, find_grouping_bar, parse_terms
from .._models import MODELS_BY_SPELLING
from .._numerics.absorbed import AbsorbedDesign
from .._numerics.arrays import Array, safe_divide
from .._table.columns import Columns
from .._table.groups import find_run_starts
from .._table.keys import format_group_list
from .._table.time.periods import Periods

_EXAMPLE_FORMULA = "'catch ~ boat + depth'"
_ID_COLUMN_PATTERN = re.compile(
    r"(boat|vessel|ship|skipper|captain|fisher|angler|diver|gear|port|zone|area|licen[cs]e|permit)"
    r"|(.*[\W_])?(id|code|no|nr|mmsi|imo|cfr)|(boat|vessel|ship|skipper)[\W_]?(id|num|number|key)",
    re.IGNORECASE,
)
_MAX_DENSE_CELLS = 50_000_000  # in one group's dense equations, which take 400 MB a copy


@dataclass(frozen=True)
class CpueFormula:
    """Everything that it says."""

    catch: Expression
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]

    @classmethod
    def parse(cls, text: object) -> Self:
        """Read and check it. Nothing in it is evaluated."""
        if not isinstance(text, str) or not text.strip():
            raise FormulaError(
                f"The formula must be text, such as {_EXAMPLE_FORMULA}, not {text!r:.60}."
            )
        source = FormulaSource.from_text(text)
        if not source.tilde_position:
            source.fail(f"Put the catch left of a ~, as in {_EXAMPLE_FORMULA} or 'catch ~ 1'.", 0)
        if (bar := find_grouping_bar(source, source.tilde_position + 1)) is not None:
            source.fail("Name the groups in by=, and put an 'or' in I().", bar)
        if random := re.search(r"\(\s*1\s*\|", source.text):
            source.fail("No term is random here. Write it plainly, as in + boat.", *random.span())
        catch = Expression.parse(source, 0, source.tilde_position)
        terms = parse_terms(source, source.tilde_position + 1, len(source.text), "Terms, or 1,")
        for factor in (factor for term in terms for factor in term):
            if factor.function_name in MODELS_BY_SPELLING:
                factor.fail(
                    f"Give only terms here, as in {_EXAMPLE_FORMULA}, and fit this to the result."
                )
        return cls(catch, *split_offsets(tuple(terms), {}))

    @property
    def names(self) -> set[str]:
        """Every name that it reads."""
        parts = self.catch, *self.offsets, *(factor for term in self.terms for factor in term)
        return {name for part in parts for name in part.variable_names}

    def cast_ids_to_category(self, columns: Columns) -> Columns:
        """Take text such as "101" as categories, where the column's name says that it is a code."""
        named = [columns.find(f.name) for term in self.terms for f in term if f.name]
        codes = [
            n for n in named if n in columns.frame.columns and _ID_COLUMN_PATTERN.fullmatch(str(n))
        ]
        text = [name for name in codes if pd.api.types.is_string_dtype(columns.get_series(name))]
        return Columns(columns.frame.astype(dict.fromkeys(text, "category"))) if text else columns

    def warn_if_ids_numeric(self, scope: Scope, periods: Periods) -> None:
        """Warn of whole numbers that seem to name boats, and would be fitted as a slope."""
        names = [f.name for term in self.terms for f in term if f.name and scope.is_column(f.name)]
        for name in dict.fromkeys(names):
            column = scope.columns.get_series(name)
            if column.dtype.kind not in "iuf" or units.get_unit(column) is not None:
                continue
            values = periods.groups.sort(units.get_magnitudes(column))
            seen = pd.unique(values[~np.isnan(values)])
            if len(seen) < 3 or (seen % 1).any():  # with two, a slope is the same fit
                continue
            # Like a boat, each value comes back period after period, and seldom twice in one.
            if not _ID_COLUMN_PATTERN.fullmatch(name):
                pairs = pd.DataFrame({"period": periods.period_index, "value": values})
                if len(values) < max(5 * len(seen), 3 * periods.n_periods):
                    continue
                if pairs.duplicated().mean() > 0.01:
                    continue
            warn(
                f"{name!r} holds numbers, so it is fitted as one slope. If they are codes, as of "
                f"boats, write factor({name}). If a slope is meant, write I({name})."
            )


def build_trip_design(entries: list[SparseTerm], periods: Periods, rows: Array) -> AbsorbedDesign:
    """Lay out the terms of some rows, which are given in the periods' order."""
    period, size = periods.period_index[periods.groups.sort(rows)], len(periods.starts)
    group_index, first = periods.group_index[period], find_run_starts(period)
    order = periods.groups.sort(np.arange(len(rows)))[periods.groups.sort(rows)]

    def mean(values: Array) -> Array:
        return safe_divide(
            np.bincount(group_index, values, size), np.bincount(group_index, minlength=size)
        )[group_index]

    laid, idle = [], {}
    for entry in entries:
        values = entry.values[order]
        if entry.level_codes is None and len(values):
            differs = np.maximum.reduceat(values, first) > np.minimum.reduceat(values, first)
            within = np.bincount(group_index[first], differs, size) > 0
            changes = (np.diff(values) != 0) & (np.diff(group_index) == 0)
            lost = ~within & (np.bincount(group_index[1:], changes, size) > 0)
            idle[entry.name] = np.flatnonzero(lost)
            values = (values - mean(values)) * within[group_index]
        # Aliasing is judged against a fixed tolerance, so a term's unit must not matter.
        values = safe_divide(values, np.sqrt(mean(values**2)))
        levels = None if entry.level_codes is None else entry.level_codes[order]
        laid.append(replace(entry, level_codes=levels, values=values))
    for name, groups in idle.items():
        if len(groups):
            warn(
                f"{name} is the same for all trips of a period in "
                f"{format_group_list(periods.groups.keys, groups)}, so it cannot be told from the stock, "
                "and is left out. Merge it into the result, and make it a covariate of the model."
            )
    terms, widths = build_sparse_design(laid, group_index, size)
    cells = widths * np.maximum(widths, periods.lengths)
    if cells.max(initial=0) > _MAX_DENSE_CELLS:
        worst = cells.argmax()
        raise DataError(
            f"One group has {widths[worst]:,} coefficients and {periods.lengths[worst]:,} periods, "
            "which is too many. Use fewer levels, longer periods with freq=, or groups with by=."
        )
    return AbsorbedDesign(terms, period, periods.lengths, widths)

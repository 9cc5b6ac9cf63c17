"""Lay out the random terms, and the factors that have too many levels for a dense design."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._formula.design_matrix import evaluate_factor
from .._formula.evaluate import Scope
from .._formula.functions import CONTRASTS, R_CONSTANTS
from .._formula.mixed_formula import MixedFormula, RandomTerm
from .._formula.parser import Expression
from .._formula.terms import MAX_DESIGN_COLUMNS
from .._frames.columns import Columns, normalize_name
from .._frames.groups import factorize_groups, format_group_labels
from .._frames.name_heuristics import infer_calendar_part
from .._messages import DataError, warn
from .._mixed.likelihood import GroupingFactor
from .model_frame import ModelFrame
from .unsampled import is_time_column

# A dense design is the quicker one up to so many levels, and up to so many for all the groups.
_DENSE_MAX_LEVELS, _DENSE_MAX_CELLS = 50, 200_000


def build_group_covariates(
    model_frame: ModelFrame, written: Iterable[Expression], env: Mapping[str, Any]
) -> pd.DataFrame:
    """Give each group's value of the columns that some expressions read."""
    table = {}
    for part in (part for each in written for part in each.walk() if part.name):
        try:
            constant = model_frame.get_group_values(part.name)
        except DataError as error:
            if part.name in (*env, *R_CONSTANTS, *CONTRASTS):
                continue
            part.fail(str(error))
        if len(constant.conflict_rows):
            part.fail(
                "This varies within a group. Add it to by=, or name one of those keys; what "
                "differs between a group's animals or passes can only be a plain term."
            )
        table[part.name] = constant.values
    return pd.DataFrame(table, index=model_frame.keys.index)


def find_sparse_factors(
    model_frame: ModelFrame, formula: MixedFormula, env: Mapping[str, Any], needed: bool
) -> list[Expression]:
    """List the plain factors with many levels or, unless fewer are `needed`, with too many."""
    found, size = [], len(model_frame.keys)
    least = min(
        max(_DENSE_MAX_LEVELS, _DENSE_MAX_CELLS / max(size, 1)) if needed else np.inf,
        MAX_DESIGN_COLUMNS - 1,
    )
    for factor, *others in formula.terms:
        uses = sum(f.text == factor.text for term in formula.terms for f in term)
        if others or uses > 1 or factor.without_factor_call.name is None or size <= least:
            continue
        try:
            constant = model_frame.get_group_values(factor.without_factor_call.name)
        except DataError:  # the dense design says what is wrong
            continue
        if not len(constant.conflict_rows) and constant.values.nunique() > least:
            scope = Scope(
                Columns(build_group_covariates(model_frame, [factor], env)),
                env,
                inf_as_missing=True,
            )
            values, contrast, _ = evaluate_factor(factor, scope)
            found += [factor] * (isinstance(values, pd.Categorical) and contrast is None)
    return found


def build_fixed_factor(
    part: str, written: Expression, scope: Scope, size: int, full: bool
) -> GroupingFactor:
    """Code a factor as patsy would: unless it is `full`, its first level is the reference."""
    values, _, missing = evaluate_factor(written, scope)
    assert isinstance(values, pd.Categorical)
    names = [f"{written.text}[{'' if full else 'T.'}{level}]" for level in values.categories]
    entries = np.array([values.codes - (not full), np.where(missing, np.nan, 1)])
    return _split_off_unsampled(
        GroupingFactor(
            part, written.text.replace("`", ""), names[not full :], entries, is_random=False
        ),
        size,
    )


def build_random_factor(
    part: str, term: RandomTerm, scope: Scope, keys: pd.DataFrame
) -> GroupingFactor:
    """Give the levels of a random term. The scope's first rows are the groups with these `keys`."""
    frame, size = scope.columns.frame, len(keys)
    if term.keys:
        labels = frame[[key.name for key in term.keys]]
        codes, levels = factorize_groups(Columns(labels), list(labels), quiet=True)
        blank = labels.isna().any(axis=1).to_numpy()
    else:
        codes, levels, blank = np.arange(len(frame)), keys, np.zeros(len(frame), dtype=bool)
    values, scale = np.ones(len(frame)), 1.0
    if term.slope is not None:
        given, _, missing = evaluate_factor(term.slope, scope)
        if isinstance(given, pd.Categorical) or given.ndim > 1:
            term.slope.fail(
                "A random slope is of one number. For a factor, write (1 | site:factor)."
            )
        # It turns about the middle of the data, so that no result depends on where zero is.
        known, blank = given[:size][~missing[:size]], blank | missing
        scale = float(known.std()) or 1.0
        values = (given - known.mean()) / scale
    names = format_group_labels(levels, np.arange(len(levels))) + [""] * (
        codes.max(initial=-1) + 1 - len(levels)
    )
    entries = np.array([codes, np.where(blank, np.nan, values)])
    return _split_off_unsampled(GroupingFactor(part, term.name, names, entries, scale=scale), size)


def _split_off_unsampled(factor: GroupingFactor, size: int) -> GroupingFactor:
    later = factor.sampled[:, size:]
    return replace(
        factor, sampled=factor.sampled[:, :size], unsampled=later if later.size else None
    )


def drop_confounded_terms(
    factors: list[GroupingFactor], overdispersed: bool
) -> list[GroupingFactor]:
    """Drop, and name, each random term that only repeats another or the negative binomial."""
    if factors and factors[0].sampled.shape[1] < 2:
        return factors
    kept: list[GroupingFactor] = []
    for factor in factors:
        twins = [
            f"({f.formula_text})"
            for f in kept
            if f.is_random and factor.is_random and _is_same_random_term(f, factor)
        ]
        cure = "Keep one of them."
        if overdispersed and factor.formula_name == "abundance" and factor.is_per_group_intercept:
            twins, cure = ["the negative binomial's size"], "Drop it, or give mixture='poisson'."
        if twins:
            warn(
                f"In {factor.formula_name}=, ({factor.formula_text}) cannot be told apart from {twins[0]}, "
                f"and is left out. {cure}"
            )
        else:
            kept.append(factor)
    return kept


def _is_same_random_term(one: GroupingFactor, other: GroupingFactor) -> bool:
    (a, x), (b, y) = one.sampled, other.sampled
    if one.formula_name != other.formula_name or not np.allclose(x**2, y**2, equal_nan=True):
        return False
    return len({len(np.unique(codes)) for codes in (a, b, a * len(other.levels) + b)}) == 1


def list_omitted_random_terms(
    model_frame: ModelFrame, formulas: Mapping[str, MixedFormula], env: Mapping[str, Any]
) -> tuple[GroupingFactor, ...]:
    """List the random terms that the formulas could have, and do not.

    They are on the keys and on any times that a formula reads, with each place's own trend.
    """
    table = {str(name).strip(): column for name, column in model_frame.keys.items()}
    read = {
        name for f in formulas.values() for part in f.expressions() for name in part.variable_names
    }
    for name in sorted(read):
        with contextlib.suppress(DataError):
            constant = model_frame.get_group_values(name)
            if is_time_column(constant.values) and not len(constant.conflict_rows):
                table = {
                    k: v for k, v in table.items() if normalize_name(k) != normalize_name(name)
                }
                table[name] = constant.values
    years = [
        n for n, c in table.items() if infer_calendar_part(n) == "year" and c.dtype.kind in "iuf"
    ]
    dates = [column for column in table.values() if column.dtype.kind == "M"]
    if dates and not years:
        table["year"], years = dates[0].dt.year, ["year"]
    found = []
    for name, column in table.items() if len(table) > 1 else ():
        written = name if name.isidentifier() else f"`{name}`"
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        found += [
            GroupingFactor(part, written, [], np.array([codes, 1 + 0 * codes])) for part in formulas
        ]
        if years and "abundance" in formulas and not is_time_column(column.rename(name)):
            year = pd.Series(table[years[0]].to_numpy(dtype=float, na_value=np.nan))
            since = (year - year.groupby(codes).transform("mean")).fillna(0)
            found.append(
                GroupingFactor("abundance", f"{years[0]} | {written}", [], np.array([codes, since]))
            )
    # Any slope on a key stands for its trend, however that is written.
    present = {
        (part, bool(r.slope), normalize_name(r.name.split(" | ")[-1]))
        for part, f in formulas.items()
        for r in f.random_terms
    }
    return tuple(
        f
        for f in found
        if (f.formula_name, f.is_slope, normalize_name(f.name.split(" | ")[-1].strip("`")))
        not in present
    )

"""The parts of a report that sum up what was found: estimates and coefficients."""

import contextlib
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np

from ... import _units as units
from ..._errors import DepletionError, counted
from ..._fitting import Solved
from ..._table.keys import show
from ..figures import Figure, exact
from ..text import in_words, shared_terms
from .details import ALL_DRAWN, drawn
from .markup import Markup, aside, join, section, table, tag
from .measures import Measures
from .pictures import picture
from .tables import dashed, headers, limits_of, stock_cells, with_unit
from .verdicts import GRADES, Verdicts, badge


def estimates(solved: Solved, verdicts: Verdicts, measures: Measures) -> Markup:
    """Give the main table, and say what it means."""
    keys, counts, linked = solved.keys, Counter(verdicts.grades), set(drawn(verdicts).tolist())
    figures = [_stock(solved, verdicts, group) for group in range(len(keys))]
    with warnings.catch_warnings(action="ignore"):  # a blank cell says as much
        more, rows = measures.of_groups(solved, figures), []
    for group, key in enumerate(keys.astype(object).to_numpy()):
        labels = [show(value) for value in key]
        if labels and group in linked:
            labels[0] = tag("a", labels[0], href=f"#group-{group}")
        cells = [*stock_cells(figures[group]), dashed(exact(solved.found.removed[group]))]
        verdict = join([badge(verdicts.grades[group]), " ", verdicts.reasons[group]])
        rows.append([*labels, *cells, *(column[group] for column in more.values()), verdict])
    names = [
        *headers(solved, "Stock at the start"),
        with_unit("Removed", solved.logbook.units.catch),
        *more,
    ]
    each = table([*keys, *names, "Verdict"], rows, range(keys.shape[1], keys.shape[1] + len(names)))
    legend = (
        tag("li", badge(grade), f" {counted(counts[grade], 'group')}." * (len(keys) > 1), f" {it}")
        for grade, (_, it) in GRADES.items()
        if counts[grade]
    )
    compared = None
    if 1 < len(keys) <= ALL_DRAWN and solved.fitted.any():
        kind = "estimates" if solved.pools is None else "pooling"
        compared = picture(solved, kind, (7.0, 1.2 + 0.22 * len(keys)))
    return section(
        "Estimates",
        tag("p", _lead(solved, verdicts), class_="lead"),
        tag("ul", *legend, class_="key"),
        each,
        aside(f"{_caution(solved)} {measures.note}".strip()),
        compared,
    )


def _stock(solved: Solved, verdicts: Verdicts, group: int) -> Figure:
    figure = Figure.of_stock(solved.found, group)
    return replace(figure, high=np.inf) if verdicts.grades[group] == "lower" else figure


def _lead(solved: Solved, verdicts: Verdicts) -> str:
    size, passed = len(solved.keys), int((verdicts.grades == "passed").sum())
    if size > 1:
        count = {0: "none passed its", 1: "one passed its", size: "each passed its"}
        return f"Of {size:,} groups, {count.get(passed, f'{passed:,} passed their')} checks."
    n0, grade = _stock(solved, verdicts, 0), verdicts.grades[0]
    unit = f" {in_words(units.label(solved.logbook.units.catch))}".rstrip()
    if grade in ("none", "broken"):
        return "These records give no estimate of the stock that can be used."
    if grade == "lower":
        return f"The stock at the start is put at {n0.lower}{unit} or more."
    limits = f"{limits_of(solved)} of {n0.limits}"
    return f"The stock at the start is put at {n0.estimate}{unit}, with {limits}."


def _caution(solved: Solved) -> str:
    level, ci = solved.inference.level, solved.inference.ci
    source = "how the catch rate fell as animals were removed"
    wald = " These are Wald limits, which are often too narrow." * (ci == "wald")
    counted_in = " Catches by weight were turned into numbers of animals." * (
        solved.logbook.panel.inputs.mean_weight is not None
    )
    return (
        f"The stock is estimated from "
        f"{'the marks' if solved.model.assumptions.q_by_pass else source}. "
        f"Where the model is right, such limits hold the true stock {level * 100:g} times in 100."
        f"{wald}{counted_in}"
    )


def shared(solved: Solved) -> Markup | None:
    """Give a pool's coefficients."""
    if solved.pools is None:
        return None
    rows = [[*map(dashed, row)] for row in shared_terms(solved)]
    scale = (
        "the log odds of capture in a pass" if solved.model.data_needs.passes else "its logarithm"
    )
    captures = solved.pooled and solved.pooled.captures
    return section(
        "What the groups share",
        tag(
            "p",
            "The groups were fitted together, so each one's estimate draws on the others. These "
            f"pooled coefficients describe catchability (q), as {scale}. A term sd is how much "
            "the groups differ beyond that."
            + " Those of abundance describe the logarithm of the stock."
            * ("abundance" in solved.formulas),
        ),
        table(["Part", "Term", "Estimate", limits_of(solved)], rows, (2, 3)),
        _capture(solved) if captures else None,
    )


def _capture(solved: Solved) -> Markup | None:
    with contextlib.suppress(DepletionError):  # the terms may be of the pass alone
        return picture(solved, "capture", (6.0, 3.6))
    return None

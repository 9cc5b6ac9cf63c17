"""The parts of a report that say what was found: estimates, totals and each group."""

import warnings
from collections import Counter
from collections.abc import Hashable

import numpy as np

from ... import _units as units
from ..._engine.projection import Projecting
from ..._errors import DepletionWarning, counted
from ..._logbook.solved import Solved
from ..._numerics.arrays import Array
from ..._table.groups import By, key_names
from ..._table.keys import describe, show
from ..._table.names import calendar_part
from .. import frames
from ..coefficients import coefficients
from ..text import bounds, in_words, number
from ..totals import total
from .markup import Markup, bullets, join, table, tag
from .pictures import picture
from .verdicts import GRADES, Verdicts

ALL_DRAWN, MOST_DRAWN = 50, 24  # up to so many groups all have plots; of more, only so many
_MOST_REFITTED = 6  # groups whose stock is drawn, where that takes a second each


def _badge(grade: str) -> Markup:
    return tag("span", GRADES[grade][0], class_=f"grade {grade}")


def _in(header: str, unit: units.Unit | None) -> str:
    return f"{header} ({units.label(unit)})" if unit else header


def _limits(solved: Solved) -> str:
    return f"{solved.inference.level * 100:g}% limits"


def _or_dash(text: str) -> str:
    return "–" if text == "-" else text


def _figures(n0: float, low: float, high: float, removed: float) -> list[str]:
    """Write a stock's cells. One without an upper limit would be read as if it had one."""
    texts = number(n0 if np.isfinite(high) else np.nan), bounds(low, high), number(removed)
    return [_or_dash(text) for text in texts]


def _headers(solved: Solved, stock: str) -> list[str]:
    return [_in(name, solved.logbook.units.catch) for name in (stock, _limits(solved), "Removed")]


def drawn(verdicts: Verdicts) -> Array:
    """Choose the groups to draw: those whose plots a reader most needs to see, in their order."""
    need = [("care", "broken", "sound", "lower", "none").index(grade) for grade in verdicts.grades]
    most = len(need) if len(need) <= ALL_DRAWN else MOST_DRAWN
    return np.sort(np.argsort(need, kind="stable")[:most])


def estimates(solved: Solved, verdicts: Verdicts) -> Markup:
    """Give the main table, and say what it means."""
    n0, keys = solved.found.n0, solved.keys
    counts, linked, rows = Counter(verdicts.grades), set(drawn(verdicts).tolist()), []
    for group, key in enumerate(keys.astype(object).to_numpy()):
        labels = [show(value) for value in key]
        if labels and group in linked:
            labels[0] = tag("a", labels[0], href=f"#group-{group}")
        grade, low, high = verdicts.grades[group], n0.low[group], n0.high[group]
        high = np.inf if grade == "lower" and np.isnan(high) else high
        figures = _figures(n0.value[group], low, high, solved.found.removed[group])
        rows.append([*labels, *figures, join([_badge(grade), " ", verdicts.reasons[group]])])
    headers = [*keys.columns, *_headers(solved, "Stock at the start"), "Verdict"]
    key = (
        tag("li", _badge(grade), f" {counted(counts[grade], 'group')}." * (len(keys) > 1), f" {it}")
        for grade, (_, it) in GRADES.items()
        if counts[grade]
    )
    compared = None
    if 1 < len(keys) <= ALL_DRAWN and solved.fitted.any():
        kind = "estimates" if solved.pools is None else "pooling"
        compared = picture(solved, kind, (7.0, 1.2 + 0.22 * len(keys)))
    return tag(
        "section",
        tag("h2", "Estimates"),
        tag("p", _lead(solved, verdicts), class_="lead"),
        tag("ul", *key, class_="key"),
        table(headers, rows, range(keys.shape[1], keys.shape[1] + 3)),
        tag("p", _caution(solved), class_="aside"),
        compared,
    )


def _lead(solved: Solved, verdicts: Verdicts) -> str:
    size, sound = len(solved.keys), int((verdicts.grades == "sound").sum())
    if size > 1:
        count = {0: "none has", 1: "one has", size: "each has"}.get(sound, f"{sound:,} have")
        return f"Of {size:,} groups, {count} a sound estimate."
    n0, _, low, high = (float(part[0]) for part in solved.found.n0.parts)
    unit, grade = f" {units.label(solved.logbook.units.catch)}".rstrip(), verdicts.grades[0]
    if grade in ("none", "broken"):
        return "These records give no estimate of the stock that can be used."
    if not np.isfinite(high):
        return f"The stock at the start is put at {number(low)}{unit} or more."
    limits = f"{_limits(solved)} of {bounds(low, high, 'n0')}"
    return f"The stock at the start is put at {number(n0)}{unit}, with {limits}."


def _caution(solved: Solved) -> str:
    level, ci = solved.inference.level, solved.inference.ci
    losses = "steady deaths or departures" + " that the model was not told of" * (
        not solved.model.closed
    )
    wald = " These are Wald limits, which are often too narrow." * (ci == "wald")
    return (
        "The stock is estimated from how the catch rate fell as animals were removed. Where the "
        f"model is right, such limits hold the true stock {level * 100:g} times in 100.{wald} "
        f"No check can see {losses}, unreported catch, or animals on grounds that were not fished. "
        "Each makes the estimate too low."
    )


def totals(solved: Solved, by: By) -> Markup | None:
    """Add the groups up, but never across years or categories unless that was asked for."""
    keys = solved.keys
    names = [name for name in keys if _kept_apart(solved, name)] if by is None else key_names(by)
    if len(keys) < 2 or (by is None and len(names) == keys.shape[1]):
        return None
    with warnings.catch_warnings(action="ignore", category=DepletionWarning):  # the table says so
        found = total(solved, names, None, None, None)
    figures = [units.magnitudes(found[name]) for name in ("n0", "n0_low", "n0_high", "removed")]
    labels = found.iloc[:, : len(names) + 1]
    rows = [
        [*map(show, key), *_figures(*values)]
        for key, *values in zip(labels.astype(object).to_numpy(), *figures, strict=True)
    ]
    headers = [*labels.columns[:-1], "Groups", *_headers(solved, "Total stock")]
    return tag(
        "section",
        tag("h2", "Totals"),
        table(headers, rows, range(len(names), len(headers))),
        tag(
            "p",
            "A total means something only if its groups are separate stocks, and is no sounder "
            "than they are. With one group that has no upper limit, it has none.",
            class_="aside",
        ),
    )


def _kept_apart(solved: Solved, name: Hashable) -> bool:
    words = ("category", "season", "species", "taxon")
    dated = solved.keys[name].dtype.kind == "M" or str(solved.keys[name].dtype).startswith("period")
    return dated or calendar_part(name) is not None or str(name).casefold() in words


def shared(solved: Solved) -> Markup | None:
    """Give a pool's coefficients."""
    if solved.pools is None:
        return None
    found = coefficients(solved)
    rows = [
        [row.part, row.term, number(row.estimate), bounds(row.conf_low, row.conf_high)]
        for row in found.itertuples()
    ]
    scale = "the log odds of capture in a pass" if solved.model.passes else "its logarithm"
    return tag(
        "section",
        tag("h2", "What the groups share"),
        tag(
            "p",
            "The groups were fitted together, so each one's estimate draws on the others. These "
            f"pooled coefficients describe catchability (q), as {scale}. A term sd is how much "
            "the groups differ beyond that.",
        ),
        table(["Part", "Term", "Estimate", _limits(solved)], rows, (2, 3)),
    )


def groups(solved: Solved, verdicts: Verdicts) -> Markup:
    """Give some groups' plots and failed checks."""
    chosen, size = drawn(verdicts), len(solved.keys)
    slow = isinstance(solved.model, Projecting) and len(chosen) > _MOST_REFITTED
    kinds = ["fit", "catch" if solved.model.closed or slow else "stock"]
    note = (
        f"These are {len(chosen)} of the {size:,} groups, chosen with the doubtful estimates "
        "first. The table above has every group's verdict."
    )
    return tag(
        "section",
        tag("h2", "Each group" if size > 1 else "The fit"),
        tag("p", note) if len(chosen) < size else None,
        *(_group(solved, verdicts, int(group), kinds) for group in chosen),
    )


def _group(solved: Solved, verdicts: Verdicts, group: int, kinds: list[str]) -> Markup:
    one, name = solved.select(np.array([group])).without_keys(), describe(solved.keys, [group])[0]
    failed = verdicts.failed[verdicts.failed.index == group]
    checks = [
        join(
            [
                row.finding,
                " ",
                tag("span", f"For the analyst, {row.check}: {row.advice}", class_="aside"),
            ]
        )
        for row in failed.itertuples()
    ]
    return tag(
        "article",
        tag("h3", name, " ", _badge(verdicts.grades[group])) if solved.keys.shape[1] else None,
        tag("p", verdicts.reasons[group])
        if verdicts.grades[group] not in ("sound", "care")
        else None,
        tag("div", *(picture(one, k) for k in kinds), class_="plots") if one.fitted[0] else None,
        _terms(one),
        join([tag("p", "Failed checks:"), bullets(checks)]) if checks else None,
        tag("p", "It failed no check that could be run.") if one.fitted[0] and not checks else None,
        id=f"group-{group}",
    )


def _terms(one: Solved) -> Markup | None:
    """List the parameters other than the stock."""
    if not one.fitted[0]:
        return None
    parts = [
        f"{row.term} {number(row.estimate)} {in_words(row.unit)}".strip()
        + ("" if np.isnan(row.conf_low) else f" ({bounds(row.conf_low, row.conf_high, row.term)})")
        for row in frames.tidy(one).iloc[1:].itertuples()
    ]
    return tag(
        "p", f"From {counted(one.found.n_obs[0], 'period')}: {'; '.join(parts)}.", class_="aside"
    )

"""The right side of a formula: the model's call and the covariate terms, by patsy."""

import ast
from math import comb
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from .expression import Expression
from .source import Source

MOST_COLUMNS = 200
TOO_WIDE = (
    f"The design would have over {MOST_COLUMNS} columns. Use fewer terms or levels; "
    "to fit each level on its own, name the column in by=."
)
_INTERCEPT = "The intercept is the unfished catch rate, and must stay. Remove this."

Term = tuple[Expression, ...]


def read_terms(source: Source, start: int) -> list[Term]:
    """Expand the right side into terms, each a product of checked expressions."""
    code = source.code[start:]
    start += len(code) - len(code.lstrip())
    if not code.strip():
        source.fail("A model must follow the ~, as in leslie(catch, effort).", start - 1)
    try:
        tree = parse_formula(code.strip())
    # From Python 3.12 the tokeniser has errors that patsy meets with an assertion.
    except (patsy.PatsyError, AssertionError, SyntaxError, UnicodeError) as error:
        origin = getattr(error, "origin", None)
        source.fail(
            f"This cannot be read: {getattr(error, 'message', 'check its symbols')}.",
            start + (origin.start if origin else 0),
        )
    factors: dict[str, Expression] = {}
    if len(tree.args) > 1:
        source.fail("A formula has one ~. Remove this one.", start + tree.token.origin.start)
    skeleton, _ = _outline(tree.args[0], source, start, factors, 0)
    try:
        description = patsy.ModelDesc.from_formula(skeleton)
    except patsy.PatsyError as error:
        source.fail(f"This cannot be read: {error.message}.", start, len(source.text))
    known = list(factors.values())
    return [
        tuple(known[int(factor.code[1:])] for factor in term.factors)
        for term in description.rhs_termlist
        if term.factors
    ]


def _outline(
    node: Any, source: Source, start: int, factors: dict[str, Expression], depth: int
) -> tuple[str, int]:
    """Rewrite a tree with a plain name for each factor, and bound its term count.

    patsy then does the algebra of terms, but never sees the user's code, nor a
    product that would take it years to expand.
    """
    span = start + node.origin.start, start + node.origin.end
    if node.type == "PYTHON_EXPR":
        factor = Expression.parse(source, *span)
        key = f"{ast.dump(factor.node)} {[part.name for part in factor.walk()]}"
        factors.setdefault(key, factor)
        return f"f{list(factors).index(key)}", 1
    if node.type == "ZERO":
        source.fail(_INTERCEPT, *span)
    if not node.args:
        return node.token.extra, 1
    if node.type == "~":
        source.fail("A formula has one ~. Remove this one.", start + node.token.origin.start)
    count = MOST_COLUMNS + 1
    if depth <= MOST_COLUMNS:
        parts = [_outline(arg, source, start, factors, depth + 1) for arg in node.args]
        if node.type == "-" and parts[-1][0] == "1":
            source.fail(_INTERCEPT, start + node.token.origin.start, span[1])
        if len(parts) == 1:
            return f"({node.type}{parts[0][0]})", parts[0][1]
        (left, a), (right, b) = parts
        power = min(int(right), a) if right.isdecimal() and len(right) < 9 else a
        count = {
            "-": a,
            "*": a + b + a * b,
            ":": a * b,
            "**": sum(comb(a, k) for k in range(1, power + 1)),
        }.get(node.type, a + b)
    if count > MOST_COLUMNS:
        source.fail(TOO_WIDE, *span)
    return f"({left} {node.type} {right})", count

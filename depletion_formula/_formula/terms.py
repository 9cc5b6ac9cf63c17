"""Ranges of columns in a list, as in ``cbind(p1:p3)``.

The right side of a formula: the model's call, the covariate terms, and the keys.
"""

import ast
import re
from dataclasses import dataclass, field
from math import comb

import patsy

from .._frames.columns import Columns, normalize_name
from .._messages import format_list, warn
from .parser import Expression, FormulaSource, Token, get_depth_change, tokenise

_NUMBERED_NAME = re.compile(r"(\D*)(\d{1,4})(\D*)")


def has_column_range(listed: Expression) -> bool:
    """Tell whether a list has a range among its items."""
    return any(item.function_name == ":" for item in listed.arguments)


def expand_column_ranges(listed: Expression, columns: Columns) -> Expression:
    """Put the columns of each range in its place."""
    items = []
    for item in listed.arguments:
        if item.function_name != ":":
            items.append(item.node)
            continue
        items += [
            ast.copy_location(ast.Name(name), item.node)
            for name in _list_columns_in_range(item, columns)
        ]
    node = listed.node
    whole = ast.Call(node.func, items, []) if isinstance(node, ast.Call) else ast.List(items)
    return listed.with_node(ast.copy_location(whole, node))


def _list_columns_in_range(written: Expression, columns: Columns) -> list[str]:
    """Name the columns from one end to the other, as they stand in the frame."""
    names, places = list(columns.frame.columns), []
    for end in (argument.as_name() for argument in written.arguments):
        if (found := columns.find(end.label)) not in names:
            end.fail(
                f"A range runs between columns of a frame. {columns.format_not_found(end.label)}"
            )
        places.append(names.index(found))
    first, last = places
    step = 1 if first <= last else -1
    chosen = [n if isinstance(n, str) else normalize_name(n) for n in names[first::step]]
    chosen = chosen[: abs(last - first) + 1]
    # Between p1 and p3 may stand the seconds of each pass, or p10.
    parts = [_NUMBERED_NAME.fullmatch(name.casefold()) for name in chosen]
    if parts[0] and parts[-1] and (stem := parts[0].group(1, 3)) == parts[-1].group(1, 3):
        numbers = [int(part[2]) for part in parts if part and part.group(1, 3) == stem]
        if len(numbers) < len(chosen) or numbers not in (sorted(numbers), sorted(numbers)[::-1]):
            written.fail(
                f"In the frame, this range holds {format_list(chosen, most=8)}, which are not one "
                "series in order. List the columns that are meant."
            )
    return chosen


MAX_DESIGN_COLUMNS = 200
TOO_WIDE_MESSAGE = (
    f"The design would have over {MAX_DESIGN_COLUMNS} columns. Use fewer terms or levels; "
    "to fit each level on its own, name the column in by=."
)
_INTERCEPT_MESSAGE = "The intercept is the unfished catch rate, and must stay. Remove this."

Term = tuple[Expression, ...]

_PLACEHOLDER_PATTERN = re.compile(r"f\d+")  # of factors, in an outline
_TERM_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "**": 4, "^": 4}


def find_grouping_bar(source: FormulaSource, start: int) -> int | None:
    """Find the ``|`` before the keys: the first that no bracket holds."""
    depth = 0
    for token in tokenise(source, start, len(source.text)):
        depth += get_depth_change(token)
        if token.text == "|" and depth == 0:
            return token.start
    return None


def parse_terms(source: FormulaSource, start: int, end: int, what: str = "A model") -> list[Term]:
    """Expand a part of the source into terms, each a product of checked expressions."""
    tokens = tokenise(source, start, end)
    if tokens[0].kind == "end":
        source.fail(f"{what} must follow the {source.text[start - 1]}.", start - 1)
    return expand_terms(source, tokens, needs_intercept=True)[0]


def expand_terms(
    source: FormulaSource, tokens: list[Token], needs_intercept: bool
) -> tuple[list[Term], bool]:
    """Expand tokens into terms, and say whether there is an intercept."""
    reader = _TermParser(source, tokens, needs_intercept)
    skeleton, _ = reader.parse_skeleton(0)
    if reader.next_token.kind != "end":
        source.fail(
            "This cannot be read. Join terms with +, and put arithmetic in I().",
            reader.next_token.start,
        )
    try:
        description = patsy.ModelDesc.from_formula(skeleton)
    except patsy.PatsyError as error:
        source.fail(f"This cannot be read: {error.message}.", tokens[0].start, tokens[-1].end)
    known = list(reader.factors.values())
    terms = [
        tuple(known[int(factor.code[1:])] for factor in term.factors)
        for term in description.rhs_termlist
        if term.factors
    ]
    return terms, patsy.INTERCEPT in description.rhs_termlist


@dataclass
class _TermParser:
    """Rewrites terms with a plain name for each factor, and bounds their count.

    patsy then does the algebra of terms, but never sees the user's text, nor a product
    that would take it years to expand.
    """

    source: FormulaSource
    tokens: list[Token]
    needs_intercept: bool
    position: int = 0
    n_operators: int = 0
    factors: dict[object, Expression] = field(default_factory=dict)

    @property
    def next_token(self) -> Token:
        return self.tokens[self.position]

    def _consume(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def _get_span_from(self, first: Token) -> tuple[int, int]:
        return first.start, self.tokens[self.position - 1].end

    def _consume_operator(self) -> Token:
        self.n_operators += 1
        if self.n_operators > MAX_DESIGN_COLUMNS + 1:
            self.source.fail(TOO_WIDE_MESSAGE, self.next_token.start)
        return self._consume()

    def parse_skeleton(self, looser: int) -> tuple[str, int]:
        """Read for as long as the operators bind tighter than `looser`."""
        first = self.next_token
        left, a = self._parse_operand()
        while (power := _TERM_PRECEDENCE.get(self.next_token.text, 0)) > looser:
            sign = self._consume_operator()
            right, b = self.parse_skeleton(power)
            if sign.text == "-" and right == "1" and self.needs_intercept:
                self.source.fail(_INTERCEPT_MESSAGE, *self._get_span_from(sign))
            if sign.text == "-" and set(_PLACEHOLDER_PATTERN.findall(right)) - set(
                _PLACEHOLDER_PATTERN.findall(left)
            ):
                warn(
                    f"{self.source.text[slice(*self._get_span_from(sign))]} takes away a term that is not "
                    "there, and so does nothing. For a minus, write + I(-x) or + offset(-x)."
                )
            most = min(int(right), a) if right.isdecimal() and len(right) < 9 else a
            powers = sum(comb(a, k) for k in range(1, most + 1)) if power == 4 else a + b
            count = {"-": a, "*": a + b + a * b, ":": a * b}.get(sign.text, powers)
            if count > MAX_DESIGN_COLUMNS:
                self.source.fail(TOO_WIDE_MESSAGE, *self._get_span_from(first))
            if power == 4 and left[0] == "f" and right.isdecimal() and right != "1":
                written = self.source.text[slice(*self._get_span_from(first))]
                warn(
                    f"Among terms, {written} is the term itself. For its power, write I({written})."
                )
            left, a = f"({left} {'**' if power == 4 else sign.text} {right})", count
        return left, a

    def _parse_operand(self) -> tuple[str, int]:
        first = self.next_token
        if first.text in ("+", "-"):
            self._consume_operator()
            inner, count = self.parse_skeleton(1)
            if first.text == "-" and inner == "1" and self.needs_intercept:
                self.source.fail(_INTERCEPT_MESSAGE, *self._get_span_from(first))
            return f"({first.text}{inner})", count
        if first.text == "(":
            self._consume()
            found = self.parse_skeleton(0)
            if self.next_token.text != ")":
                self.source.fail(
                    "This cannot be read. Put arithmetic in I().", self.next_token.start
                )
            self._consume()
            return found
        return self._parse_factor(), 1

    def _parse_factor(self) -> str:
        """Take all up to the next operator of terms as one expression."""
        begun, first, depth = self.position, self.next_token, 0
        while self.next_token.kind != "end" and (
            depth or self.next_token.text not in (*_TERM_PRECEDENCE, ")")
        ):
            if self.next_token.text == "~" and not depth:
                self.source.fail("A formula has one ~. Remove this one.", self.next_token.start)
            depth += get_depth_change(self._consume())
        if self.position == begun:
            self.source.fail("A term is missing here. Add it, or remove the operator.", first.start)
        if self.position == begun + 1 and first.kind == "number":
            if not first.text.strip("0") and self.needs_intercept:
                self.source.fail(_INTERCEPT_MESSAGE, first.start)
            if not (first.text.isdecimal() and len(first.text) < 9):
                self.source.fail(
                    "A number is no term. Put arithmetic in I().", first.start, first.end
                )
            return str(int(first.text))
        factor = Expression.parse(self.source, *self._get_span_from(first))
        self.factors.setdefault(factor.structure_key, factor)
        return f"f{list(self.factors).index(factor.structure_key)}"

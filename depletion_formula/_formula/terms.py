"""Expand the shorthand in a formula: the terms on its right side, and ranges of columns.

As in R, a *factor* is one expression, such as ``log(depth)``, and a *term* is a product of factors,
such as ``moon:log(depth)``. The operators ``+ - * / : ^`` combine terms and do no arithmetic.

patsy does the algebra of terms, but it never sees the user's text. It is given a *skeleton* of the
formula, in which the factors are replaced by the placeholders f0, f1 and so on.
"""

import ast
import re
from dataclasses import dataclass, field
from math import comb

import patsy

from .._frames.columns import Columns, normalize_name
from .._messages import arg, format_list, warn
from .parser import Expression, FormulaSource, Token, get_depth_change, tokenise

Term = tuple[Expression, ...]  # the factors that are multiplied together

MAX_DESIGN_COLUMNS = 200

_TERM_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "**": 4, "^": 4}
_PLACEHOLDER_PATTERN = re.compile(r"f\d+")
_NUMBERED_NAME = re.compile(r"(\D*)(\d{1,4})(\D*)")  # a prefix, a number and a suffix
_INTERCEPT_MESSAGE = (
    "The intercept cannot be removed, because it is the catch rate before any fishing. Delete "
    "this part of the formula."
)


def parse_terms(source: FormulaSource, start: int, end: int, what: str = "A model") -> list[Term]:
    """Expand ``source.text[start:end]`` into terms. The intercept is required, and not listed.

    `what` names the expected content, for the error if that part of the source is empty.
    """
    tokens = tokenise(source, start, end)
    if tokens[0].kind == "end":
        source.fail(f"{what} must follow the {source.text[start - 1]}.", start - 1)
    terms, _ = expand_terms(source, tokens, needs_intercept=True)
    return terms


def expand_terms(
    source: FormulaSource, tokens: list[Token], needs_intercept: bool
) -> tuple[list[Term], bool]:
    """Return the terms that the tokens describe, and whether there is an intercept."""
    parser = _TermParser(source, tokens, needs_intercept)
    skeleton, _ = parser.parse_skeleton(0)
    if parser.next_token.kind != "end":
        source.fail(
            "The formula cannot be read here. Join terms with +, and put arithmetic inside I().",
            parser.next_token.start,
        )
    try:
        description = patsy.ModelDesc.from_formula(skeleton)
    except patsy.PatsyError as error:
        message = f"These terms cannot be read: {error.message}."
        source.fail(message, tokens[0].start, tokens[-1].end)
    factors = list(parser.factors.values())
    terms = [
        tuple(factors[int(placeholder.code[1:])] for placeholder in term.factors)
        for term in description.rhs_termlist
        if term.factors
    ]
    return terms, patsy.INTERCEPT in description.rhs_termlist


def find_grouping_bar(source: FormulaSource, start: int) -> int | None:
    """Return the index of the first ``|`` outside brackets, which introduces the grouping keys."""
    depth = 0
    for token in tokenise(source, start, len(source.text)):
        depth += get_depth_change(token)
        if token.text == "|" and depth == 0:
            return token.start
    return None


def format_too_wide_message() -> str:
    return (
        f"The design matrix would have over {MAX_DESIGN_COLUMNS} columns. Use fewer terms or "
        f"factor levels. To fit each level separately, name the column in {arg('by')}."
    )


@dataclass
class _TermParser:
    """Build the skeleton of a formula, and an upper bound on its number of terms.

    The bound stops a formula such as ``a*b*...*z``, which patsy could not expand in practice.
    """

    source: FormulaSource
    tokens: list[Token]
    needs_intercept: bool  # whether "- 1" and "+ 0" are errors
    position: int = 0  # the index of the next token
    n_operators: int = 0
    # The distinct factors, by structure key, in the order of their placeholders.
    factors: dict[object, Expression] = field(default_factory=dict)

    @property
    def next_token(self) -> Token:
        return self.tokens[self.position]

    def parse_skeleton(self, outer_precedence: int) -> tuple[str, int]:
        """Parse for as long as the operators bind more tightly than `outer_precedence`.

        Return the skeleton, and an upper bound on its number of terms.
        """
        first = self.next_token
        left, n_terms = self._parse_operand()
        while (precedence := _TERM_PRECEDENCE.get(self.next_token.text, 0)) > outer_precedence:
            token = self._consume_operator()
            operator = "**" if token.text == "^" else token.text
            right, n_right = self.parse_skeleton(precedence)
            if operator == "-":
                self._check_subtraction(token, left, right)
            n_terms = _count_terms(operator, n_terms, n_right, right)
            if n_terms > MAX_DESIGN_COLUMNS:
                self.source.fail(format_too_wide_message(), *self._get_span_from(first))
            is_single_factor = left[0] == "f"
            if operator == "**" and is_single_factor and right.isdecimal() and right != "1":
                warn("power-of-term", expression=self._get_text_from(first))
            left = f"({left} {operator} {right})"
        return left, n_terms

    def _check_subtraction(self, minus: Token, left: str, right: str) -> None:
        if right == "1" and self.needs_intercept:
            self.source.fail(_INTERCEPT_MESSAGE, *self._get_span_from(minus))
        if set(_PLACEHOLDER_PATTERN.findall(right)) - set(_PLACEHOLDER_PATTERN.findall(left)):
            warn("subtracted-term-absent", expression=self._get_text_from(minus))

    def _parse_operand(self) -> tuple[str, int]:
        first = self.next_token
        if first.text in ("+", "-"):
            self._consume_operator()
            inner, n_terms = self.parse_skeleton(1)
            if first.text == "-" and inner == "1" and self.needs_intercept:
                self.source.fail(_INTERCEPT_MESSAGE, *self._get_span_from(first))
            return f"({first.text}{inner})", n_terms
        if first.text == "(":
            self._consume()
            inner, n_terms = self.parse_skeleton(0)
            if self.next_token.text != ")":
                self.source.fail(
                    "The formula cannot be read here. Put arithmetic inside I().",
                    self.next_token.start,
                )
            self._consume()
            return inner, n_terms
        return self._parse_factor(), 1

    def _parse_factor(self) -> str:
        """Parse everything up to the next term operator, and return its placeholder or number."""
        start_position, first = self.position, self.next_token
        depth = 0
        while self.next_token.kind != "end" and (
            depth or self.next_token.text not in (*_TERM_PRECEDENCE, ")")
        ):
            if self.next_token.text == "~" and not depth:
                self.source.fail(
                    "A formula can have only one ~. Remove this one.", self.next_token.start
                )
            depth += get_depth_change(self._consume())
        if self.position == start_position:
            self.source.fail("A term is missing here. Add it, or remove the operator.", first.start)
        if self.position == start_position + 1 and first.kind == "number":
            if not first.text.strip("0") and self.needs_intercept:
                self.source.fail(_INTERCEPT_MESSAGE, first.start)
            if not _is_small_integer(first.text):
                self.source.fail(
                    "A number cannot be a term. Put arithmetic inside I().", first.start, first.end
                )
            return str(int(first.text))
        factor = Expression.parse(self.source, *self._get_span_from(first))
        key = factor.structure_key
        self.factors.setdefault(key, factor)
        return f"f{list(self.factors).index(key)}"

    def _consume(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def _consume_operator(self) -> Token:
        self.n_operators += 1
        if self.n_operators > MAX_DESIGN_COLUMNS + 1:
            self.source.fail(format_too_wide_message(), self.next_token.start)
        return self._consume()

    def _get_span_from(self, first: Token) -> tuple[int, int]:
        """Return the span from `first` to the token that was consumed last."""
        return first.start, self.tokens[self.position - 1].end

    def _get_text_from(self, first: Token) -> str:
        return self.source.text[slice(*self._get_span_from(first))]


def _count_terms(operator: str, n_left: int, n_right: int, right: str) -> int:
    """Return an upper bound on the number of terms that an operator makes from its operands."""
    match operator:
        case "-":
            return n_left
        case "*":
            return n_left + n_right + n_left * n_right
        case ":":
            return n_left * n_right
        case "**":
            max_order = min(int(right), n_left) if _is_small_integer(right) else n_left
            return sum(comb(n_left, order) for order in range(1, max_order + 1))
    return n_left + n_right


def _is_small_integer(text: str) -> bool:
    return text.isdecimal() and len(text) < 9


def has_column_range(column_list: Expression) -> bool:
    """Return whether a list of columns contains a range, as ``cbind(p1:p3)`` does."""
    return any(item.function_name == ":" for item in column_list.arguments)


def expand_column_ranges(column_list: Expression, columns: Columns) -> Expression:
    """Replace each range in a list with the table's columns that the range covers."""
    items: list[ast.expr] = []
    for item in column_list.arguments:
        if item.function_name == ":":
            names = _list_columns_in_range(item, columns)
            items += [ast.copy_location(ast.Name(name), item.node) for name in names]
        else:
            items.append(item.node)
    node = column_list.node
    expanded = ast.Call(node.func, items, []) if isinstance(node, ast.Call) else ast.List(items)
    return column_list.with_node(ast.copy_location(expanded, node))


def _list_columns_in_range(column_range: Expression, columns: Columns) -> list[str]:
    """List the table's columns from one end of a range to the other, inclusive."""
    names = list(columns.frame.columns)
    positions = []
    for end in (argument.as_name() for argument in column_range.arguments):
        if (column := columns.find(end.label)) not in names:
            end.fail(f"Each end of a range must be a column. {columns.format_not_found(end.label)}")
        positions.append(names.index(column))
    first, last = positions
    step = 1 if first <= last else -1
    covered = [
        name if isinstance(name, str) else normalize_name(name) for name in names[first::step]
    ]
    covered = covered[: abs(last - first) + 1]
    # Other columns may lie between p1 and p3, such as each pass's duration, or p10.
    matches = [_NUMBERED_NAME.fullmatch(name.casefold()) for name in covered]
    if matches[0] and matches[-1] and (stem := matches[0].group(1, 3)) == matches[-1].group(1, 3):
        numbers = [int(match[2]) for match in matches if match and match.group(1, 3) == stem]
        if len(numbers) < len(covered) or numbers not in (sorted(numbers), sorted(numbers)[::-1]):
            column_range.fail(
                f"In the table, this range covers the columns {format_list(covered, most=8)}, "
                "which are not one series in order. List the columns that you mean."
            )
    return covered

"""Parse the expressions of a formula, in R's spelling or Python's, into syntax trees.

`FormulaSource` holds the text, `tokenise` splits the text into tokens, and a precedence-climbing
parser builds a tree from the tokens. The tree is made of nodes from Python's `ast` module, but it
is never compiled or executed: `evaluate.Scope` interprets it. Each node records its position in
the text, counted in characters, so that every error can point at its cause. Other modules work
with `Expression`, which pairs a node with its source text.

R and Python disagree about ``a & b == c``: R compares first, and Python applies ``&`` first. The
parser follows R, and attaches Python's parse to the node for the evaluator to consider.
"""

import ast
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NoReturn, Self

from .._frames.time_column import DATE_PARTS
from .._messages import FormulaError

_MAX_FORMULA_LENGTH = 10_000  # in characters
_MAX_NESTING_DEPTH = 50

_CLOSING_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_DEPTH_CHANGES = dict.fromkeys("([{", 1) | dict.fromkeys(")]}", -1)
# A whole quoted name or string, or else one character that affects the structure of a formula.
_DELIMITER_PATTERN = re.compile(r"""`[^`]+`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[][(){}~`"'#\\]""")
_LETTER = r"[^\s\x00-@\[-^`{-\x7f]"  # an ASCII letter, an underscore, or any non-ASCII character
# The prefix of a common R package, as in splines::ns(x), is accepted and ignored.
_TOKEN_PATTERN = re.compile(
    rf"""\s*(?:(?:base|stats|splines|lubridate)::)?(?:
    (?P<string>[rRuU]?(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'))
    |(?P<number>0[xX][0-9a-fA-F]+|(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>`[^`]+`|\.?{_LETTER}(?:{_LETTER}|[0-9.])*)
    |(?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|\S)
    )""",
    re.VERBOSE,
)

# Operator precedence, from loosest to tightest. Levels 8 and 9 are for Python's | and &.
_OR, _AND, _NOT, _BAR, _AMPERSAND, _BANG, _COMPARISON = range(1, 8)
_SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(10, 16)
_PREFIX_OPS = {
    "not": (_NOT, ast.Not),
    "!": (_BANG, ast.Not),
    "-": (_SIGN, ast.USub),
    "+": (_SIGN, ast.UAdd),
    "~": (_SIGN, ast.Invert),
}
_INFIX_OPS: dict[str, tuple[int, Callable[[], ast.operator]]] = {
    **dict.fromkeys(("|", "||"), (_BAR, ast.BitOr)),
    **dict.fromkeys(("&", "&&"), (_AMPERSAND, ast.BitAnd)),
    **dict.fromkeys(("**", "^"), (_POWER, ast.Pow)),
    "or": (_OR, ast.BitOr),
    "and": (_AND, ast.BitAnd),
    "+": (_SUM, ast.Add),
    "-": (_SUM, ast.Sub),
    "*": (_PRODUCT, ast.Mult),
    "/": (_PRODUCT, ast.Div),
    "//": (_PRODUCT, ast.FloorDiv),
    "%": (_PRODUCT, ast.Mod),
    "%/%": (_SPECIAL, ast.FloorDiv),
    "%%": (_SPECIAL, ast.Mod),
}
_COMPARISONS = {
    "==": ast.Eq,
    "!=": ast.NotEq,
    "<": ast.Lt,
    "<=": ast.LtE,
    ">": ast.Gt,
    ">=": ast.GtE,
    "in": ast.In,
    "not": ast.NotIn,  # the first word of "not in"
}
_R_PRECEDENCE = {symbol: precedence for symbol, (precedence, _) in _INFIX_OPS.items()}
_R_PRECEDENCE |= dict.fromkeys(_COMPARISONS, _COMPARISON) | {"%in%": _SPECIAL, ":": _RANGE}
_PYTHON_PRECEDENCE = _R_PRECEDENCE | {"|": _COMPARISON + 1, "&": _COMPARISON + 2}
_R_ONLY_OPS = {"!", "^", "&&", "||", "%in%", "%%", "%/%", ":"}
_PYTHON_CONSTANTS = {"True": True, "False": False, "None": None}

_SYNTAX_HINTS = {
    "=": "To compare two values, write ==.",
    "$": "Write the column's name alone, without its frame and the $.",
}
_GENERAL_SYNTAX_HINT = (
    "Check the commas and operators, and put backticks around any name with spaces or symbols."
)


@dataclass(frozen=True)
class FormulaSource:
    """The text of a formula or an expression, whose quotes and brackets are balanced."""

    text: str
    tilde_position: int | None  # the index of the first ~ outside brackets, if there is one

    @classmethod
    def from_text(cls, text: object, what: str = "formula") -> Self:
        """Check the text's length, quotes and brackets. Errors refer to the text as `what`."""
        if not isinstance(text, str) or not text.strip():
            example = "cpue ~ leslie(catch, effort)" if what == "formula" else "day > 2"
            raise FormulaError(f"The {what} must be text, such as {example!r}, not {text!r:.60}.")
        if len(text) > _MAX_FORMULA_LENGTH:
            raise FormulaError(
                f"The {what} has {len(text):,} characters, and the limit is "
                f"{_MAX_FORMULA_LENGTH:,}. Compute long expressions as columns first."
            )
        text = re.sub(r"[\r\n\t\f]", " ", text).strip()
        source = cls(text, None)
        open_brackets: list[int] = []
        tilde_position = None
        for match in _DELIMITER_PATTERN.finditer(text):
            delimiter, start = match[0], match.start()
            if delimiter in _CLOSING_BRACKETS:
                open_brackets.append(start)
                if len(open_brackets) > _MAX_NESTING_DEPTH:
                    source.raise_too_deep(start)
            elif delimiter in _CLOSING_BRACKETS.values():
                if not open_brackets or _CLOSING_BRACKETS[text[open_brackets.pop()]] != delimiter:
                    source.fail(
                        "This bracket has no matching opening bracket. Add one, or remove this.",
                        start,
                    )
            elif delimiter == "~":
                if tilde_position is None and not open_brackets:
                    tilde_position = start
            elif delimiter in "#\\":
                source.fail(
                    "This character is not allowed here. If it is part of a column's name, put "
                    "the name in backticks.",
                    start,
                )
            elif len(delimiter) == 1:
                source.fail("This quote is never closed. Add the closing quote.", start)
        if open_brackets:
            source.fail("This bracket is never closed. Add the closing bracket.", open_brackets[-1])
        return cls(text, tilde_position)

    @property
    def right_side_start(self) -> int:
        """The index just after the ``~``, or 0 if there is no ``~``."""
        return 0 if self.tilde_position is None else self.tilde_position + 1

    @property
    def left_side(self) -> str:
        """The text before the ``~``, which may be empty."""
        return self.text[: self.tilde_position or 0].strip()

    def format_with_caret(self, message: str, start: int, end: int | None = None) -> str:
        """Return the message, then the text, then carets under ``text[start:end]``."""
        end = min(max(end or 0, start + 1), start + 100)
        excerpt_start = max(start - 60, 0)
        excerpt = self.text[excerpt_start : end + 40]
        carets = " " * (start - excerpt_start) + "^" * (end - start)
        return f"{message}\n    {excerpt}\n    {carets}"

    def fail(self, message: str, start: int, end: int | None = None) -> NoReturn:
        """Raise a `FormulaError` that points at ``text[start:end]``."""
        raise FormulaError(self.format_with_caret(message, start, end)) from None

    def raise_too_deep(self, start: int) -> NoReturn:
        self.fail(
            f"This expression is nested more than {_MAX_NESTING_DEPTH} deep. Compute it as a "
            "column first.",
            start,
        )


@dataclass(frozen=True)
class Token:
    """A string, number, name or symbol, with its position in the source."""

    kind: str  # "string", "number", "name", "symbol", or "end" for the last token of a list
    text: str
    start: int
    end: int


def tokenise(source: FormulaSource, start: int, end: int) -> list[Token]:
    """Split ``source.text[start:end]`` into tokens, followed by an end token."""
    tokens = []
    for match in _TOKEN_PATTERN.finditer(source.text, start, end):
        kind = str(match.lastgroup)
        tokens.append(Token(kind, match[kind], *match.span(kind)))
    return append_end_token(tokens) if tokens else [Token("end", "", start, start)]


def append_end_token(tokens: list[Token]) -> list[Token]:
    """Return a non-empty list of tokens with the end token that the parsers expect."""
    return [*tokens, Token("end", "", tokens[-1].end, tokens[-1].end)]


def get_depth_change(token: Token) -> int:
    """Return 1 for an opening bracket, -1 for a closing bracket, and 0 for any other token."""
    return _DEPTH_CHANGES.get(token.text, 0)


def get_python_parse(node: ast.expr) -> ast.expr | None:
    """Return the tree under Python's precedence if it may differ from R's, and otherwise None."""
    return getattr(node, "as_python", None)


@dataclass(frozen=True)
class Expression:
    """A node of a syntax tree, with the source text that errors point into."""

    source: FormulaSource
    node: ast.expr

    @classmethod
    def parse(cls, source: FormulaSource, start: int = 0, end: int | None = None) -> Self:
        """Parse ``source.text[start:end]`` as one expression."""
        tokens = tokenise(source, start, len(source.text) if end is None else end)
        parser = _Parser(source, tokens, _R_PRECEDENCE)
        node = parser.parse_expression(0)
        if parser.next_token.kind != "end":
            parser.raise_syntax_error()
        _check_tree_depth(source, node)
        return cls(source, node)

    @classmethod
    def from_text(cls, text: object, what: str = "expression") -> Self:
        """Parse a whole text as one expression. Errors refer to the text as `what`."""
        return cls.parse(FormulaSource.from_text(text, what))

    def with_node(self, node: ast.expr) -> Self:
        """Return the expression for another node of the same source."""
        return replace(self, node=node)

    def fail(self, message: str) -> NoReturn:
        """Raise a `FormulaError` that points at this expression."""
        self.source.fail(message, *self.span)

    @property
    def span(self) -> tuple[int, int]:
        """The start and end of the expression in the source text."""
        return self.node.col_offset, self.node.end_col_offset or 0

    @property
    def text(self) -> str:
        """The expression as the user wrote it."""
        return self.source.text[slice(*self.span)]

    @property
    def name(self) -> str | None:
        """The name, if the expression is just a name: bare, in backticks or in ``Q()``."""
        match self.node:
            case ast.Name(name):
                return name
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return name
        return None

    @property
    def label(self) -> str:
        """The name if the expression is just a name, and otherwise the text."""
        return self.name or self.text

    @property
    def function_name(self) -> str | None:
        """The name of the function, if the expression is a call. ``np.log`` gives ``log``."""
        match self.node:
            case ast.Call(ast.Name(name)):
                return name
        return None

    @property
    def arguments(self) -> list[Self]:
        """The positional arguments of a call, or the items of a list."""
        nodes = getattr(self.node, "args", None) or getattr(self.node, "elts", [])
        return [self.with_node(node) for node in nodes]

    @property
    def keywords(self) -> list[ast.keyword]:
        """The named arguments, if the expression is a call."""
        return getattr(self.node, "keywords", [])

    @property
    def is_list(self) -> bool:
        return isinstance(self.node, ast.List)

    @property
    def variable_names(self) -> set[str]:
        """Every name in the expression, apart from the names of functions."""
        return {name for part in self.walk() if (name := part.name) is not None}

    @property
    def key_name(self) -> str | None:
        """The name as a grouping key, if the expression is a column or a part of a date."""
        if self.function_name in DATE_PARTS and len(self.arguments) == 1 and self.arguments[0].name:
            return f"{self.function_name}({self.arguments[0].name})"
        return self.name

    @property
    def structure_key(self) -> tuple[object, ...]:
        """A key that is equal for expressions that differ only in spacing and parentheses."""

        def describe(node: ast.AST) -> tuple[object, ...]:
            fields = (value for _, value in ast.iter_fields(node) if not isinstance(value, ast.AST))
            return type(node), *(len(f) if isinstance(f, list) else f for f in fields)

        return tuple(map(describe, ast.walk(self.node)))

    @property
    def without_factor_call(self) -> Self:
        """The expression without any enclosing ``factor()``, which has no effect on a key."""
        is_factor_call = self.function_name in ("factor", "as.factor", "C")
        if is_factor_call and len(self.arguments) == 1 and not self.keywords:
            return self.arguments[0].without_factor_call
        return self

    def walk(self) -> Iterator[Self]:
        """Yield this expression and every subexpression, apart from the names of functions."""
        nodes = list(ast.walk(self.node))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        callees = {part for call in calls for part in ast.walk(call.func)}
        for node in nodes:
            if isinstance(node, ast.expr) and node not in callees:
                yield self.with_node(node)

    def as_list(self) -> Self:
        """Convert a call such as ``c(a, b)`` to the list ``[a, b]``."""
        items = [argument.node for argument in self.arguments]
        return self.with_node(ast.copy_location(ast.List(items), self.node))

    def as_name(self) -> Self:
        """Convert an integer or a string to the name of a column, and leave anything else."""
        match self.node:
            case ast.Constant(int(name) | str(name)):
                call = ast.Call(ast.Name("Q"), [ast.Constant(str(name))], [])
                for node in (call, *call.args):
                    ast.copy_location(node, self.node)
                return self.with_node(call)
        return self

    def split_nesting(self, is_column: Callable[[str], bool]) -> list[Self]:
        """Split the nested term ``a %in% b`` into its factors, ``a`` and ``b``.

        If ``b`` names no column, ``%in%`` tests membership and the expression is not split.
        """
        match self.node:
            case ast.Compare(left, [ast.In()], [right]):
                inner, outer = self.with_node(left), self.with_node(right)
                symbol = self.source.text[inner.span[1] : outer.span[0]]
                if "%in%" in symbol and any(map(is_column, outer.variable_names)):
                    if isinstance(right, ast.BinOp | ast.List) or outer.function_name in ("c", ":"):
                        self.fail(
                            "Between terms, %in% nests one factor in another. Write a:b for "
                            "nesting, or I(a %in% b) to test membership."
                        )
                    return [*inner.split_nesting(is_column), outer]
        return [self]


def _check_tree_depth(source: FormulaSource, root: ast.expr) -> None:
    """Raise an error if a tree is too deep to evaluate by recursion."""
    pending: list[tuple[ast.AST, int]] = [(root, 0)]
    while pending:
        node, depth = pending.pop()
        if depth > _MAX_NESTING_DEPTH + 1 and isinstance(node, ast.expr):
            source.raise_too_deep(node.col_offset)
        for child in ast.iter_child_nodes(node):
            if isinstance(node, ast.Call) and child is node.func:
                continue
            # A long sum is evaluated in a loop, so its left operands add no depth.
            is_chained = isinstance(node, ast.BinOp) and child is node.left
            pending.append((child, depth if is_chained else depth + 1))


class _Parser:
    """A precedence-climbing parser, for either R's or Python's table of precedence."""

    def __init__(
        self, source: FormulaSource, tokens: list[Token], precedence: dict[str, int]
    ) -> None:
        self._source = source
        self._tokens = tokens
        self._precedence = precedence
        self._position = 0
        self._depth = 0

    @property
    def next_token(self) -> Token:
        return self._tokens[self._position]

    def parse_expression(self, outer_precedence: int) -> ast.expr:
        """Parse for as long as the operators bind more tightly than `outer_precedence`."""
        self._depth += 1
        # Each level of nesting may recurse twice: for its bracket, and for an operator.
        if self._depth > 2 * _MAX_NESTING_DEPTH + 2:
            self._source.raise_too_deep(self.next_token.start)
        start_position, first = self._position, self.next_token
        node = self._parse_operand()
        while (precedence := self._precedence.get(self.next_token.text, 0)) > outer_precedence:
            if precedence == _COMPARISON:
                node = self._parse_comparison(node)
            else:
                node = self._parse_infix(node, precedence)
            self._set_span(node, first)
        if outer_precedence < _BAR and self._precedence is _R_PRECEDENCE:
            self._attach_python_parse(node, self._tokens[start_position : self._position])
        self._depth -= 1
        return node

    def _attach_python_parse(self, node: ast.expr, tokens: list[Token]) -> None:
        """Store Python's parse on the node if a comparison meets & or | without parentheses."""
        top_level = set()
        depth = 0
        for token in tokens:
            depth += get_depth_change(token)
            if token.text in _R_ONLY_OPS:
                return
            if depth == 0:
                top_level.add(token.text)
        if top_level & {"&", "|"} and top_level & (set(_COMPARISONS) - {"not"}):
            parser = _Parser(self._source, append_end_token(tokens), _PYTHON_PRECEDENCE)
            vars(node)["as_python"] = parser.parse_expression(0)

    def _parse_infix(self, left: ast.expr, precedence: int) -> ast.expr:
        operator = self._consume()
        # Powers associate to the right.
        right = self.parse_expression(_SIGN if precedence == _POWER else precedence)
        if operator.text == "%in%":
            return ast.Compare(left, [ast.In()], [right])
        if operator.text == ":":
            return ast.Call(self._set_span(ast.Name(":"), operator), [left, right], [])
        return ast.BinOp(left, _INFIX_OPS[operator.text][1](), right)

    def _parse_comparison(self, left: ast.expr) -> ast.expr:
        operators, operands = [], []
        while self.next_token.text in _COMPARISONS:
            if (symbol := self._consume().text) == "not":
                self._consume("in")
            operators.append(_COMPARISONS[symbol]())
            operands.append(self.parse_expression(_COMPARISON))
        return ast.Compare(left, operators, operands)

    def _parse_operand(self) -> ast.expr:
        first, second = self.next_token, self._peek_second()
        # If no operand follows, "not" can only be the name of a column.
        no_operand = second.kind in ("symbol", "end") and second.text not in (*"([", *_PREFIX_OPS)
        if first.text in _PREFIX_OPS and not (first.text == "not" and no_operand):
            precedence, operator = _PREFIX_OPS[self._consume().text]
            return self._set_span(ast.UnaryOp(operator(), self.parse_expression(precedence)), first)
        node = self._parse_atom()
        if self.next_token.text in ("(", "[", "."):
            self._raise_unsupported(first)
        return node

    def _parse_atom(self) -> ast.expr:
        """Parse a literal, a name, a call, a list, or an expression in parentheses."""
        first = self.next_token
        if first.kind in ("number", "string"):
            return self._set_span(ast.Constant(self._parse_literal()), first)
        if first.kind == "name":
            self._consume()
            if self.next_token.text == "(":
                return self._parse_call(first)
            if first.text in _PYTHON_CONSTANTS:
                return self._set_span(ast.Constant(_PYTHON_CONSTANTS[first.text]), first)
            return self._set_span(ast.Name(first.text.strip("`")), first)
        if first.text == "{":
            self._raise_unsupported(first)
        opening = self._consume("[" if first.text == "[" else "(").text
        items, keywords, has_comma = self._parse_items(_CLOSING_BRACKETS[opening])
        if keywords:
            self._source.fail(
                "The items of a list cannot have names. To compare two values, write ==.",
                keywords[0].col_offset,
            )
        if opening == "(" and len(items) == 1 and not has_comma:
            return items[0]
        return self._set_span(ast.List(items), first)

    def _parse_literal(self) -> str | float:
        token = self.next_token
        try:
            if token.kind == "string":
                # Python warns of unknown escape sequences, which are harmless here.
                with warnings.catch_warnings(action="ignore"):
                    value = ast.literal_eval(token.text)
            elif (digits := token.text.removesuffix("L")).replace("_", "").isdecimal():
                # A longer integer might not fit in 64 bits.
                value = int(digits) if len(digits) < 19 else float(digits)
            else:
                value = int(digits, 16) if digits[1:2] in ("x", "X") else float(digits)
        except SyntaxError, ValueError:
            self.raise_syntax_error()
        self._consume()
        return value

    def _parse_call(self, name: Token) -> ast.expr:
        function_name = name.text.removeprefix("np.").removeprefix("numpy.")
        function = self._set_span(ast.Name(function_name), name)
        # Apart from R's is.na() and the like, a name with a dot is a call to a method.
        if "." in function_name and not function_name.startswith(("is.", "as.")):
            self._raise_unsupported(name)
        self._consume("(")
        arguments, keywords, _ = self._parse_items(")")
        return self._set_span(ast.Call(function, arguments, keywords), name)

    def _parse_items(self, closing: str) -> tuple[list[ast.expr], list[ast.keyword], bool]:
        """Return the unnamed and named items up to `closing`, and whether there was a comma."""
        items: list[ast.expr] = []
        keywords: list[ast.keyword] = []
        has_comma = False
        while self.next_token.text != closing:
            if self.next_token.kind == "name" and self._peek_second().text == "=":
                name = self._consume()
                self._consume("=")
                if any(keyword.arg == name.text for keyword in keywords):
                    self._source.fail(
                        f"The argument {name.text!r} is given twice. Remove one of them.",
                        name.start,
                        name.end,
                    )
                value = self.parse_expression(0)
                keywords.append(self._set_span(ast.keyword(name.text, value), name))
            else:
                items.append(self.parse_expression(0))
            if self.next_token.text != closing:
                self._consume(",")
                has_comma = True
        self._consume(closing)
        return items, keywords, has_comma

    def _peek_second(self) -> Token:
        return self._tokens[min(self._position + 1, len(self._tokens) - 1)]

    def _consume(self, expected: str | None = None) -> Token:
        """Return the next token and move past it. Its text must be `expected`, if given."""
        token = self.next_token
        if token.kind == "end" or expected not in (None, token.text):
            self.raise_syntax_error()
        self._position += 1
        return token

    def _set_span[Node: ast.AST](self, node: Node, first: Token) -> Node:
        """Record that a node runs from `first` to the token that was consumed last."""
        last = self._tokens[self._position - 1]
        vars(node).update(col_offset=first.start, end_col_offset=last.end)
        return node

    def raise_syntax_error(self) -> NoReturn:
        token = self.next_token
        hint = _SYNTAX_HINTS.get(token.text, _GENERAL_SYNTAX_HINT)
        self._source.fail(f"The expression cannot be read here. {hint}", token.start, token.end)

    def _raise_unsupported(self, first: Token) -> NoReturn:
        """Raise an error that points at a method call or an index, up to its closing bracket."""
        depth, end = 0, first.end
        for token in self._tokens[self._position :]:
            depth += get_depth_change(token)
            end = token.end
            if depth <= 0:
                break
        self._source.fail(
            "A formula can contain columns, numbers, text, arithmetic, comparisons and the "
            "supported functions, and this is none of them. Compute it as a column first or, if "
            "it is a column's name, put it in backticks.",
            first.start,
            end,
        )

"""Formula text with positions, so that every error can point at its cause.

Split formula text into names, numbers, texts and signs, each with its place.

Parse an expression, in R's spelling or Python's, into a syntax tree that is never run.

The tree is made of Python's nodes, whose positions count characters of the source.

A parsed piece of a formula, which knows its own text and can point at it.
"""

import ast
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NoReturn, Self

from .._frames.time_column import DATE_PARTS
from .._messages import FormulaError

MAX_FORMULA_LENGTH = 10_000
MAX_NESTING_DEPTH = 50

_DELIMITER_PATTERN = re.compile(r"""`[^`]+`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[][(){}~`"'#\\]""")
_CLOSING_BRACKETS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class FormulaSource:
    """The text as written, with its quotes and brackets known to pair up."""

    text: str
    tilde_position: int | None  # where the response ends

    @classmethod
    def from_text(cls, text: object, what: str = "formula") -> Self:
        """Check the size, the quotes and the brackets."""
        if not isinstance(text, str) or not text.strip():
            example = "cpue ~ leslie(catch, effort)" if what == "formula" else "day > 2"
            raise FormulaError(f"The {what} must be text, such as {example!r}, not {text!r:.60}.")
        if len(text) > MAX_FORMULA_LENGTH:
            raise FormulaError(
                f"The {what} has {len(text):,} characters, and the limit is "
                f"{MAX_FORMULA_LENGTH:,}. Compute long expressions as columns first."
            )
        text = re.sub(r"[\r\n\t\f]", " ", text).strip()
        source = cls(text, None)
        opened: list[int] = []
        tilde = None
        for match in _DELIMITER_PATTERN.finditer(text):
            piece, start = match[0], match.start()
            if piece in _CLOSING_BRACKETS:
                opened.append(start)
                if len(opened) > MAX_NESTING_DEPTH:
                    source.raise_too_deep(start)
            elif piece in _CLOSING_BRACKETS.values():
                if not opened or _CLOSING_BRACKETS[text[opened.pop()]] != piece:
                    source.fail("This bracket closes nothing. Remove it, or open it.", start)
            elif piece == "~":
                tilde = start if tilde is None and not opened else tilde
            elif piece in "#\\":
                source.fail("Put a name with this character in backticks.", start)
            elif len(piece) == 1:
                source.fail("This quote is never closed. Close it.", start)
        if opened:
            source.fail("This bracket is never closed. Close it.", opened[-1])
        return cls(text, tilde)

    def format_with_caret(self, message: str, start: int, end: int | None = None) -> str:
        """Follow a message with the text, and a caret under a part of it."""
        end = min(max(end or 0, start + 1), start + 100)
        first = max(start - 60, 0)
        shown = self.text[first : end + 40]
        return f"{message}\n    {shown}\n    {' ' * (start - first)}{'^' * (end - start)}"

    def fail(self, message: str, start: int, end: int | None = None) -> NoReturn:
        """Raise an error that points at a part of the text."""
        raise FormulaError(self.format_with_caret(message, start, end)) from None

    def raise_too_deep(self, start: int) -> NoReturn:
        """Refuse nesting past the limit."""
        self.fail(
            f"This is nested more than {MAX_NESTING_DEPTH} deep. Compute it as a column first.",
            start,
        )


_LETTER = r"[^\s\x00-@\[-^`{-\x7f]"  # an ASCII letter, _, or anything beyond ASCII
# R's packages may be named, and are passed over.
_TOKEN_PATTERN = re.compile(
    rf"""\s*(?:(?:base|stats|splines|lubridate)::)?(?:
    (?P<text>[rRuU]?(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'))
    |(?P<number>0[xX][0-9a-fA-F]+|(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>`[^`]+`|\.?{_LETTER}(?:{_LETTER}|[0-9.])*)
    |(?P<sign>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|\S)
    )""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Token:
    """One piece. The last of any list has the kind "end"."""

    kind: str
    text: str
    start: int
    end: int


def tokenise(source: FormulaSource, start: int, end: int) -> list[Token]:
    """Split a part of the source."""
    tokens = []
    for match in _TOKEN_PATTERN.finditer(source.text, start, end):
        kind = str(match.lastgroup)
        tokens.append(Token(kind, match[kind], *match.span(kind)))
    last = tokens[-1].end if tokens else start
    return [*tokens, Token("end", "", last, last)]


def get_depth_change(token: Token) -> int:
    """Give 1 for a bracket that opens, and -1 for one that closes."""
    return (token.text in (*"([{",)) - (token.text in (*")]}",))


# How tightly each operator binds. R's stand in R's order, and Python's in Python's.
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
    "not": ast.NotIn,
}
_R_PRECEDENCE = {sign: power for sign, (power, _) in _INFIX_OPS.items()}
_R_PRECEDENCE |= dict.fromkeys(_COMPARISONS, _COMPARISON) | {"%in%": _SPECIAL, ":": _RANGE}
_PYTHON_PRECEDENCE = _R_PRECEDENCE | {"|": _COMPARISON + 1, "&": _COMPARISON + 2}
_R_ONLY_OPS = {"!", "^", "&&", "||", "%in%", "%%", "%/%", ":"}
_PYTHON_CONSTANTS = {"True": True, "False": False, "None": None}
_SYNTAX_HINTS = {"=": "To compare, write ==.", "$": "Name a column alone, without its frame and $."}


def parse_syntax_tree(source: FormulaSource, start: int, end: int) -> ast.expr:
    """Parse a part of the source."""
    parser = _Parser(source, tokenise(source, start, end), _R_PRECEDENCE)
    node = parser.parse_expression(0)
    if parser.next_token.kind != "end":
        parser.raise_syntax_error()
    return node


def get_python_parse(node: ast.expr) -> ast.expr | None:
    """Give Python's reading of ``a & b == c``, if it has one apart from R's."""
    return getattr(node, "as_python", None)


class _Parser:
    def __init__(self, source: FormulaSource, tokens: list[Token], powers: dict[str, int]) -> None:
        self._source, self._tokens, self._powers = source, tokens, powers
        self._position = self._depth = 0

    @property
    def next_token(self) -> Token:
        return self._tokens[self._position]

    def _peek_second(self) -> Token:
        return self._tokens[min(self._position + 1, len(self._tokens) - 1)]

    def _consume(self, text: str | None = None) -> Token:
        token = self.next_token
        if token.kind == "end" or text not in (None, token.text):
            self.raise_syntax_error()
        self._position += 1
        return token

    def raise_syntax_error(self) -> NoReturn:
        hint = "Check the commas and operators, and put a name with spaces or symbols in backticks."
        token = self.next_token
        self._source.fail(
            f"This cannot be read. {_SYNTAX_HINTS.get(token.text, hint)}", token.start, token.end
        )

    def _set_span[Node: ast.AST](self, node: Node, first: Token) -> Node:
        """Have a node span from a token to the last one taken."""
        vars(node).update(
            col_offset=first.start, end_col_offset=self._tokens[self._position - 1].end
        )
        return node

    def parse_expression(self, looser: int) -> ast.expr:
        """Read for as long as the operators bind tighter than `looser`."""
        self._depth += 1
        if self._depth > 2 * MAX_NESTING_DEPTH + 2:  # a bracket and an operator for each level
            self._source.raise_too_deep(self.next_token.start)
        begun, first = self._position, self.next_token
        node = self._parse_operand()
        while (power := self._powers.get(self.next_token.text, 0)) > looser:
            node = (
                self._parse_comparison(node)
                if power == _COMPARISON
                else self._parse_infix(node, power)
            )
            self._set_span(node, first)
        if looser < _BAR and self._powers is _R_PRECEDENCE:
            self._attach_python_parse(node, self._tokens[begun : self._position])
        self._depth -= 1
        return node

    def _attach_python_parse(self, node: ast.expr, tokens: list[Token]) -> None:
        """Keep Python's reading too, where a comparison stands unbracketed beside & or |."""
        signs, depth = set(), 0
        for token in tokens:
            depth += get_depth_change(token)
            if token.text in _R_ONLY_OPS:
                return
            signs |= {token.text} if depth == 0 else set()
        if signs & {"&", "|"} and signs & set(_COMPARISONS) - {"not"}:
            end = Token("end", "", tokens[-1].end, tokens[-1].end)
            parser = _Parser(self._source, [*tokens, end], _PYTHON_PRECEDENCE)
            vars(node)["as_python"] = parser.parse_expression(0)

    def _parse_infix(self, left: ast.expr, power: int) -> ast.expr:
        sign = self._consume()
        right = self.parse_expression(_SIGN if power == _POWER else power)
        if sign.text == "%in%":
            return ast.Compare(left, [ast.In()], [right])
        if sign.text == ":":
            return ast.Call(self._set_span(ast.Name(":"), sign), [left, right], [])
        return ast.BinOp(left, _INFIX_OPS[sign.text][1](), right)

    def _parse_comparison(self, first: ast.expr) -> ast.expr:
        tests, others = [], []
        while self.next_token.text in _COMPARISONS:
            if (sign := self._consume().text) == "not":
                self._consume("in")
            tests.append(_COMPARISONS[sign]())
            others.append(self.parse_expression(_COMPARISON))
        return ast.Compare(first, tests, others)

    def _parse_operand(self) -> ast.expr:
        first, after = self.next_token, self._peek_second()
        # Before an operator or the end, "not" can only be a column.
        alone = after.kind in ("sign", "end") and after.text not in (*"([", *_PREFIX_OPS)
        if first.text in _PREFIX_OPS and not (first.text == "not" and alone):
            power, kind = _PREFIX_OPS[self._consume().text]
            return self._set_span(ast.UnaryOp(kind(), self.parse_expression(power)), first)
        node = self._parse_atom()
        if self.next_token.text in ("(", "[", "."):
            self._raise_unsupported(first)
        return node

    def _parse_atom(self) -> ast.expr:
        first = self.next_token
        if first.kind in ("number", "text"):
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
        closer = "]" if self._consume("[" if first.text == "[" else "(").text == "[" else ")"
        items, keywords, commas = self._parse_items(closer)
        if keywords:
            self._source.fail("A list has no names. To compare, write ==.", keywords[0].col_offset)
        if closer == ")" and len(items) == 1 and not commas:
            return items[0]
        return self._set_span(ast.List(items), first)

    def _parse_literal(self) -> str | float:
        token = self.next_token
        try:
            if token.kind == "text":
                with warnings.catch_warnings(action="ignore"):  # of an unknown escape
                    value = ast.literal_eval(token.text)
            elif (digits := token.text.removesuffix("L")).replace("_", "").isdecimal():
                value = int(digits) if len(digits) < 19 else float(digits)
            else:
                value = int(digits, 16) if digits[1:2] in ("x", "X") else float(digits)
        except SyntaxError, ValueError:
            self.raise_syntax_error()
        self._consume()
        return value

    def _parse_call(self, name: Token) -> ast.expr:
        function = self._set_span(
            ast.Name(name.text.removeprefix("np.").removeprefix("numpy.")), name
        )
        if "." in function.id and not function.id.startswith(("is.", "as.")):
            self._raise_unsupported(name)
        self._consume("(")
        arguments, keywords, _ = self._parse_items(")")
        return self._set_span(ast.Call(function, arguments, keywords), name)

    def _parse_items(self, closer: str) -> tuple[list[ast.expr], list[ast.keyword], bool]:
        """Read up to a closing bracket. Also says whether there was a comma."""
        items: list[ast.expr] = []
        keywords: list[ast.keyword] = []
        commas = False
        while self.next_token.text != closer:
            if self.next_token.kind == "name" and self._peek_second().text == "=":
                name, _ = self._consume(), self._consume()
                if any(keyword.arg == name.text for keyword in keywords):
                    self._source.fail(
                        f"{name.text} is given twice. Remove one.", name.start, name.end
                    )
                keywords.append(
                    self._set_span(ast.keyword(name.text, self.parse_expression(0)), name)
                )
            else:
                items.append(self.parse_expression(0))
            if self.next_token.text != closer:
                commas = bool(self._consume(","))
        self._consume(closer)
        return items, keywords, commas

    def _raise_unsupported(self, first: Token) -> NoReturn:
        """Refuse a method, an index or the like, up to where its brackets close."""
        depth, end = 0, first.end
        for token in self._tokens[self._position :]:
            depth += get_depth_change(token)
            end = token.end
            if depth <= 0:
                break
        self._source.fail(
            "A formula can hold columns, numbers, text, arithmetic, comparisons and listed "
            "functions, and this is none of them. Compute it as a column first, or put a "
            "name with symbols in backticks.",
            first.start,
            end,
        )


@dataclass(frozen=True)
class Expression:
    """A checked piece of syntax, and its source."""

    source: FormulaSource
    node: ast.expr

    @classmethod
    def parse(cls, source: FormulaSource, start: int = 0, end: int | None = None) -> Self:
        """Parse and check a part of the source."""
        expression = cls(
            source,
            parse_syntax_tree(source, start, len(source.text) if end is None else end),
        )
        pending: list[tuple[ast.AST, int]] = [(expression.node, 0)]
        while pending:
            node, depth = pending.pop()
            if depth > MAX_NESTING_DEPTH + 1 and isinstance(node, ast.expr):
                source.raise_too_deep(node.col_offset)
            for child in ast.iter_child_nodes(node):
                # A long sum is a chain, not nesting.
                chained = isinstance(node, ast.BinOp) and child is node.left
                if not (isinstance(node, ast.Call) and child is node.func):
                    pending.append((child, depth + (not chained)))
        return expression

    @classmethod
    def from_text(cls, text: object, what: str = "expression") -> Self:
        """Parse a whole text, which errors call `what`."""
        return cls.parse(FormulaSource.from_text(text, what))

    def with_node(self, node: ast.expr) -> Self:
        """Give one of its nodes as an expression."""
        return replace(self, node=node)

    @property
    def span(self) -> tuple[int, int]:
        """Its start and end in the source."""
        return self.node.col_offset, self.node.end_col_offset or 0

    @property
    def text(self) -> str:
        """The expression as it was written."""
        return self.source.text[slice(*self.span)]

    @property
    def name(self) -> str | None:
        """The name that it is, if it is just a name: bare, in backticks or in Q()."""
        match self.node:
            case ast.Name(name):
                return name
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return name
        return None

    @property
    def label(self) -> str:
        """Its name, or else its text."""
        return self.name or self.text

    def as_list(self) -> Self:
        """Take a call's arguments as a list."""
        return self.with_node(
            ast.copy_location(ast.List([a.node for a in self.arguments]), self.node)
        )

    @property
    def structure_key(self) -> tuple[object, ...]:
        """What it says, however it is spaced or bracketed."""

        def own(node: ast.AST) -> tuple[object, ...]:
            values = (v for _, v in ast.iter_fields(node) if not isinstance(v, ast.AST))
            return type(node), *(len(v) if isinstance(v, list) else v for v in values)

        return tuple(map(own, ast.walk(self.node)))

    def as_name(self) -> Self:
        """Take a whole number or a text as a name; anything else stays as it is."""
        match self.node:
            case ast.Constant(int(name) | str(name)):
                call = ast.Call(ast.Name("Q"), [ast.Constant(str(name))], [])
                for node in (call, *call.args):
                    ast.copy_location(node, self.node)
                return self.with_node(call)
        return self

    @property
    def without_factor_call(self) -> Self:
        """What is within ``factor()``, which adds nothing to a key."""
        plain = len(self.arguments) == 1 and not getattr(self.node, "keywords", None)
        coded = plain and self.function_name in ("factor", "as.factor", "C")
        return self.arguments[0].without_factor_call if coded else self

    @property
    def key_name(self) -> str | None:
        """The key that it is, if it is a column or a part of a date."""
        if self.function_name in DATE_PARTS and [bool(a.name) for a in self.arguments] == [True]:
            return f"{self.function_name}({self.arguments[0].name})"
        return self.name

    def split_nesting(self, is_column: Callable[[str], bool]) -> list[Self]:
        """Split a term ``a %in% b`` into its factors, unless b is a list of values."""
        match self.node:
            case ast.Compare(left, [ast.In()], [right]):
                inner, outer = self.with_node(left), self.with_node(right)
                sign = self.source.text[inner.span[1] : outer.span[0]]
                if "%in%" in sign and any(map(is_column, outer.variable_names)):
                    if isinstance(right, ast.BinOp | ast.List) or outer.function_name in ("c", ":"):
                        self.fail("Among terms, %in% nests. Write a:b, or for a test I(a %in% b).")
                    return [*inner.split_nesting(is_column), outer]
        return [self]

    @property
    def function_name(self) -> str | None:
        """The function that it calls, if it is a call; ``np.log`` is ``log``."""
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
    def is_list(self) -> bool:
        """Whether it is a list."""
        return isinstance(self.node, ast.List)

    def walk(self) -> Iterator[Self]:
        """Yield every expression within it, but not the names of functions."""
        nodes = list(ast.walk(self.node))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        callees = {part for call in calls for part in ast.walk(call.func)}
        for node in nodes:
            if isinstance(node, ast.expr) and node not in callees:
                yield self.with_node(node)

    @property
    def variable_names(self) -> set[str]:
        """Every name that it reads."""
        return {name for part in self.walk() if (name := part.name) is not None}

    def fail(self, message: str) -> NoReturn:
        """Raise an error that points at it."""
        self.source.fail(message, *self.span)

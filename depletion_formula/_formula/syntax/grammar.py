"""Parse an expression, in R's spelling or Python's, into a syntax tree that is never run.

The tree is made of Python's nodes, whose positions count characters of the source.
"""

import ast
import warnings
from collections.abc import Callable
from typing import NoReturn

from .source import MAX_NESTING_DEPTH, FormulaSource
from .tokens import Token, get_depth_change, tokenise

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

"""Parse an expression, in R's spelling or Python's, into a syntax tree that is never run.

The tree is made of Python's nodes, whose positions count characters of the source.
"""

import ast
import warnings
from collections.abc import Callable
from typing import NoReturn

from .source import MOST_DEPTH, Source
from .tokens import Token, nesting, tokenise

# How tightly each operator binds. R's stand in R's order, and Python's in Python's.
_OR, _AND, _NOT, _BAR, _AMPERSAND, _BANG, _COMPARISON = range(1, 8)
_SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(10, 16)
_PREFIXES = {
    "not": (_NOT, ast.Not),
    "!": (_BANG, ast.Not),
    "-": (_SIGN, ast.USub),
    "+": (_SIGN, ast.UAdd),
    "~": (_SIGN, ast.Invert),
}
_INFIXES: dict[str, tuple[int, Callable[[], ast.operator]]] = {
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
_POWERS = {sign: power for sign, (power, _) in _INFIXES.items()}
_POWERS |= dict.fromkeys(_COMPARISONS, _COMPARISON) | {"%in%": _SPECIAL, ":": _RANGE}
_AS_PYTHON = _POWERS | {"|": _COMPARISON + 1, "&": _COMPARISON + 2}
_OF_R_ALONE = {"!", "^", "&&", "||", "%in%", "%%", "%/%", ":"}
_CONSTANTS = {"True": True, "False": False, "None": None}
_HINTS = {"=": "To compare, write ==.", "$": "Name a column alone, without its frame and $."}


def parse(source: Source, start: int, end: int) -> ast.expr:
    """Parse a part of the source."""
    parser = _Parser(source, tokenise(source, start, end), _POWERS)
    node = parser.expression(0)
    if parser.next.kind != "end":
        parser.unreadable()
    return node


def as_python(node: ast.expr) -> ast.expr | None:
    """Give Python's reading of ``a & b == c``, if it has one apart from R's."""
    return getattr(node, "as_python", None)


class _Parser:
    def __init__(self, source: Source, tokens: list[Token], powers: dict[str, int]) -> None:
        self._source, self._tokens, self._powers = source, tokens, powers
        self._position = self._depth = 0

    @property
    def next(self) -> Token:
        return self._tokens[self._position]

    def _after_next(self) -> Token:
        return self._tokens[min(self._position + 1, len(self._tokens) - 1)]

    def _take(self, text: str | None = None) -> Token:
        token = self.next
        if token.kind == "end" or text not in (None, token.text):
            self.unreadable()
        self._position += 1
        return token

    def unreadable(self) -> NoReturn:
        hint = "Check the commas and operators, and put a name with spaces or symbols in backticks."
        token = self.next
        self._source.fail(
            f"This cannot be read. {_HINTS.get(token.text, hint)}", token.start, token.end
        )

    def _placed[Node: ast.AST](self, node: Node, first: Token) -> Node:
        """Have a node span from a token to the last one taken."""
        vars(node).update(
            col_offset=first.start, end_col_offset=self._tokens[self._position - 1].end
        )
        return node

    def expression(self, looser: int) -> ast.expr:
        """Read for as long as the operators bind tighter than `looser`."""
        self._depth += 1
        if self._depth > 2 * MOST_DEPTH + 2:  # a bracket and an operator for each level
            self._source.too_deep(self.next.start)
        begun, first = self._position, self.next
        node = self._operand()
        while (power := self._powers.get(self.next.text, 0)) > looser:
            node = self._comparison(node) if power == _COMPARISON else self._infix(node, power)
            self._placed(node, first)
        if looser < _BAR and self._powers is _POWERS:
            self._note_pythons(node, self._tokens[begun : self._position])
        self._depth -= 1
        return node

    def _note_pythons(self, node: ast.expr, tokens: list[Token]) -> None:
        """Keep Python's reading too, where a comparison stands unbracketed beside & or |."""
        signs, depth = set(), 0
        for token in tokens:
            depth += nesting(token)
            if token.text in _OF_R_ALONE:
                return
            signs |= {token.text} if depth == 0 else set()
        if signs & {"&", "|"} and signs & set(_COMPARISONS) - {"not"}:
            end = Token("end", "", tokens[-1].end, tokens[-1].end)
            parser = _Parser(self._source, [*tokens, end], _AS_PYTHON)
            vars(node)["as_python"] = parser.expression(0)

    def _infix(self, left: ast.expr, power: int) -> ast.expr:
        sign = self._take()
        right = self.expression(_SIGN if power == _POWER else power)
        if sign.text == "%in%":
            return ast.Compare(left, [ast.In()], [right])
        if sign.text == ":":
            return ast.Call(self._placed(ast.Name(":"), sign), [left, right], [])
        return ast.BinOp(left, _INFIXES[sign.text][1](), right)

    def _comparison(self, first: ast.expr) -> ast.expr:
        tests, others = [], []
        while self.next.text in _COMPARISONS:
            if (sign := self._take().text) == "not":
                self._take("in")
            tests.append(_COMPARISONS[sign]())
            others.append(self.expression(_COMPARISON))
        return ast.Compare(first, tests, others)

    def _operand(self) -> ast.expr:
        first, after = self.next, self._after_next()
        # Before an operator or the end, "not" can only be a column.
        alone = after.kind in ("sign", "end") and after.text not in (*"([", *_PREFIXES)
        if first.text in _PREFIXES and not (first.text == "not" and alone):
            power, kind = _PREFIXES[self._take().text]
            return self._placed(ast.UnaryOp(kind(), self.expression(power)), first)
        node = self._atom()
        if self.next.text in ("(", "[", "."):
            self._refuse(first)
        return node

    def _atom(self) -> ast.expr:
        first = self.next
        if first.kind in ("number", "text"):
            return self._placed(ast.Constant(self._literal()), first)
        if first.kind == "name":
            self._take()
            if self.next.text == "(":
                return self._call(first)
            if first.text in _CONSTANTS:
                return self._placed(ast.Constant(_CONSTANTS[first.text]), first)
            return self._placed(ast.Name(first.text.strip("`")), first)
        if first.text == "{":
            self._refuse(first)
        closer = "]" if self._take("[" if first.text == "[" else "(").text == "[" else ")"
        items, keywords, commas = self._items(closer)
        if keywords:
            self._source.fail("A list has no names. To compare, write ==.", keywords[0].col_offset)
        if closer == ")" and len(items) == 1 and not commas:
            return items[0]
        return self._placed(ast.List(items), first)

    def _literal(self) -> str | float:
        token = self.next
        try:
            if token.kind == "text":
                with warnings.catch_warnings(action="ignore"):  # of an unknown escape
                    value = ast.literal_eval(token.text)
            elif (digits := token.text.removesuffix("L")).replace("_", "").isdecimal():
                value = int(digits) if len(digits) < 19 else float(digits)
            else:
                value = int(digits, 16) if digits[1:2] in ("x", "X") else float(digits)
        except SyntaxError, ValueError:
            self.unreadable()
        self._take()
        return value

    def _call(self, name: Token) -> ast.expr:
        function = self._placed(
            ast.Name(name.text.removeprefix("np.").removeprefix("numpy.")), name
        )
        if "." in function.id and not function.id.startswith(("is.", "as.")):
            self._refuse(name)
        self._take("(")
        arguments, keywords, _ = self._items(")")
        return self._placed(ast.Call(function, arguments, keywords), name)

    def _items(self, closer: str) -> tuple[list[ast.expr], list[ast.keyword], bool]:
        """Read up to a closing bracket. Also says whether there was a comma."""
        items: list[ast.expr] = []
        keywords: list[ast.keyword] = []
        commas = False
        while self.next.text != closer:
            if self.next.kind == "name" and self._after_next().text == "=":
                name, _ = self._take(), self._take()
                if any(keyword.arg == name.text for keyword in keywords):
                    self._source.fail(
                        f"{name.text} is given twice. Remove one.", name.start, name.end
                    )
                keywords.append(self._placed(ast.keyword(name.text, self.expression(0)), name))
            else:
                items.append(self.expression(0))
            if self.next.text != closer:
                commas = bool(self._take(","))
        self._take(closer)
        return items, keywords, commas

    def _refuse(self, first: Token) -> NoReturn:
        """Refuse a method, an index or the like, up to where its brackets close."""
        depth, end = 0, first.end
        for token in self._tokens[self._position :]:
            depth += nesting(token)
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

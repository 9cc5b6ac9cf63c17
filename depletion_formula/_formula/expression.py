"""Expressions: Python's syntax, cut down to a short list and never run as code."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NoReturn, Self

from .source import MOST_DEPTH, Source

_ALLOWED = (
    *(ast.Name, ast.Constant, ast.Call, ast.keyword, ast.List, ast.Tuple),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.UnaryOp, ast.UAdd, ast.USub, ast.Not, ast.Invert, ast.BitAnd, ast.BitOr),
    *(ast.BoolOp, ast.And, ast.Or, ast.Compare, ast.In, ast.NotIn, ast.Load),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


@dataclass(frozen=True)
class Expression:
    """A checked piece of syntax, and where it stands in its source."""

    source: Source
    node: ast.expr
    offset: int  # of the parsed piece, from which the node's positions count

    @classmethod
    def parse(cls, source: Source, start: int = 0, end: int | None = None) -> Self:
        """Parse and check a part of the source."""
        piece = source.code[start:end]
        start += len(piece) - len(piece.lstrip())
        try:
            node = ast.parse(piece.strip(), mode="eval").body
        except (RecursionError, MemoryError):
            source.too_deep(start)
        except (SyntaxError, ValueError) as error:
            source.fail(
                "This cannot be read. Check the commas and operators, and put a name "
                "with spaces or symbols in backticks.",
                start + max((getattr(error, "offset", 0) or 1) - 1, 0),
            )
        expression = cls(source, node, start)
        expression._check()
        return expression

    def _check(self) -> None:
        pending: list[tuple[ast.AST, ast.expr, int]] = [(self.node, self.node, 0)]
        while pending:
            node, around, depth = pending.pop()
            part = self.part(node if isinstance(node, ast.expr) else around)
            if depth > MOST_DEPTH + 1:
                self.source.too_deep(part.span[0])
            if isinstance(node, ast.BitXor):
                part.fail("Write a power as **, not ^.")
            if not isinstance(node, _ALLOWED) or not _is_plain(node):
                part.fail(
                    "A formula can hold columns, numbers, text, arithmetic, comparisons "
                    "and listed functions, and this is none of them. Compute it as a "
                    "column first, or put a name with symbols in backticks."
                )
            for child in ast.iter_child_nodes(node):
                if not (isinstance(node, ast.Call) and child is node.func):
                    # A long sum is a chain, not nesting.
                    chained = isinstance(node, ast.BinOp) and child is node.left
                    pending.append((child, part.node, depth + (not chained)))

    def part(self, node: ast.expr) -> Self:
        """Give one of its nodes as an expression."""
        return replace(self, node=node)

    @property
    def span(self) -> tuple[int, int]:
        """Its start and end in the source."""
        # Python counts positions in bytes.
        encoded = self.source.code[self.offset :].encode()
        start, end = self.node.col_offset, self.node.end_col_offset
        return (
            self.offset + len(encoded[:start].decode()),
            self.offset + len(encoded[:end].decode()),
        )

    @property
    def text(self) -> str:
        """The expression as it was written."""
        return self.source.text[slice(*self.span)]

    @property
    def name(self) -> str | None:
        """The name that it is, if it is just a name: bare, in backticks or in Q()."""
        match self.node:
            case ast.Name():
                return self.text.strip("`")
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return name
        return None

    def as_name(self) -> Self:
        """Take a whole number or a text as a name; anything else stays as it is."""
        match self.node:
            case ast.Constant(int(name) | str(name)):
                call = ast.Call(ast.Name("Q"), [ast.Constant(str(name))], [])
                for node in (call, *call.args):
                    ast.copy_location(node, self.node)
                return self.part(call)
        return self

    @property
    def function(self) -> str | None:
        """The function that it calls, if it is a call; ``np.log`` is ``log``."""
        match self.node:
            case ast.Call(ast.Name(name) | ast.Attribute(attr=name)):
                return name
        return None

    @property
    def arguments(self) -> list[Self]:
        """The positional arguments of a call, or the items of a list."""
        nodes = getattr(self.node, "args", None) or getattr(self.node, "elts", [])
        return [self.part(node) for node in nodes]

    @property
    def is_list(self) -> bool:
        """Whether it is a list."""
        return isinstance(self.node, ast.List | ast.Tuple)

    def walk(self) -> Iterator[Self]:
        """Yield every expression within it, but not the names of functions."""
        nodes = list(ast.walk(self.node))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        callees = {part for call in calls for part in ast.walk(call.func)}
        for node in nodes:
            if isinstance(node, ast.expr) and node not in callees:
                yield self.part(node)

    @property
    def names(self) -> set[str]:
        """Every name that it reads."""
        return {name for part in self.walk() if (name := part.name) is not None}

    def fail(self, message: str) -> NoReturn:
        """Raise an error that points at it."""
        self.source.fail(message, *self.span)


def _is_plain(node: ast.AST) -> bool:
    match node:
        case ast.Call(ast.Name() | ast.Attribute(ast.Name("np" | "numpy"))):
            return True
        case ast.Call() | ast.keyword(arg=None):
            return False
        case ast.Constant(value):
            return value is None or isinstance(value, str | int | float)
    return True

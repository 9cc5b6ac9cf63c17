"""A parsed piece of a formula, which knows its own text and can point at it."""

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NoReturn, Self

from ..._table.time.times import DATE_PARTS
from . import grammar
from .source import MAX_NESTING_DEPTH, FormulaSource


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
            grammar.parse_syntax_tree(source, start, len(source.text) if end is None else end),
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

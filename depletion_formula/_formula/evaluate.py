"""Work out a checked expression on a frame's rows.

Numbers are NumPy arrays, inside a pint quantity if they have a unit. Text, dates
and truth values are pandas Series, which know what a missing one is.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pint
from pandas.api.types import infer_dtype, is_bool_dtype, is_numeric_dtype

from .. import _units as units
from .._errors import DepletionError, UnitError, suggestion
from .._table.columns import Columns, Numbers
from .arithmetic import Chain, bare, degrees
from .compare import compare
from .expression import Expression
from .functions import FUNCTIONS, NUMERIC


@dataclass(frozen=True)
class Scope:
    """What names mean: columns first, then `env`, then what the model derives."""

    columns: Columns
    env: Mapping[str, Any]
    derived: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    partial: bool = False  # the rows are some groups of a larger table

    def has(self, name: str) -> bool:
        """Tell whether the user has given a name a meaning."""
        return name in self.env or self.columns.find(name) is not None

    def numbers(self, expression: Expression, *, signed: bool = False) -> Numbers:
        """Evaluate to a checked number for each row."""
        return self.checked(self.value(expression), expression, signed=signed)

    def checked(self, value: Any, expression: Expression, *, signed: bool = False) -> Numbers:
        """Check what an expression has already been evaluated to."""
        return self.columns.numbers(degrees(value), _what(expression), signed=signed)

    def mask(self, expression: Expression) -> Any:
        """Evaluate to true or false for each row; unknown is false."""
        return self._truth(expression).to_numpy(dtype=bool, na_value=False)

    def value(self, expression: Expression) -> Any:
        """Evaluate, turning any library's complaint into one that points at the text."""
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(expression)
        except DepletionError:
            raise
        except pint.PintError as error:
            sides = [getattr(error, name, None) for name in ("units1", "units2")]
            clash = " and ".join(str(side) for side in sides if side is not None)
            message = (
                f"The units here do not fit together ({clash or error}). Give every "
                "column in it a unit of the same kind; numbers become weight only "
                "through a mean weight."
            ).replace("dimensionless", "no unit")
            raise UnitError(expression.source.point(message, *expression.span)) from None
        except (TypeError, ValueError, OverflowError) as error:
            expression.fail(f"This cannot be worked out: {error}.")

    def _evaluate(self, expression: Expression) -> Any:
        if (name := expression.name) is not None:
            return self._lookup(name, expression)
        part = expression.part
        match expression.node:
            case ast.Constant(value):
                return value
            case ast.List() | ast.Tuple():
                return [self.value(item) for item in expression.arguments]
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return ~self._truth(part(operand))
            case ast.UnaryOp(sign, operand):
                value = self._number(part(operand))
                return degrees(value) * -1 if isinstance(sign, ast.USub) else value
            case ast.BoolOp(both, operands):
                combine = operator.and_ if isinstance(both, ast.And) else operator.or_
                return reduce(combine, (self._truth(part(node)) for node in operands))
            case ast.Compare(first, tests, others):
                values = [self.value(part(node)) for node in (first, *others)]
                pairs = zip(tests, values, values[1:], strict=False)
                size = len(self.columns.frame)
                return reduce(
                    operator.and_, (compare(type(t).__name__, a, b, size) for t, a, b in pairs)
                )
            case ast.BinOp():
                return self._chain(expression)
        return self._call(expression)

    def _lookup(self, name: str, expression: Expression) -> Any:
        if name in self.env and name not in self.columns.names:
            return self._admit(self.env[name], name)
        if self.columns.find(name) is not None:
            return _as_value(self.columns.series(name))
        if name.casefold() in self.derived:
            return self.derived[name.casefold()]()
        if name in ("Sum", "Treatment"):
            return FUNCTIONS[name]
        expression.fail(self.columns.absent(name))

    def _admit(self, value: Any, name: str) -> Any:
        """Bring a value from the user's own code into line with the rows."""
        if isinstance(value, pint.Quantity):
            amount, unit = units.parse(value)
            return units.registry().Quantity(np.asarray(amount)[()], unit)
        if not isinstance(value, pd.Series):
            return value
        problem = (
            f"{name!r} in env does not have the frame's index. Align it, or "
            "pass its values as an array."
        )
        return _as_value(self.columns.aligned(value, problem).reset_index(drop=True))

    def _call(self, expression: Expression) -> Any:
        assert isinstance(expression.node, ast.Call)
        name = str(expression.function)
        own = callable(self.env.get(name))
        if not own and name not in FUNCTIONS:
            hint = "Q() takes a name in quotes." if name == "Q" else suggestion(name, FUNCTIONS)
            expression.part(expression.node.func).fail(
                f"A formula has no function {name!r}. {hint} Pass your own in env=."
            )

        def read(argument: Expression) -> Any:
            if own:
                return degrees(self.value(argument))
            return self._number(argument) if name in NUMERIC else self.value(argument)

        result = (self.env if own else FUNCTIONS)[name](
            *map(read, expression.arguments),
            **{str(k.arg): read(expression.part(k.value)) for k in expression.node.keywords},
        )
        return _as_value(result) if isinstance(result, pd.Series) else result

    def _chain(self, expression: Expression) -> Any:
        """Work along ``a + b + c`` in a loop, since a sum may have many columns."""
        links, node = [], expression.node
        while isinstance(node, ast.BinOp):
            links.append(node)
            node = node.left
        chain = Chain(self.value(expression.part(node)))
        for link in reversed(links):
            left, right = expression.part(link.left), expression.part(link.right)
            if isinstance(link.op, ast.BitAnd | ast.BitOr):
                combine = operator.and_ if isinstance(link.op, ast.BitAnd) else operator.or_
                chain = Chain(combine(self._as_truth(chain.result, left), self._truth(right)))
            else:
                if link is links[-1] or isinstance(chain.result, pd.Series):
                    chain = Chain(self._as_number(chain.result, left))
                chain.apply(type(link.op).__name__, self._number(right))
        return chain.result

    def _number(self, expression: Expression) -> Any:
        return self._as_number(self.value(expression), expression)

    def _as_number(self, value: Any, expression: Expression) -> Any:
        # Floats overflow to infinity at once, where integers would grow without end.
        values, unit = self.columns.numeric(value, _what(expression))
        values = np.asarray(values, dtype=float)[()]
        return values if unit is None else units.registry().Quantity(values, unit)

    def _truth(self, expression: Expression) -> pd.Series:
        return self._as_truth(self.value(expression), expression)

    def _as_truth(self, value: Any, expression: Expression) -> pd.Series:
        truth = self.per_row(bare(value))
        if not is_bool_dtype(truth.dtype) and infer_dtype(truth) not in ("boolean", "empty"):
            expression.fail(
                "This must be true or false, as in day > 2. Join conditions with 'and' "
                "or 'or', or put each in brackets."
            )
        return truth.astype("boolean")

    def per_row(self, value: Any) -> pd.Series:
        """Give a value for each row."""
        return pd.Series(value, index=pd.RangeIndex(len(self.columns.frame)))


def _what(expression: Expression) -> str:
    name = expression.name
    return f"Column {name!r}" if name is not None else f"{expression.text:.80}"


def _as_value(column: pd.Series) -> Any:
    unit = units.unit_of(column)
    if unit is not None:
        return units.registry().Quantity(units.magnitudes(column), unit)
    if is_numeric_dtype(column.dtype) and column.dtype.kind in "iuf":
        return units.magnitudes(column)
    return column

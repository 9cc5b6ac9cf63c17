"""Work out a checked expression on a frame's rows.

Numbers are NumPy arrays, inside a pint quantity if they have a unit. Text, dates
and truth values are pandas Series, which know what a missing one is.

Keys that are written as expressions, such as ``factor(site)`` and ``depth > 10``.
"""

import ast
import contextlib
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
import pint
from pandas.api.types import infer_dtype, is_bool_dtype

from .. import _units as units
from .._frames.columns import Columns, NumericColumn
from .._frames.group_values import GroupValues
from .._frames.groups import By, factorize_groups, is_column_name, resolve_keys
from .._frames.time_column import DATE_PARTS, extract_date_part
from .._messages import (
    DepletionError,
    FormulaDataError,
    FormulaError,
    FormulaUnitError,
    UnitError,
    format_count,
    suggest_choice,
    warn,
)
from .._numerics.arrays import Array
from .functions import (
    CONTRASTS,
    FUNCTIONS,
    NUMERIC_FUNCTIONS,
    R_CONSTANTS,
    R_FUNCTIONS,
    CodedFactor,
)
from .operators import ArithmeticChain, compare, strip_temperature_unit, strip_unit
from .parser import Expression, get_python_parse
from .splines import BASIS_FUNCTIONS, Basis, GroupedValues

_FUNCTION_NAMES = [*FUNCTIONS, *DATE_PARTS, *BASIS_FUNCTIONS]
_MISPLACED_CALL_HINTS = {
    "Q": "Q() takes a name in quotes.",
    **dict.fromkeys(("day", "mday", "wday"), "Compute it as a column first, with .dt."),
    "estimate": "It is the whole of an option of generalized(), as in beta=estimate().",
    "offset": "An offset is a term of its own, as in + offset(log(soak)).",
    **dict.fromkeys(("cbind", "passes"), "It lists catches, as the model's first argument."),
}


@dataclass(frozen=True)
class Scope:
    """What names mean: columns first, then `env`, then what the model derives."""

    columns: Columns
    env: Mapping[str, Any]
    derived: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    is_partition: bool = False  # the rows are some groups of a larger table
    by: By = None
    python_rules: bool = False  # without R's constants, functions, and numbers as truth values
    inf_as_missing: bool = False  # an infinite term, such as the logarithm of no area, is a blank
    group_index: Array | None = None  # each row's group, in a formula across groups
    basis_rows: Array | bool = True  # the rows from which a basis is built; it is given at all

    @cached_property
    def _group_codes(self) -> Any:
        return factorize_groups(self.columns, self.by, quiet=True)[0]

    def try_python_precedence(self, expression: Expression) -> pd.Series | None:
        """Give a condition as Python's rules read it, or None if they make no sense of it."""
        written = expression.with_node(get_python_parse(expression.node) or expression.node)
        with contextlib.suppress(DepletionError):
            return replace(self, python_rules=True)._evaluate_boolean(written)
        return None

    def is_defined(self, name: str) -> bool:
        """Tell whether the user has given a name a meaning."""
        return name in self.env or self.columns.find(name) is not None

    def is_column(self, name: str) -> bool:
        """Tell whether a name stands for a column."""
        hidden = name in self.env and name not in self.columns.names
        return not hidden and self.columns.find(name) is not None

    def evaluate_labels(self, expression: Expression) -> pd.Series:
        """Evaluate to a label for each row. A column's stay exactly as they are."""
        expression = expression.without_factor_call
        if expression.name is not None and self.is_column(expression.name):
            column = self.columns.get_series(expression.name)
            if units.get_unit(column) is None:
                return column
        value = self.evaluate(expression)
        if isinstance(value, Basis):
            expression.fail("This gives several columns, where one label a row is needed.")
        return self.broadcast_to_rows(strip_unit(_unwrap_factor(value)))

    def evaluate_numbers(self, expression: Expression, *, signed: bool = False) -> NumericColumn:
        """Evaluate to a checked number for each row."""
        return self.validate_numbers(self.evaluate(expression), expression, signed=signed)

    def validate_numbers(
        self, value: Any, expression: Expression, *, signed: bool = False
    ) -> NumericColumn:
        """Check what an expression has already been evaluated to."""
        value = strip_temperature_unit(value)
        if (
            self.inf_as_missing
            and isinstance(plain := strip_unit(value), np.ndarray)
            and plain.dtype == float
        ):
            value = value * np.where(np.isinf(plain), np.nan, 1)
        return self.columns.validate_numbers(value, _describe_expression(expression), signed=signed)

    def evaluate_mask(self, expression: Expression) -> Any:
        """Evaluate to true or false for each row; unknown is false."""
        return self._evaluate_boolean(expression).to_numpy(dtype=bool, na_value=False)

    def evaluate(self, expression: Expression) -> Any:
        """Evaluate, turning any library's complaint into one that points at the text."""
        try:
            with np.errstate(all="ignore"):
                if get_python_parse(expression.node) is None:
                    return self._evaluate_node(expression)
                return self._resolve_precedence(expression)
        except FormulaError:
            raise
        except DepletionError as error:
            if expression.name is not None:
                raise
            kind = FormulaUnitError if isinstance(error, UnitError) else FormulaDataError
            raise kind(expression.source.format_with_caret(str(error), *expression.span)) from None
        except pint.PintError as error:
            sides = [getattr(error, name, None) for name in ("units1", "units2")]
            clash = " and ".join(str(side) for side in sides if side is not None)
            message = (
                f"The units here do not fit together ({clash or error}). Give every "
                "column in it a unit of the same kind; numbers become weight only "
                "through a mean weight."
            ).replace("dimensionless", "no unit")
            raise FormulaUnitError(
                expression.source.format_with_caret(message, *expression.span)
            ) from None
        except (TypeError, ValueError, ArithmeticError) as error:
            # Python names the function behind ours, which means nothing to the user.
            reason = re.sub(r"^\S+\(\) (got|takes|missing)", r"the function \1", str(error))
            expression.fail(f"This cannot be worked out: {reason}.")

    def _resolve_precedence(self, expression: Expression) -> Any:
        """Read ``a & b == c`` as R does, unless it has a meaning as ``(a & b) == c``."""
        pythons = self.try_python_precedence(expression)
        if pythons is None:
            return self._evaluate_node(expression)
        with contextlib.suppress(DepletionError, TypeError, ValueError):
            if not pythons.equals(self._evaluate_node(expression)):
                warn(
                    f"In {expression.text}, & and | are taken before the comparison, as in Python; "
                    "R would compare first. Say which with brackets."
                )
        return pythons

    def _evaluate_node(self, expression: Expression) -> Any:
        if (name := expression.name) is not None:
            return self._lookup_name(name, expression)
        part = expression.with_node
        match expression.node:
            case ast.Constant(value):
                return value
            case ast.List():
                return [self.evaluate(item) for item in expression.arguments]
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return ~self._coerce_logical_operand(self.evaluate(part(operand)), part(operand))
            case ast.UnaryOp(sign, operand):
                value = self._evaluate_numeric(part(operand))
                return strip_temperature_unit(value) * -1 if isinstance(sign, ast.USub) else value
            case ast.Compare(first, tests, others):
                values = [_unwrap_factor(self.evaluate(part(node))) for node in (first, *others)]
                pairs = zip(tests, values, values[1:], strict=False)
                size = len(self.columns.frame)
                return reduce(
                    operator.and_, (compare(type(t).__name__, a, b, size) for t, a, b in pairs)
                )
            case ast.BinOp():
                return self._evaluate_chain(expression)
        return self._evaluate_call(expression)

    def _lookup_name(self, name: str, expression: Expression) -> Any:
        if name in self.env and name not in self.columns.names:
            return self._import_quantity(self.env[name])
        if (column := self.columns.find(name)) is not None:
            if name in R_CONSTANTS and column != name and not self.python_rules:
                cure = {"T": "write TRUE", "F": "write FALSE"}.get(name, "rename the column")
                warn(
                    f"{name} is taken as the column {column!r}. If that was meant, spell it "
                    f"so; for R's constant, {cure}."
                )
            return _column_to_value(self.columns.get_series(name))
        if name.casefold() in self.derived:
            return self.derived[name.casefold()]()
        if name in R_CONSTANTS and not self.python_rules:
            return R_CONSTANTS[name]
        if name in CONTRASTS:
            return FUNCTIONS[name]
        if ".dt." in name:
            expression.fail("For a part of a date, write year(date), month(), week() or yday().")
        if name == "NULL":
            expression.fail("To give nothing, leave the argument out.")
        expression.fail(self.columns.format_not_found(name))

    def _import_quantity(self, value: Any) -> Any:
        """Bring an amount from the user's own code into our registry."""
        if isinstance(value, pint.Quantity):
            amount, unit = units.parse_quantity(value)
            return units.get_registry().Quantity(np.asarray(amount)[()], unit)
        return value

    def _evaluate_call(self, expression: Expression) -> Any:
        assert isinstance(expression.node, ast.Call)
        name = str(expression.function_name)
        own = callable(self.env.get(name))
        if not own and (name not in _FUNCTION_NAMES or (self.python_rules and name in R_FUNCTIONS)):
            hint = _MISPLACED_CALL_HINTS.get(name) or suggest_choice(name, _FUNCTION_NAMES)
            expression.with_node(expression.node.func).fail(
                f"A formula has no function {name!r}. {hint} Pass your own in env=."
            )

        def read(argument: Expression) -> Any:
            if own:
                return strip_temperature_unit(self.evaluate(argument))
            return (
                self._evaluate_numeric(argument)
                if name in NUMERIC_FUNCTIONS
                else self.evaluate(argument)
            )

        values = [read(argument) for argument in expression.arguments]
        named = {str(k.arg): read(expression.with_node(k.value)) for k in expression.node.keywords}
        of_rows = len(values) == 1 and not named and isinstance(values[0], pd.Series)
        if name == "as.Date" and of_rows and not own:
            result = extract_date_part(name, self.columns, values[0])
        elif own or name in FUNCTIONS:
            result = (self.env if own else FUNCTIONS)[name](*values, **named)
        elif not values or (name in DATE_PARTS and (len(values) > 1 or named)):
            expression.fail(f"Give {name}() its column first, as in {name}(x).")
        elif name in DATE_PARTS:
            dates = self.broadcast_to_rows(strip_unit(values[0])).rename(
                expression.arguments[0].text
            )
            result = extract_date_part(name, self.columns, dates)
        else:
            x = self.validate_numbers(values[0], expression.arguments[0], signed=True).values
            result = self._build_basis(
                lambda g: BASIS_FUNCTIONS[name](g, *values[1:], **named), 1.0 * x
            )
        return _column_to_value(result) if isinstance(result, pd.Series) else result

    def _build_basis(self, build: Callable[[GroupedValues], Any], x: Array) -> Any:
        """Build a basis. Across groups, a value that describes a group counts once."""
        group_index = self.group_index
        size = 0 if group_index is None else group_index.max(initial=-1) + 1
        each = (
            None
            if group_index is None
            else GroupValues.values_if_constant(pd.Series(x), group_index, size)
        )
        if group_index is None or each is None:
            return build(GroupedValues(x.astype(float), self._group_codes, self.basis_rows))
        shaping = np.bincount(group_index, np.ones(len(x)) * self.basis_rows) > 0
        found = build(GroupedValues(each.to_numpy(dtype=float), np.zeros(size, dtype=int), shaping))
        spread = np.where(np.isnan(x), np.nan, getattr(found, "columns", found)[..., group_index])
        return Basis(spread) if isinstance(found, Basis) else spread

    def _evaluate_chain(self, expression: Expression) -> Any:
        """Work along ``a + b + c`` in a loop, since a sum may have many columns."""
        links, node = [], expression.node
        while isinstance(node, ast.BinOp):
            links.append(node)
            node = node.left
        chain = ArithmeticChain(self.evaluate(expression.with_node(node)))
        for link in reversed(links):
            left, right = expression.with_node(link.left), expression.with_node(link.right)
            if isinstance(link.op, ast.BitAnd | ast.BitOr):
                combine = operator.and_ if isinstance(link.op, ast.BitAnd) else operator.or_
                sides = (
                    self._coerce_logical_operand(chain.result, left),
                    self._coerce_logical_operand(self.evaluate(right), right),
                )
                chain = ArithmeticChain(combine(*sides))
            else:
                if link is links[-1] or isinstance(chain.result, pd.Series):
                    chain = ArithmeticChain(self._coerce_to_numeric(chain.result, left))
                chain.apply(type(link.op).__name__, self._evaluate_numeric(right))
        return chain.result

    def _evaluate_numeric(self, expression: Expression) -> Any:
        return self._coerce_to_numeric(self.evaluate(expression), expression)

    def _coerce_to_numeric(self, value: Any, expression: Expression) -> Any:
        if isinstance(value, CodedFactor | Basis):
            expression.fail("This is a term for the right side, and has no one number a row.")
        if isinstance(value, pd.Series) and value.dtype.kind == "M":
            expression.fail("Dates are not numbers. Use yday(), or compute a column of days.")
        if isinstance(value, list) and len(value) != len(self.columns.frame):
            if len(value) != 1:
                expression.fail("A list cannot stand here. Give one number, or a column.")
            (value,) = value
        # Floats overflow to infinity at once, where integers would grow without end.
        values, unit = self.columns.to_numeric(value, _describe_expression(expression))
        values = np.asarray(values, dtype=float)[()]
        return values if unit is None else units.get_registry().Quantity(values, unit)

    def _coerce_logical_operand(self, value: Any, expression: Expression) -> pd.Series:
        """Give an operand of "and", "or" or "not", where any number but 0 is true."""
        rows = self.broadcast_to_rows(strip_unit(value))
        if rows.dtype.kind in "iuf" and not self.python_rules:
            return rows.ne(0).astype("boolean").mask(rows.isna())
        return self._coerce_to_boolean(rows, expression)

    def _evaluate_boolean(self, expression: Expression) -> pd.Series:
        return self._coerce_to_boolean(self.evaluate(expression), expression)

    def _coerce_to_boolean(self, value: Any, expression: Expression) -> pd.Series:
        single = isinstance(value, CodedFactor | Basis) or (
            isinstance(value, list) and len(value) != len(self.columns.frame)
        )
        truth = pd.Series([0]) if single else self.broadcast_to_rows(strip_unit(value))
        kinds = ("boolean",) if self.python_rules else ("boolean", "empty")
        if not is_bool_dtype(truth.dtype) and infer_dtype(truth) not in kinds:
            expression.fail(
                "This must be true or false, as in day > 2. Compare it with something: a "
                "formula takes no row numbers, and no random effects."
            )
        return truth.astype("boolean")

    def broadcast_to_rows(self, value: Any) -> pd.Series:
        """Give a value for each row."""
        size = len(self.columns.frame)
        if isinstance(value, np.ndarray) and value.ndim and len(value) != size:
            raise FormulaDataError(
                f"An array has {len(value):,} values for {format_count(size, 'row')}. Give one for each."
            )
        return pd.Series(value, index=pd.RangeIndex(size))


def _unwrap_factor(value: Any) -> Any:
    if isinstance(value, Basis):
        raise ValueError("a basis can only be a term")
    return value.values if isinstance(value, CodedFactor) else value


def _describe_expression(expression: Expression) -> str:
    name = expression.name
    return f"Column {name!r}" if name is not None else f"{expression.text:.80}"


def _column_to_value(column: pd.Series) -> Any:
    if not units.is_numeric(column):
        return column
    values, unit = units.get_magnitudes(column), units.get_unit(column)
    return values if unit is None else units.get_registry().Quantity(values, unit)


def parse_key_expression(columns: Columns, key: Any) -> Expression | None:
    """Read a key as an expression, unless it is a column's name or no expression."""
    if not (isinstance(key, str) and is_column_name(columns, key) and columns.find(key) is None):
        return None
    try:
        return Expression.from_text(key, "key").without_factor_call
    except FormulaError:
        return None


def evaluate_keys(columns: Columns, by: Any, env: Mapping[str, Any]) -> list[Any]:
    """List the keys, each expression among them as a name or as a Series."""
    return [_evaluate_key(Scope(columns, env), key) for key in resolve_keys(columns, by)]


def _evaluate_key(scope: Scope, key: Any) -> Any:
    written = parse_key_expression(scope.columns, key)
    if written is None or (
        written.name is None and not any(map(scope.is_defined, written.variable_names))
    ):
        return key  # most likely a misspelt column, and it will be reported as one
    if (name := written.key_name) is not None:
        return name
    node = written.node
    arithmetic = isinstance(node, ast.BinOp) and not isinstance(node.op, ast.BitAnd | ast.BitOr)
    sides = [written.with_node(n) for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)]
    if written.function_name == ":" or (
        arithmetic and all(any(map(scope.columns.find, side.variable_names)) for side in sides)
    ):
        written.fail("Give several keys as a list, as in ['site', 'year']. Put arithmetic in I().")
    if any(part.function_name in BASIS_FUNCTIONS for part in written.walk()):
        written.fail(
            "This is worked out within groups, so it cannot make them. Add it as a column."
        )
    labels: pd.Series = scope.evaluate_labels(written)
    return labels.set_axis(scope.columns.frame.index).rename(written.text)

"""Keys that are written as expressions, such as ``factor(site)`` and ``depth > 10``."""

import ast
from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._errors import FormulaError
from .._table.columns import Columns
from .._table.groupings import is_column_name, resolve_keys
from .evaluation.evaluate import Scope
from .evaluation.smooths import BASIS_FUNCTIONS
from .syntax.expression import Expression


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

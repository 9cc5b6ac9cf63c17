"""Ranges of columns in a list, as in ``cbind(p1:p3)``."""

import ast
import re

from .._errors import format_list
from .._table.columns import Columns, normalize_name
from .syntax.expression import Expression

_NUMBERED_NAME = re.compile(r"(\D*)(\d{1,4})(\D*)")


def has_column_range(listed: Expression) -> bool:
    """Tell whether a list has a range among its items."""
    return any(item.function_name == ":" for item in listed.arguments)


def expand_column_ranges(listed: Expression, columns: Columns) -> Expression:
    """Put the columns of each range in its place."""
    items = []
    for item in listed.arguments:
        if item.function_name != ":":
            items.append(item.node)
            continue
        items += [
            ast.copy_location(ast.Name(name), item.node)
            for name in _list_columns_in_range(item, columns)
        ]
    node = listed.node
    whole = ast.Call(node.func, items, []) if isinstance(node, ast.Call) else ast.List(items)
    return listed.with_node(ast.copy_location(whole, node))


def _list_columns_in_range(written: Expression, columns: Columns) -> list[str]:
    """Name the columns from one end to the other, as they stand in the frame."""
    names, places = list(columns.frame.columns), []
    for end in (argument.as_name() for argument in written.arguments):
        if (found := columns.find(end.label)) not in names:
            end.fail(
                f"A range runs between columns of a frame. {columns.format_not_found(end.label)}"
            )
        places.append(names.index(found))
    first, last = places
    step = 1 if first <= last else -1
    chosen = [n if isinstance(n, str) else normalize_name(n) for n in names[first::step]]
    chosen = chosen[: abs(last - first) + 1]
    # Between p1 and p3 may stand the seconds of each pass, or p10.
    parts = [_NUMBERED_NAME.fullmatch(name.casefold()) for name in chosen]
    if parts[0] and parts[-1] and (stem := parts[0].group(1, 3)) == parts[-1].group(1, 3):
        numbers = [int(part[2]) for part in parts if part and part.group(1, 3) == stem]
        if len(numbers) < len(chosen) or numbers not in (sorted(numbers), sorted(numbers)[::-1]):
            written.fail(
                f"In the frame, this range holds {format_list(chosen, most=8)}, which are not one "
                "series in order. List the columns that are meant."
            )
    return chosen

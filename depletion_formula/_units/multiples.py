"""Units such as 100 m², which pint has no way to write.

Each has a name that spells its definition, and is defined when that name is first
read. So it comes back from a pickle in any process that has imported the package.
"""

import re
from typing import Any

_NAME = re.compile(r"\bx(\d+(?:p\d+)?)_([a-z_]+?)(\d?)\b")


def name_of(factor: float, unit: str, power: int) -> str:
    """Name a multiple of one of pint's units, raised to a power."""
    digits = f"{factor:.12f}".rstrip("0").rstrip(".")
    return f"x{digits.replace('.', 'p')}_{unit}{power if power != 1 else ''}"


def parts_of(name: str) -> tuple[float, str, int] | None:
    """Undo `name_of`; None for any other unit."""
    match = _NAME.fullmatch(name)
    return (float(match[1].replace("p", ".")), match[2], int(match[3] or 1)) if match else None


def teach(registry: Any) -> None:
    """Have a registry define each multiple that it is asked to read."""

    def define(text: str) -> str:
        for match in _NAME.finditer(text):
            if not registry.parse_unit_name(match[0]) and registry.parse_unit_name(match[2]):
                factor = match[1].replace("p", ".")
                registry.define(f"{match[0]} = {factor} * {match[2]} ** {match[3] or 1}")
        return text

    registry.preprocessors.append(define)

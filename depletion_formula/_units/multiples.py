"""Units such as 100 m², which pint has no way to write.

Each has a name that spells its definition, and is defined when that name is first
read. So it comes back from a pickle in any process that has imported the package.
"""

import re
from typing import Any

_MULTIPLE_NAME_PATTERN = re.compile(r"\bx(\d+(?:p\d+)?)_([a-z_]+?)(\d?)\b")


def encode_multiple_name(factor: float, unit: str, power: int) -> str:
    """Name a multiple of one of pint's units, raised to a power."""
    digits = f"{factor:.12f}".rstrip("0").rstrip(".")
    return f"x{digits.replace('.', 'p')}_{unit}{power if power != 1 else ''}"


def decode_multiple_name(name: str) -> tuple[float, str, int] | None:
    """Undo `encode_multiple_name`; None for any other unit."""
    match = _MULTIPLE_NAME_PATTERN.fullmatch(name)
    return (float(match[1].replace("p", ".")), match[2], int(match[3] or 1)) if match else None


def register_multiples(registry: Any) -> None:
    """Have a registry define each multiple that it is asked to read."""

    def define(text: str) -> str:
        for match in _MULTIPLE_NAME_PATTERN.finditer(text):
            if not registry.parse_unit_name(match[0]) and registry.parse_unit_name(match[2]):
                factor = match[1].replace("p", ".")
                registry.define(f"{match[0]} = {factor} * {match[2]} ** {match[3] or 1}")
        return text

    registry.preprocessors.append(define)

"""Options in which a comma could either separate a list or be part of a number."""

import re

from .._errors import DepletionError, format_list, warn
from .._files.numerals import is_number
from .._logbook.options.amounts import is_amount
from .options import parse_number_or_text, split_names

_GROUPED_NUMBER_PATTERN = re.compile(r"[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?(?P<unit> *[^\d,.][^,]*)?")


def parse_efforts(text: str, periods: int) -> float | str | list[float | str]:
    """Read ``--effort`` as one effort, or as a list with one for each coming period."""
    parts = split_names(text)
    # Nobody writes an effort of 0 as 000, so such a part continues the number before it.
    has_padding = any(re.match(r"0\d", part) for part in parts[1:])
    one_number = _GROUPED_NUMBER_PATTERN.fullmatch(text.strip())
    if one_number and (has_padding or one_number["unit"]):
        return parse_number_or_text(text.replace(",", ""))
    if has_padding:
        raise DepletionError(
            f"--effort {text} mixes commas between periods with commas between thousands. Write "
            "the thousands without a mark, as in --effort 1000,1500."
        )
    if one_number and periods != len(parts):
        warn(
            f"--effort {text} was read as the efforts of {len(parts)} periods. If it is one "
            f"number, write {text.replace(',', '')}. To confirm the list, add "
            f"--periods {len(parts)}."
        )
    efforts = [parse_number_or_text(part) for part in parts]
    if len(efforts) > 1 and not all(isinstance(e, float) or is_amount(e) for e in efforts):
        raise DepletionError(f"--effort {text} must list an amount for each period, as in 80,80,0.")
    return efforts[0] if len(efforts) == 1 else efforts


def parse_missing_markers(given: list[str] | None) -> list[str] | None:
    """Split each ``--missing`` at its commas, unless it is in square brackets."""
    if given is None:
        return None
    marks = []
    for text in given:
        if text.startswith("[") and text.endswith("]") and is_number(text[1:-1]):
            marks += [text, text[1:-1]]
            continue
        marks += (parts := split_names(text))
        if len(parts) > 1 and is_number(text):
            warn(
                f"--missing {text} was read as the separate values {format_list(parts)}, so cells "
                f"with any of them are missing. If it is one number, write --missing '[{text}]'. "
                "To confirm the list, give --missing once for each value."
            )
    return marks

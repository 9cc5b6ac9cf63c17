"""The package's errors and warnings, in the command's own terms."""

import re
import sys
from collections.abc import Callable

from .console import write_stream

_OPTION_NAME_PATTERN = (
    "sheet|encoding|sep|decimal|thousands|header|footer|missing|text|fill|units|by|time|freq"
    "|subset|share_q|q|abundance|level|ci|n_boot|seed|errors|keep|per|visit|count|fished|weight"
    "|escapement|exploitation|grounds|total_by|batch_weight"
    "|area|place|strata|size|extent|weight_se|limit|at|arrivals|losses|drift"
)
_CLI_REWORDINGS = {
    r" in dpl\.read\(\)( or pd\.to_datetime\(\))?": "",
    r"\.depletion\.tally\(\)": "'depletion tally'",
    r"\.depletion\.with_units\((\w+)='(\w+)'\)": r"--units \1=\2",
    r"\.depletion\.with_units\(\)": "--units",
    r"units=\{'([^']+)': '?([^'}]+)'?\}": r"--units \1=\2",
    r"\.depletion\.standardize\(\.\.\., limit=\)": "'depletion standardize --limit'",
    "complete=True": "--complete",
    r"complete=sites\.merge\(.*?\): a DataFrame": "--complete-from FILE: a table",
    r"complete=(?= )": "--complete-from",
    r"plot\('totals', by='year'\)": "--total-by year",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "leave out se=": "leave out --mean-weight-se",
    "fill=False": "--no-fill",
    "header=False": "--no-header",
}


def print_message(message: str, locate: Callable[[int], str] | None = None) -> None:
    """Put a message on standard error."""
    write_stream(sys.stderr, f"depletion: {reword_for_cli(message, locate)}\n")


def reword_for_cli(message: str, locate: Callable[[int], str] | None) -> str:
    """Give a message with options for arguments, and lines for rows."""
    message, *pointer = message.split("\n    ")
    for phrase, ours in _CLI_REWORDINGS.items():
        message = re.sub(phrase, ours, message)
    message = re.sub(
        rf"""\b({_OPTION_NAME_PATTERN})=(?:\[(.*?)\]|(?=(['"\w]?)))""", _keyword_to_flag, message
    )
    if locate is not None and not message.startswith("In --fished"):
        message = re.sub(r"( in | as |\()row (\d+)", lambda m: m[1] + locate(int(m[2])), message)
        message = re.sub(
            r"\(index (\d+(?:, \d+)*)",
            lambda m: "(" + ", ".join(locate(int(row)) for row in m[1].split(", ")),
            message,
        )
    if len(pointer) == 2:  # one line in place of the text and its caret
        shown, start, end = pointer[0], pointer[1].find("^"), len(pointer[1])
        message += f"\n  {shown[:start]}>>{shown[start:end]}<<{shown[end:]}"
    return message


def _keyword_to_flag(match: re.Match[str]) -> str:
    values = (match[2] or "").replace("', '", ",")
    return f"--{match[1].replace('_', '-')}{' ' if values or match[3] else ''}{values}"

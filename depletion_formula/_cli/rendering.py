"""A result in the format that was asked for."""

from collections.abc import Sequence

import pandas as pd

from .._files import writing
from .._results import text

_BRIEF_COLUMNS = ["formula", "n0", "n0_low", "n0_high", "q", "exploitation", "n_obs", "status"]
# The columns before it are labels, which are not rounded.
_FIRST_RESULT_COLUMN = {
    "tally": "catch",
    "standardize": "catch",
    "quota": "stock",
    "total": "n_groups",
}
_FIRST_RESULT_COLUMN |= {"coefficients": "estimate", "forecast": "step", "sensitivity": "scenario"}
_DERIVED_COLUMNS = ["density", "density_low", "density_high", "biomass", "biomass_density"]


def render_result(
    result: pd.DataFrame, kind: str, command: str, kept: Sequence[object]
) -> str | bytes:
    """Write a command's result. A table has the main columns, and those `kept`."""
    match kind:
        case "csv" | "tsv":
            return writing.to_csv(result, "," if kind == "csv" else "\t")
        case "json":
            return writing.to_json(result)
        case "xlsx":
            return writing.to_xlsx(result)
    if command == "standardize":  # the parts of a joined time follow, and its label shows them
        result = result.iloc[:, : list(result.columns).index("n_capped") + 1]
    columns = list(result.columns)
    if command in _FIRST_RESULT_COLUMN:
        return (
            text.format_table(
                text.format_cells(result, columns.index(_FIRST_RESULT_COLUMN[command]))
            )
            + "\n"
        )
    if command == "fit":
        keys = columns[: columns.index("model")]
        wanted = dict.fromkeys([*keys, *_BRIEF_COLUMNS, *kept, "failed", *_DERIVED_COLUMNS])
        brief = result[[name for name in wanted if name in columns]]
        return text.format_table(text.format_cells(brief, len(keys))) + "\n"
    # Advice is too long for a column, and matters only where a check failed.
    keys = columns[: columns.index("check")]
    shown = text.format_cells(result.drop(columns=["assumption", "advice"]), len(keys))
    shown["passed"] = shown["passed"].map({"True": "yes", "False": "NO"}).fillna("not run")
    advice = [
        f"{' / '.join(shown.iloc[row, : len(keys) + 1])}: {result['advice'].iloc[row]}"
        for row in shown.index[shown["passed"] == "NO"]
    ]
    return "\n".join([text.format_table(shown), *[""] * bool(advice), *advice]) + "\n"

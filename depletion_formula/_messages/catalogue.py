"""Every warning."""

from . import (
    part_accessors,
    part_checks,
    part_data,
    part_formula,
    part_frames,
    part_io,
    part_results,
    part_tools,
    part_totals,
)

CATALOGUE = {
    **part_io.ENTRIES,
    **part_formula.ENTRIES,
    **part_frames.ENTRIES,
    **part_data.ENTRIES,
    **part_accessors.ENTRIES,
    **part_checks.ENTRIES,
    **part_results.ENTRIES,
    **part_totals.ENTRIES,
    **part_tools.ENTRIES,
}

"""Fisheries units for pint, and the way between pint columns and plain arrays."""

from .amounts import (
    attach_unit,
    convert,
    divide_units,
    get_magnitudes,
    get_unit,
    is_numeric,
    is_weight,
)
from .application import get_registry, install_units
from .portable import (
    export_definitions,
    import_definitions,
    import_stored_definitions,
    parse_legacy_labels,
    rebuild_unit,
)
from .text import (
    Unit,
    format_unit,
    get_unit_powers,
    make_multiple_unit,
    parse_full_unit_names,
    parse_per_multiple_label,
    parse_quantity,
    parse_unit,
    use_vocabulary,
)

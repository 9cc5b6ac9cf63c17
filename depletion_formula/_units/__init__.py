"""Fisheries units for pint, and the way between pint columns and plain arrays."""

from .amounts import attach, convert, is_numeric, is_weight, magnitudes, quotient, unit_of
from .application import install, registry
from .portable import define, define_stored, definitions, from_labels, rebuild
from .text import (
    Unit,
    as_labelled,
    from_full_names,
    label,
    multiple,
    parse,
    parse_unit,
    powers,
    vocabulary,
)

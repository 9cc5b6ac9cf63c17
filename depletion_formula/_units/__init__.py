"""Fisheries units for pint, and the way between pint columns and plain arrays."""

from .amounts import attach, convert, magnitudes, quotient, split, unit_of
from .application import install, registry
from .text import Unit, as_labelled, label, multiple, parse, powers

__all__ = [
    "Unit",
    "as_labelled",
    "attach",
    "convert",
    "install",
    "label",
    "magnitudes",
    "multiple",
    "parse",
    "powers",
    "quotient",
    "registry",
    "split",
    "unit_of",
]

"""Fisheries units for pint, and the way between pint columns and plain arrays."""

from .amounts import attach, convert, magnitudes, quotient, split, unit_of
from .application import install, registry
from .text import Unit, label, parse

__all__ = [
    "Unit",
    "attach",
    "convert",
    "install",
    "label",
    "magnitudes",
    "parse",
    "quotient",
    "registry",
    "split",
    "unit_of",
]

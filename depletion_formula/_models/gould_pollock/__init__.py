"""Gould and Pollock's model, with its likelihood."""

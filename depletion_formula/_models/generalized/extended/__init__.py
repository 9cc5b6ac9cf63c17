"""The generalized model with any of its further options, fitted by a search."""

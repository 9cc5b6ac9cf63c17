"""The generalized depletion model."""

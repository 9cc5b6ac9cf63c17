"""A frame and a `Spec` into a `Panel`: checked, sorted, pooled and free of units."""

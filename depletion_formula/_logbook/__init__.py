"""A frame and a `Spec` into a `Logbook`: checked, sorted, pooled and free of units."""

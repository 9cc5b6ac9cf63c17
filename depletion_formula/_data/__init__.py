"""A frame and a `ModelFormula` into a `ModelFrame`: checked, sorted, aggregated and free of units."""

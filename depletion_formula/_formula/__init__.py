"""Formula text into a frozen `ModelFormula`, and its expressions into values."""

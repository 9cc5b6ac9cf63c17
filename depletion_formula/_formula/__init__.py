"""Formula text into a frozen `Spec`, and its expressions into values."""

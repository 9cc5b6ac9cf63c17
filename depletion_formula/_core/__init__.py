"""What every estimator shares: its input, its result, and how it is run and judged."""

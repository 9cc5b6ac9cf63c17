"""Parse R-style formulas, and evaluate their expressions on the rows of a table.

Parsing needs no data. `parser` turns text into expressions, `terms` expands the right side of a
formula into terms, and `model_formula` and `mixed_formula` interpret a whole formula.

Evaluation needs a table. `evaluate` computes an expression with the help of `operators`,
`functions` and `splines`, and `design_matrix` turns terms into the columns of a regression.
"""

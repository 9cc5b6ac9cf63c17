"""Part of the catalogue."""

from .errors import AssumptionWarning, DataWarning, DepletionWarning

ENTRIES: dict[str, tuple[type[DepletionWarning], str]] = {
    # The terms of a formula
    "transformed-catch-rate": (
        AssumptionWarning,
        "The response {response!r} does not fall in proportion to abundance, so n0 will be biased. "
        "Put a plain catch rate on the left side of the formula. If some catches are zero, use "
        "generalized().",
    ),
    "subtracted-term-absent": (
        DataWarning,
        "In the formula, {expression!r} removes a term that is not there, so it has no effect. "
        "Between terms, a minus sign does no arithmetic. Check the spelling or, for a negative "
        "value, write + I(-x) or + offset(-x).",
    ),
    "power-of-term": (
        DataWarning,
        "In the formula, {expression!r} means the term itself, as in R, so no power is fitted. To "
        "fit the power, write I({expression}).",
    ),
    "bar-read-as-or": (
        DataWarning,
        "In {expression!r}, the | is read as 'or'. It makes one covariate that is true if either "
        "side is true, and does not split the data into groups. If you meant that, put the "
        "condition inside I(). Otherwise, name the groups in {arg:by}.",
    ),
    "constant-offset": (
        DataWarning,
        "In {argument}, a constant offset does nothing, because the intercept is still estimated. "
        "To fix the value, start the formula with 0 +. A known q is '~ 0 + offset(log(0.001))', or "
        "for removal() '~ 0 + offset(qlogis(0.4))'.",
    ),
    # Factors
    "reference-level-position": (
        DataWarning,
        "In {expression!r}, the number is read as a position among the levels, as in R, so the "
        "reference level is {level!r}. The coefficients are contrasts with that level. To choose a "
        "level by its name, put the number in quotes.",
    ),
    "blank-factor-level": (
        DataWarning,
        "The covariate {covariate!r} contains blank text, which is fitted as a level, so those "
        "rows share one coefficient. If their values are unknown, replace the blank text with a "
        "missing value.",
    ),
    # Names and comparisons in expressions
    "constant-read-as-column": (
        DataWarning,
        "The name {name!r} is taken as the column {column!r}, and not as R's constant. If you "
        "meant the column, write its exact name. If you meant the constant, {remedy}.",
    ),
    "operator-precedence": (
        DataWarning,
        "In {expression!r}, & and | are applied before the comparison, as in Python. R would "
        "compare first, which gives a different result for some rows. Add parentheses to show "
        "which order you mean.",
    ),
    "labels-equal-as-numbers": (
        DataWarning,
        "The labels {labels} are equal when they are read as numbers, so the comparison matches "
        "all of them. To match one label, write it in quotes.",
    ),
    "comparison-near-match": (
        DataWarning,
        "In a comparison, {text!r} does not match {label!r}, because case and spaces count. Rows "
        "with that label are treated as different. Correct the spelling in the expression or in "
        "the column.",
    ),
}

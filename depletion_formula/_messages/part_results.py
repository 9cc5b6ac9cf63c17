"""Part of the catalogue."""

from .errors import AssumptionWarning, ConvergenceWarning, DataWarning, DepletionWarning

ENTRIES: dict[str, tuple[type[DepletionWarning], str]] = {
    # Estimates
    "no-estimate": (
        ConvergenceWarning,
        "No estimate for {count}: {groups_by_status}. Pass {arg:errors='ignore'} to silence this "
        "warning and rely on the status column.",
    ),
    # Predictions, forecasts and quotas
    "prediction-outside-data": (
        AssumptionWarning,
        "{argument} lies outside the data, which run from {low:.4g} to {high:.4g}, so the result "
        "is an extrapolation. Check the value and its unit.",
    ),
    "prediction-not-estimable": (
        ConvergenceWarning,
        "The rows of {groups} do not show the effect of {columns}, so the prediction is missing "
        "there. To estimate the effect from other groups, put the term in {arg:q}.",
    ),
    "forecast-omits-fleet": (
        DataWarning,
        "Fleet {fleet!r} has no catch rate in {groups}. Its effort is left out there, so the "
        "forecast of the remaining stock is too high. Assign that effort to a similar fleet.",
    ),
    "target-without-unit": (
        DataWarning,
        "{argument} has no unit, and is taken in {unit}, the unit of the mean weight. If you meant "
        "another unit, the quota is wrong. Write the target with its unit, as in '15 t'.",
    ),
    "sensitivity-long-gap": (
        DataWarning,
        "One gap between fishing times covers most of the season in {groups}. The scenarios "
        "spread each violation evenly over time, so most of it falls in that gap. Check for a "
        "mistyped date, or fit each season as a separate group.",
    ),
    # Stored fits
    "stored-column-unit-lost": (
        DataWarning,
        "This fit was stored without any unit that column {column!r} had, so the column is read "
        "as plain numbers and the result may be in the wrong unit. If the column had a unit, fit "
        "again, or give {argument} as amounts with units, indexed by the groups' keys.",
    ),
}

"""Part of the catalogue."""

from .errors import AssumptionWarning, DepletionWarning

ENTRIES: dict[str, tuple[type[DepletionWarning], str]] = {
    # xarray
    "term-along-group-dimension": (
        AssumptionWarning,
        "The term {term!r} has no effect, because it varies only along {dims}. Each position on "
        "such a dimension is fitted as a separate population, without the others' removals. If "
        "they are fleets that fish one population, name the dimension in fleet= of generalized(), "
        "or fit the data as a DataFrame in long form.",
    ),
}

"""Part of the catalogue."""

from .errors import AssumptionWarning, ConvergenceWarning, DataWarning, DepletionWarning

ENTRIES: dict[str, tuple[type[DepletionWarning], str]] = {
    # Totals
    "total-omits-unfished": (
        DataWarning,
        "The total leaves out what was not fished ({groups}), so it covers fewer groups, which "
        "n_groups counts. If a group was fished and nothing was caught, record its catch as 0. To "
        "predict unfished groups, fit with {arg:abundance} and give {arg:complete=True}.",
    ),
    "total-lower-limit-only": (
        ConvergenceWarning,
        "The total is only a lower limit where it includes a group without an estimate "
        "({groups}). Look up the status of those groups and fix the cause{alternative}.",
    ),
    # Totals that predict unsampled units
    "total-visited-only": (
        DataWarning,
        "These totals count only the sites that were visited, so they cannot be compared if "
        "different sites were visited at different times. {reason}",
    ),
    "incomplete-visit-predicted": (
        DataWarning,
        "A catch is missing in {groups}, so those visits are predicted as if they had not been "
        "made, and their other catches are not used. Fill in the catch to use them.",
    ),
    "unit-table-differs": (
        DataWarning,
        "The table in {argument} disagrees with the fitted data about {column!r} for {groups}. "
        "The total uses the fitted data for sampled units. Correct the table or, if part of a unit "
        "was not fished, list that part as a separate unit.",
    ),
    "unit-not-predictable": (
        ConvergenceWarning,
        "{arg:abundance} cannot predict the abundance of {units}, so the total there is only a "
        "lower limit. Make the formula's factors random effects, as in (1 | year).",
    ),
    # Totals that expand a sample of sites
    "one-site-stratum": (
        DataWarning,
        "Only one site was fished in {count} ({strata}). The variance between sites cannot be "
        "estimated there, so the total has no upper limit. Merge each such stratum with a similar "
        "one.",
    ),
    "site-counted-repeatedly": (
        DataWarning,
        "Groups that differ only in {key!r} seem to be one site, which would be counted several "
        "times. Put {key!r} in {total_by}, or in {arg:strata} to add them up. If they are "
        "different sites, fit with one key that identifies each site.",
    ),
    "total-omits-absences": (
        DataWarning,
        "Some sites have no row for some values of {key!r}, so the total for such a value is "
        "based only on the sites where it was caught, and is too high. Add a row with a blank "
        "pass at each site where it was not caught.",
    ),
    "strata-share-extent": (
        DataWarning,
        "Each of {count} strata is taken to have the whole of {arg:extent}. If that is their "
        "combined size, the total is too high. Give each stratum its own extent, in a column or a "
        "dict.",
    ),
    # Density
    "total-area-missing": (
        DataWarning,
        "The area is blank or zero for {places}, so a total that includes such a place has no "
        "density. Fill in the area.",
    ),
    "density-sums-visits": (
        DataWarning,
        "A total adds up the abundance for several values of {key!r} at the same place, but "
        "counts its area once, so the density is too high. Add {key!r} to {total_by}, or add it to "
        "{arg:place} to get the mean density.",
    ),
    # Biomass
    "one-animal-weighed": (
        AssumptionWarning,
        "Only one animal was weighed in {groups}, but its weight is treated as the exact mean, so "
        "the confidence interval of the biomass is too narrow. Give {arg:weight_se}, either from "
        "{method:tally} if more animals were weighed in other groups, or from another study.",
    ),
    "weight-se-missing": (
        DataWarning,
        "{arg:weight_se} is missing in {groups}, so the largest relative standard error of the "
        "other groups is used. If only one animal was weighed there, the confidence interval of "
        "the biomass is too narrow. Fill it in with the standard deviation of one animal's weight.",
    ),
    "animals-not-weighed": (
        AssumptionWarning,
        "Not weighed: {animals}, in {groups}. They are assumed to be like the rest of their "
        "group, so the biomass is too high if they were the small ones. Compute their weight from "
        "their length, as in {arg:weight='fillna(grams, 1e-5 * length^3)'}.",
    ),
    "group-weight-imputed": (
        DataWarning,
        "Nothing was weighed in {groups}, so the mean weight of the rest of the same total or "
        "stratum is used there. The biomass is biased if the animals differ in size. Fill in the "
        "weight.",
    ),
    "biomass-without-weight": (
        DataWarning,
        "Nothing was weighed in {groups}, so the biomass is blank wherever no other group of the "
        "same total or stratum has a weight. Fill in the weight.",
    ),
    "empty-total-weight": (
        AssumptionWarning,
        "Nothing was caught in {groups} or in the rest of the same total, so the confidence "
        "interval of that biomass uses the mean weight of all the other groups. If the animals "
        "there would be of another size, give a weight for them.",
    ),
    "predicted-units-unweighed": (
        AssumptionWarning,
        "Some predicted units have no weight of their own, and the sampled groups in the same "
        "total caught nothing or differ widely in weight, so the biomass is missing or may be far "
        "off. Compute a separate total for each species, or list the units with their weights in "
        "{argument}.",
    ),
}

"""Warnings from tallies, standardized catch rates, density, biomass and field checks."""

from .errors import AssumptionWarning, ConvergenceWarning, DataWarning, DepletionWarning

ENTRIES: dict[str, tuple[type[DepletionWarning], str]] = {
    # Tallies
    "visit-without-time": (
        DataWarning,
        "Left out of the tally: {groups}, where no row has a value in {column!r}. Any total "
        "will lack those visits. Fill in the time, or list their periods in a table in "
        "{arg:fished}.",
    ),
    "tally-gaps-filled": (
        DataWarning,
        "{column!r} was taken to number the passes, and each number that it skips in {groups} "
        "was given a catch of 0. If those passes were not fished, the zeros make n0 wrong. Say "
        "which periods were fished with {arg:fished}.",
    ),
    "tally-visits-end-early": (
        DataWarning,
        "Some visits end at an earlier pass than others ({groups}), as they would if an empty "
        "pass had no row. If a last pass was fished but caught nothing, n0 will be too high or "
        "missing. Give the number of passes in {arg:fished}.",
    ),
    "tally-first-pass-empty": (
        DataWarning,
        "No visit has a catch in pass {first_pass}, but that pass counts as fished, which hides "
        "the decline in the catches. If the passes start at a later number, renumber them, or "
        "list them in a table in {arg:fished}.",
    ),
    "tally-count-missing": (
        DataWarning,
        "A pass that was fished has a blank count in {groups}, so its catch is unknown. If it is "
        "the last pass, a fit will treat it as not fished. Fill in the count, with 0 if nothing "
        "was caught.",
    ),
    "tally-zero-effort": (
        DataWarning,
        "{column!r} is zero or blank only in passes without a catch, in {groups}. Those passes "
        "count as fished with a catch of 0, which makes n0 too low if they were not fished. In "
        "that case, drop their rows first.",
    ),
    "tally-visits-merged": (
        DataWarning,
        "{column!r} differs within one visit and period. The catches of those rows were added "
        "up, but their areas and efforts were not, so densities and catch rates may be too "
        "high. If they are separate visits, add {column!r} to {arg:visit}.",
    ),
    "tally-effort-not-summed": (
        DataWarning,
        "Some periods have several rows of one category. Their catches were added up, but "
        "{column!r} was taken once, so the catch rate may be too high. If each row has its own "
        "effort, add the boat or the trip to {arg:visit}. Otherwise, give the effort in a table "
        "in {arg:fished}.",
    ),
    "tally-category-missing": (
        DataWarning,
        "Not counted: {count} without a category, such as {row}, in periods that have other "
        "catches. If these rows are animals, the catch is too low. Give them a category, such "
        "as 'unknown'.",
    ),
    "tally-zero-weight": (
        DataWarning,
        "{column!r} is 0 in {count}, such as {row}. Those animals were treated as not weighed, "
        "so they do not affect the mean weight. Fill in their weights, or leave them blank.",
    ),
    # Standardized catch rates
    "trip-id-numeric": (
        DataWarning,
        "{column!r} holds numbers, so it is fitted as one slope. If the numbers identify boats "
        "or other categories, the catch rates will be wrong, so write factor({column}). If you "
        "do want a slope, write I({column}).",
    ),
    "trip-term-confounded": (
        ConvergenceWarning,
        "The term {term} is the same for all trips of a period in {groups}, so its effect cannot "
        "be separated from changes in the stock. It was left out, and the catch rates are not "
        "corrected for it. Merge it into the result, and use it as a covariate in the depletion "
        "model.",
    ),
    "trips-left-out": (
        DataWarning,
        "Left out of the catch rates, with any catch still counted as removed: {rows}. Such "
        "trips are assumed to have the catch rate of the other trips in their period. Fill in "
        "the missing values if you can.",
    ),
    "trip-catch-missing": (
        DataWarning,
        "The catch is blank in {rows} with some effort. The catch of each such period is "
        "therefore unknown, and a fit will have the status missing_catch. Enter 0 if nothing "
        "was caught, or else your best estimate.",
    ),
    "catch-above-limit": (
        DataWarning,
        "The catch is above its limit in {rows}, by up to {excess}. Such trips are treated as "
        "capped at the limit, and their whole catch counts as removed. If they had no limit, "
        "leave their limit blank. If they are far above it, check the limit and its unit.",
    ),
    "all-trips-capped": (
        ConvergenceWarning,
        "cpue and effort are blank in {periods}, because every trip that caught anything was "
        "capped by its limit. The catch still counts as removed. Use {arg:freq} to make longer "
        "periods, which may include trips that were not capped.",
    ),
    "too-few-uncapped-trips": (
        ConvergenceWarning,
        "cpue and effort are blank in {periods}. Either the group has too few trips below the "
        "limit for the terms of the formula, or the limit is too low to show what the capped "
        "trips would have caught. The catch still counts as removed. Use fewer terms, or make "
        "longer periods with {arg:freq}.",
    ),
    "periods-not-linked": (
        ConvergenceWarning,
        "cpue and effort are blank in {periods}, because no boat or other factor level links "
        "them to the other periods through catches above zero and below any limit. The catch "
        "still counts as removed. Use fewer terms, or make longer periods with {arg:freq}. A "
        "term that is the same for all trips of a period belongs in the depletion model instead.",
    ),
    "capped-cpue-imprecise": (
        AssumptionWarning,
        "cpue is less than its own standard error in {periods}, because the data say little "
        "about what the capped trips would have caught. It may be far too high, and a depletion "
        "model will take it at face value. Make longer periods with {arg:freq}.",
    ),
    # Density, biomass and extrapolation
    "no-decline-estimate-used": (
        AssumptionWarning,
        "The status is no_decline in {rows}, so only the lower confidence limit is meaningful "
        "there. Any n0 comes from the prior and may be far off, as may any result based on it. "
        "Quote the lower limit, or leave out the rows with that status.",
    ),
    "missing-area-or-weight": (
        DataWarning,
        "{name} is blank or zero in {rows}, so the result is NaN there, and a sum over the rows "
        "will be too low. Fill it in.",
    ),
    "empty-site-mean-weight": (
        DataWarning,
        "Nothing was caught in {rows}, so there is no mean weight for the animals that the model "
        "estimates there, and the result is NaN. Use the mean weight from other sites.",
    ),
    "mean-weight-se-missing": (
        DataWarning,
        "The standard error of the mean weight is blank in {rows}, as it is when only one animal "
        "was weighed. The biomass has no confidence interval there. Fill it in, or leave out "
        "{se} to treat the mean weights as exact.",
    ),
    "mean-weight-of-one": (
        AssumptionWarning,
        "Only one animal was weighed in {rows}, but its weight is treated as the exact mean, so "
        "the confidence interval of the biomass is too narrow. Give the standard error of the "
        "mean weight in {se}.",
    ),
    "target-area-missing": (
        DataWarning,
        "The area or fraction is blank in {rows} of the targets, so the stock is NaN there, and "
        "a sum over the targets will be too low. Fill it in.",
    ),
    # Field checks
    "catch-rate-undefined": (
        DataWarning,
        "Left out: {count} with a catch in {catch!r} but no effort, or an effort in {effort!r} "
        "but a missing catch. The catch rates use only the other rows. Complete or drop the "
        "incomplete rows.",
    ),
    "field-check-rows-dropped": (
        DataWarning,
        "Left out: {count} with a missing value in {columns}. The result uses only the other "
        "rows. Complete or drop the incomplete rows.",
    ),
    "reference-gear-absent": (
        DataWarning,
        "The reference gear {reference!r} was not fished in {groups}, so fishing power is NaN "
        "there. Choose a reference gear that every group used.",
    ),
    "gears-never-paired": (
        DataWarning,
        "No period has both the reference gear {reference!r} and {gears}, so fishing power is "
        "NaN there. Make the periods longer, or leave out {arg:time}.",
    ),
    "z-over-k-undefined": (
        AssumptionWarning,
        "No Z/K could be estimated for {groups}. There are too few lengths above the cutoff, or "
        "they vary too widely, or their mean exceeds l_inf. Check the cutoff and l_inf, or "
        "combine samples.",
    ),
}

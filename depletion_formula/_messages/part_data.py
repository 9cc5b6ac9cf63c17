"""Part of the catalogue."""

from .errors import AssumptionWarning, ConvergenceWarning, DataWarning, DepletionWarning

ENTRIES: dict[str, tuple[type[DepletionWarning], str]] = {
    # Rows and time steps.
    "rows-left-out": (
        DataWarning,
        "Left out of the fit, with any catch still counted as removed: {rows}. These rows deplete "
        "the stock but give no catch rate. Correct such rows, or exclude them with {arg:subset}.",
    ),
    "uneven-time": (
        DataWarning,
        "{column!r} is unevenly spaced in {groups}, but the model treats each period as one time "
        "step, so the estimates may be biased. To count the time between periods, aggregate dates "
        "with {arg:freq}, or add an empty row for each period that was not fished.",
    ),
    "rows-as-time-steps": (
        DataWarning,
        "Each row counts as one step of m, ratio or recruits, but {column!r} repeats or has gaps. "
        "The model may apply the wrong number of steps, which biases n0. Give {time_argument} "
        "and, for dates, {arg:freq='D'}.",
    ),
    "visits-added-up": (
        DataWarning,
        "Rows with different values of {column!r} were added up as one stock in {groups}. If they "
        "are separate years, visits or sites, n0 is roughly their sum and describes none of them: "
        "add {key} to {arg:by}. If you mean to add them up, drop {column!r}.",
    ),
    "response-scale-differs": (
        DataWarning,
        "{response} is about {factor:.3g} times catch over effort, and n0 scales with it, so n0 "
        "may be wrong by that factor. If the response is in another unit, declare that unit. "
        "Otherwise leave the left side of the formula empty.",
    ),
    "trip-limit-heaping": (
        AssumptionWarning,
        "{column} piles up at its largest values{in_groups}: {n_heaped:,} of "
        "{count}{in_first_group} are at about {limit:g}. That looks like a trip limit, which "
        "hides the decline in catch rate and makes the stock seem larger. {remedy}",
    ),
    # Removal passes.
    "zero-catches-omitted": (
        DataWarning,
        "Some groups end at an earlier pass than others ({groups}), as if catches of zero were "
        "left out. If so, n0 is too high or missing: add the zeros with {method:tally}. If those "
        "passes were not fished, give each group's number of passes in a column named n_passes.",
    ),
    "pass-gaps-filled": (
        DataWarning,
        "{column!r} was taken to number the passes, and each number that it skips in {groups} was "
        "fitted as a pass that caught nothing. If those passes were not fished, n0 is wrong: "
        "number each group's passes 1, 2, 3. If they were fished and empty, give each a row with "
        "a catch of 0.",
    ),
    "pass-gaps-not-filled": (
        DataWarning,
        "{column!r} does not count passes from 1 in {groups}, so gaps in the numbers were not "
        "filled with empty passes. If an empty pass has no row, n0 is wrong. Renumber the passes, "
        "or give every pass a row.",
    ),
    "pass-zero": (
        DataWarning,
        "{column!r} starts at 0 in {groups}, and at 1 elsewhere. Pass 0 was fitted as the first "
        "removal, so n0 is wrong if its animals were not removed. In that case, filter those rows "
        "out.",
    ),
    "unequal-passes-added-up": (
        DataWarning,
        "Rows of one pass were added up, and the last pass has fewer rows than the first in "
        "{groups}. That is correct if the absent rows had no catch. If the rows are sites with "
        "different numbers of passes, n0 is too low: add the site to {arg:by}.",
    ),
    "later-passes-unused": (
        DataWarning,
        "This method uses the first {n_passes} passes only, and there were more in {groups}. The "
        "later catches count as removed, but do not inform n0. To use every pass, write "
        "method='carle-strub'.",
    ),
    "marks-not-added-up": (
        DataWarning,
        "Rows of one pass were added up in {groups}, but marked= is taken once for the whole "
        "group. If each row had its own marked animals, n0 is too low: add the column that tells "
        "the rows apart to {arg:by}.",
    ),
    # Tables with one row per animal.
    "no-fish-label": (
        DataWarning,
        "Rows marked {labels} were taken to mean that nothing was caught, so they were not "
        "counted as animals. {remedy} to confirm this. If the label is a real category, rename "
        "it.",
    ),
    "no-fish-counted": (
        DataWarning,
        "Counted as one animal each: {count} with {label!r} in {column!r}, such as {row}. If such "
        "rows only record that nothing was caught, the catch is too high and n0 is wrong: "
        "{remedy}.",
    ),
    "empty-row-counted": (
        DataWarning,
        "Counted as one animal each: {count} alone in a period and with no {column!r}, such as "
        "{row}. If such rows only record that nothing was caught, the catch is too high and n0 is "
        "wrong: {remedy}.",
    ),
    "count-column-ignored": (
        DataWarning,
        "Each row was counted as one animal, although there is a column {column!r}. If that "
        "column counts the animals, the catches are too low: {remedy}. If it holds something "
        "else, drop it.",
    ),
    "pass-count-differs": (
        DataWarning,
        "{column!r} is not the number of passes that were taken as fished in {groups}. An extra "
        "empty pass lowers n0, and a lost one raises it. To use that column, give {remedy}.",
    ),
    "animal-without-pass": (
        DataWarning,
        "Not counted: {count} with a blank {column}, such as {row}. A blank pass records an empty "
        "site, but these rows have measurements or belong to a site with a catch. If they are "
        "animals, the catch is too low: fill in their pass.",
    ),
    # Amounts and formula options.
    "unitless-column-in-amount": (
        DataWarning,
        "In {expression!r}, {column!r} has no unit, and only scales the rest of the expression. "
        "If it is a measurement such as a width, the result has the wrong unit. Declare the "
        "column's unit.",
    ),
    "estimated-option-varies": (
        DataWarning,
        "{expression} varies within {groups}, but estimate() fits a single value of {option}, so "
        "the mean was used. Give one value for each group. If {option} really changes and is "
        "known, drop estimate().",
    ),
    "option-differs-between-rows": (
        DataWarning,
        "{expression} has different values on rows of the same time in {groups}, but {option}= "
        "describes the whole stock and not one fleet or boat. The mean of those rows was used, "
        "and n0 depends on it. Give the stock's value on every row of each time.",
    ),
    "recruits-per-step": (
        DataWarning,
        "{expression} is taken as the amount that arrives in a whole step of {arg:freq}, and is "
        "averaged over its dates. If it is the amount for each date, too few recruits are "
        "counted. In that case, give it a unit such as kg/day, or multiply it by the length of a "
        "step.",
    ),
    "fraction-differs-between-rows": (
        DataWarning,
        "{option} differs between rows of the same time, and the largest is taken, so recruitment "
        "may be miscounted. The value is a fraction of the whole stock, so give the same value on "
        "each of those rows.",
    ),
    "fraction-applied-once": (
        DataWarning,
        "{option} is the same on every date of an interval, and is taken to act once in that "
        "interval. If it acts on each date, recruitment is too low: fit without {arg:freq}. To "
        "confirm that it acts once, give it on one date and 0 on the others.",
    ),
    "pulse-time-zone": (
        DataWarning,
        "pulses= has a time zone and {arg:time} has none, so the time zone was ignored and a "
        "pulse may fall in the wrong period. Give both a time zone, or neither.",
    ),
    "group-without-pulse": (
        DataWarning,
        "No pulse falls within {groups}, so the fit has no pulse there. One partition of a table "
        "cannot tell a mistaken time from a time that is meant for another group. Check the times "
        "in pulses=.",
    ),
    # Mean weights.
    "zero-mean-weight": (
        DataWarning,
        "{column} is zero in {count} with a catch, such as {row}. A mean weight of zero is "
        "treated as missing, and is interpolated from any other samples. Leave it blank, or give "
        "the weight.",
    ),
    "group-without-mean-weight": (
        DataWarning,
        "{column} is blank throughout {groups}, so the number caught there is unknown and "
        "abundance cannot be estimated. Give each group at least one mean weight.",
    ),
    "fleet-without-mean-weight": (
        AssumptionWarning,
        "In {groups}, a fleet has no value of {column}, so the mean weight of the other fleets "
        "was used. If that fleet catches larger or smaller animals, the number caught is wrong. "
        "Give each fleet a mean weight.",
    ),
    "mean-weight-extrapolated": (
        AssumptionWarning,
        "In {groups}, {column} changes over time but is missing for a long stretch at the start "
        "or end of the season, where it was held constant. That can make n0 far too high. Fill in "
        "the weights, from a growth curve if necessary.",
    ),
    "mean-weight-outlier": (
        DataWarning,
        "In {groups}, some values of {column} differ from the median by a factor of more than "
        "{ratio}, which distorts the numbers caught. Check that all the weights are in one unit.",
    ),
    # The terms of a mixed model.
    "missing-mixed-term": (
        DataWarning,
        "A term of {formulas} is blank or infinite in {count} ({groups}), so the affected "
        "{dropped} are left out of the mixed model. Fill in the missing values.",
    ),
    "animal-covariate-imputed": (
        AssumptionWarning,
        "A term of {arg:q} is blank or infinite for {count} in {groups}. They are counted, and "
        "are assumed to be like the measured animals of their group and pass. If the unmeasured "
        "animals were the small ones, n0 is too low: give them a typical value.",
    ),
    "duplicate-random-term": (
        ConvergenceWarning,
        "In {formula}, ({term}) cannot be told apart from ({other_term}), because both divide the "
        "groups in the same way. The term ({term}) was left out. Remove one of the two terms.",
    ),
    "random-term-repeats-dispersion": (
        ConvergenceWarning,
        "In {arg:abundance}, ({term}) cannot be told apart from the negative binomial's size "
        "parameter, because both describe variation between single groups. The term was left out. "
        "Remove it, or write mixture='poisson'.",
    ),
}

"""Part of the catalogue."""

from .errors import AssumptionWarning, ConvergenceWarning, DataWarning, DepletionWarning

ENTRIES: dict[str, tuple[type[DepletionWarning], str]] = {
    # Fits that their data contradict
    "large-covariate-effect": (
        AssumptionWarning,
        "In {groups}, the covariates have a large effect. In this model they shift the regression "
        "line without changing its slope, which biases n0. To address this, {remedy}.",
    ),
    "dissimilar-rows-added": (
        AssumptionWarning,
        "In {groups}, the covariates have a large effect and vary within periods. Dissimilar rows "
        "were added up and their covariates were averaged, which biases n0. To address this, "
        "{remedy}.",
    ),
    "catch-not-removed": (
        DataWarning,
        "In {groups}, more was caught than n0, which is possible only if animals were released "
        "and caught again. Otherwise n0 is too low. removals= must count everything that left the "
        "stock, so for a second gear write removals=catch + other.",
    ),
    "exact-fit": (
        AssumptionWarning,
        "In {groups}, the catches fit exactly, so the residual variance is zero and the "
        "confidence interval is far too narrow. For counts, use {arg:ci='profile'}. Otherwise "
        "fish for more periods, or fit the groups together with {arg:q}.",
    ),
    "passes-reject-model": (
        AssumptionWarning,
        "The passes in {groups} clearly reject the model: the catches do not fall as it predicts. "
        "So n0 may be far off (usually too low), and its confidence interval too narrow. To "
        "address this, {remedy}.",
    ),
    "n0-at-total-catch": (
        AssumptionWarning,
        "In {groups}, n0 is no more than the catch, yet the last periods caught far more than an "
        "exhausted stock could supply. Animals probably arrived or became easier to catch, so n0 "
        "and its confidence interval are not reliable. Look at plot('catch'), and either fit only "
        "the earlier periods or give generalized() the time of the change in pulses=.",
    ),
    "prior-conflict": (
        AssumptionWarning,
        "In {groups}, the catches contradict the value given for n0 or in estimate(). The "
        "estimates depend on that value, so they may be biased. To address this, {remedy}.",
    ),
    "doubtful-pulse": (
        AssumptionWarning,
        "In {groups}, a pulse whose date was estimated may be only noise, because the confidence "
        "interval of its size includes zero. A false pulse makes n0 too low. Compare a fit with "
        "fewer pulses=.",
    ),
    "fractional-recruits": (
        DataWarning,
        "recruits= is the number of animals that arrive at each step, and in {groups} it is "
        "almost zero, so the stock is treated as closed. If you meant a fraction of the stock, "
        "use ratio= instead, as in ratio=1.02.",
    ),
    # Marked animals
    "no-recaptures": (
        ConvergenceWarning,
        "No marked animal was recaptured in any group that could be fitted, so capture "
        "probability cannot be estimated and n0 has no upper limit. Check marked= and "
        "recaptured=, or fit without them.",
    ),
    "group-without-recaptures": (
        AssumptionWarning,
        "None of the marked animals was recaptured in {groups}, which is unlikely given the other "
        "groups. That lowers the estimated capture probability and raises every n0. If the marked "
        "animals escaped, or nobody looked for marks, leave marked= blank there.",
    ),
    "marks-single-pass": (
        AssumptionWarning,
        "Every site with marked animals was fished only once, so the data cannot show whether "
        "capture probability was the same at the sites with several passes ({groups}). The model "
        "assumes that it was, so n0 at those sites may be far off. Fit the two kinds of site "
        "separately, or mark animals at both.",
    ),
    "marked-capture-differs": (
        AssumptionWarning,
        "Marked animals tended to be caught in different passes from unmarked animals in the "
        "joint fit of {groups}, so their capture probability differs and n0 is biased. If they "
        "were caught earlier, n0 is too low. To address this, {remedy}.",
    ),
    # Groups that were fitted together
    "unequal-q": (
        AssumptionWarning,
        "The groups differ in q more than the model allows, in the joint fit of {groups}. So n0 "
        "is too high where the true q is above the fitted q, and too low where it is below. To "
        "address this, {remedy}.",
    ),
    "known-q-conflict": (
        AssumptionWarning,
        "The catches do not fall as the given q would predict, in the joint fit of {groups}. A q "
        "that is too high makes n0 too low, and the reverse. To address this, {remedy}.",
    ),
    "survey-conflict": (
        AssumptionWarning,
        "The value given for n0 is far from what the catches imply in {groups}. That value "
        "affects the shared q, so it may bias the other groups too. To address this, {remedy}.",
    ),
    "falling-capture": (
        AssumptionWarning,
        "Capture falls after the first pass: later passes have a lower capture probability in the "
        "joint fit of {groups}. That makes n0 too low. To address this, {remedy}.",
    ),
    "avoidance-too-low": (
        AssumptionWarning,
        "Capture falls after the first pass by more than avoidance= allows, in the joint fit of "
        "{groups}. That makes n0 too low. To address this, {remedy}.",
    ),
    "suspect-empty-passes": (
        DataWarning,
        "Many sites had a good catch and then nothing, in the joint fit of {groups}. If those "
        "empty passes were not fished, n0 is too low. To address this, {remedy}.",
    ),
    "overdispersed-abundance": (
        AssumptionWarning,
        "Stocks vary more than a Poisson distribution allows, in the joint fit of {groups}. Large "
        "stocks are therefore underestimated, and small stocks overestimated. To address this, "
        "{remedy}.",
    ),
    "omitted-term": (
        AssumptionWarning,
        "Related groups, such as the sites of one year, vary together more than the model allows, "
        "in the joint fit of {groups}. The confidence intervals of trends and totals are "
        "therefore too narrow. To address this, {remedy}.",
    ),
    "low-capture-probability": (
        AssumptionWarning,
        "In {groups}, much of n0 rests on a few animals whose capture probability is under 10%, "
        "so n0 is unstable. To address this, {remedy}.",
    ),
    "unidentified-term": (
        ConvergenceWarning,
        "The data cannot identify {terms}. Such a term is collinear with other terms, or varies "
        "in too few groups with enough catch. It is not fitted, and any estimate that depends on "
        "it is NaN. Drop the term, merge its levels, or give a known effect as an offset().",
    ),
    "imprecise-stock-change": (
        ConvergenceWarning,
        "The catches say little about {term}, or it is not the cause of their decline: its "
        "confidence interval is {low:.3g} to {high:.3g}. In that case n0 tends to be too low, "
        "even where the status is 'ok'. {remedy}",
    ),
    # Quotas and forecasts
    "quota-no-decline": (
        AssumptionWarning,
        "There is no quota for {groups}, where the catch rate does not fall with fishing. The "
        "data cannot distinguish a very large stock from a small stock that animals keep joining. "
        "Fish for longer, or see summary() for what this fit lacks.",
    ),
    "quota-below-catch": (
        AssumptionWarning,
        "There is no quota for {groups}, where more was caught than the estimate of the stock, so "
        "the model does not hold. See {diagnose} for advice.",
    ),
    "quota-weak-fit": (
        AssumptionWarning,
        "The fit is weak in {groups}, so the quota there depends entirely on the assumption that "
        "no animals arrived unnoticed. If some did, the quota may be several times too large. "
        "Unless the stock is known to be closed, fit generalized() with recruits=estimate().",
    ),
    "forecast-no-decline": (
        AssumptionWarning,
        "The catch rate does not fall in {groups}, so the forecast there is based only on the "
        "lower confidence limit of the stock. Use it only if catchability did not rise and no "
        "animals arrived.",
    ),
    "quota-other-removals": (
        AssumptionWarning,
        "In {groups}, more was removed than caught. The quota is for all removals, so subtract "
        "the expected discards and the catch of other gear from it.",
    ),
    "forecast-other-removals": (
        AssumptionWarning,
        "In {groups}, more was removed than caught. The forecast removes only the catch of the "
        "effort that you gave. If the other removals continue, subtract them from the forecast "
        "stock, which is otherwise too high.",
    ),
    "projection-failed-check": (
        AssumptionWarning,
        "The {projection} may be far off in {groups}, where the {check!r} check clearly fails. "
        "See {diagnose} for advice.",
    ),
    "projection-no-group-decline": (
        AssumptionWarning,
        "The {projection} may be far off in {groups}, where the catch rate does not fall as the "
        "mixed model predicts. Animals may be arriving. Compare a separate fit of each such group.",
    ),
    "projection-correlated-errors": (
        AssumptionWarning,
        "The {projection} may be far off in {groups}, where the groups' errors move together over "
        "time, as they do under shared weather. The confidence intervals of the joint fit are "
        "therefore too narrow. Fit the groups separately, or add the weather as a term of {arg:q}.",
    ),
    # Plots
    "too-many-plot-groups": (
        DataWarning,
        "The plot shows only the first {shown} of {total:,} groups, although all were fitted. "
        "Choose others with {arg:groups}.",
    ),
}

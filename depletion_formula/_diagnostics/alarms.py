"""The faults that are too grave to wait for `diagnose`, and so warn at the fit."""

from functools import partial

import numpy as np

from .._engine.abilities import has_own_forecast, run_extra_checks
from .._engine.estimate import Estimate
from .._engine.intervals.limits import collapsed
from .._engine.panel import Block
from .._engine.protocol import from_response
from .._engine.status import Status
from .._errors import listing, warn
from .._fitting import Solved
from .._models.removal.base import PassModel, free_passes
from .._numerics.arrays import Array, Arrays
from .._pooling.summaries.coefficients import Coefficients
from .._table.keys import name_some
from . import capture, residuals, suitability
from .advice import advise, how_to_fix_option
from .checks import confirmed_p_values, of_projection

CLEAR = 0.005  # the p-value, over all of a fit's pools, under which a pool's fault draws a warning
_BEYOND_DOUBT = 1e-6  # the same, for a misfit that may not make n0 too low
_CARRIED = 0.1  # the share of a pool's stock on its least catchable animals that draws a warning
_PINNED = 1.01  # a stock under this multiple of its catch is estimated as fished out
_LATE_EXCESS = 1.5  # late catches contradict that if they are this many times those expected
_LATE_SHARE, _LATE_ANIMALS = 0.03, 10  # and if they reach this share of the catch, and this count
_VAGUE = 2.0  # the width of limits that put a season's growth within a factor of e, either way

_DOUBTS = {
    "quota": {
        Status.no_decline: "There is no quota for {}, where the catch rate does not fall with "
        "fishing: a vast stock and one that animals keep joining look alike. Fish for longer, or "
        "see summary() for what this fit lacks.",
        Status.below_catch: "There is no quota for {}, where more was caught than the estimate, "
        "so the model does not hold. See diagnose() for the cure.",
        Status.weak: "The fit is weak in {}, so the quota there rests wholly on no animals having "
        "arrived unseen. If some did, it may be several times too large.",
    },
    "forecast": {
        Status.no_decline: "The catch rate does not fall in {}, so the forecast there rests on a "
        "lower limit alone. That holds only if catchability did not rise and no animals arrived.",
    },
}
_REMOVALS = {
    "quota": "The quota is for all removals, so take other gear and discards off it.",
    "forecast": "The forecast removes only the catch of this effort.",
}


def _warn_of(solved: Solved, marked: Array, message: str) -> None:
    """Warn of any groups that are marked. The first {} stands for their names."""
    if marked.any():
        warn(message.replace("{}", name_some(solved.keys, np.flatnonzero(marked)), 1))


def raise_alarms(solved: Solved) -> None:
    """Warn of estimates that look sound, and are not."""
    _of_covariates(solved)
    _of_catch_not_removed(solved)
    _of_exact_fits(solved)
    if isinstance(solved.model, PassModel):
        _of_rejected_passes(solved, solved.model)
    else:
        _of_pinned_stocks(solved)
    if has_own_forecast(solved.model):
        _of_pulses(solved)
        _of_recruits(solved)
        _of_own_checks(solved)
    if solved.model.assumptions.q_by_pass and solved.fitted.any():
        _of_marks(solved)
    if solved.pools is not None:
        _of_pools(solved, solved.pools)


def _of_covariates(solved: Solved) -> None:
    model, panel = solved.model, solved.logbook.panel
    measures = {}
    if suitability.has_added_effects(model, panel):
        measures["covariate_effect"] = suitability.covariate_effect
    if panel.inputs.within is not None:
        measures["mixed_rows"] = suitability.mixed_rows
    # Among many groups and terms, some are always significant by chance.
    risk = 0.05 / max(panel.size * len(panel.covariates), 1)
    for name, measure in measures.items():
        effect = solved.over_fits(partial(measure, model, risk=risk), "checking")
        message = f"In {{}}, the covariates have a large effect. {advise(name, solved)}"
        _warn_of(solved, effect > suitability.MOST[name], message)


def _caught(solved: Solved) -> Array:
    return solved.logbook.panel.map(lambda block, _: block.catch.sum(axis=0), None)


def _of_catch_not_removed(solved: Solved) -> None:
    panel, found = solved.logbook.panel, solved.found
    if panel.removals is panel.catch or not solved.model.assumptions.closed:
        return
    _warn_of(
        solved,
        (found.status >= Status.weak) & (found.n0.value < _caught(solved) * (1 - 1e-9)),
        "In {}, more was caught than n0. That is right only if animals were put back and caught "
        "again. removals= is all that left the stock, so for a second gear write "
        "removals=catch + other.",
    )


def _of_exact_fits(solved: Solved) -> None:
    exact, panel = np.flatnonzero(collapsed(solved.found.n0)), solved.logbook.panel
    likelihood = (
        solved.model.data_needs.passes and solved.inference.ci != "wald"
    )  # needs no scatter
    if not len(exact) or likelihood or panel.inputs.n0:
        return

    def by_chance(block: Block, df: Array) -> Array:
        """Tell records from catches that were worked out, as in a trial of the method."""
        digits = np.where(df > 1, 1, 1000)
        return np.asarray((np.abs((block.catch * digits + 0.5) % 1 - 0.5) < 1e-9).all(axis=0))

    recorded = panel.select(exact).map(by_chance, solved.found.goodness.df_resid[exact])
    if recorded.any():
        warn(
            f"In {name_some(solved.keys, exact[recorded])}, the catches fit exactly, so no scatter "
            "is left to set limits by, and they are far too narrow. For counts use ci='profile'; "
            "otherwise fish more periods, or pool with q=."
        )


def _of_rejected_passes(solved: Solved, model: PassModel) -> None:
    """Warn of groups whose passes reject the model."""
    known = solved.found.point, free_passes(solved.found)  # copying the whole estimate is slow
    misfit = solved.over_fits(lambda block, k: capture.misfit(model, block, *k), "checking", known)
    # A good last catch means that more animals are left than n0 says. A poor one does less harm.
    risk = np.where(misfit["last_excess"] > 0, CLEAR, _BEYOND_DOUBT) / max(len(solved.keys), 1)
    rejected = (misfit["p_value"] < risk) & (solved.found.status >= Status.weak)
    if solved.pooled is not None:
        # A pool widens its limits for scatter, but not for a misfit that most of its sites share.
        rejected &= misfit["last_excess"] > 0
        first_pass = solved.pooled.tests.get("first_pass", {"p_value": np.zeros(1)})["p_value"]
        if 2 * rejected.sum() <= (solved.found.n_obs > 2).sum() or (first_pass < CLEAR).any():
            return
    _warn_of(
        solved,
        rejected,
        "The passes in {} clearly reject the model, so n0 may be far off (usually too low) and "
        f"its confidence interval too narrow. {advise('goodness_of_fit', solved)}",
    )


def _of_pinned_stocks(solved: Solved) -> None:
    """Warn of stocks that are estimated as fished out, although they still gave good catches."""
    model, found = solved.model, solved.found
    pinned = (found.status >= Status.weak) & (found.n0.value <= _PINNED * found.floor)
    if not pinned.any():
        return

    some = solved.select(np.flatnonzero(pinned))
    p_values = confirmed_p_values(some)
    p_value = np.fmin.reduce([p_values[name] for name in ("curvature", "influence", "recruitment")])

    def still_catching(block: Block, known: tuple[Estimate, Array]) -> Array:
        """Compare what was caught from each period on with what the fit expects."""
        trace, misfits = model.fitted_values(block, known[0]), known[1]
        per_rate = 1 if model.scale == "catch" else block.effort
        both = (
            from_response(model.scale, values) * per_rate
            for values in (trace.observed, trace.fitted)
        )
        observed, expected, caught, effort = (
            residuals.from_here_on(np.where(trace.used, np.maximum(values, 0), 0))
            for values in (*both, block.catch, block.effort)
        )
        end = (block.elapsed * trace.used).max(axis=0)
        large = caught >= np.maximum(_LATE_SHARE * block.removed, _LATE_ANIMALS * block.counted)
        large &= 3 * block.elapsed >= 2 * end  # late means in the last third of the season
        # An imprecise estimate may sit at the catch by chance, so ask for a further sign: a
        # failed test, late catch rates above the average, or all this in the very last period.
        clear = misfits | (caught / effort >= caught[0] / effort[0]) | (block.elapsed == end)
        return np.asarray(((observed > _LATE_EXCESS * expected) & large & clear).any(axis=0))

    known = some.found, p_value < CLEAR / len(pinned)
    _warn_of(
        some,
        some.fitted_panel.map(still_catching, known, label="checking"),
        "In {}, n0 is no more than the catch, yet the last periods caught far more than an empty "
        "stock could give. Animals probably arrived or became easier to catch, so n0 and its "
        "limits are not reliable. Look at plot('catch'), and fit the earlier periods alone or give "
        "generalized() the time of the change in pulses=.",
    )


def _of_own_checks(solved: Solved) -> None:
    checks = solved.over_fits(lambda block, _: run_extra_checks(solved.model, block), "checking")
    for name, check in checks.items():
        failed = check["p_value"] < CLEAR / max(len(solved.keys), 1)
        _warn_of(solved, failed, f"In {{}}: {advise(name, solved)}")


def _of_pulses(solved: Solved) -> None:
    if solved.logbook.panel.inputs.searches:
        faint = np.any([one.term.low <= 0 for one in solved.found.placed.get("pulse", ())], axis=0)
        _warn_of(
            solved,
            faint & (solved.found.status >= Status.weak),
            "In {}, a pulse that was searched for may be only noise, which makes n0 too low. "
            "Compare a fit with fewer pulses=.",
        )


def _of_recruits(solved: Solved) -> None:
    """Warn of what looks like the share that allen() takes."""
    recruits, panel = solved.logbook.panel.inputs.recruits, solved.logbook.panel
    if recruits is not None and 0 < (most := np.nan_to_num(recruits.value).max(initial=0)) < 1:
        _warn_of(
            solved,
            solved.found.removed > 1000 * most * panel.lengths,
            "recruits= is the animals that arrive at each step, and in {} they are next to none. "
            "For a share of the stock, use ratio=.",
        )


def _of_marks(solved: Solved) -> None:
    """Warn where the share caught does not come from the marks after all."""
    marked, recaptured = solved.logbook.panel.map(
        lambda b, _: (np.asarray(b.inputs.marked)[0], np.asarray(b.inputs.recaptured).sum(axis=0)),
        None,
    )
    # Marks at a site that was not fished, or that has a missing catch, are no part of the fit.
    marked, recaptured = marked * solved.fitted, recaptured * solved.fitted
    _of_marks_at_other_sites(solved, marked > 0)
    if not recaptured.any():
        warn(
            "No marked animal was recaptured in any group that could be fitted, so nothing bounds "
            "the share that was missed. Check marked= and recaptured=, or fit without them."
        )
    else:
        share = recaptured.sum() / marked[recaptured > 0].sum()
        _warn_of(
            solved,
            (recaptured == 0)
            & ((1 - share) ** marked < CLEAR / max(int(np.count_nonzero(marked)), 1)),
            "None of the marked animals was recaptured in {}, which raises every n0. If they "
            "escaped, or were not looked for, leave marked= blank there.",
        )


def _of_marks_at_other_sites(solved: Solved, marked: Array) -> None:
    """Warn if only the marked sites lack a second pass, so that nothing compares the two kinds."""
    repeated = solved.fitted & (solved.found.n_obs > 1)
    if marked.any() and not (marked & repeated).any():
        _warn_of(
            solved,
            repeated,
            "Every site with marks was fished only once, so nothing shows whether animals were "
            "as easy to catch at the sites with several passes ({}). Their n0 assumes so, and may "
            "be far off. Fit the two kinds of site separately, or mark animals at both.",
        )


def _of_pools(solved: Solved, pools: Array) -> None:
    sharing, pooled = solved.found.sharing, solved.pooled
    tests = {} if sharing is None else {"shared_q": sharing.p_value}
    tests |= {name: test["p_value"] for name, test in (pooled.tests if pooled else {}).items()}
    count = pools.max(initial=0) + 1
    for name, p_value in tests.items():
        where = " That is so in the pools of {}." if count > 1 else ""
        where = " That is so in {}." if name == "survey" else where
        _warn_of(solved, p_value < CLEAR / count, advise(name, solved) + where)
    if pooled is not None and "tiny_capture" in pooled.tests:
        # Among many small sites one always has such an animal, and its own limits show that.
        share, n0 = pooled.tests["tiny_capture"]["statistic"], solved.found.n0.value
        carried = (share > suitability.MOST["tiny_capture"]) & (
            np.nansum(share * n0) > _CARRIED * np.nansum(n0)
        )
        _warn_of(solved, carried, f"In {{}}: {advise('tiny_capture', solved)}")
    if pooled is not None and not (solved.found.status == Status.no_convergence).all():
        known = pooled.coefficients
        blank = np.isnan(known.terms.value) & ~np.isinf(known.terms.se)
        names = [
            term if part == "season" else f"{term} in {part}="
            for (part, term), b in zip(known.distinct_labels, blank, strict=False)
            if b
        ]
        if names:
            warn(
                f"The data cannot identify {listing(names, most=6)}, which is not fitted: it "
                "repeats other terms, or too few groups with enough catch vary in it. Any "
                "estimate that depends on it is NaN. Drop the term, merge its levels, or give a "
                "known effect as an offset()."
            )
        _of_growth(solved, known)


def _of_growth(solved: Solved, known: Coefficients) -> None:
    """Warn where a pool hardly knows how its stocks change, for its limits are linearised in it."""
    if all(part != "season" for part, _ in known.labels):
        return
    span = solved.logbook.panel.map(lambda block, _: block.elapsed[-1], None).max(initial=0)
    each = zip(known.labels, known.kinds, *known.terms.parts[2:], strict=False)
    for (_, term), name, low, high in each:
        gains = name == "m" and high < 0
        if gains or (name in ("m", "ratio") and (high - low) * span > _VAGUE):
            warn(
                f"The catches say little of {term}, or it is not the cause of their fall: its "
                f"limits are {low:.3g} and {high:.3g}. A fit that is ok then tends to run low. "
                + how_to_fix_option(name, solved)
            )


def doubt_projection(solved: Solved, verb: str) -> Arrays:
    """Warn where a later stock rests on a doubtful fit, and give the p-values of its checks."""
    # An estimated option may leave a fit weak even though its best stock is infinite.
    no_stock = (solved.found.status == Status.weak) & np.isnan(solved.found.n0.value)
    statuses = np.where(no_stock, Status.no_decline, solved.found.status)
    for status, message in _DOUBTS[verb].items():
        _warn_of(solved, statuses == status, message)
    more = solved.found.removed > 1.001 * _caught(solved)
    _warn_of(solved, more, "In {}, more was removed than caught. " + _REMOVALS[verb])
    p_values = of_projection(solved)
    for name, p_value in p_values.items():
        cause = f"the {name} check clearly fails. See diagnose() for the cure."
        if name == "decline":
            cause = "the catch rate does not fall as the pool's does. Animals may be arriving."
        tests = len(p_value)
        if name == "weather":
            cause = (
                "the groups' errors move together, as in one weather, so the pool's limits are "
                "too narrow. Fit them apart, or add the weather as a term of q=."
            )
            tests = np.asarray(solved.pools).max() + 1
        failed = p_value < CLEAR / max(tests, 1)
        if verb == "quota":  # the other groups have no quota, and were warned of above
            failed &= np.isin(statuses, (Status.ok, Status.weak))
        _warn_of(solved, failed, f"The {verb} may be far off in {{}}, where {cause}")
    return p_values

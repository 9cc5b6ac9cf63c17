"""What each check guards, and what to do when it fails: only what the fit allows."""

from collections.abc import Callable

from .._core.abilities import has_own_forecast
from .._core.model import Model
from .._fitting import FitState

MIN_EXPLOITATION = 0.25
MIN_PERIODS_BEFORE_JUMP = 6  # periods before a jump, for them to be worth a fit of their own


# The assumption that each check guards.
CHECK_ASSUMPTIONS = {
    "decline": "fishing lowers the catch rate",
    "durbin_watson": "errors are independent",
    "goldfeld_quandt": "variance is the same early and late",
    "spearman": "variance does not drift with removals",
    "runs": "errors fall at random about the fit",
    "curvature": "catchability is constant",
    "influence": "no single period decides n0",
    "recruitment": "no animals arrive all at once",
    "exploitation": "a good part of the stock, and no more than all, was removed",
    "outside_knowledge": "the catches agree with what is known from outside",
    "survey": "a given n0 agrees with what the whole pool's catches say",
    "covariate_effect": "the covariates change catchability only a little",
    "mixed_rows": "the rows of a period are about equally catching",
    "even_effort": "every weighted catch is equally variable",
    "hyperstability": "an estimated beta is not so low that the last catches decide n0",
    "zero_catches": "few periods catch nothing",
    "goodness_of_fit": "capture probability is the same in every pass",
    "first_pass": "the first pass is like the others",
    "marks": "marked animals are as easily caught as the rest",
    "tiny_capture": "no few animals that are hard to catch carry the stock",
    "empty_passes": "a catch of zero is a pass that was fished",
    "shared_q": "the groups have one catchability, or that of their formula",
    "omitted_term": "the groups of a key share no variation that the formulas omit",
    "poisson": "stocks vary about their formula only as a Poisson's do",
    "grounds": "effort stays on the same grounds",
}


_MARKING_REMEDY = "mark some animals first, and give removal() marked= and recaptured="


def _suggest_for_autocorrelation(model: Model) -> str:
    if "durbin_watson" in model.reporting.checks_allowed_for:
        return "the limits allow for that, but would be narrower with its cause as a covariate"
    return "use generalized(), whose default ar1=True allows for them"


def _suggest_for_unequal_variance(model: Model) -> str:
    if model.scale == "catch":
        return "the limits allow for most of that, but look for a change of gear or grounds"
    return "use generalized(), which fits the scatter too"


def _suggest_for_unequal_capture(model: Model) -> str:
    if "first_pass" in model.reporting.checks_allowed_for:
        return "use gould_pollock(), with each pass's effort"
    if model.assumptions.avoidance is not None:
        return "check avoidance=, or measure the fall with marked= and recaptured="
    return f"{_MARKING_REMEDY}; or try method='schnute', or gould_pollock() if effort varied"


def _suggest_for_first_pass(model: Model) -> str:
    # A gain that fails this check also wins on AIC, so a chosen `free` is at least 1.
    fitted = "first_pass" in model.reporting.checks_allowed_for
    later = "but not for a fall after the second pass"
    if fitted:
        return f"this fit allows for that, {later}"
    return f"{_MARKING_REMEDY}; method='schnute' allows for it, {later}"


# A finding and its cure, unless the model's `reporting.remedies` has another.
# {} stands for a period.
_FINDINGS_AND_REMEDIES: dict[str, tuple[str, str | Callable[[Model], str]]] = {
    "decline": ("No clear decline", "quote only n0_low, or fish for longer"),
    "durbin_watson": ("Errors are autocorrelated", _suggest_for_autocorrelation),
    "goldfeld_quandt": ("The scatter changes as the stock falls", _suggest_for_unequal_variance),
    "spearman": ("The scatter changes as the stock falls", _suggest_for_unequal_variance),
    "runs": ("The signs of the errors come in runs", _suggest_for_autocorrelation),
    "curvature": (
        "The decline bends",
        "give generalized() the covariate behind it or beta=estimate(), or keep the straight "
        "part with subset=",
    ),
    "influence": (
        "An outlier at {} moves n0 most",
        "check its record, or leave it out with subset=",
    ),
    "recruitment": (
        "The catch rate jumps at {}",
        "give generalized() that time in pulses=[...], or fit the periods before it with subset=",
    ),
    "early_jump": (
        "The catch rate jumps at {}",
        "drop the rows before it, so that n0 is the stock from then on, or give generalized() "
        "that time in pulses=[...]",
    ),
    "exploitation": (
        f"Under {MIN_EXPLOITATION:.0%} was removed, so n0 is a long extrapolation",
        "fish for longer (dpl.plan)",
    ),
    "overdrawn": (
        "The catch exceeds n0, so animals arrived or catchability fell",
        "shorten the season with subset=, or give generalized() pulses=1 or ratio=",
    ),
    "outside_knowledge": (
        "The catches contradict the value given for n0 or in estimate(), and the fit follows it",
        "check that value and its unit, widen its sd, or fit without it",
    ),
    "survey": (
        "A value given for n0 is far from what the pool's catches say, and the fit follows it",
        "check that value and its unit, or fit without it",
    ),
    "covariate_effect": (
        "Covariates only shift this model's line, which biases n0",
        "use generalized(), where covariates multiply catchability",
    ),
    "mixed_rows": (
        "Dissimilar rows were added up at their mean covariates, which biases n0",
        "give their power as an offset(), as from fishing_power(time=), or aggregate less",
    ),
    "even_effort": (
        "Effort is so uneven that the limits are too narrow",
        _suggest_for_unequal_variance,
    ),
    "hyperstability": (
        "beta is under 0.5, where a few poor catches at the end can make n0 and its upper limit "
        "far too low",
        "rely on the lower limit, or give beta=estimate(value, sd=) from other seasons",
    ),
    "zero_catches": (
        "Many zero catches were left out, which makes n0 too high",
        "use generalized() with its default noise, which fits them",
    ),
    "goodness_of_fit": (
        "The catches do not fall by a constant share",
        _suggest_for_unequal_capture,
    ),
    "first_pass": ("The first pass has a capture probability of its own", _suggest_for_first_pass),
    "shared_q": (
        "The groups differ in q",
        "allow for that with a random intercept, as in q='~ (1 | .)'",
    ),
    "omitted_term": (
        "The groups of a key vary together, so trends and totals have limits that are too narrow",
        "add a random term for that key",
    ),
    "marks": (
        "The marked animals came in other passes than the rest, so they are not as easily caught, "
        "and n0 is off",
        "if they came earlier it is too low; let them recover for longer, mark all sizes, and fit "
        "size classes apart. Check too that recaptured= is each pass's own, and no total",
    ),
    "tiny_capture": (
        "Much of the stock rests on a few animals with under one chance in ten of being caught",
        "check their record, or leave out the sizes that the gear hardly catches and say so",
    ),
    "empty_passes": (
        "Many sites caught well, and then nothing",
        "if those passes were not fished, leave them blank or lower fished=, or n0 is too low",
    ),
    "poisson": (
        "Stocks vary more than a Poisson's, so each is drawn too far toward its formula",
        "drop mixture='poisson'",
    ),
    "grounds": (
        "Effort moved to other grounds",
        "fit each with by=, or keep only the rows of the constant ones",
    ),
}

_MIXED_MODEL_ADVICE = {
    "first_pass": (
        "Capture falls after the first pass, which makes n0 too low",
        f"{_MARKING_REMEDY}, or give avoidance= from a study. I(pass > 1) in q= silences this check, but "
        "allows only for the first fall, and leaves n0 too low if capture goes on falling",
    ),
    "goodness_of_fit": (
        "These catches do not fall as the pool's do",
        "check their record, or add the term behind it to q=",
    ),
}


_FIXED_OPTION_EXAMPLES = {
    "m": "m=0.01, or m=estimate(0.01, sd=0.003)",
    "ratio": "ratio=1.01, or ratio=estimate(1.01, sd=0.01)",
    "recruits": "recruits=estimate(value, sd=...); or rest the stock, which shows what arrives",
    "alpha": "alpha=1",
    "beta": "beta=1, or beta=estimate(0.8, sd=0.1)",
}


def suggest_fixing_option(name: str, state: FitState) -> str:
    """Say how to pin down an estimated option that the data leave too uncertain."""
    if state.model_frame.panel.inputs.options[name].has_prior:
        return (
            f"What was given for {name} leaves too wide a range. Use a smaller sd if a study "
            "supports it, or fish for longer."
        )
    return f"Fix it, as with {_FIXED_OPTION_EXAMPLES[name]}."


def format_advice(failure: str, state: FitState) -> str:
    """Say what a failure means, and what to do about it."""
    finding, cure = _FINDINGS_AND_REMEDIES[failure]
    cure = state.model.reporting.remedies.get(failure, cure)
    cure = cure if isinstance(cure, str) else cure(state.model)
    beta = state.model_frame.panel.inputs.beta
    if failure == "curvature" and beta and beta.is_estimated:
        cure = "give it the covariate behind that, or pulses=, or keep a part with subset="
    inputs = state.model_frame.panel.inputs
    if (
        failure == "overdrawn"
        and has_own_forecast(state.model)
        and (inputs.max_pulses or inputs.ratio)
    ):
        cure = "shorten the season with subset=, or allow for more arrivals, as with recruits="
    has_offset = inputs.offset is not None or state.fitted_panel.effects.offset is not None
    if failure == "mixed_rows" and has_offset:
        cure = "aggregate less, or standardize() the rows first"
    if state.mixed is not None and failure in _MIXED_MODEL_ADVICE:
        finding, cure = _MIXED_MODEL_ADVICE[failure]
    if failure == "first_pass" and state.model.assumptions.avoidance:
        finding = "Capture falls after the first pass by more than avoidance= allows"
        cure = "n0 is too low, so raise avoidance=, or measure the fall with marked animals"
    if failure == "shared_q" and state.mixed is not None and state.mixed.has_random_intercept:
        cure = "give every group its own level, with (1 | .) in q=, or add the term behind it"
    if failure == "shared_q" and state.mixed is not None and state.mixed.q_is_fixed:
        finding = "The catches do not fall as the given q would make them"
        cure = "check that the offset is log q, or for removal() qlogis(p), or drop the 0 +"
    if failure == "omitted_term" and state.mixed is not None and state.mixed.omitted_terms:
        cure = "add " + " and ".join(
            f"({term}) to {part}=" for part, term in state.mixed.omitted_terms
        )
    if failure == "decline" and state.model.assumptions.q_by_pass:
        finding, cure = (
            "Too few marked animals were caught again",
            "quote only n0_low, or mark more",
        )
    if failure == "decline" and state.mixed is not None and state.mixed.captures is not None:
        finding = "The catches do not show how capture depends on the terms of q="
        cure = "drop a term, or fit more groups together"
    could_borrow = state.pools is None and not state.model.unsupported_reason("share_q")
    if failure in ("decline", "exploitation") and could_borrow:
        cure += ", or borrow q from other groups with q= or share_q="
    return f"{finding}: {cure}."

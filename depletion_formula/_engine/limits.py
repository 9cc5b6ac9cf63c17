"""Put the chosen kind of limits in place of a model's own, and bound them."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Array, scatter
from .._numerics.distributions import t_critical
from .._numerics.records import select
from .bootstrap import bootstrap
from .estimate import Estimate, Term
from .model import Model
from .panel import Panel
from .status import below


@dataclass(frozen=True)
class Inference:
    """How limits are set."""

    level: float = 0.95
    ci: str = "profile"
    n_boot: int = 2000
    seed: int = 0


def set_limits(model: Model, panel: Panel, found: Estimate, inference: Inference) -> Estimate:
    """Give the estimate with the limits that were asked for."""
    n0 = replace(found.n0, se=np.where(np.isnan(found.n0.value), np.nan, found.n0.se))
    own = model.inferred(panel)
    terms = {"n0": n0, "q": found.q, "cpue0": found.cpue0} | {name: found.own[name] for name in own}
    if inference.ci == "wald":
        t = t_critical(inference.level, model.wald_df(found))
        terms = {name: Term.symmetric(term.value, term.se, t) for name, term in terms.items()}
    else:
        if inference.ci == "bootstrap":
            terms = _resampled(model, panel, found, terms, inference)
        terms["n0"] = _bounded(terms["n0"], found)
    n0 = terms["n0"]
    return replace(
        found,
        n0=n0.within(n0.low, np.where(found.declined, n0.high, np.inf)),
        q=terms["q"],
        cpue0=terms["cpue0"],
        own=found.own | {name: terms[name] for name in own},
    )


def _resampled(
    model: Model, panel: Panel, found: Estimate, terms: dict[str, Term], inference: Inference
) -> dict[str, Term]:
    # Without a decline there is no stock to simulate; the profile stands.
    fitted = found.declined & found.identified & found.converged
    limits = bootstrap(
        model,
        panel.select(fitted),
        select(found, fitted),
        list(terms),
        inference.level,
        inference.n_boot,
        inference.seed,
    )

    def resampled(term: Term, limits: Array) -> Term:
        low, high = np.where(fitted, scatter(limits, fitted), [term.low, term.high])
        if model.narrow_bootstrap:
            return term.within(np.fmin(low, term.low), np.fmax(high, term.high))
        return term.within(low, high)

    return {name: resampled(term, limits[name]) for name, term in terms.items()}


def _bounded(n0: Term, found: Estimate) -> Term:
    """Keep the limits about the stock, and not under the catch unless the stock is."""
    low = np.where(np.isfinite(n0.low), n0.low, np.nan)
    low = np.fmax(low, np.where(below(n0.value, found.least), 0, found.least))
    return n0.within(np.fmin(low, n0.value), np.where(n0.value > n0.high, n0.value, n0.high))

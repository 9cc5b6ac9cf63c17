"""Put the chosen kind of limits in place of a model's own, and bound them.

Bootstrap limits are percentiles of refitted replicates, computed in bounded memory.
Of B replicates in order, the limits are those at ``(B + 1) p`` and ``(B + 1) (1 - p)``, for the
tail area p. A replicate without a decline has an endless stock. See Davison and Hinkley (1997),
Bootstrap Methods and Their Application, doi:10.1017/CBO9780511802843. Samples are terms×G×B.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._numerics.arrays import Array, Arrays, scatter
from ..._numerics.distributions import t_critical
from ..._numerics.records import map_arrays, select
from ..abilities import SupportsBootstrap, has_own_forecast
from ..estimate import Estimate, Term
from ..inputs import Inputs
from ..panel import Block, Panel, size_class
from ..protocol import Model
from ..status import below
from .draws import Draws
from .no_decline import allow_for_rise


@dataclass(frozen=True)
class Inference:
    """How limits are set."""

    level: float = 0.95
    ci: str = "profile"
    n_boot: int = 2000
    seed: int = 0


_CELLS = 2**18  # of replicates fitted at once
_NO_ROOM = 1e-5  # limits closer than this share of the stock are only a search's tolerance


def set_limits(model: Model, panel: Panel, found: Estimate, inference: Inference) -> Estimate:
    """Give the estimate with the limits that were asked for."""
    if not has_own_forecast(
        model
    ):  # such a model does this itself, for n0 and for every later stock
        found = allow_for_rise(found)
    n0 = replace(found.n0, se=np.where(np.isnan(found.n0.value), np.nan, found.n0.se))
    own = model.extra_ci_parameters(panel)
    terms = {"n0": n0, "q": found.q, "cpue0": found.cpue0} | {name: found.own[name] for name in own}
    if inference.ci == "wald":
        t = t_critical(inference.level, model.wald_df(found))
        terms = {name: Term.symmetric(term.value, term.se, t) for name, term in terms.items()}
    else:
        if inference.ci == "bootstrap":
            assert isinstance(model, SupportsBootstrap)  # any other model has refused by now
            terms = _resampled(model, panel, found, terms, inference)
        fallback = model.reporting.exact_fit_model
        if fallback and not panel.inputs.n0 and (exact := collapsed(terms["n0"])).any():
            both, kernel = (terms["n0"], terms["q"]), partial(_sampled, fallback, inference)
            wide = panel.select(exact).map(kernel, select(both, exact))
            terms["n0"], terms["q"] = map_arrays(
                lambda old, new: np.where(exact, scatter(new, exact), old), both, wide
            )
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
    model: SupportsBootstrap,
    panel: Panel,
    found: Estimate,
    terms: dict[str, Term],
    inference: Inference,
) -> dict[str, Term]:
    # Without a decline there is no stock to simulate; the profile stands.
    fitted = found.declined & found.identified & found.converged
    limits = bootstrap(model, panel.select(fitted), select(found, fitted), list(terms), inference)

    def resampled(term: Term, limits: Array) -> Term:
        low, high = np.where(fitted, scatter(limits, fitted), [term.low, term.high])
        if model.bootstrap_undercovers:
            return term.within(np.fmin(low, term.low), np.fmax(high, term.high))
        return term.within(low, high)

    return {name: resampled(term, limits[name]) for name, term in terms.items()}


def bootstrap(
    model: SupportsBootstrap, panel: Panel, found: Estimate, terms: list[str], inference: Inference
) -> Arrays:
    """Give the lower and upper limits of `terms` for groups that all have an estimate."""
    level, replicates = inference.level, inference.n_boot
    # The order statistic with (1 - level) / 2 of the distribution expected beyond it.
    tail = max(round((replicates + 1) * (1 - level) / 2) - 1, 0)

    def limits(block: Block, known: Estimate) -> Arrays:
        height = len(block.used)
        batch = max(_CELLS // int(size_class(np.array(height))), 1)
        samples = np.empty((len(terms), block.size, replicates))
        for first in range(0, replicates, batch):
            count = min(batch, replicates - first)
            draws = Draws.make(inference.seed, first, count, height)
            again = model.point_estimate(model.resample(block, known, draws))
            n0 = np.where(again.declined & np.isfinite(again.n0), again.n0, np.inf)
            values = {"n0": n0, "q": np.nan_to_num(again.q), "cpue0": again.cpue0} | again.own
            for sample, name in zip(samples, terms, strict=True):
                sample[:, first : first + count] = values[name].reshape(block.size, count)
        samples.sort(axis=-1)
        return dict(zip(terms, samples[..., [tail, -1 - tail]].swapaxes(1, 2), strict=True))

    return panel.map(limits, found, cells=_CELLS // replicates, label="bootstrap")


def _bounded(n0: Term, found: Estimate) -> Term:
    """Keep the limits about the stock, and not under the catch unless the stock is."""
    low = np.where(np.isfinite(n0.low), n0.low, np.nan)
    # An estimate can lie outside limits from another method. They then move to give it room.
    room = np.nan_to_num((n0.high - low) / 2, nan=0, posinf=np.inf)
    low = np.where((low >= n0.value) & found.declined, n0.value - room, low)
    low = np.fmax(low, np.where(below(n0.value, found.least), 0, found.least))
    high = np.where(n0.value >= n0.high, n0.value + room, n0.high)
    return n0.within(np.fmin(low, n0.value), high)


def collapsed(n0: Term) -> Array:
    """Mark the stocks whose limits leave no room, as those of an exact fit do."""
    return n0.high - n0.low <= _NO_ROOM * n0.value


def _sampled(
    model: Model, inference: Inference, block: Block, terms: tuple[Term, Term]
) -> tuple[Term, Term]:
    """Give n0 and q of an exact fit to counts the errors of sampling, which no count is without."""
    plain = replace(block, inputs=Inputs(offset=block.inputs.offset))
    found = model.estimate(plain, inference.level)
    widened, stocks = [], np.nan_to_num(terms[0].value / found.n0.value, nan=1)
    for own, its, scale in zip(terms, (found.n0, found.q), (stocks, 1), strict=True):
        low, high = np.fmin(its.low * scale, own.low), np.fmax(its.high * scale, own.high)
        wide = Term(own.value, np.fmax(its.se * scale, own.se), low, high)
        widened.append(map_arrays(partial(np.where, block.counted), wide, own))
    return widened[0], widened[1]

"""The lower confidence limit of a stock whose catch rate rises instead of falling.

The lower limit of n0 belongs to the steepest decline that the data allow, ``q + t se(q)``. As the
estimate of q becomes more negative, that decline shrinks to nothing. The limit then grows without
bound, and once the rise is significant the confidence set is empty (Fieller 1954). Yet a rise is
no evidence of a large stock: it shows that something other than fishing moves the catch rate, and
could hide a decline. So, with z = q / se(q) below zero, the limit allows a decline of::

    max(q + t se(q), se(q) max(1, (z / 2)²))

A slight rise keeps the usual limit, and no limit is claimed beyond what one standard error of
decline would give. A rise of more than two standard errors speaks against the model, so from
there the limit falls smoothly to the catch, which is all that is certain. The second term does not
depend on the confidence level, so intervals at different levels stay nested. The rule is our own.
Every array has a value for each group.

References
----------
Fieller (1954), Some problems in interval estimation, Journal of the Royal Statistical Society B
16, 175-185, doi:10.1111/j.2517-6161.1954.tb00159.x.

Put the chosen kind of limits in place of a model's own, and bound them.

Bootstrap limits are percentiles of refitted replicates, computed in bounded memory.
Of B replicates in order, the limits are those at ``(B + 1) p`` and ``(B + 1) (1 - p)``, for the
tail area p. A replicate without a decline has an endless stock. See Davison and Hinkley (1997),
Bootstrap Methods and Their Application, doi:10.1017/CBO9780511802843. Samples are terms×G×B.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._numerics.arrays import Array, ArrayDict, expand_by_mask, map_arrays, select_groups
from .._numerics.stats import t_critical
from .abilities import BootstrapDraws, SupportsBootstrap, has_own_forecast
from .estimate import Estimate, ParamEstimate, is_below_minimum
from .model import Model
from .panel import Batch, ModelInputs, Panel, round_up_length

_SIGNIFICANT_RISE_Z = 2.0  # in standard errors


def compute_hidden_decline(slope: Array, se: Array) -> Array:
    """Give the decline that a rise could hide, or 0 where `slope` is itself a decline.

    `slope` is q, or anything proportional to it, and `se` is its standard error.
    """
    return np.where(slope < 0, np.fmax(se, (slope / _SIGNIFICANT_RISE_Z) ** 2 / se), 0)


def adjust_ci_for_rising_cpue(estimate: Estimate) -> Estimate:
    """Lower the lower limit of n0 in the groups whose catch rate rises."""
    n0, q = estimate.n0, estimate.q
    if not (rising := q.value < 0).any():
        return estimate
    # A missing limit means that the data allow every stock or, if the rise is significant, none.
    usual = np.where(np.isnan(n0.low) & (q.high <= 0), np.inf, n0.low)
    low = np.minimum(usual, estimate.cpue0.value / compute_hidden_decline(q.value, q.se))
    return replace(estimate, n0=n0.with_ci(np.where(rising, low, n0.low), n0.high))


@dataclass(frozen=True)
class IntervalSettings:
    """How limits are set."""

    conf_level: float = 0.95
    ci: str = "profile"
    n_boot: int = 2000
    seed: int = 0


_BOOTSTRAP_CELLS = 2**18  # of replicates fitted at once
_MIN_RELATIVE_CI_WIDTH = (
    1e-5  # limits closer than this share of the stock are only a search's tolerance
)


def apply_ci_method(
    model: Model, panel: Panel, estimate: Estimate, inference: IntervalSettings
) -> Estimate:
    """Give the estimate with the limits that were asked for."""
    if not has_own_forecast(
        model
    ):  # such a model does this itself, for n0 and for every later stock
        estimate = adjust_ci_for_rising_cpue(estimate)
    n0 = replace(estimate.n0, se=np.where(np.isnan(estimate.n0.value), np.nan, estimate.n0.se))
    own = model.extra_ci_parameters(panel)
    terms = {"n0": n0, "q": estimate.q, "cpue0": estimate.cpue0} | {
        name: estimate.extra_params[name] for name in own
    }
    if inference.ci == "wald":
        t = t_critical(inference.conf_level, model.wald_df(estimate))
        terms = {
            name: ParamEstimate.with_wald_ci(term.value, term.se, t) for name, term in terms.items()
        }
    else:
        if inference.ci == "bootstrap":
            assert isinstance(model, SupportsBootstrap)  # any other model has refused by now
            terms = _apply_bootstrap_ci(model, panel, estimate, terms, inference)
        fallback = model.reporting.exact_fit_model
        if fallback and not panel.inputs.n0 and (exact := has_zero_width_ci(terms["n0"])).any():
            both, kernel = (
                (terms["n0"], terms["q"]),
                partial(_widen_exact_fit_ci, fallback, inference),
            )
            wide = panel.select(exact).map_batches(kernel, select_groups(both, exact))
            terms["n0"], terms["q"] = map_arrays(
                lambda old, new: np.where(exact, expand_by_mask(new, exact), old), both, wide
            )
        terms["n0"] = _constrain_abundance_ci(terms["n0"], estimate)
    n0 = terms["n0"]
    return replace(
        estimate,
        n0=n0.with_ci(n0.low, np.where(estimate.declined, n0.high, np.inf)),
        q=terms["q"],
        cpue0=terms["cpue0"],
        extra_params=estimate.extra_params | {name: terms[name] for name in own},
    )


def _apply_bootstrap_ci(
    model: SupportsBootstrap,
    panel: Panel,
    estimate: Estimate,
    terms: dict[str, ParamEstimate],
    inference: IntervalSettings,
) -> dict[str, ParamEstimate]:
    # Without a decline there is no stock to simulate; the profile stands.
    fitted = estimate.declined & estimate.identified & estimate.converged
    limits = compute_bootstrap_ci(
        model, panel.select(fitted), select_groups(estimate, fitted), list(terms), inference
    )

    def resampled(term: ParamEstimate, limits: Array) -> ParamEstimate:
        low, high = np.where(fitted, expand_by_mask(limits, fitted), [term.low, term.high])
        if model.bootstrap_undercovers:
            return term.with_ci(np.fmin(low, term.low), np.fmax(high, term.high))
        return term.with_ci(low, high)

    return {name: resampled(term, limits[name]) for name, term in terms.items()}


def compute_bootstrap_ci(
    model: SupportsBootstrap,
    panel: Panel,
    estimate: Estimate,
    terms: list[str],
    inference: IntervalSettings,
) -> ArrayDict:
    """Give the lower and upper limits of `terms` for groups that all have an estimate."""
    level, replicates = inference.conf_level, inference.n_boot
    # The order statistic with (1 - level) / 2 of the distribution expected beyond it.
    tail = max(round((replicates + 1) * (1 - level) / 2) - 1, 0)

    def limits(block: Batch, known: Estimate) -> ArrayDict:
        height = len(block.used)
        batch = max(_BOOTSTRAP_CELLS // int(round_up_length(np.array(height))), 1)
        samples = np.empty((len(terms), block.n_groups, replicates))
        for first in range(0, replicates, batch):
            count = min(batch, replicates - first)
            draws = BootstrapDraws.from_seed(inference.seed, first, count, height)
            again = model.point_estimate(model.resample(block, known, draws))
            n0 = np.where(again.declined & np.isfinite(again.n0), again.n0, np.inf)
            values = {
                "n0": n0,
                "q": np.nan_to_num(again.q),
                "cpue0": again.cpue0,
            } | again.extra_params
            for sample, name in zip(samples, terms, strict=True):
                sample[:, first : first + count] = values[name].reshape(block.n_groups, count)
        samples.sort(axis=-1)
        return dict(zip(terms, samples[..., [tail, -1 - tail]].swapaxes(1, 2), strict=True))

    return panel.map_batches(
        limits, estimate, cells=_BOOTSTRAP_CELLS // replicates, label="bootstrap"
    )


def _constrain_abundance_ci(n0: ParamEstimate, estimate: Estimate) -> ParamEstimate:
    """Keep the limits about the stock, and not under the catch unless the stock is."""
    low = np.where(np.isfinite(n0.low), n0.low, np.nan)
    # An estimate can lie outside limits from another method. They then move to give it room.
    room = np.nan_to_num((n0.high - low) / 2, nan=0, posinf=np.inf)
    low = np.where((low >= n0.value) & estimate.declined, n0.value - room, low)
    low = np.fmax(
        low, np.where(is_below_minimum(n0.value, estimate.min_ci_low), 0, estimate.min_ci_low)
    )
    high = np.where(n0.value >= n0.high, n0.value + room, n0.high)
    return n0.with_ci(np.fmin(low, n0.value), high)


def has_zero_width_ci(n0: ParamEstimate) -> Array:
    """Mark the stocks whose limits leave no room, as those of an exact fit do."""
    return n0.high - n0.low <= _MIN_RELATIVE_CI_WIDTH * n0.value


def _widen_exact_fit_ci(
    model: Model,
    inference: IntervalSettings,
    batch: Batch,
    terms: tuple[ParamEstimate, ParamEstimate],
) -> tuple[ParamEstimate, ParamEstimate]:
    """Give n0 and q of an exact fit to counts the errors of sampling, which no count is without."""
    plain = replace(batch, inputs=ModelInputs(offset=batch.inputs.offset))
    found = model.estimate(plain, inference.conf_level)
    widened, stocks = [], np.nan_to_num(terms[0].value / found.n0.value, nan=1)
    for own, its, scale in zip(terms, (found.n0, found.q), (stocks, 1), strict=True):
        low, high = np.fmin(its.low * scale, own.low), np.fmax(its.high * scale, own.high)
        wide = ParamEstimate(own.value, np.fmax(its.se * scale, own.se), low, high)
        widened.append(map_arrays(partial(np.where, batch.catch_is_count), wide, own))
    return widened[0], widened[1]

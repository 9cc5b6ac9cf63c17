"""Run any model over a panel: choose the interval, then judge each estimate."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from .._numerics.arrays import Array, Arrays, scatter
from .._numerics.distributions import t_critical
from .bootstrap import bootstrap
from .model import Model, term
from .panel import Panel


class Status(IntEnum):
    """What became of a group. The first that applies is the one reported."""

    missing_catch = 0
    no_removals = 1
    too_few_periods = 2
    no_decline = 3
    no_convergence = 4
    below_catch = 5
    weak = 6
    ok = 7


@dataclass(frozen=True)
class Inference:
    """How limits are set."""

    level: float = 0.95
    ci: str = "profile"
    n_boot: int = 2000
    seed: int = 0


def estimate(
    model: Model, panel: Panel, inference: Inference, pools: Array | None = None
) -> Arrays:
    """Fit every group, with one q in each of `pools` if they are given."""
    removed, n_used = panel.totals()
    viable = (removed > 0) & (n_used >= (model.fewest_periods if pools is None else 1))
    chosen = panel.select(viable)
    with np.errstate(all="ignore"):
        if pools is None:
            found = chosen.map(lambda block, _: model.estimate(block, inference.level))
        else:
            found = model.estimate_shared(chosen, pools[viable], inference.level)
        found.setdefault("declined", found["q"] > 0)
        found.setdefault("converged", np.ones(chosen.size, dtype=bool))
        found.setdefault("floor", removed[viable])
        found.setdefault("n_obs", n_used[viable])
        _set_limits(model, chosen, found, inference)
        found = {name: scatter(values, viable) for name, values in found.items()}
        status = _judge(found, removed)
        _withhold(found, status)
        found["n_obs"] = np.where(viable, found["n_obs"], n_used).astype(np.int64)
        return found | {"removed": removed, "exploitation": removed / found["n0"], "status": status}


def _below(stock: Array, floor: Array) -> Array:
    # An exact fit that empties the stock must not trip over its last digit.
    return stock < floor * (1 - 1e-9)


def _set_limits(model: Model, panel: Panel, found: Arrays, inference: Inference) -> None:
    """Put the chosen kind of limits in place of the profile's, and bound them."""
    terms = [name for name in ("n0", "q", "cpue0", "ratio") if f"{name}_se" in found]
    declined = found["declined"]
    if not model.passes:  # a removal method's prior may keep its estimate finite
        found["n0"] = np.where(declined, found["n0"], np.nan)
    found["n0_se"] = np.where(np.isnan(found["n0"]), np.nan, found["n0_se"])
    if inference.ci == "wald":
        t = t_critical(inference.level, model.wald_df(found))
        for name in terms:
            found |= term(name, found[name], found[f"{name}_se"], t)
    else:
        if inference.ci == "bootstrap":
            # Without a decline there is no stock to simulate; the profile stands.
            fitted = declined & found["identified"] & found["converged"]
            limits = bootstrap(
                model,
                panel.select(fitted),
                {name: values[..., fitted] for name, values in found.items()},
                terms,
                inference.level,
                inference.n_boot,
                inference.seed,
            )
            for name, values in limits.items():
                found[name] = np.where(fitted, scatter(values, fitted), found[name])
        floor = found.get("least", found["floor"])
        low = np.where(np.isfinite(found["n0_low"]), found["n0_low"], np.nan)
        low = np.fmax(low, np.where(_below(found["n0"], floor), 0, floor))
        found["n0_low"] = np.fmin(low, found["n0"])
        found["n0_high"] = np.maximum(found["n0_high"], found["n0"])
    found["n0_high"] = np.where(declined, found["n0_high"], np.inf)


def _judge(found: Arrays, removed: Array) -> Array:
    applies = {
        Status.missing_catch: np.isnan(removed),
        Status.no_removals: removed == 0,
        Status.too_few_periods: ~found["identified"],
        Status.no_decline: ~found["declined"] & ~np.isnan(found["q"]),
        Status.no_convergence: ~(found["converged"] & np.isfinite(found["n0"])),
        Status.below_catch: _below(found["n0"], found["floor"]),
        Status.weak: ~np.isfinite(found["n0_high"]),
    }
    return np.select(list(applies.values()), list(applies), Status.ok).astype(np.int8)


def has_fit(status: Array) -> Array:
    """Mark the groups to which a model was fitted, whether or not it declines."""
    return (status == Status.no_decline) | (status > Status.no_convergence)


def _withhold(found: Arrays, status: Array) -> None:
    """Blank every number of a group that has no fit."""
    fitted = has_fit(status)
    if not fitted.all():
        for name, values in found.items():
            if values.dtype != bool and name != "n_obs":
                found[name] = np.where(fitted, values, np.nan)

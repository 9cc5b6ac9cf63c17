"""Allen (1966): least squares on catch, for a stock that dies and recruits.

Dividing every removal by the growth up to its period turns the model into a
Leslie regression. So a known ratio has a closed form, and an unknown one needs a
search in one dimension only.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._engine.model import NOT_NEGATIVE, POSITIVE, Domain, Model, Trace, r_squared, read_line
from ..._engine.panel import Block
from ..._numerics.arrays import Array, Arrays, running
from ..._numerics.distributions import gaussian_fit, t_critical, t_tail
from ..._numerics.least_squares import least_squares
from ..._numerics.line import Line
from .growth import Section, Stock, search
from .region import Region


@dataclass(frozen=True)
class Allen(Model):
    """``N' = (N - R) r``, with expected catch ``(N - R/2) q E``."""

    name: ClassVar = "allen"
    title: ClassVar = "Allen"
    scale: ClassVar = "catch"
    closed: ClassVar = False
    columns: ClassVar = {
        "removals": NOT_NEGATIVE,
        "weights": NOT_NEGATIVE,
        "ratio": POSITIVE,
        "m": NOT_NEGATIVE,
        "recruits": Domain(lambda x: (x >= 0) & (x < 1), "a share from 0 to under 1"),
    }
    refusals: ClassVar = {
        "covariates": "it has none; use leslie() or gould_pollock() for them",
    }
    extras: ClassVar = ("ratio",)

    @property
    def timed(self) -> bool:
        """The stock grows with every step."""
        return True

    def conflict(self, options: set[str]) -> str | None:
        """Refuse the ratio beside its parts."""
        if "ratio" in options and options & {"m", "recruits"}:
            return "Give ratio=, or its parts m= and recruits=, but not both."
        return None

    def estimate(self, block: Block, level: float | None) -> Arrays:
        """Fit each group, searching for the ratio unless it is given."""
        stock, n = Stock.of(block), block.used.sum(axis=0)
        free = not block.inputs
        searched = search(stock) if free else None
        found = {"ratio": np.exp(searched.log_ratio) if searched else _given_ratio(block)}
        growth = _growth(block, found)
        section = stock.section(growth[:-1], growth[-1], np.log(found["ratio"]))
        design = [c * block.root_weights for c in _design(block, growth, section.line)]
        local = least_squares(design, stock.catch)
        sse = section.declining_sse if free else section.sse
        found |= gaussian_fit(sse, n, np.full(block.size, 2 + free), block.log_scale)
        df, mse = found["df_resid"], found["mse"]
        t = None if level is None else t_critical(level, df)
        line = Line.of(local).scaled(mse).moved(section.line.at(0), section.line.slope)
        found |= read_line(line, t, df) | {
            "r_squared": r_squared(block.catch, sse, block.root_weights),
            "identified": (df > 0) & np.isfinite(section.line.slope_var),
            "floor": section.supplied,
        }
        if searched is None:
            return found
        spread = np.sqrt(np.where(local.norms[0] > 0, local.variances[0] * mse, np.inf))
        # With constant effort, a change in q makes up for any change in the ratio.
        distinct = local.rank == 3
        found |= {"ratio_se": found["ratio"] * spread, "converged": searched.interior & distinct}
        if t is None:
            return found
        region = Region(searched, t, df)
        found["least"] = block.removals[0]
        found["ratio_low"], found["ratio_high"] = region.ratio_limits
        found["q_low"], found["q_high"] = region.extent(Section.q_limits)
        low, high = region.extent(Section.stock_limits)
        # Where the search's range cuts the region short, the data set no limit.
        found["n0_low"] = np.where(np.isinf(found["ratio_high"]), np.nan, low)
        bounded = (found["q_low"] > 0) & (found["ratio_low"] > 0)
        found["n0_high"] = np.where(bounded, high, np.inf)
        gain = df * (searched.flat_sse() / region.centre.declining_sse - 1)
        found["p_value"] = t_tail(np.sqrt(np.fmax(gain, 0)), df)
        return found

    def trace(self, block: Block, found: Arrays) -> Trace:
        """Follow the stock through the periods."""
        growth = _growth(block, found)
        zeros = np.zeros(block.size)
        line = Line(zeros, found["cpue0"], -found["q"], zeros, zeros)
        design = _design(block, growth, line)
        left = found["n0"] - running(block.removals / growth[:-1], 0)
        return Trace(
            cumulative=running(block.removals, 0.5),
            observed=block.catch,
            fitted=found["cpue0"] * design[-2] - found["q"] * design[-1],
            stock=np.maximum(left * growth[:-1], 0),
            used=block.used,
            root_weights=block.root_weights,
            design=design,
        )

    def outlook(self, block: Block, found: Arrays, level: float, periods: float) -> Arrays:
        """Give the stock and catch rate after the last period, and the surplus."""
        stock = Stock.of(block)
        growth = _growth(block, found)
        section = stock.section(growth[:-1], growth[-1], np.log(found["ratio"]))
        t = t_critical(level, found["df_resid"])
        region: Region | None = None
        if not block.inputs:
            region = Region(search(stock), t, found["df_resid"])

        def surplus(section: Section, t: Array) -> tuple[Array, Array]:
            gain = np.expm1(periods * section.log_ratio)
            ends = np.where(gain == 0, 0, gain * np.stack(section.end_limits(t)))
            return ends.min(axis=0), ends.max(axis=0)

        end = np.maximum(section.growth * (found["n0"] - section.supplied), 0)
        results = {
            "stock": end,
            "cpue": np.maximum(section.growth * section.line.at(section.supplied), 0),
            "surplus": end * np.expm1(periods * section.log_ratio),
        }
        for name, limits in (
            ("stock", Section.end_limits),
            ("cpue", Section.end_rate_limits),
            ("surplus", surplus),
        ):
            results[f"{name}_low"], results[f"{name}_high"] = (
                region.extent(limits) if region else limits(section, t * np.sqrt(found["mse"]))
            )
        unbounded = np.isinf(found["n0_high"])
        results["stock_high"] = np.where(unbounded, np.inf, results["stock_high"])
        return results


def _log_ratios(block: Block) -> tuple[Array, Array]:
    """Split the given growth into what every step brings, and what one period does."""
    inputs = block.inputs
    present = block.present
    every = np.log(np.where(present, inputs.get("ratio", 1.0), 1)) - inputs.get("m", 0.0)
    recruits = -np.log1p(-np.asarray(inputs.get("recruits", 0.0)))
    # A moult entered in a column happens once, however long the gap after it.
    if recruits.ndim:
        return every, recruits * present
    return every + recruits, np.zeros(present.shape)


def _given_ratio(block: Block) -> Array:
    """Give the ratio that the options fix, or NaN if it changes between periods."""
    logs = np.add(*_log_ratios(block))
    constant = ((logs == logs[0]) | ~block.present).all(axis=0)
    return np.where(constant, np.exp(logs[0]), np.nan)


def _growth(block: Block, found: Arrays) -> Array:
    """Give the growth up to each period's start, and lastly to the end of the data."""
    elapsed = block.elapsed
    steps = np.concatenate([elapsed + ~block.present, elapsed[-1:] + 1])
    if not block.inputs:
        return found["ratio"] ** steps
    every, once = _log_ratios(block)
    logs = np.diff(steps, axis=0) * every + once
    return np.exp(running(np.concatenate([logs, logs[:1]]), 0))


def _design(block: Block, growth: Array, line: Line) -> list[Array]:
    """Differentiate the expected catch: by a free ln r, by cpue0 and by -q."""
    growth = growth[:-1]
    reach, discounted = block.effort * growth, block.removals / growth
    supplied = running(discounted, 0.5)
    columns = [reach, reach * supplied]
    if block.inputs:
        return columns
    steps = block.elapsed
    change = steps * line.at(supplied) - line.slope * running(steps * discounted, 0.5)
    return [reach * change, *columns]

"""Allen (1966): least squares on catch, for a stock that dies and recruits.

Dividing every removal by the growth up to its period turns the model into a
Leslie regression. So a known ratio has a closed form, and an unknown one needs a
search in one dimension only.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._engine.abilities import SupportsBootstrap, SupportsProjection
from ..._engine.estimate import Estimate, Goodness, Point, Term
from ..._engine.panel import Block, Panel
from ..._engine.projection import along_season
from ..._engine.protocol import (
    NOT_NEGATIVE,
    POSITIVE,
    Assumptions,
    DataNeeds,
    Domain,
    FormulaSyntax,
    Reporting,
    Trace,
)
from ..._engine.summaries import r_squared, read_line
from ..._numerics.arrays import Array, Arrays, running
from ..._numerics.distributions import t_critical, t_tail
from ..._numerics.least_squares import least_squares
from ..._numerics.line import Line
from ..generalized.generalized import Generalized
from .growth import Search, Section, Stock, search
from .region import Region


@dataclass(frozen=True)
class Allen(SupportsBootstrap, SupportsProjection):
    """``N' = (N - R) r``, with expected catch ``(N - R/2) q E``."""

    name: ClassVar = "allen"
    title: ClassVar = "Allen"
    scale: ClassVar = "catch"
    syntax: ClassVar = FormulaSyntax(
        numeric_options={
            "removals": NOT_NEGATIVE,
            "weights": NOT_NEGATIVE,
            "ratio": POSITIVE,
            "m": NOT_NEGATIVE,
            "recruits": Domain(
                lambda x: (x >= 0) & (x < 1), "a share from 0 to under 1", compounds=True
            ),
        },
        unsupported={"covariates": "it has none; use leslie() or gould_pollock() for them"},
    )
    data_needs: ClassVar = DataNeeds(regular_times=True)  # the stock grows with every step
    assumptions: ClassVar = Assumptions(closed=False)
    reporting: ClassVar = Reporting(
        parameters={"ratio": 1},
        exact_fit_model=Generalized(ar1=False),
        time_effect_in_lower_bound=False,  # as released, since stored fits hold such totals
        remedies={
            **dict.fromkeys(
                ("durbin_watson", "runs"),
                "aggregate into longer periods with freq=, or use generalized() with ratio=",
            ),
            **dict.fromkeys(
                ("goldfeld_quandt", "spearman", "even_effort"),
                "use generalized() with ratio=; weights=1/effort^2 mends most of it",
            ),
            "curvature": "check the ratio, or try generalized() with beta=estimate()",
        },
    )

    def option_conflict(self, options: set[str]) -> str | None:
        """Refuse the ratio beside its parts."""
        if "ratio" in options and options & {"m", "recruits"}:
            return "Give ratio=, or its parts m= and recruits=, but not both."
        return None

    def extra_ci_parameters(self, panel: Panel) -> tuple[str, ...]:
        """Give the ratio limits only if it is estimated."""
        return () if panel.inputs.options else ("ratio",)

    def exploitation_rate(self, q: Array, effort: Array) -> Array:
        """Solve for the catch, half of which is gone while it is taken."""
        return np.minimum(q * effort / (1 + q * effort / 2), 1)

    def estimate(self, block: Block, conf_level: float) -> Estimate:
        """Fit each group, searching for the ratio unless it is given."""
        return _fit(block, conf_level)

    def point_estimate(self, block: Block) -> Point:
        """Fit without limits."""
        return _fit(block, None).point

    def fitted_values(self, block: Block, found: Estimate) -> Trace:
        """Follow the stock through the periods."""
        growth = _growth(block, found.own["ratio"].value)
        cpue0, q, zeros = found.cpue0.value, found.q.value, np.zeros(block.size)
        design = _design(block, growth, Line(zeros, cpue0, -q, zeros, zeros))
        left = found.n0.value - running(block.removals / growth[:-1], 0)
        return Trace.of(
            block,
            found,
            cumulative=running(block.removals, 0.5),
            fitted=cpue0 * design[-2] - q * design[-1],
            stock=np.maximum(left * growth[:-1], 0),
            root_weights=block.root_weights,
            design=design,
        )

    def stock_ci(self, block: Block, found: Estimate, conf_level: float) -> Array:
        """Follow the limits of n0 or, if the ratio is estimated, those of the whole region."""
        if block.inputs.options:
            ends = (replace(found, n0=Term.bare(n0)) for n0 in (found.n0.low, found.n0.high))
            return np.array([self.fitted_values(block, end).stock[:, 0] for end in ends])
        df = found.goodness.df_resid
        region = Region(search(Stock.of(block)), t_critical(conf_level, df), df)

        def limits(row: int) -> tuple[Array, Array]:
            def until(section: Section, t: Array) -> tuple[Array, Array]:
                growth = np.exp(section.log_ratio * block.elapsed[: row + 1])
                supplied = (block.removals[:row] / growth[:-1]).sum(axis=0)
                return replace(section, supplied=supplied, growth=growth[-1]).end_limits(t)

            low, high = region.extent(until)
            return low, np.where(np.isinf(found.n0.high), np.inf, high)

        return along_season(self.fitted_values(block, found).stock, np.empty(0), limits)

    def projection(
        self, block: Block, found: Estimate, conf_level: float, periods: float
    ) -> Arrays:
        """Give the stock and catch rate after the last period, and the surplus."""
        stock, ratio, df = Stock.of(block), found.own["ratio"].value, found.goodness.df_resid
        growth = _growth(block, ratio)
        section = stock.section(growth[:-1], growth[-1], np.log(ratio))
        t = t_critical(conf_level, df)
        region = None if block.inputs.options else Region(search(stock), t, df)

        def last_stock(section: Section, t: Array) -> tuple[Array, Array]:
            low, high = section.end_limits(t)
            if region:
                return low, high
            # Where the catch rate rises, the limit of n0 is no longer simply Fieller's.
            from_n0 = section.growth * np.fmax(found.n0.low - section.supplied, 0)
            return np.where(found.declined, low, from_n0), high

        def surplus(section: Section, t: Array) -> tuple[Array, Array]:
            gain = np.expm1(periods * section.log_ratio)
            ends = np.where(gain == 0, 0, gain * np.stack(last_stock(section, t)))
            return ends.min(axis=0), ends.max(axis=0)

        end = np.maximum(section.growth * (found.n0.value - section.supplied), 0)
        results = {
            "stock": end,
            "cpue": np.maximum(section.growth * section.line.at(section.supplied), 0),
            "surplus": end * np.expm1(periods * section.log_ratio),
            "ratio": ratio,
        }
        for name, limits in (
            ("stock", last_stock),
            ("cpue", Section.end_rate_limits),
            ("surplus", surplus),
        ):
            results[f"{name}_low"], results[f"{name}_high"] = (
                region.extent(limits)
                if region
                else limits(section, t * np.sqrt(found.goodness.mse))
            )
        unbounded = np.isinf(found.n0.high)
        results["stock_high"] = np.where(unbounded, np.inf, results["stock_high"])
        return results


def _fit(block: Block, level: float | None) -> Estimate:
    """Fit at the ratio that is given, or else at the best one. Limits need a `level`."""
    stock = Stock.of(block)
    searched = None if block.inputs.options else search(stock)
    ratio = Term.bare(np.exp(searched.log_ratio) if searched else _given_ratio(block))
    growth, n = _growth(block, ratio.value), block.used.sum(axis=0)
    section = stock.section(growth[:-1], growth[-1], np.log(ratio.value))
    design = [c * block.root_weights for c in _design(block, growth, section.line)]
    local = least_squares(design, stock.catch)
    sse = section.declining_sse if searched else section.sse
    explained = r_squared(block.catch, sse, block.root_weights)
    goodness = Goodness.gaussian(sse, n, np.full_like(n, len(design)), block.log_scale, explained)
    df, mse = goodness.df_resid, goodness.mse
    line = Line.of(local).scaled(mse).moved(section.line.at(0), section.line.slope)
    reading = read_line(line, None if level is None else t_critical(level, df), df)
    declined, converged = reading.q.value > 0, np.ones(block.size, dtype=bool)
    if searched:
        spread = np.sqrt(np.where(local.norms[0] > 0, local.variances[0] * mse, np.inf))
        ratio = replace(ratio, se=ratio.value * spread)
        # With constant effort, a change in q makes up for any change in the ratio.
        converged = searched.interior & (local.rank == 3)
    found = Estimate.of(
        section.supplied,
        n,
        replace(reading, n0=reading.n0.only(declined)),
        goodness=goodness,
        identified=(df > 0) & np.isfinite(section.line.slope_var),
        declined=declined,
        converged=converged,
        own={"ratio": ratio},
    )
    return _profiled(block, found, searched, level) if searched and level else found


def _profiled(block: Block, found: Estimate, searched: Search, level: float) -> Estimate:
    """Widen the limits to every ratio that the data allow."""
    df = found.goodness.df_resid
    region = Region(searched, t_critical(level, df), df)
    ratio = found.own["ratio"].within(*region.ratio_limits)
    q = found.q.within(*region.extent(Section.q_limits))
    low, high = region.extent(Section.stock_limits)
    # Where the search's range cuts the region short, the data set no limit.
    low = np.where(np.isinf(ratio.high), np.nan, low)
    high = np.where((q.low > 0) & (ratio.low > 0), high, np.inf)
    gain = df * (searched.flat_sse() / region.centre.declining_sse - 1)
    return replace(
        found,
        n0=found.n0.within(low, high),
        q=q,
        p_value=t_tail(np.sqrt(np.fmax(gain, 0)), df),
        least=block.removals[0],
        own={"ratio": ratio},
    )


def _log_ratios(block: Block) -> tuple[Array, Array]:
    """Split the given growth into what every step brings, and what one period does."""
    inputs = {name: option.value for name, option in block.inputs.options.items()}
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


def _growth(block: Block, ratio: Array) -> Array:
    """Give the growth up to each period's start, and lastly to the end of the data."""
    elapsed = block.elapsed
    steps = np.concatenate([elapsed + ~block.present, elapsed[-1:] + 1])
    if not block.inputs.options:
        return ratio**steps
    every, once = _log_ratios(block)
    logs = np.diff(steps, axis=0) * every + once
    return np.exp(running(np.concatenate([logs, logs[:1]]), 0))


def _design(block: Block, growth: Array, line: Line) -> list[Array]:
    """Differentiate the expected catch: by a free ln r, by cpue0 and by -q."""
    growth = growth[:-1]
    exposure, discounted = block.effort * growth, block.removals / growth
    supplied = running(discounted, 0.5)
    columns = [exposure, exposure * supplied]
    if block.inputs.options:
        return columns
    steps = block.elapsed
    change = steps * line.at(supplied) - line.slope * running(steps * discounted, 0.5)
    return [exposure * change, *columns]

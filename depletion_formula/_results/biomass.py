"""Weigh the stocks of a total.

With w the mean weight of a group, B = w n0, and w's own error adds to the limits on the log scale.
Groups with the same weight and error have them from one sample, and err together.

Where each animal i has its own weight, and stands for e[i] = 1 / P[i] animals, B = Σ w[i] e[i].
With gN and gB the derivatives of n0 and of B by the group's numbers z, and r = gB[0] / gN[0]::

    dB = r dN + (gB[1:] - r gN[1:]) dz[1:]        own variance = Σ w² e (e - 1)

so B takes each of n0's errors, and a further one from the coefficients. Heavy animals are the easy
ones, so B is usually the better known. Arrays have a value for each group, or for each animal.

References
----------
Huggins (1989), Biometrika 76, 133-140, doi:10.1093/biomet/76.1.133.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._core.estimate import CheckedEstimate, ParamEstimate
from .._data.options import Amount, resolve_row_amounts
from .._fitting import FitState
from .._frames.column_units import drop_units
from .._frames.columns import Columns
from .._frames.groups import format_group_list
from .._messages import DataError, DepletionError, UnitError, format_count, format_list, warn
from .._mixed.likelihood import sum_within_pools
from .._mixed.totals import ErrorComponents
from .._numerics.arrays import Array, safe_divide
from .._numerics.stats import ci_widening_factor, t_critical, z_critical
from .._tools.density import convert_to_individuals, is_tally_mean_weight, normalize_weight_unit
from .arguments import find_named_columns, parse_group_amounts

_MAX_WEIGHT_CV = 0.75  # a coefficient of variation between mean weights, as between species
_WEIGHT_PRIOR_DF = 4  # what the other groups' weights count for, in a group's own spread


@dataclass(frozen=True)
class BodyWeights:
    """What the animals of each group weigh. All but `unit` and `loadings` are weights."""

    unit: units.Unit | None
    mean: Array  # of the stock; NaN if none was weighed
    se: Array
    catch_mean: Array  # the mean of the catch
    shared_error_scale: Array  # r
    own_error_scale: Array  # the own error of B, over that of n0
    weighed_biomass: (
        Array  # what the weighed animals came to, which is certain; 0 if it is not known
    )
    max_uncaught_mean: Array  # the most that an uncaught animal is taken to weigh on average
    loadings: Array | None = None  # the further error of B, by common source

    @classmethod
    def from_fit(cls, state: FitState, weight: Any, se: Any, labels: pd.DataFrame) -> Self | None:
        """Read each group's mean weight or, where a row is an animal, its own."""
        if weight is None:
            if se is not None:
                raise DepletionError("weight_se= is the error of weight=. Give that as well.")
            return None
        animals = float(
            convert_to_individuals(np.ones(1), state.model_frame.units.catch, "weight=")[0]
        )
        read = find_named_columns(state, weight)
        if state.model.data_needs.individuals and _has_individual_weights(
            state, read, se is not None
        ):
            if se is not None:
                raise DepletionError("Each animal's own weight needs no weight_se=. Leave it out.")
            return cls._from_individuals(state, _read_individual_weights(state, weight, read))
        given = normalize_weight_unit(parse_group_amounts(state, weight, "weight", labels, False))
        mean, errors = animals * np.where(given.values > 0, given.values, np.nan), 0 * given.values
        weighed = np.zeros(len(mean))
        if is_tally_mean_weight(weight) and state.model_frame.has_column("n_weighed"):
            weighed = np.fmin(
                parse_group_amounts(state, "n_weighed", "n_weighed", labels, False).values,
                state.estimate.removed,
            )
        if se is not None:
            spread = normalize_weight_unit(
                parse_group_amounts(state, se, "weight_se", labels, False)
            )
            errors = animals * units.convert(spread.values, spread.unit, given.unit, "weight_se")
            errors = _fill_standard_errors(errors, mean, weighed, state.keys)
        if se is None and len(one := np.flatnonzero((weighed == 1) & (state.estimate.removed > 1))):
            warn(
                f"Only one animal was weighed in {format_group_list(state.keys, one)}, but its weight is "
                "taken as the exact mean, so the limits of the biomass are too narrow. Give "
                "weight_se=, from tally() if other groups had more weighed, or else from a study."
            )
        on_scales = np.nan_to_num(weighed * mean)
        return cls(given.unit, mean, errors, mean, mean, mean, on_scales, mean + np.inf)

    @classmethod
    def _from_individuals(cls, state: FitState, given: Amount) -> Self:
        origin, panel, found = (
            state.model_frame.source_rows,
            state.model_frame.panel,
            state.estimate,
        )
        assert origin is not None
        rows = np.flatnonzero(
            np.asarray(origin.is_animal) & (panel.group_index_of(origin.period_index) >= 0)
        )
        weights = np.where(given.values > 0, given.values, np.nan)
        catch = pd.Series(weights[rows]).groupby(panel.group_index_of(origin.period_index[rows]))
        summary = catch.agg(["mean", "std", "count", "max"]).reindex(range(panel.n_groups))
        caught, sd, count, heaviest = summary.T.to_numpy()
        if len(lacking := np.flatnonzero((count > 0) & (count < found.removed))):
            warn(
                f"Not weighed: {format_count(int((found.removed - count)[lacking].sum()), 'animal')}, "
                f"in {format_group_list(state.keys, lacking)}. They are taken to be like the rest of "
                "their group. If they were the small ones, biomass is too high: work their weight "
                "out from their length, as in weight='fillna(grams, 1e-5 * length^3)'."
            )
        uncaught, level, own, further = caught, caught, caught, None
        if captures := state.mixed and state.mixed.captures:
            group_index, each = panel.group_index_of(captures.period), weights[captures.row]

            def total(values: Array) -> Array:
                return np.bincount(group_index + 1, values * captures.count, panel.n_groups + 1)[1:]

            odds, known = captures.inverse_capture_prob - 1, ~np.isnan(each)
            uncaught = total(np.nan_to_num(each) * odds) / total(known * odds)
            uncaught = np.where(np.isnan(uncaught), caught, uncaught)
            each, spread = np.where(known, each, uncaught[group_index]), odds * (1 + odds)
            by_n0, by_mass = (
                np.array([total(w * s) for s in captures.expansion_gradient]) for w in (1, each)
            )
            level, own = by_mass[0] / by_n0[0], np.sqrt(total(each**2 * spread) / total(spread))
            further = captures.cov_root @ np.nan_to_num(by_mass - level * by_n0)[1:]
        mean = caught + (uncaught - caught) * np.nan_to_num(1 - found.exploitation_rate)
        # The weighed animals are a sample of the catch.
        unweighed = 1 / count - 1 / found.removed
        cv = _error_of_mean(
            sd / caught, count, unweighed, weights[rows], state.inference.conf_level
        )
        se, on_scales = np.where(unweighed > 0, caught * cv, 0), caught * count
        parts = caught, level, own, np.nan_to_num(on_scales), heaviest, further
        return cls(given.unit, mean, np.where(np.isnan(mean), np.nan, se), *parts)

    def append_unsampled(
        self, count: int, weight: Amount | None, se: Amount | None, stock_unit: units.Unit | None
    ) -> Self:
        """Add some predicted units, with their weight and its error if those are known."""
        mean, error = np.full(count, np.nan), np.zeros(count)
        animals = float(convert_to_individuals(np.ones(1), stock_unit, "weight=")[0])
        if weight is not None:
            mean = animals * np.where(
                weight.values > 0, normalize_weight_unit(weight).to(self.unit), np.nan
            )
        if se is not None:
            error = animals * normalize_weight_unit(se).to(self.unit)
        most = np.fmax.reduce(self.se / self.mean, initial=0)
        error = np.where(np.isnan(error) | (se is None), most * mean, error)
        more = dict.fromkeys(("mean", "catch_mean", "shared_error_scale", "own_error_scale"), mean)
        more |= {
            "se": error,
            "weighed_biomass": np.zeros(count),
            "max_uncaught_mean": np.full(count, np.inf),
        }
        parts: dict[str, Any] = {name: np.append(vars(self)[name], v) for name, v in more.items()}
        further = None if self.loadings is None else np.pad(self.loadings, ((0, 0), (0, count)))
        return replace(self, **parts, loadings=further)

    def impute_missing(
        self, estimate: CheckedEstimate, sums: Array, strata: Array, keys: pd.DataFrame
    ) -> Self:
        """Give a unit without a weight the mean of its stratum's. The sampled ones have `keys`."""
        mean, se, blank = self.mean, self.se, np.isnan(self.mean)
        say = ~blank * np.maximum(np.nan_to_num(estimate.removed), 1)

        nothing_caught = sum_within_pools(estimate.removed != 0, sums) == 0

        def average(values: Array) -> Array:
            own, wider, widest = (
                sum_within_pools(say * np.nan_to_num(values), s) / sum_within_pools(say, s)
                for s in (strata, sums, 0 * sums)
            )
            wider = np.where(np.isnan(wider) & nothing_caught, widest, wider)
            return np.where(np.isnan(own) & (estimate.removed == 0), wider, own)

        usual = average(mean)
        apart = np.sqrt(average((mean - usual) ** 2 + se**2))
        if len(lacking := np.flatnonzero((blank & (estimate.removed > 0))[: len(keys)])):
            effect = "it takes the mean weight of the rest of its total or stratum"
            effect = "the biomass is blank" if np.isnan(usual[lacking]).any() else effect
            warn(
                f"Nothing was weighed in {format_group_list(keys, lacking)}, so {effect}. Fill it in."
            )
        if len(empty := np.flatnonzero((blank & nothing_caught & ~np.isnan(usual))[: len(keys)])):
            warn(
                f"Nothing was caught in {format_group_list(keys, empty)} or in the rest of its total, so "
                "the limits of that biomass use the mean weight of all the other groups. If its "
                "animals would be of another size, give it a weight."
            )
        if (blank & (nothing_caught | ~(apart < _MAX_WEIGHT_CV * usual)))[len(keys) :].any():
            warn(
                "Some predicted units have no weight of their own, and the sampled groups of their "
                "total say little about it, so the biomass is missing or may be far off. Give each "
                "species its own total, or give the units a weight in the table of complete=."
            )
        mean, caught, level, own = (
            np.where(np.isnan(each), usual, each)
            for each in (mean, self.catch_mean, self.shared_error_scale, self.own_error_scale)
        )
        se = np.where(blank, apart, se)
        return replace(
            self, mean=mean, se=se, catch_mean=caught, shared_error_scale=level, own_error_scale=own
        )

    def convert_to_biomass(
        self, estimate: CheckedEstimate, components: ErrorComponents, per: Array
    ) -> tuple[CheckedEstimate, ErrorComponents]:
        """Give the stocks and their errors in weight, with the weight `per` as the unit."""
        mean, caught, level, own = np.nan_to_num(
            np.array([self.mean, self.catch_mean, self.shared_error_scale, self.own_error_scale])
            / per,
            nan=1,
        )
        weighed = replace(
            components,
            value=mean * components.value,
            independent_se=own * components.independent_se,
            cluster_se=level * components.cluster_se,
            common_se=level * components.common_se
            + (0 if self.loadings is None else np.nan_to_num(self.loadings / per)),
            block_se=None if components.block_se is None else level * components.block_se,
        )
        n0, least = estimate.n0, caught * estimate.min_ci_low
        missed, heavy = n0.value - estimate.min_ci_low, mean * n0.value - least
        gain = np.where(components.se > 0, weighed.se / components.se, mean)
        # The limits of the uncaught keep their shape on the log scale.
        low, high = (
            np.where(
                (missed > 0) & (limit >= estimate.min_ci_low),
                least + heavy * ((limit - estimate.min_ci_low) / missed) ** (gain * missed / heavy),
                caught * limit,
            )
            for limit in (n0.low, n0.high)
        )
        # That shape runs away where next to nothing was missed, so bound it by whole animals.
        high = np.where(
            n0.high > estimate.min_ci_low,
            np.fmin(high, least + (n0.high - estimate.min_ci_low) * self.max_uncaught_mean / per),
            high,
        )
        stocks = ParamEstimate(mean * n0.value, gain * n0.se, low, high)
        more = {"covariance": mean * estimate.covariance, "removed": caught * estimate.removed}
        return replace(estimate, n0=stocks, min_ci_low=least, **more), weighed

    def add_weight_uncertainty(
        self, total: ParamEstimate, stocks: Array, sums: Array, share: Array, conf_level: float
    ) -> ParamEstimate:
        """Add the error of the weights, for stocks that are this `share` of their strata."""
        errors = np.nan_to_num(stocks * self.se, posinf=np.inf) / share
        samples = pd.DataFrame([sums, self.mean, self.se]).T.groupby([0, 1, 2], dropna=False)
        alike = samples.ngroup().to_numpy()
        # The scatter between sampled sites holds most of the errors that are each one's own.
        together = np.where(
            np.bincount(alike)[alike] > 1, np.bincount(alike, errors)[alike], errors * share
        )
        se = np.sqrt(np.bincount(sums, errors * together))
        centre = np.where(np.isnan(total.value), total.low, total.value)
        margin = z_critical(conf_level) * safe_divide(se, centre)
        low, high = (
            ci_widening_factor(centre / total.low, margin),
            ci_widening_factor(total.high / centre, margin),
        )
        certain = np.minimum(np.bincount(sums, self.weighed_biomass), total.low)
        limits = np.maximum(total.low / low, certain), total.high * high
        return ParamEstimate(total.value, np.hypot(total.se, se), *limits)


def _fill_standard_errors(se: Array, mean: Array, n_weighed: Array, keys: pd.DataFrame) -> Array:
    """Fill in the missing standard errors of mean weights, as where one animal was weighed.

    The error of one animal's weight is the standard deviation between animals. Relative to the
    mean, that is pooled from the other groups, each of which gives it as se √n.
    """
    relative = se / mean
    if np.isnan(largest := np.fmax.reduce(relative, initial=np.nan)):
        raise DataError("weight_se is blank in every group. Fill it in, or leave it out.")
    df = np.where((n_weighed > 1) & ~np.isnan(relative), n_weighed - 1, 0)
    if df.any():
        cv = np.sqrt((df * np.nan_to_num(n_weighed * relative**2)).sum() / df.sum())
        return np.where(np.isnan(se), mean * cv / np.sqrt(np.fmax(n_weighed, 1)), se)
    if len(missing := np.flatnonzero(np.isnan(se) & ~np.isnan(mean))):
        warn(
            f"weight_se is missing in {format_group_list(keys, missing)}, so the largest relative standard "
            "error of the other groups is used. If only one animal was weighed there, the "
            "confidence interval of the biomass is too narrow. Fill it in with the standard "
            "deviation of one animal's weight."
        )
    return np.where(np.isnan(se), largest * mean, se)


def _has_individual_weights(state: FitState, read: list[str], has_se: bool) -> bool:
    """Tell the weights of single animals from a group's mean weight, which is on all its rows."""
    origin = state.model_frame.source_rows
    assert origin is not None
    columns, groups = Columns(origin.frame), state.model_frame.group_index[origin.period_index]
    for name in read:
        constant = state.model_frame.get_group_values(name)
        if len(constant.conflict_rows):
            return True
        if not has_se and columns.find(name) is not None:  # a standard error declares a mean
            unweighed = np.asarray(origin.is_animal) & columns.get_series(name).isna().to_numpy()
            if constant.values.notna().to_numpy()[groups[unweighed]].any():
                return True
    return False


def _error_of_mean(
    cv: Array, count: Array, unweighed: Array, every: Array, conf_level: float
) -> Array:
    """Give the standard error of the log of each group's mean weight.

    A few animals say little about the coefficient of variation `cv`, so it is shrunk toward that
    of `every` weight in the fit, and stretched from the normal's scale to that of Student's t.
    `unweighed` is 1 / weighed - 1 / caught. The mean is taken to be lognormal.
    """
    every, df = every[~np.isnan(every)], np.nan_to_num(count - 1)
    if len(every) < 2:
        return np.full(len(cv), np.inf)
    borrowed = min(len(every) - 1, _WEIGHT_PRIOR_DF)
    squares = df * np.nan_to_num(cv) ** 2 + borrowed * (every.std(ddof=1) / every.mean()) ** 2
    stretch = t_critical(conf_level, np.minimum(df + borrowed, len(every) - 1)) / z_critical(
        conf_level
    )
    return np.sqrt(np.log1p(unweighed * squares / (df + borrowed))) * stretch


def _read_individual_weights(state: FitState, weight: str, read: list[str]) -> Amount:
    """Read their weights. A length-weight formula holds for bare numbers, in the columns' units."""
    assert state.model_frame.source_rows is not None
    columns = Columns(state.model_frame.source_rows.frame)
    known = [
        unit for name in read if (unit := units.get_unit(columns.get_series(name))) is not None
    ]
    if all(map(units.is_weight, known)) or columns.find(weight) is not None:
        return normalize_weight_unit(resolve_row_amounts(columns, weight, "weight", []))
    if len(weights := {units.format_unit(unit) for unit in known if units.is_weight(unit)}) > 1:
        raise UnitError(
            f"weight={weight!r} is worked out on bare numbers, since it reads a length, and its "
            f"weights are in different units ({format_list(sorted(weights))}). Convert them to one "
            "with .depletion.with_units(), or compute the weight as a column first."
        )
    bare = resolve_row_amounts(Columns(drop_units(columns.frame)), weight, "weight", [])
    return normalize_weight_unit(replace(bare, unit=next(filter(units.is_weight, known), None)))

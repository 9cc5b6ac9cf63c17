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

from ... import _units as units
from ..._engine.estimate import Outcome, Term
from ..._errors import DataError, DepletionError, UnitError, counted, listing, warn
from ..._fitting import Solved
from ..._logbook.options.amounts import Amount, for_rows
from ..._numerics.arrays import Array, ratio
from ..._numerics.distributions import t_critical, widening, z_critical
from ..._pooling.sums.components import Components
from ..._pooling.terms import pooled
from ..._stock.weights import as_animals, each_weight, is_tallied
from ..._table.columns import Columns
from ..._table.keys import name_some
from ..._table.labelling import drop_units
from ..arguments import columns_named, for_groups

_UNLIKE = 0.75  # a coefficient of variation between mean weights, as between species
_BORROWED_DF = 4  # what the other groups' weights count for, in a group's own spread


@dataclass(frozen=True)
class Weights:
    """What the animals of each group weigh. All but `unit` and `loadings` are weights."""

    unit: units.Unit | None
    mean: Array  # of the stock; NaN if none was weighed
    se: Array
    caught: Array  # the mean of the catch
    level: Array  # r
    own: Array  # the own error of B, over that of n0
    on_scales: Array  # what the weighed animals came to, which is certain; 0 if it is not known
    heaviest: Array  # the most that an uncaught animal is taken to weigh on average
    loadings: Array | None = None  # the further error of B, by common source

    @classmethod
    def of(cls, solved: Solved, weight: Any, se: Any, labels: pd.DataFrame) -> Self | None:
        """Read each group's mean weight or, where a row is an animal, its own."""
        if weight is None:
            if se is not None:
                raise DepletionError("weight_se= is the error of weight=. Give that as well.")
            return None
        animals = float(as_animals(np.ones(1), solved.logbook.units.catch, "weight=")[0])
        read = columns_named(solved, weight)
        if solved.model.data_needs.individuals and _is_each_animals(solved, read, se is not None):
            if se is not None:
                raise DepletionError("Each animal's own weight needs no weight_se=. Leave it out.")
            return cls._of_animals(solved, _each_animal(solved, weight, read))
        given = each_weight(for_groups(solved, weight, "weight", labels, False))
        mean, errors = animals * np.where(given.values > 0, given.values, np.nan), 0 * given.values
        weighed = np.zeros(len(mean))
        if is_tallied(weight) and solved.logbook.has("n_weighed"):
            weighed = np.fmin(
                for_groups(solved, "n_weighed", "n_weighed", labels, False).values,
                solved.found.removed,
            )
        if se is not None:
            spread = each_weight(for_groups(solved, se, "weight_se", labels, False))
            errors = animals * units.convert(spread.values, spread.unit, given.unit, "weight_se")
            errors = _fill_standard_errors(errors, mean, weighed, solved.keys)
        if se is None and len(one := np.flatnonzero((weighed == 1) & (solved.found.removed > 1))):
            warn(
                f"Only one animal was weighed in {name_some(solved.keys, one)}, but its weight is "
                "taken as the exact mean, so the limits of the biomass are too narrow. Give "
                "weight_se=, from tally() if other groups had more weighed, or else from a study."
            )
        on_scales = np.nan_to_num(weighed * mean)
        return cls(given.unit, mean, errors, mean, mean, mean, on_scales, mean + np.inf)

    @classmethod
    def _of_animals(cls, solved: Solved, given: Amount) -> Self:
        origin, panel, found = solved.logbook.origin, solved.logbook.panel, solved.found
        assert origin is not None
        rows = np.flatnonzero(np.asarray(origin.animals) & (panel.owner_of(origin.period) >= 0))
        weights = np.where(given.values > 0, given.values, np.nan)
        catch = pd.Series(weights[rows]).groupby(panel.owner_of(origin.period[rows]))
        summary = catch.agg(["mean", "std", "count", "max"]).reindex(range(panel.size))
        caught, sd, count, heaviest = summary.T.to_numpy()
        if len(lacking := np.flatnonzero((count > 0) & (count < found.removed))):
            warn(
                f"Not weighed: {counted(int((found.removed - count)[lacking].sum()), 'animal')}, "
                f"in {name_some(solved.keys, lacking)}. They are taken to be like the rest of "
                "their group. If they were the small ones, biomass is too high: work their weight "
                "out from their length, as in weight='fillna(grams, 1e-5 * length^3)'."
            )
        uncaught, level, own, further = caught, caught, caught, None
        if captures := solved.pooled and solved.pooled.captures:
            owners, each = panel.owner_of(captures.period), weights[captures.row]

            def total(values: Array) -> Array:
                return np.bincount(owners + 1, values * captures.count, panel.size + 1)[1:]

            odds, known = captures.expansion - 1, ~np.isnan(each)
            uncaught = total(np.nan_to_num(each) * odds) / total(known * odds)
            uncaught = np.where(np.isnan(uncaught), caught, uncaught)
            each, spread = np.where(known, each, uncaught[owners]), odds * (1 + odds)
            by_n0, by_mass = (np.array([total(w * s) for s in captures.slopes]) for w in (1, each))
            level, own = by_mass[0] / by_n0[0], np.sqrt(total(each**2 * spread) / total(spread))
            further = captures.loadings @ np.nan_to_num(by_mass - level * by_n0)[1:]
        mean = caught + (uncaught - caught) * np.nan_to_num(1 - found.exploitation)
        # The weighed animals are a sample of the catch.
        unweighed = 1 / count - 1 / found.removed
        cv = _error_of_mean(sd / caught, count, unweighed, weights[rows], solved.inference.level)
        se, on_scales = np.where(unweighed > 0, caught * cv, 0), caught * count
        parts = caught, level, own, np.nan_to_num(on_scales), heaviest, further
        return cls(given.unit, mean, np.where(np.isnan(mean), np.nan, se), *parts)

    def extended(
        self, count: int, weight: Amount | None, se: Amount | None, stock_unit: units.Unit | None
    ) -> Self:
        """Add some predicted units, with their weight and its error if those are known."""
        mean, error = np.full(count, np.nan), np.zeros(count)
        animals = float(as_animals(np.ones(1), stock_unit, "weight=")[0])
        if weight is not None:
            mean = animals * np.where(weight.values > 0, each_weight(weight).to(self.unit), np.nan)
        if se is not None:
            error = animals * each_weight(se).to(self.unit)
        most = np.fmax.reduce(self.se / self.mean, initial=0)
        error = np.where(np.isnan(error) | (se is None), most * mean, error)
        more = dict.fromkeys(("mean", "caught", "level", "own"), mean)
        more |= {"se": error, "on_scales": np.zeros(count), "heaviest": np.full(count, np.inf)}
        parts: dict[str, Any] = {name: np.append(vars(self)[name], v) for name, v in more.items()}
        further = None if self.loadings is None else np.pad(self.loadings, ((0, 0), (0, count)))
        return replace(self, **parts, loadings=further)

    def filled(self, found: Outcome, sums: Array, strata: Array, keys: pd.DataFrame) -> Self:
        """Give a unit without a weight the mean of its stratum's. The sampled ones have `keys`."""
        mean, se, blank = self.mean, self.se, np.isnan(self.mean)
        say = ~blank * np.maximum(np.nan_to_num(found.removed), 1)

        nothing_caught = pooled(found.removed != 0, sums) == 0

        def average(values: Array) -> Array:
            own, wider, widest = (
                pooled(say * np.nan_to_num(values), s) / pooled(say, s)
                for s in (strata, sums, 0 * sums)
            )
            wider = np.where(np.isnan(wider) & nothing_caught, widest, wider)
            return np.where(np.isnan(own) & (found.removed == 0), wider, own)

        usual = average(mean)
        apart = np.sqrt(average((mean - usual) ** 2 + se**2))
        if len(lacking := np.flatnonzero((blank & (found.removed > 0))[: len(keys)])):
            effect = "it takes the mean weight of the rest of its total or stratum"
            effect = "the biomass is blank" if np.isnan(usual[lacking]).any() else effect
            warn(f"Nothing was weighed in {name_some(keys, lacking)}, so {effect}. Fill it in.")
        if len(empty := np.flatnonzero((blank & nothing_caught & ~np.isnan(usual))[: len(keys)])):
            warn(
                f"Nothing was caught in {name_some(keys, empty)} or in the rest of its total, so "
                "the limits of that biomass use the mean weight of all the other groups. If its "
                "animals would be of another size, give it a weight."
            )
        if (blank & (nothing_caught | ~(apart < _UNLIKE * usual)))[len(keys) :].any():
            warn(
                "Some predicted units have no weight of their own, and the sampled groups of their "
                "total say little about it, so the biomass is missing or may be far off. Give each "
                "species its own total, or give the units a weight in the table of complete=."
            )
        mean, caught, level, own = (
            np.where(np.isnan(each), usual, each)
            for each in (mean, self.caught, self.level, self.own)
        )
        se = np.where(blank, apart, se)
        return replace(self, mean=mean, se=se, caught=caught, level=level, own=own)

    def weigh(
        self, found: Outcome, components: Components, per: Array
    ) -> tuple[Outcome, Components]:
        """Give the stocks and their errors in weight, with the weight `per` as the unit."""
        mean, caught, level, own = np.nan_to_num(
            np.array([self.mean, self.caught, self.level, self.own]) / per, nan=1
        )
        weighed = replace(
            components,
            value=mean * components.value,
            own=own * components.own,
            clustered=level * components.clustered,
            common=level * components.common
            + (0 if self.loadings is None else np.nan_to_num(self.loadings / per)),
            local=None if components.local is None else level * components.local,
        )
        n0, least = found.n0, caught * found.least
        missed, heavy = n0.value - found.least, mean * n0.value - least
        gain = np.where(components.se > 0, weighed.se / components.se, mean)
        # The limits of the uncaught keep their shape on the log scale.
        low, high = (
            np.where(
                (missed > 0) & (limit >= found.least),
                least + heavy * ((limit - found.least) / missed) ** (gain * missed / heavy),
                caught * limit,
            )
            for limit in (n0.low, n0.high)
        )
        # That shape runs away where next to nothing was missed, so bound it by whole animals.
        high = np.where(
            n0.high > found.least,
            np.fmin(high, least + (n0.high - found.least) * self.heaviest / per),
            high,
        )
        stocks = Term(mean * n0.value, gain * n0.se, low, high)
        more = {"covariance": mean * found.covariance, "removed": caught * found.removed}
        return replace(found, n0=stocks, least=least, **more), weighed

    def widen(self, total: Term, stocks: Array, sums: Array, share: Array, level: float) -> Term:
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
        margin = z_critical(level) * ratio(se, centre)
        low, high = widening(centre / total.low, margin), widening(total.high / centre, margin)
        certain = np.minimum(np.bincount(sums, self.on_scales), total.low)
        limits = np.maximum(total.low / low, certain), total.high * high
        return Term(total.value, np.hypot(total.se, se), *limits)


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
            f"weight_se is missing in {name_some(keys, missing)}, so the largest relative standard "
            "error of the other groups is used. If only one animal was weighed there, the "
            "confidence interval of the biomass is too narrow. Fill it in with the standard "
            "deviation of one animal's weight."
        )
    return np.where(np.isnan(se), largest * mean, se)


def _is_each_animals(solved: Solved, read: list[str], has_se: bool) -> bool:
    """Tell the weights of single animals from a group's mean weight, which is on all its rows."""
    origin = solved.logbook.origin
    assert origin is not None
    columns, groups = Columns(origin.frame), solved.logbook.owners[origin.period]
    for name in read:
        constant = solved.logbook.constant(name)
        if len(constant.clashes):
            return True
        if not has_se and columns.find(name) is not None:  # a standard error declares a mean
            unweighed = np.asarray(origin.animals) & columns.series(name).isna().to_numpy()
            if constant.values.notna().to_numpy()[groups[unweighed]].any():
                return True
    return False


def _error_of_mean(cv: Array, count: Array, unweighed: Array, every: Array, level: float) -> Array:
    """Give the standard error of the log of each group's mean weight.

    A few animals say little about the coefficient of variation `cv`, so it is shrunk toward that
    of `every` weight in the fit, and stretched from the normal's scale to that of Student's t.
    `unweighed` is 1 / weighed - 1 / caught. The mean is taken to be lognormal.
    """
    every, df = every[~np.isnan(every)], np.nan_to_num(count - 1)
    if len(every) < 2:
        return np.full(len(cv), np.inf)
    borrowed = min(len(every) - 1, _BORROWED_DF)
    squares = df * np.nan_to_num(cv) ** 2 + borrowed * (every.std(ddof=1) / every.mean()) ** 2
    stretch = t_critical(level, np.minimum(df + borrowed, len(every) - 1)) / z_critical(level)
    return np.sqrt(np.log1p(unweighed * squares / (df + borrowed))) * stretch


def _each_animal(solved: Solved, weight: str, read: list[str]) -> Amount:
    """Read their weights. A length-weight formula holds for bare numbers, in the columns' units."""
    assert solved.logbook.origin is not None
    columns = Columns(solved.logbook.origin.frame)
    known = [unit for name in read if (unit := units.unit_of(columns.series(name))) is not None]
    if all(map(units.is_weight, known)) or columns.find(weight) is not None:
        return each_weight(for_rows(columns, weight, "weight", []))
    if len(weights := {units.label(unit) for unit in known if units.is_weight(unit)}) > 1:
        raise UnitError(
            f"weight={weight!r} is worked out on bare numbers, since it reads a length, and its "
            f"weights are in different units ({listing(sorted(weights))}). Convert them to one "
            "with .depletion.with_units(), or compute the weight as a column first."
        )
    bare = for_rows(Columns(drop_units(columns.frame)), weight, "weight", [])
    return each_weight(replace(bare, unit=next(filter(units.is_weight, known), None)))

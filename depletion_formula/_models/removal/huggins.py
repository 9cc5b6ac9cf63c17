"""Passes in which each animal has a capture probability of its own.

Animal i of group g has, in pass j::

    logit p[i, j] = z[0, g] + Σ_k x[k, i, j] z[k, g]

z[0] is the group's mean level. The x are the columns of the formula that vary within a group, less
their means there, and the other z are their coefficients. Each animal is then a site of `pooled`
with a catch of one: caught in pass j, it contributes ln(π[i, j] / P[i]). A group's stock is::

    n0 = Σ 1 / P[i]        with the variance Σ (1 - P[i]) / P[i]², given z

x is Z×S×N, for N animals. S is 1 if capture is the same in every pass, and else the passes.
Where none of a pass's animals was measured, others stand in, with weights that are found by EM.

References
----------
Huggins (1989), On the statistical analysis of capture experiments, Biometrika 76, 133-140,
doi:10.1093/biomet/76.1.133.

Huggins's model, for a row an animal. Its likelihood is in `individuals`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from ..._core.estimate import Estimate
from ..._core.model import DataNeeds, FormulaSyntax
from ..._core.panel import Panel
from ..._mixed.likelihood import (
    AnimalCaptures,
    AnimalCovariates,
    LinearPredictor,
    MixedDesign,
    ModelDetails,
)
from ..._numerics.arrays import Array, ArrayDict, dot, safe_divide
from .mixed import RemovalLikelihood
from .model import AVOIDANCE_DOMAIN, PassModel

_ANIMALS_PER_CHUNK = (
    2**12
)  # animals at a time, so that all the points of a quadrature fit the cache
_EM_TOLERANCE, _MAX_EM_STEPS = (
    1e-4,
    200,
)  # the share of the stand-ins that a step of EM may still move
_TINY_CAPTURE, _BELOW_MEDIAN_FACTOR = (
    0.1,
    3,
)  # a P under this, and so many times under the median animal's


@dataclass(frozen=True)
class _AnimalChunk:
    """Some animals, in the order of their groups."""

    animal_slice: slice
    likelihood: RemovalLikelihood
    group_index: Array
    x: Array
    offset: Array
    catch_share: Array  # of its group's catch that each stands for

    def logits(self, z: Array) -> Array:
        offset = self.offset[:, None] if z.ndim > 2 else self.offset
        return np.einsum("dsn,d...n->s...n", self.x, z.take(self.group_index, axis=-1)) + offset

    def expansion_factor(self, logits: Array) -> Array:
        """Give 1 / P."""
        return -1 / np.expm1(-self.likelihood.total_hazard(logits))


@dataclass(frozen=True)
class HugginsLikelihood(RemovalLikelihood):
    """Sites whose likelihood is the sum of their animals'."""

    animals: AnimalCovariates
    group_index: Array
    caught_in_pass: Array  # marks each animal's
    chunks: list[_AnimalChunk]
    em_steps: int = 0

    @classmethod
    def from_sites(
        cls, sites: RemovalLikelihood, panel: Panel, pool: MixedDesign, avoidance: float | None
    ) -> Self:
        """Give the sites the terms that vary within them."""
        assert pool.animals is not None
        group_index = panel.group_index_of(pool.animals.period)
        animals, group_index = pool.animals.select(group_index >= 0), group_index[group_index >= 0]
        terms, changes = animals.varying_columns < len(pool.q.names), animals.deviations
        scales = np.sqrt((changes[terms] ** 2).mean(axis=(1, 2)))
        own = np.eye(len(pool.q.names))[animals.varying_columns[terms]] * scales[:, None]
        matrix = np.concatenate(
            [sites.design.matrix, own[..., None].repeat(panel.n_groups, axis=-1)]
        )
        offset = np.pad(sites.design.offset, ((0, len(own)), (0, 0)))
        design = LinearPredictor(
            sites.design.labels, matrix, offset, np.eye(len(matrix))[0], 0 * offset
        )

        number = np.arange(len(sites.used))[:, None]
        passes = number == animals.period - panel.starts[group_index]

        def batches() -> Iterator[_AnimalChunk]:
            for first in range(0, len(group_index), _ANIMALS_PER_CHUNK):
                at = slice(first, first + _ANIMALS_PER_CHUNK)
                groups, part = group_index[at], changes[:, : len(number), at]
                offset = part[~terms].sum(axis=0) - (avoidance * number if avoidance else 0)
                x = np.ones((len(matrix), *offset.shape))
                x[1:] = safe_divide(part[terms], scales[:, None, None])
                each = replace(sites, used=sites.used[:, groups], n_stages=len(offset))
                yield _AnimalChunk(at, each, groups, x, offset, np.empty(0))

        whole = replace(
            sites, design=design, n_stages=len(matrix), q_is_first_pass=avoidance is not None
        )
        found = cls(
            **vars(whole),
            animals=animals,
            group_index=group_index,
            caught_in_pass=passes,
            chunks=[*batches()],
        )
        return found._with_counts(animals.count)

    def _with_counts(self, count: Array) -> Self:
        """Let each animal stand for so many of the catch."""
        # A group without a catch has stand-ins too, which say how catchable its animals would be.
        say = np.where(self.total_catch[self.group_index] > 0, count, 1)
        share = say / np.bincount(self.group_index, say)[self.group_index]
        batches = [
            replace(
                b,
                likelihood=replace(
                    b.likelihood,
                    catch=self.caught_in_pass[:, b.animal_slice] * count[b.animal_slice],
                ),
                catch_share=share[b.animal_slice],
            )
            for b in self.chunks
        ]
        return replace(self, animals=replace(self.animals, count=count), chunks=batches)

    def relinearise(self, z: Array, levels: Array) -> Self | None:
        """Weight the stand-ins by their chance of coming in their pass, as a step of EM."""
        animals, group_index = self.animals, self.group_index
        if not (standing := animals.is_imputed & (animals.count > 0)).any():
            return None
        shares = np.hstack([batch.likelihood.pass_shares(batch.logits(z)) for batch in self.chunks])
        # They were drawn from their group's other passes or, if none was measured, from all.
        drawn = np.array(
            [np.bincount(group_index, each * standing) == 0 for each in self.caught_in_pass]
        )
        drawn |= np.bincount(group_index, ~standing) == 0
        odds = (
            dot(shares, 1.0 * self.caught_in_pass)
            / dot(shares, 1.0 * drawn[:, group_index])
            * standing
        )
        each = safe_divide(
            np.bincount(animals.period, animals.count), np.bincount(animals.period, odds)
        )
        count = np.where(standing, odds * each[animals.period], animals.count)
        moved = np.abs(count - animals.count).sum() / count[standing].sum()
        if not moved > _EM_TOLERANCE or self.em_steps == _MAX_EM_STEPS:
            return None
        return replace(self._with_counts(count), em_steps=self.em_steps + 1)

    def _sum_by_group(self, z: Array, function: Callable[[_AnimalChunk, Array], Array]) -> Array:
        """Add up by group what a function gives each animal, from its logits."""
        found = np.empty(0)
        for batch in self.chunks:
            firsts = np.flatnonzero(np.diff(batch.group_index, prepend=-1))
            sums = np.add.reduceat(function(batch, batch.logits(z)), firsts, axis=-1)
            found = found if found.size else np.zeros((*sums.shape[:-1], z.shape[-1]))
            found[..., batch.group_index[firsts]] += sums
        return found

    def loglik_and_score(self, z: Array, weight: Array) -> tuple[Array, Array]:
        """Add up the animals' log-likelihoods."""

        def own(batch: _AnimalChunk, logits: Array) -> Array:
            value, score = batch.likelihood.loglik_and_score(logits, np.ones(1))
            return np.concatenate([value[None], np.einsum("dsn,s...n->d...n", batch.x, score)])

        found = weight * self._sum_by_group(z, own)
        return found[0], found[1:]

    def information(self, z: Array, weight: Array) -> Array:
        """Add up their information, less what the animals that were not measured cannot tell."""

        def own(batch: _AnimalChunk, logits: Array) -> Array:
            along = np.einsum(
                "dsn,srn->drn", batch.x, batch.likelihood.information(logits, np.ones(1))
            )
            return np.einsum("drn,ern->den", along, batch.x)

        whole = self._sum_by_group(z, own)
        of_counts = safe_divide(whole[0] * whole[0][:, None], whole[0, 0])
        return weight * (of_counts + self._measured_fraction * (whole - of_counts))

    @cached_property
    def _measured_fraction(self) -> Array:
        """The share of the contrast between passes that lies among the measured animals."""
        number, real = np.arange(len(self.catch))[:, None], ~self.animals.is_imputed
        counts = np.array(
            [np.bincount(self.group_index, each * real) for each in self.caught_in_pass]
        )
        some, every = (
            dot(each, (number - safe_divide(dot(each, 1.0 * number), each.sum(axis=0))) ** 2)
            for each in (counts, self.catch)
        )
        return np.where(every > 0, safe_divide(some, every), 1)

    def pass_shares(self, z: Array) -> Array:
        """Give each pass's share of the total catch."""
        return self._sum_by_group(
            z, lambda batch, logits: batch.catch_share * batch.likelihood.pass_shares(logits)
        )

    def total_hazard(self, z: Array) -> Array:
        """Give the hazard at which animals that were all alike would give the same stock."""
        odds = self._sum_by_group(
            z, lambda b, logits: b.catch_share / np.expm1(b.likelihood.total_hazard(logits))
        )
        return np.log1p(1 / odds)

    def first_pass_logit(self, z: Array) -> Array:
        """Give the logit of the share of the stock that the first pass takes."""

        def own(batch: _AnimalChunk, logits: Array) -> Array:
            return (
                batch.catch_share
                * batch.expansion_factor(logits)
                * self.q_from_eta(np.stack([logits[0], -logits[0]]))
            )

        caught, missed = self._sum_by_group(z, own)
        return np.log(caught / missed)

    def uncaught_negbin_size(self, z: Array) -> Array:
        """Give the size at which the uncaught have the variance that unequal capture gives them."""
        powers = np.array([[1], [2]])
        mean, square = self._sum_by_group(
            z, lambda b, x: b.catch_share * (b.expansion_factor(x) - 1) ** powers
        )
        return (self.total_catch + 0.5) * np.fmin(mean**2 / square, 1)

    def compute_details(
        self, z: Array, dispersion: Array, covariance: Callable[[], Array]
    ) -> ModelDetails:
        """Add each animal's capture, and how much of each stock rests on the least catchable."""
        parts = []
        for batch in self.chunks:
            logits = batch.logits(z)
            expansion = batch.expansion_factor(logits)
            by_share = batch.likelihood.stage_sums[2] * self.q_from_eta(logits) * (expansion - 1)
            slopes = -expansion * dot(batch.x.swapaxes(0, 1), by_share[:, None])
            parts.append(np.vstack([self.q_from_eta(logits[0]), expansion, slopes]))
        each, animals = np.hstack(parts), self.animals
        captures = AnimalCaptures(
            animals.period, animals.row, animals.count, each[0], each[1], each[2:], np.empty(0)
        )
        found = super().compute_details(z, dispersion, covariance)
        tests = found.tests | {"tiny_capture": self._test_tiny_capture(each[1])}
        return replace(found, tests=tests, captures=captures)

    def _test_tiny_capture(self, expansion: Array) -> ArrayDict:
        group_index, stocks = self.group_index, self.animals.count * expansion
        tiny = expansion > max(1 / _TINY_CAPTURE, _BELOW_MEDIAN_FACTOR * np.median(expansion))
        share = safe_divide(
            np.bincount(group_index, stocks * tiny), np.bincount(group_index, stocks)
        )
        return {"statistic": share, "p_value": np.full(len(share), np.nan)}


@dataclass(frozen=True)
class Huggins(PassModel):
    """A row an animal, whose capture probability may depend on its own length or species."""

    name: ClassVar = "huggins"
    title: ClassVar = "Huggins"
    syntax: ClassVar = FormulaSyntax(
        arguments=("pass",),
        special_options=("fished",),
        settings={"avoidance": AVOIDANCE_DOMAIN},
        unsupported={
            "covariates": "put them in q=, as in q='~ log(length)'",
            "subset": "it counts every animal; filter the frame first, as with .query()",
            "bootstrap": "its groups are always pooled; use ci='profile', which allows for that",
            **dict.fromkeys(("marked", "recaptured"), "tally() the animals, and use removal()"),
        },
        mixed_formulas={"q": True},
    )

    @property
    def data_needs(self) -> DataNeeds:
        """Each row is an animal."""
        return replace(super().data_needs, individuals=True)

    def default_q_formula(self, n_groups: int) -> str:
        """Give every animal one capture probability."""
        return "~ 1"

    def option_conflict(self, options: set[str]) -> str | None:
        """Ask for the passes fished, since a last one that caught nothing has no row."""
        cure = "Say how many passes were fished, as in huggins(pass, fished=3), or name its column."
        return None if "fished" in options else cure

    def is_cpue_proportional(self, estimate: Estimate) -> Array:
        """Mark no group: the animals that are left are those that are hard to catch."""
        return np.zeros(len(estimate.n_obs), dtype=bool)

    def mixed_likelihood(self, panel: Panel, pool: MixedDesign) -> RemovalLikelihood:
        """Lay the animals out, unless those of a group are all alike."""
        if pool.animals is None:
            return RemovalLikelihood.from_panel(panel, pool, self.avoidance)
        return HugginsLikelihood.from_sites(
            RemovalLikelihood.from_panel(panel, pool, None), panel, pool, self.avoidance
        )

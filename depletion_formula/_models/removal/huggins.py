"""Huggins's removal model, in which capture probability depends on each animal's covariates.

The data have a row for each animal. In pass j, animal i of group g has::

    logit p[i, j] = z[0, g] + Σ_k x[k, i, j] z[k, g]

z[0] is the group's mean logit. The x are the columns of ``q=`` that vary within a group, centred on
the group's mean, and the other elements of z are their coefficients.

The likelihood is conditional on capture (Huggins 1989). Each animal is treated as a site of
`mixed.py` with a total catch of one: if pass j caught it, it contributes ``ln(π[i, j] / P[i])``. A
group's abundance is the Horvitz-Thompson estimate::

    n0 = Σ 1 / P[i]        with the variance Σ (1 - P[i]) / P[i]², given z

If no animal of a pass was measured, imputed animals with the covariates of measured animals
represent that catch, and the EM algorithm finds their weights. The information about the
coefficients is then reduced to the share that the measured animals supply. This treatment of
unmeasured animals is the package's own.

The model is always fitted as a mixed model, which `_mixed/__init__.py` describes.

=======  ===============================  =========================================================
symbol   name in the code                 shape, for N animals
=======  ===============================  =========================================================
x        `_AnimalChunk.x`                 (Z, S, N), where x[0] is 1. S is the number of passes if
                                          capture differs between passes, and otherwise 1.
logit p  `_AnimalChunk.logits`            (S, N)
1 / P    `_AnimalChunk.expansion_factor`  (N,)
=======  ===============================  =========================================================

References
----------
Huggins (1989), On the statistical analysis of capture experiments, Biometrika 76, 133-140,
doi:10.1093/biomet/76.1.133.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from ..._core.estimate import Estimate
from ..._core.model import DataNeeds, FormulaSyntax, Reporting
from ..._core.panel import Panel
from ..._messages import arg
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

# Animals are processed in chunks, so that their values at all quadrature nodes fit in the cache.
_ANIMALS_PER_CHUNK = 2**12
_EM_TOLERANCE = 1e-4  # EM stops once a step moves less than this fraction of the imputed weight
_MAX_EM_STEPS = 200
# An animal's P counts as tiny if it is below this value, and below the median by this factor.
_TINY_CAPTURE = 0.1
_BELOW_MEDIAN_FACTOR = 3


@dataclass(frozen=True)
class Huggins(PassModel):
    """The model ``huggins()``, for data with a row for each animal."""

    name: ClassVar = "huggins"
    title: ClassVar = "Huggins"
    syntax: ClassVar = FormulaSyntax(
        arguments=("pass",),
        special_options=("fished",),
        settings={"avoidance": AVOIDANCE_DOMAIN},
        unsupported={
            "covariates": "the covariates of animals belong in the formula for capture probability",
            "subset": "it counts every animal; filter the table before fitting",
            "bootstrap": "its groups are always pooled in a mixed model, which has no bootstrap",
            **dict.fromkeys(
                ("marked", "recaptured"),
                "it does not model marked animals; tally the animals by pass, and use removal()",
            ),
        },
        mixed_formulas={"q": True},
    )

    @property
    def data_needs(self) -> DataNeeds:
        return replace(super().data_needs, individuals=True)

    @property
    def reporting(self) -> Reporting:
        return replace(super().reporting, estimator="Huggins conditional likelihood")

    def default_q_formula(self, n_groups: int) -> str:
        """Return the formula that gives every animal the same capture probability."""
        return "~ 1"

    def unsupported_reason(self, feature: str) -> str | None:
        """Add the remedies that name an argument, whose wording depends on the interface."""
        reason = super().unsupported_reason(feature)
        if feature == "covariates":
            return f"{reason}; put them in {arg('q')}, as in {arg('q', '~ log(length)')}"
        if feature == "bootstrap":
            return f"{reason}; use {arg('ci', 'profile')}"
        return reason

    def option_conflict(self, options: set[str]) -> str | None:
        """Require fished=, because a last pass that caught nothing has no row in the data."""
        if "fished" in options:
            return None
        return (
            "Say how many passes were fished, as in huggins(pass, fished=3), or name the column "
            "that holds that number. A pass that caught nothing has no row to show it."
        )

    def is_cpue_proportional(self, estimate: Estimate) -> Array:
        """Return False for every group, since the animals that remain are the hardest to catch."""
        return np.zeros(len(estimate.n_obs), dtype=bool)

    def mixed_likelihood(self, panel: Panel, mixed_design: MixedDesign) -> RemovalLikelihood:
        """Return Huggins's likelihood, or the simpler removal one if no term varies by animal."""
        if mixed_design.animals is None:
            return RemovalLikelihood.from_panel(panel, mixed_design, self.avoidance)
        return _HugginsLikelihood.from_sites(
            RemovalLikelihood.from_panel(panel, mixed_design, None),
            panel,
            mixed_design,
            self.avoidance,
        )


@dataclass(frozen=True)
class _AnimalChunk:
    """A run of n consecutive animals, sorted by group."""

    animal_slice: slice  # their positions among all animals
    likelihood: RemovalLikelihood  # with each animal as a site
    group_index: Array  # (n,)
    x: Array  # (Z, S, n)
    offset: Array  # (S, n): the formula's offset within the group, and any avoidance
    catch_share: Array  # (n,): the fraction of its group's catch that each animal represents

    def logits(self, z: Array) -> Array:
        """Return each animal's logit p: (S, n), or (S, nodes, n) if z has an axis of nodes."""
        offset = self.offset[:, None] if z.ndim > 2 else self.offset
        return np.einsum("dsn,d...n->s...n", self.x, z.take(self.group_index, axis=-1)) + offset

    def expansion_factor(self, logits: Array) -> Array:
        """Return 1 / P, the number of animals in the population for each one that was caught."""
        return -1 / np.expm1(-self.likelihood.total_hazard(logits))


@dataclass(frozen=True)
class _HugginsLikelihood(RemovalLikelihood):
    """The likelihood of groups, as the sum of the conditional likelihoods of their N animals."""

    animals: AnimalCovariates
    group_index: Array  # (N,)
    caught_in_pass: Array  # (passes, N): true for the pass that caught the animal
    chunks: list[_AnimalChunk]
    em_steps: int = 0  # the number of EM steps taken so far

    @classmethod
    def from_sites(
        cls,
        sites: RemovalLikelihood,
        panel: Panel,
        mixed_design: MixedDesign,
        avoidance: float | None,
    ) -> Self:
        """Extend a likelihood of the groups' mean covariates with the terms that vary by animal."""
        assert mixed_design.animals is not None
        group_index = panel.group_index_of(mixed_design.animals.period)
        animals = mixed_design.animals.select(group_index >= 0)
        group_index = group_index[group_index >= 0]

        # Each varying term gets an element of z. Its x is scaled to a mean square of 1, so that a
        # unit step in that element is comparable to a unit step in the logit.
        n_columns = len(mixed_design.q.names)
        is_term = animals.varying_columns < n_columns  # and not the offset
        scales = np.sqrt((animals.deviations[is_term] ** 2).mean(axis=(1, 2)))
        term_rows = np.eye(n_columns)[animals.varying_columns[is_term]] * scales[:, None]
        matrix = np.concatenate(
            [sites.design.matrix, term_rows[..., None].repeat(panel.n_groups, axis=-1)]
        )
        z_offset = np.pad(sites.design.offset, ((0, len(term_rows)), (0, 0)))
        design = LinearPredictor(
            labels=sites.design.labels,
            matrix=matrix,
            offset=z_offset,
            re_design=np.eye(len(matrix))[0],
            start=0 * z_offset,
        )

        pass_number = np.arange(len(sites.used))[:, None]
        chunks = []
        for first in range(0, len(group_index), _ANIMALS_PER_CHUNK):
            members = slice(first, first + _ANIMALS_PER_CHUNK)
            groups = group_index[members]
            deviations = animals.deviations[:, : len(pass_number), members]
            avoidance_offset = avoidance * pass_number if avoidance else 0
            offset = deviations[~is_term].sum(axis=0) - avoidance_offset
            x = np.ones((len(matrix), *offset.shape))
            x[1:] = safe_divide(deviations[is_term], scales[:, None, None])
            # `_with_counts` fills in the catches and their shares.
            as_sites = replace(sites, used=sites.used[:, groups], n_stages=len(offset))
            chunks.append(_AnimalChunk(members, as_sites, groups, x, offset, np.empty(0)))

        # Every element of z describes capture, which `n_stages` must tell the base class.
        base = replace(
            sites, design=design, n_stages=len(matrix), q_is_first_pass=avoidance is not None
        )
        likelihood = cls(
            **vars(base),
            animals=animals,
            group_index=group_index,
            caught_in_pass=pass_number == animals.period - panel.starts[group_index],
            chunks=chunks,
        )
        return likelihood._with_counts(animals.count)

    def _with_counts(self, count: Array) -> Self:
        """Return the likelihood in which each animal represents `count` caught animals."""
        # A group without a catch has imputed animals too, to say how catchable its animals are.
        weight = np.where(self.total_catch[self.group_index] > 0, count, 1)
        share = weight / np.bincount(self.group_index, weight)[self.group_index]
        chunks = []
        for chunk in self.chunks:
            members = chunk.animal_slice
            catch = self.caught_in_pass[:, members] * count[members]
            likelihood = replace(chunk.likelihood, catch=catch)
            chunks.append(replace(chunk, likelihood=likelihood, catch_share=share[members]))
        return replace(self, animals=replace(self.animals, count=count), chunks=chunks)

    def relinearise(self, z: Array, random_effects: Array) -> Self | None:
        """Take an E step: weight each imputed animal by its odds of being caught in its pass."""
        animals, group_index = self.animals, self.group_index
        imputed = animals.is_imputed & (animals.count > 0)
        if not imputed.any():
            return None
        shares = np.hstack([chunk.likelihood.pass_shares(chunk.logits(z)) for chunk in self.chunks])
        # The covariates were copied from the group's measured passes or, if the group has none,
        # from all passes. The odds are relative to being caught in those source passes.
        is_source = np.array(
            [np.bincount(group_index, in_pass * imputed) == 0 for in_pass in self.caught_in_pass]
        )
        is_source |= np.bincount(group_index, ~imputed) == 0
        odds = (
            dot(shares, 1.0 * self.caught_in_pass)
            / dot(shares, 1.0 * is_source[:, group_index])
            * imputed
        )
        # Scale the weights so that each pass keeps its catch.
        scale = safe_divide(
            np.bincount(animals.period, animals.count), np.bincount(animals.period, odds)
        )
        count = np.where(imputed, odds * scale[animals.period], animals.count)
        change = np.abs(count - animals.count).sum() / count[imputed].sum()
        if not change > _EM_TOLERANCE or self.em_steps == _MAX_EM_STEPS:
            return None
        return replace(self._with_counts(count), em_steps=self.em_steps + 1)

    def _sum_by_group(self, z: Array, function: Callable[[_AnimalChunk, Array], Array]) -> Array:
        """Sum ``function(chunk, logits)``, whose last axis runs over animals, within each group."""
        totals = np.empty(0)
        for chunk in self.chunks:
            starts = np.flatnonzero(np.diff(chunk.group_index, prepend=-1))
            sums = np.add.reduceat(function(chunk, chunk.logits(z)), starts, axis=-1)
            if not totals.size:
                totals = np.zeros((*sums.shape[:-1], z.shape[-1]))
            totals[..., chunk.group_index[starts]] += sums
        return totals

    def loglik_and_score(self, z: Array, weight: Array) -> tuple[Array, Array]:
        """Return the sums of the animals' log-likelihoods and scores."""

        def per_animal(chunk: _AnimalChunk, logits: Array) -> Array:
            loglik, score = chunk.likelihood.loglik_and_score(logits, np.ones(1))
            return np.concatenate([loglik[None], np.einsum("dsn,s...n->d...n", chunk.x, score)])

        sums = weight * self._sum_by_group(z, per_animal)
        return sums[0], sums[1:]

    def information(self, z: Array, weight: Array) -> Array:
        """Return the sum of the animals' information, reduced for those that were not measured.

        The counts by pass inform the group's mean logit whether or not the animals were measured.
        Only the rest of the information needs measurements, so only the rest is reduced.
        """

        def per_animal(chunk: _AnimalChunk, logits: Array) -> Array:
            logit_information = chunk.likelihood.information(logits, np.ones(1))
            weighted_x = np.einsum("dsn,srn->drn", chunk.x, logit_information)
            return np.einsum("drn,ern->den", weighted_x, chunk.x)

        complete = self._sum_by_group(z, per_animal)
        from_counts = safe_divide(complete[0] * complete[0][:, None], complete[0, 0])
        return weight * (from_counts + self._measured_fraction * (complete - from_counts))

    @cached_property
    def _measured_fraction(self) -> Array:
        """Each group's sum of squares of pass number among measured animals, over that of all."""
        pass_number = np.arange(len(self.catch))[:, None]

        def sum_of_squares(counts: Array) -> Array:
            mean = safe_divide(dot(counts, 1.0 * pass_number), counts.sum(axis=0))
            return dot(counts, (pass_number - mean) ** 2)

        measured = ~self.animals.is_imputed
        measured_catch = np.array(
            [np.bincount(self.group_index, in_pass * measured) for in_pass in self.caught_in_pass]
        )
        measured_ss, total_ss = sum_of_squares(measured_catch), sum_of_squares(self.catch)
        return np.where(total_ss > 0, safe_divide(measured_ss, total_ss), 1)

    def pass_shares(self, z: Array) -> Array:
        """Return the mean of π / P over each group's catch, with shape (passes, G)."""
        return self._sum_by_group(
            z, lambda chunk, logits: chunk.catch_share * chunk.likelihood.pass_shares(logits)
        )

    def total_hazard(self, z: Array) -> Array:
        """Return the hazard at which identical animals would give the same n0."""

        def odds_uncaught(chunk: _AnimalChunk, logits: Array) -> Array:
            return chunk.catch_share / np.expm1(chunk.likelihood.total_hazard(logits))

        return np.log1p(1 / self._sum_by_group(z, odds_uncaught))

    def first_pass_logit(self, z: Array) -> Array:
        """Return the logit of the mean first-pass capture probability in the population."""

        def caught_and_missed(chunk: _AnimalChunk, logits: Array) -> Array:
            return (
                chunk.catch_share
                * chunk.expansion_factor(logits)
                * self.q_from_eta(np.stack([logits[0], -logits[0]]))
            )

        caught, missed = self._sum_by_group(z, caught_and_missed)
        return np.log(caught / missed)

    def uncaught_negbin_size(self, z: Array) -> Array:
        """Return the size at which the animals missed have the Horvitz-Thompson variance."""
        powers = np.array([[1], [2]])

        def odds_moments(chunk: _AnimalChunk, logits: Array) -> Array:
            return chunk.catch_share * (chunk.expansion_factor(logits) - 1) ** powers

        mean, mean_square = self._sum_by_group(z, odds_moments)
        return (self.total_catch + 0.5) * np.fmin(mean**2 / mean_square, 1)

    def compute_details(
        self, z: Array, dispersion: Array, covariance: Callable[[], Array]
    ) -> ModelDetails:
        """Add each animal's capture probabilities, and the check for tiny probabilities."""
        columns = []
        for chunk in self.chunks:
            logits = chunk.logits(z)
            expansion = chunk.expansion_factor(logits)
            n_passes = chunk.likelihood.stage_sums[2]
            fraction_gradient = n_passes * self.q_from_eta(logits) * (expansion - 1)  # of ln P
            gradient = -expansion * dot(chunk.x.swapaxes(0, 1), fraction_gradient[:, None])
            columns.append(np.vstack([self.q_from_eta(logits[0]), expansion, gradient]))
        by_animal = np.hstack(columns)
        captures = AnimalCaptures(
            period=self.animals.period,
            row=self.animals.row,
            count=self.animals.count,
            first_pass_prob=by_animal[0],
            inverse_capture_prob=by_animal[1],
            expansion_gradient=by_animal[2:],
            cov_root=np.empty(0),  # `_mixed/run.py` fills this in
        )
        details = super().compute_details(z, dispersion, covariance)
        tiny_capture = self._test_tiny_capture(captures.inverse_capture_prob)
        return replace(
            details, tests=details.tests | {"tiny_capture": tiny_capture}, captures=captures
        )

    def _test_tiny_capture(self, expansion: Array) -> ArrayDict:
        """Return the fraction of each n0 that comes from animals with a tiny P, with no p-value."""
        contributions = self.animals.count * expansion
        is_tiny = expansion > max(1 / _TINY_CAPTURE, _BELOW_MEDIAN_FACTOR * np.median(expansion))
        fraction = safe_divide(
            np.bincount(self.group_index, contributions * is_tiny),
            np.bincount(self.group_index, contributions),
        )
        return {"statistic": fraction, "p_value": np.full(len(fraction), np.nan)}

"""Huggins's model, for a row an animal. Its likelihood is in `individuals`."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._engine.estimate import Estimate
from ..._engine.panel import Panel
from ..._engine.protocol import DataNeeds, FormulaSyntax
from ..._numerics.arrays import Array
from ..._pooling.terms import MixedDesign
from .base import AVOIDANCE_DOMAIN, PassModel
from .individuals import HugginsLikelihood
from .pooled import RemovalLikelihood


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

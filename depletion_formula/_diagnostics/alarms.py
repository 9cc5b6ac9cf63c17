"""The faults that are too grave to wait for `diagnose`, and so warn at the fit."""

from functools import partial

import numpy as np

from .._engine.status import Status
from .._errors import warn
from .._logbook.solved import Solved
from .._table.keys import name_some
from . import suitability
from .advice import advise


def raise_alarms(solved: Solved) -> None:
    """Warn of estimates that look sound, and are not."""
    _of_covariates(solved)
    _of_catch_not_removed(solved)


def _of_covariates(solved: Solved) -> None:
    model, panel = solved.model, solved.logbook.panel
    measures = {}
    if suitability.has_added_effects(model, len(panel.covariates) or "offset" in panel.inputs):
        measures["covariate_effect"] = suitability.covariate_effect
    if "spread" in panel.inputs:
        measures["mixed_rows"] = suitability.mixed_rows
    for name, measure in measures.items():
        effect = solved.over_fits(partial(measure, model), "checking")
        if len(large := np.flatnonzero(effect > suitability.MOST[name])):
            warn(
                f"In {name_some(solved.keys, large)}, the covariates have a large effect. "
                f"{advise(name, solved)}"
            )


def _of_catch_not_removed(solved: Solved) -> None:
    panel, found = solved.logbook.panel, solved.found
    if panel.removals is panel.catch or not solved.model.closed:
        return
    caught = panel.map(lambda block, _: block.catch.sum(axis=0), None)
    odd = (found.status >= Status.weak) & (found.n0.value < caught * (1 - 1e-9))
    if odd.any():
        warn(
            f"In {name_some(solved.keys, np.flatnonzero(odd))}, more was caught than n0. That is "
            "right only if animals were put back and caught again. removals= is all that left "
            "the stock, so for a second gear write removals=catch + other."
        )

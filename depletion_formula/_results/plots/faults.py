"""Draw one group's stock under each fault that no check can see."""

import numpy as np
from matplotlib.axes import Axes

from ... import _units as units
from ..._engine.estimate import Term
from ..._fitting import Solved
from ..tables.sensitivity import AS_FITTED, sensitivity
from .overviews import intervals
from .style import FAINT, MODEL, STOCK


def under_faults(axes: Axes, fits: dict[str, Solved]) -> None:
    """Draw n0 with its limits, and what is left of it, in a row for each scenario."""
    found = sensitivity({name: fit.without_keys() for name, fit in fits.items()})
    n0, low, high, left = (units.magnitudes(found[n]) for n in ("n0", "n0_low", "n0_high", "stock"))
    labels = [n if s == "ok" else f"{n} ({s})" for n, s in zip(fits, found["status"], strict=True)]
    kinds = {
        "n0": (Term(n0, n0, low, high), STOCK, -0.12),
        "left now": (Term.bare(left), MODEL, 0.12),
    }
    intervals(axes, fits[AS_FITTED], kinds, labels, "Stock")
    if np.isfinite(n0[0]):
        axes.axvline(n0[0], color=FAINT, linewidth=1, zorder=1)

"""Draw one group's stock under each fault that no check can see."""

import numpy as np
from matplotlib.axes import Axes

from ... import _units as units
from ..._engine.estimate import ParamEstimate
from ..._fitting import FitState
from ..tables.sensitivity import AS_FITTED, sensitivity
from .overviews import draw_intervals
from .style import MODEL_COLOR, MUTED_COLOR, STOCK_COLOR


def plot_sensitivity(axes: Axes, fits: dict[str, FitState]) -> None:
    """Draw n0 with its limits, and what is left of it, in a row for each scenario."""
    found = sensitivity({name: fit.without_keys() for name, fit in fits.items()})
    n0, low, high, left = (
        units.get_magnitudes(found[n]) for n in ("n0", "n0_low", "n0_high", "stock")
    )
    labels = [n if s == "ok" else f"{n} ({s})" for n, s in zip(fits, found["status"], strict=True)]
    kinds = {
        "n0": (ParamEstimate(n0, n0, low, high), STOCK_COLOR, -0.12),
        "left now": (ParamEstimate.without_uncertainty(left), MODEL_COLOR, 0.12),
    }
    draw_intervals(axes, fits[AS_FITTED], kinds, labels, "Stock")
    if np.isfinite(n0[0]):
        axes.axvline(n0[0], color=MUTED_COLOR, linewidth=1, zorder=1)

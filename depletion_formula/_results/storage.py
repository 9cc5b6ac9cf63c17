"""The pickled form of a `Fit`.

It holds built-in types, NumPy arrays and pandas objects, and names nothing of this
package but `Fit` and `restore`, so the classes behind a fit are free to change. To change
the layout, raise `FORMAT` and have `restore` upgrade the older ones; the tests
keep a file of each. Pickles name this module and that function, so both must stay.
"""

from dataclasses import asdict
from typing import Any

from .. import _units as units
from .._engine.panel import Panel
from .._engine.run import Inference
from .._errors import DepletionError
from .._logbook.rows import Units
from .._logbook.solved import Solved
from .._logbook.tabulate import Logbook, Origin
from .._models import MODELS
from .._table.labelling import drop_units

FORMAT = 1


def dump(solved: Solved) -> dict[str, Any]:
    """Flatten a fit."""
    logbook, origin = solved.logbook, solved.logbook.origin
    return {
        "format": FORMAT,
        "formula": solved.formula,
        "model": solved.model.name,
        "settings": dict(vars(solved.model)),
        "inference": asdict(solved.inference),
        "found": solved.found,
        "pools": solved.pools,
        "logbook": vars(logbook)
        | {
            "panel": dict(vars(logbook.panel)),
            "units": {name: units.label(unit) for name, unit in vars(logbook.units).items()},
            "origin": origin and vars(origin) | {"frame": drop_units(origin.frame)},
        },
    }


def restore(kind: type, state: dict[str, Any]) -> Any:
    """Rebuild a fit from any format up to this release's."""
    if state["format"] > FORMAT:
        raise DepletionError(
            f"This fit was stored in format {state['format']} by a later release of "
            "depletion-formula. Upgrade to open it."
        )
    stored = state["logbook"]
    parts = {
        "panel": Panel(**stored["panel"]),
        "units": Units(**{k: units.parse(v)[1] if v else None for k, v in stored["units"].items()}),
        "origin": stored["origin"] and Origin(**stored["origin"]),
    }
    model = MODELS[state["model"]](**state["settings"])
    logbook, inference = Logbook(**stored | parts), Inference(**state["inference"])
    return kind(Solved(state["formula"], model, logbook, inference, state["found"], state["pools"]))

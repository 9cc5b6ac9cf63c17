"""The estimators, a folder a family, behind the protocol in `_engine.model`."""

from .._engine.model import Model
from .allen.model import Allen
from .chao_chang.model import ChaoChang
from .generalized.extended.model import Extended, Open
from .generalized.model import Generalized
from .gould_pollock.model import GouldPollock
from .regression.delury import DeLury
from .regression.leslie import Leslie
from .removal.model import Removal

MODELS: dict[str, type[Model]] = {
    model.name: model
    for model in (Leslie, DeLury, Allen, GouldPollock, Removal, Generalized, ChaoChang)
}
SPELLINGS: dict[str, type[Model]] = MODELS | {"generalised": Generalized}
# The models that take over a name's further options. The last that has what it needs is used.
VARIANTS: dict[str, tuple[type[Model], ...]] = {Generalized.name: (Extended, Open)}

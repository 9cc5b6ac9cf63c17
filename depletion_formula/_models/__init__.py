"""The estimators, a folder a family, behind the protocol in `_engine.protocol`."""

from .._engine.protocol import Model
from .allen.allen import Allen
from .chao_chang.chao_chang import ChaoChang
from .generalized.generalized import Generalized
from .gould_pollock.gould_pollock import GouldPollock
from .regression.delury import DeLury
from .regression.leslie import Leslie
from .removal.huggins import Huggins
from .removal.removal import Removal

MODELS: dict[str, type[Model]] = {
    model.name: model
    for model in (Leslie, DeLury, Allen, GouldPollock, Removal, Generalized, ChaoChang, Huggins)
}
MODELS_BY_SPELLING: dict[str, type[Model]] = MODELS | {"generalised": Generalized}

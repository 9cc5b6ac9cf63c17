"""The estimators, a folder a family, behind the protocol in `_engine.protocol`."""

from .._core.model import Model
from .allen import Allen
from .chao_chang import ChaoChang
from .generalized.model import Generalized
from .gould_pollock import GouldPollock
from .leslie_delury import DeLury, Leslie
from .removal.huggins import Huggins
from .removal.model import Removal

MODELS: dict[str, type[Model]] = {
    model.name: model
    for model in (Leslie, DeLury, Allen, GouldPollock, Removal, Generalized, ChaoChang, Huggins)
}
MODELS_BY_SPELLING: dict[str, type[Model]] = MODELS | {"generalised": Generalized}

"""The estimators, one a file, behind the protocol in `base`."""

from .allen import Allen
from .base import Model
from .delury import DeLury
from .gould_pollock import GouldPollock
from .leslie import Leslie
from .removal import Removal

MODELS: dict[str, type[Model]] = {
    model.name: model for model in (Leslie, DeLury, Allen, GouldPollock, Removal)
}

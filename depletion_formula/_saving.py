"""Write files whole, or not at all."""

import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

from ._errors import DataError


def is_stream(path: Path) -> bool:
    """Tell a device, a pipe or an open descriptor, which is added to and never replaced."""
    described = re.match(r"/dev/(std|fd/)|/proc/[^/]+/fd/", os.path.abspath(path))
    return bool(described) or (path.exists() and not (path.is_file() or path.is_dir()))


def save(files: Mapping[Path, bytes]) -> None:
    """Write each file beside its place, and move them in only once all are written."""
    drafts: dict[Path, Path] = {}
    try:
        for path, content in files.items():
            if is_stream(path):
                continue
            target = path.resolve()
            if target.exists() and not target.is_file():
                raise DataError(f"{path} is not a file. Name a file to write.")
            drafts[target] = target.with_name(f".{target.name}.{os.getpid()}.tmp")
            try:
                drafts[target].write_bytes(content)
                if target.exists():
                    shutil.copymode(target, drafts[target])
            except OSError as error:
                raise DataError(
                    f"Cannot write {path}: {error.strerror}. Choose another place."
                ) from None
        for target, draft in drafts.items():
            draft.replace(target)
        for path in filter(is_stream, files):
            with path.open("ab") as stream:
                stream.write(files[path])
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()

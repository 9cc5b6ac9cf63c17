"""A progress bar for work that turns out to be long.

Write files whole, or not at all.
"""

import contextlib
import errno
import os
import re
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any
from uuid import uuid4

from ._messages import DataError

PROGRESS_DELAY_SECONDS = 2.0  # seconds of work before a bar appears

_progress_active = ContextVar("tracking", default=False)


def _is_progress_enabled() -> bool:
    if os.environ.get("DEPLETION_PROGRESS", "").lower() in {"0", "off", "false", "no"}:
        return False
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(total: int, label: str) -> Iterator[Callable[[int], None]]:
    """Yield a function that reports finished work. Only the outermost task shows."""
    visible = not _progress_active.get() and _is_progress_enabled()
    started, done = time.monotonic(), 0
    bar: Any = None

    def advance(amount: int) -> None:
        nonlocal bar, done
        done += amount
        if bar is not None:
            bar.update(amount)
        elif visible and done < total and time.monotonic() - started > PROGRESS_DELAY_SECONDS:
            from tqdm.auto import tqdm

            bar = tqdm(total=total, initial=done, desc=label, unit=" fits", leave=False)

    token = _progress_active.set(True)
    try:
        yield advance
    finally:
        _progress_active.reset(token)
        if bar is not None:
            bar.close()


def is_stream(path: Path) -> bool:
    """Tell a device, a pipe or an open descriptor, which is added to and never replaced."""
    described = re.match(r"/dev/(std|fd/)|/proc/[^/]+/fd/", os.path.abspath(path))
    return bool(described) or (path.exists() and not (path.is_file() or path.is_dir()))


def is_closed_pipe(error: OSError) -> bool:
    """Tell whether a write failed only because its reader stopped early, as ``head`` does."""
    # Windows reports a closed pipe as an invalid argument.
    on_windows = sys.platform == "win32"
    return isinstance(error, BrokenPipeError) or (on_windows and error.errno == errno.EINVAL)


@contextlib.contextmanager
def _report_write_errors(path: Path) -> Iterator[None]:
    """Blame the file that was asked for, and never its draft."""
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror}. Close it if it is open elsewhere, or "
            "choose another place."
        ) from None


def _check_replaceable(path: Path) -> None:
    if not path.is_file():
        raise DataError(f"{path} is not a file. Name a file to write.")
    # A rename asks only for the folder's leave, and root needs none.
    if not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise DataError(f"{path} is write-protected. Allow writing to it, or choose another name.")


def _append_to_stream(path: Path, content: bytes) -> None:
    try:
        with path.open("ab") as stream:
            stream.write(content)
    except OSError as error:
        if not is_closed_pipe(error):
            raise


def write_files_atomically(files: Mapping[Path, bytes]) -> None:
    """Write each file beside its place, and move them in only once all are written."""
    files = {Path(os.path.expanduser(path)): content for path, content in files.items()}
    drafts: dict[Path, Path] = {}
    try:
        for path, content in files.items():
            with _report_write_errors(path):
                if is_stream(path):
                    continue
                if replaced := path.exists():
                    _check_replaceable(path)
                drafts[path] = Path(os.path.realpath(path)).with_name(f".{uuid4().hex}.tmp")
                drafts[path].write_bytes(content)
                if replaced:
                    shutil.copymode(path, drafts[path])
        for path, draft in drafts.items():
            with _report_write_errors(path):
                draft.replace(os.path.realpath(path))
        for path in filter(is_stream, files):
            with _report_write_errors(path):
                _append_to_stream(path, files[path])
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()

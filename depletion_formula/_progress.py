"""A progress bar for work that turns out to be long."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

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

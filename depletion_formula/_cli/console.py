"""Standard output and standard error, and the way that a shell quotes a command."""

import contextlib
import io
import os
import re
import shlex
import sys
from collections.abc import Sequence
from typing import TextIO

from .._saving import is_closed_pipe


def escape_unprintable() -> None:
    """Print a character that the terminal's encoding lacks as its code, instead of failing."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def write_stream(stream: TextIO | None, content: str | bytes) -> OSError | None:
    """Write and flush. Return the error if that fails, unless the reader merely stopped early."""
    if stream is None:  # the command was started with this stream closed
        return None
    try:
        if isinstance(content, str):
            stream.write(content)
        elif hasattr(stream, "buffer"):
            stream.buffer.write(content)
        else:
            stream.write(content.decode())
        stream.flush()
    except OSError as error:
        # Python flushes the stream again as it exits, and would report the same failure.
        with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return None if is_closed_pipe(error) else error
    return None


def quote_command_line(words: Sequence[str]) -> str:
    """Join a command's words so that this platform's shell would split them in the same way."""
    on_windows = sys.platform == "win32"
    return " ".join(map(_quote_for_windows if on_windows else shlex.quote, words))


def _quote_for_windows(word: str) -> str:
    r"""Quote a word for cmd.exe.

    ``subprocess.list2cmdline`` quotes only words with spaces, so the shell would act on the
    ``|`` in ``~(1|site)``. It also writes a quote as ``\"``, where cmd.exe ends the quoted text.
    """
    if re.fullmatch(r"[\w./\\:=,+-]+", word):
        return word
    # Backslashes are special only just before a quote, including the closing one.
    escaped = re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '""')
    return f'"{escaped}"'

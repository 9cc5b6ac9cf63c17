"""The ``depletion`` command: read, fit, and print or save."""

import io
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .. import datasets
from .._accessors.functions import fit, model
from .._errors import DataError, DepletionError, DepletionWarning, suggestion
from .._files import writing
from .._files.reading import read
from .._results import text
from .._results.fit import Fit
from .options import parser

_READING = [
    "sheet",
    "encoding",
    "sep",
    "decimal",
    "thousands",
    "header",
    "footer",
    "dayfirst",
    "missing",
    "text",
]
_FITTING = ["by", "time", "freq", "subset", "share_q", "level", "ci", "n_boot", "seed", "errors"]
_EXTENSIONS = {".csv": "csv", ".tsv": "tsv", ".json": "json", ".xlsx": "xlsx", ".txt": "table"}
_BRIEF = ["formula", "n0", "n0_low", "n0_high", "q", "exploitation", "n_obs", "status"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    options = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Data are UTF-8 anywhere; a table is for the terminal, whatever that can show.
        encoding = "utf-8" if options.format == "csv" else None
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DepletionWarning)
            printed = _run(options)
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            _say(f"warning: {message}")
        print(printed, end="", flush=True)
    except BrokenPipeError:  # as after "| head"; keep Python's exit from complaining too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except DepletionError as error:
        return _say(str(error))
    except OSError as error:
        return _say(f"{error.filename or options.file}: {error.strerror}. Check the path.")
    except KeyboardInterrupt:
        return 130
    return 0


def _say(message: str) -> int:
    """Put a message on standard error, in the command's own terms."""
    message, *pointer = message.split("\n    ")
    message = re.sub(r" in dpl\.read\(\)( or pd\.to_datetime\(\))?", "", message)
    message = message.replace("dayfirst=True", "--dayfirst").replace(
        "dayfirst=False", "--monthfirst"
    )
    names = "|".join([*_READING, *_FITTING])
    message = re.sub(
        rf"\b({names})=(?:\[(.*?)\]|(?=(['\w]?)))",
        lambda m: f"--{m[1].replace('_', '-')}{' ' if m[2] or m[3] else ''}{m[2] or ''}",
        message,
    )
    if len(pointer) == 2:  # one line in place of the text and its caret
        shown, start, end = pointer[0], pointer[1].find("^"), len(pointer[1])
        message += f"\n  {shown[:start]}>>{shown[start:end]}<<{shown[end:]}"
    print(f"depletion: {message}", file=sys.stderr)
    return 1


def _run(options: Namespace) -> str:
    """Do the work, and give what is to be printed."""
    kind = _format(options)
    _protect(options)
    frame = _load(options)
    arguments = {name: getattr(options, name) for name in _FITTING}
    arguments |= {"units": dict(options.units or ()), "env": dict(options.env or ())}
    formula = options.formula[0] if len(options.formula) == 1 else options.formula
    files = {}
    if options.command == "fit" and not options.plot:
        result = fit(frame, formula, **arguments)
    elif isinstance(formula, list):
        raise DepletionError("--plot draws one formula. Run each on its own.")
    else:
        fitted = model(frame, formula, **arguments)
        result = (
            fitted.estimates() if options.command == "fit" else fitted.diagnose(options.grounds)
        )
        if options.plot:
            files[Path(options.plot)] = _picture(fitted, options)
    content = _render(result, kind)
    if options.output:
        files[Path(options.output)] = content if isinstance(content, bytes) else content.encode()
    writing.save(files)
    return "" if options.output else str(content)


def _format(options: Namespace) -> str:
    if not options.output:
        return options.format or "table"
    implied = _EXTENSIONS.get(Path(options.output).suffix.lower())
    if implied == "xlsx" and options.format:
        raise DepletionError("An .xlsx file is a workbook. Leave out --format.")
    if not (options.format or implied):
        raise DepletionError(
            f"Cannot tell the format of {options.output}. End it in "
            f"{', '.join(_EXTENSIONS)}, or give --format."
        )
    return str(options.format or implied)


def _protect(options: Namespace) -> None:
    """Never write over the input, by whatever name or link."""
    seen = [Path(options.file).expanduser()]
    for path in (Path(name) for name in (options.output, options.plot) if name):
        for other in seen:
            both = path.exists() and other.exists()
            if path.samefile(other) if both else path.resolve() == other.resolve():
                raise DataError(f"Writing {path} would overwrite {other}. Choose another name.")
        seen.append(path)


def _load(options: Namespace) -> pd.DataFrame:
    name, bundled = options.file, datasets.catalog()["name"].tolist()
    if name in bundled and not Path(name).is_file():
        return datasets.load(name, units=True)
    if name != "-" and not Path(name).expanduser().exists():
        hint = "Check the path." if Path(name).suffix else suggestion(name, bundled)
        raise DataError(f"There is no file or dataset {name!r}. {hint}")
    reading = {key: getattr(options, key) for key in _READING}
    return read(sys.stdin.buffer if name == "-" else name, **reading)


def _render(result: pd.DataFrame, kind: str) -> str | bytes:
    match kind:
        case "csv" | "tsv":
            return writing.to_csv(result, "," if kind == "csv" else "\t")
        case "json":
            return writing.to_json(result)
        case "xlsx":
            return writing.to_xlsx(result)
    columns = list(result.columns)
    if "status" in columns[-1:]:
        keys = columns[: columns.index("model")]
        brief = result[[*keys, *(name for name in _BRIEF if name in columns)]]
        return text.table(text.readable(brief, len(keys))) + "\n"
    # Advice is too long for a column, and matters only where a check failed.
    keys = columns[: columns.index("check")]
    shown = text.readable(result.drop(columns=["assumption", "advice"]), len(keys))
    shown["passed"] = shown["passed"].map({"True": "yes", "False": "NO"}).fillna("not run")
    advice = [
        f"{' / '.join(shown.iloc[row, : len(keys) + 1])}: {result['advice'].iloc[row]}"
        for row in shown.index[shown["passed"] == "NO"]
    ]
    return "\n".join([text.table(shown), *[""] * bool(advice), *advice]) + "\n"


def _picture(fitted: Fit, options: Namespace) -> bytes:
    import matplotlib

    matplotlib.use("agg")
    figure = np.ravel(fitted.plot(options.plot_kind))[0].figure
    kind, buffer = Path(options.plot).suffix[1:].lower(), io.BytesIO()
    if kind not in ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff"):
        raise DepletionError(f"Cannot draw to {options.plot}. End it in .png, .pdf or .svg.")
    figure.savefig(buffer, format=kind, dpi=200)
    return buffer.getvalue()

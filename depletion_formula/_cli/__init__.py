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
from .._results.fit import Fit
from .._stock.areas import density
from .._stock.arguments import columns_in
from .._stock.weights import biomass
from .._survey.tally import tally
from .._table.columns import Columns
from .._table.labelling import with_units
from .options import parser
from .rendering import render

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
_TALLYING = ["visit", "time", "by", "count", "fished", "weight"]
# These describe the main file's layout, and say nothing of an effort table beside it.
_OF_ONE_FILE: dict[str, object] = {"sheet": None, "header": None, "footer": None, "text": []}
_EXTENSIONS = {".csv": "csv", ".tsv": "tsv", ".json": "json", ".xlsx": "xlsx", ".txt": "table"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    options = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Data are UTF-8 anywhere; a table is for the terminal, whatever that can show.
        encoding = "utf-8" if (options.format or options.usual_format) == "csv" else None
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
    message = message.replace(".depletion.tally()", "'depletion tally'")
    message = message.replace("dayfirst=True", "--dayfirst").replace(
        "dayfirst=False", "--monthfirst"
    )
    names = "|".join([*_READING, *_FITTING, *_TALLYING, "keep", "per"])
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
    frame, files = _load(options.file, options), {}
    if options.command == "tally":
        result = _tally(frame, options)
    else:
        result, fitted = _fit(frame, options)
        if fitted is not None and options.plot:
            files[Path(options.plot)] = _picture(fitted, options)
    kept = [Columns(result).find(name) for name in getattr(options, "keep", None) or ()]
    content = render(result, kind, options.command, kept)
    if options.output:
        files[Path(options.output)] = content if isinstance(content, bytes) else content.encode()
    writing.save(files)
    return "" if options.output else str(content)


def _tally(frame: pd.DataFrame, options: Namespace) -> pd.DataFrame:
    fished, given = options.fished, dict(options.units or ())
    if fished is not None and fished.isdecimal():
        fished = int(fished)
    elif fished is not None and Columns(frame).find(fished) is None:
        if not Path(fished).expanduser().exists():
            raise DataError(f"--fished names no number or file. {Columns(frame).absent(fished)}")
        fished = _load(fished, Namespace(**vars(options) | _OF_ONE_FILE))
        own = {name: unit for name, unit in given.items() if Columns(fished).find(name)}
        fished = with_units(fished, own)
        given = {n: unit for n, unit in given.items() if n not in own or Columns(frame).find(n)}
    arguments = {name: getattr(options, name) for name in _TALLYING}
    return tally(with_units(frame, given), **arguments | {"fished": fished})


def _fit(frame: pd.DataFrame, options: Namespace) -> tuple[pd.DataFrame, Fit | None]:
    """Give the estimates or the checks, and the fit if more than estimates are wanted."""
    arguments = {name: getattr(options, name) for name in _FITTING}
    arguments |= {"units": dict(options.units or ()), "env": dict(options.env or ())}
    formula = options.formula[0] if len(options.formula) == 1 else options.formula
    if options.command == "diagnose":
        fitted = model(frame, formula, **arguments)
        return fitted.diagnose(options.grounds), fitted
    if options.per and not options.area:
        raise DepletionError("--per scales a density. Give --area as well.")
    if options.mean_weight_se and not options.mean_weight:
        raise DepletionError("--mean-weight-se needs --mean-weight.")
    sizes = [text for text in (options.area, options.mean_weight, options.mean_weight_se) if text]
    needed = [name for text in sizes for name in columns_in(Columns(frame), text)]
    arguments["keep"] = [*(options.keep or ()), *needed]
    if options.plot and isinstance(formula, list):
        raise DepletionError("--plot draws one formula. Run each on its own.")
    drawn = model(frame, formula, **arguments) if options.plot else None
    result = fit(frame, formula, **arguments) if drawn is None else drawn.estimates()
    if options.area:
        result = density(result, options.area, per=options.per)
    if options.mean_weight:
        result = biomass(result, options.mean_weight, options.mean_weight_se, level=options.level)
    return result, drawn


def _format(options: Namespace) -> str:
    if not options.output:
        return options.format or options.usual_format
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
    inputs = options.file, getattr(options, "fished", None)
    seen = [Path(name).expanduser() for name in inputs if name]
    for path in (Path(name) for name in (options.output, options.plot) if name):
        for other in seen:
            both = path.exists() and other.exists()
            if path.samefile(other) if both else path.resolve() == other.resolve():
                raise DataError(f"Writing {path} would overwrite {other}. Choose another name.")
        seen.append(path)


def _load(name: str, options: Namespace) -> pd.DataFrame:
    bundled = datasets.catalog()["name"].tolist()
    if name in bundled and not Path(name).is_file():
        return datasets.load(name, units=True)
    if name != "-" and not Path(name).expanduser().exists():
        hint = "Check the path." if Path(name).suffix else suggestion(name, bundled)
        raise DataError(f"There is no file or dataset {name!r}. {hint}")
    reading = {key: getattr(options, key) for key in _READING}
    return read(sys.stdin.buffer if name == "-" else name, **reading)


def _picture(fitted: Fit, options: Namespace) -> bytes:
    import matplotlib

    matplotlib.use("agg")
    figure = np.ravel(fitted.plot(options.plot_kind))[0].figure
    kind, buffer = Path(options.plot).suffix[1:].lower(), io.BytesIO()
    if kind not in ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff"):
        raise DepletionError(f"Cannot draw to {options.plot}. End it in .png, .pdf or .svg.")
    figure.savefig(buffer, format=kind, dpi=200)
    return buffer.getvalue()

"""The command's arguments."""

import argparse
import os
import re
import sys
from typing import Any, NoReturn

from .._results.sensitivity import ViolationSizes
from .._version import __version__
from .output import write_stream

_FILE_HELP = "file, pattern in quotes, bundled dataset, or - for standard input"
OUTPUT_FORMATS = ("table", "csv", "json")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"depletion: {message}. See '{self.prog} --help'.\n")

    def _print_message(self, message: str, file: Any = None) -> None:
        write_stream(file or sys.stderr, message)  # so that "--help | head" ends quietly


def split_names(text: str) -> list[str]:
    """Split a list at its commas, but for those in brackets, as in ``cut(depth, 3)``."""
    found: list[str] = []
    for part in text.split(","):
        if found and sum(map(found[-1].count, "([")) > sum(map(found[-1].count, ")]")):
            found[-1] += f",{part}"
        else:
            found.append(part)
    return found


def _parse_pairs(text: str) -> list[tuple[str, str]]:
    # A comma starts a new pair only if a name follows it, so "depth=1,000" stays whole.
    pairs = [part.rpartition("=") for part in re.split(r",(?=[^,]*=)", text)]
    if not all(name and value for name, _, value in pairs):
        raise argparse.ArgumentTypeError(f"write {text!r} as NAME=VALUE")
    return [(name.strip(), value) for name, _, value in pairs]


def _parse_numeric_pairs(text: str) -> list[tuple[str, float]]:
    try:
        return [(name, float(value)) for name, value in _parse_pairs(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"write {text!r} as NAME=NUMBER, with no comma in the number"
        ) from None


ArgumentSettings = dict[str, Any]  # of an option, for add_argument
_STORE_FALSE: ArgumentSettings = {"action": "store_const", "const": False}
_LIST_ARGUMENT: ArgumentSettings = {"action": "extend", "type": split_names}
_KEYS_ARGUMENT: ArgumentSettings = _LIST_ARGUMENT | {"metavar": "KEY[,KEY]"}
_COLUMNS_ARGUMENT: ArgumentSettings = _LIST_ARGUMENT | {"metavar": "COLUMN[,COLUMN]"}
_UNITS_ARGUMENT: ArgumentSettings = _LIST_ARGUMENT | {
    "type": _parse_pairs,
    "metavar": "COLUMN=UNIT",
    "help": "such as catch=kg",
}


def build_parser() -> argparse.ArgumentParser:
    """Build the parser."""
    top = _Parser(
        prog="depletion",
        description="Estimate stock size and catchability from falling catch rates.",
        epilog='example: depletion fit lobster_banks "cpue ~ leslie(catch, effort)" --by bank',
    )
    top.add_argument("--version", action="version", version=f"depletion {__version__}")
    top.set_defaults(plot=None)
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, about: str, **more: Any) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=about, description=about.capitalize(), **more)
        added.add_argument("file", help=_FILE_HELP)
        added.set_defaults(command=name)
        return added

    for name, about, add_own in (
        ("fit", "estimate every group's stock and catchability", _add_post_fit_options),
        ("diagnose", "check every group's assumptions", _add_diagnose_options),
        ("quota", "say how much more can be taken from every group", _add_quota_options),
        ("total", "add the stocks up, with limits", _add_total_options),
        (
            "coefficients",
            "give what a pool shares, or each group's parameters",
            _add_coefficients_options,
        ),
        ("forecast", "say what more fishing would catch, and leave", _add_forecast_options),
        ("sensitivity", "refit under each fault that no check can see", _add_sensitivity_options),
        ("report", "write a page of the results to hand over", _add_report_options),
    ):
        each = command(name, about)
        example = 'such as "cpue ~ leslie(catch, effort)"'
        each.add_argument("formula", nargs="+" if name == "fit" else 1, help=example)
        add_own(each)
        _add_fitting_options(each)
        if name != "report":
            _add_output_options(
                each, "table", {"total": "totals", "sensitivity": name}.get(name, "fit")
            )
        _add_reading_options(each)
    tallying = command("tally", "count each visit's catch by category and pass, zeros included")
    about = "take boats and trip limits out of a catch rate"
    trips = command("standardize", about, aliases=["standardise"])
    for each, add_own in ((tallying, _add_tally_options), (trips, _add_standardize_options)):
        add_own(each)
        _add_output_options(each, "csv", None)
        _add_reading_options(each)
    return top


def _add_diagnose_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--grounds", metavar="COLUMN", help="where each row was fished")


def _add_coefficients_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--random", action="store_true", help="give the random terms' levels")


def _add_total_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the total").add_argument
    add("--total-by", **_KEYS_ARGUMENT, help="a total for each level (default: one of all)")
    add(
        "--size",
        type=parse_number_or_text,
        help='of each sampled site: a column, or such as "50 m"',
    )
    add("--extent", type=parse_number_or_text, help="of the whole that the sites are a sample of")
    add("--strata", **_KEYS_ARGUMENT, help="the parts that were each sampled")
    add("--per", metavar="UNIT", help='what a density is for, such as "100 m2" or km')
    _add_total_scope_options(command)


def _add_total_scope_options(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("what a total counts and measures")
    add, complete = group.add_argument, group.add_mutually_exclusive_group().add_argument
    complete("--complete", action="store_true", help="also predict what was not visited")
    complete("--complete-from", metavar="FILE", help="count the units that this table lists")
    add(
        "--area",
        type=parse_number_or_text,
        help='adds density: a column, "length * width" or "312 ha"',
    )
    add(
        "--place",
        **_KEYS_ARGUMENT,
        help="the keys that identify a piece of water, whose area counts once",
    )
    add(
        "--weight",
        type=parse_number_or_text,
        help="adds biomass: a mean weight, or each animal's own",
    )
    add(
        "--weight-se",
        type=parse_number_or_text,
        metavar="SE",
        help="the standard error of a mean weight",
    )


def _add_forecast_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the coming fishing").add_argument
    about = "one, a list such as 800,800,0, or a column; repeat it as FLEET=EFFORT for fleets"
    add("--effort", required=True, action="append", help=about)
    add("--periods", type=int, default=1, metavar="N", help="how many steps (default 1)")
    add("--at", action="extend", type=_parse_pairs, metavar="COLUMN=VALUE", help="set a covariate")
    add(
        "--mean-weight",
        type=parse_number_or_text,
        metavar="WEIGHT",
        help='a column, or such as "28 g"',
    )


def parse_fraction(text: str) -> float:
    """Read a number or a percentage."""
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def _add_sensitivity_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the faults; 0 leaves one out").add_argument
    for name, about in (
        ("arrivals", "for effort models, as a share of the removals"),
        ("losses", "as a share of the removals"),
        ("drift", "in catchability, over the season"),
        ("avoidance", "for passes, the fall in the logit of capture in each"),
    ):
        usual = getattr(ViolationSizes, name)
        add(
            f"--{name}",
            type=parse_fraction,
            default=usual,
            metavar="X",
            help=f"{about} (default {usual})",
        )


def _add_standardize_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("terms", metavar="formula", help='such as "catch ~ boat + depth"')
    add = command.add_argument_group("standardising").add_argument
    add("--effort", required=True, metavar="COLUMN", help="each trip's effort")
    add("--time", required=True, metavar="COLUMN[,COLUMN]", help="makes the periods")
    add("--by", **_KEYS_ARGUMENT, help="columns that make the groups")
    add("--freq", help="aggregate dates into intervals, such as W or M")
    add(
        "--limit",
        type=parse_number_or_text,
        help='the most that a trip may land: a column, or such as "500 kg"',
    )
    add("--units", **_UNITS_ARGUMENT)


def _add_tally_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("tallying").add_argument
    add("--visit", **_KEYS_ARGUMENT, help="columns that make one occasion")
    add("--time", required=True, metavar="COLUMN", help="the pass or the date")
    add("--by", **_KEYS_ARGUMENT, help="the categories, such as species")
    add("--count", metavar="COLUMN", help="what to add up (default: a row is one animal)")
    add("--fished", metavar="WHAT", help="a number of passes, its column, or an effort table")
    add("--weight", metavar="COLUMN", help="each animal's weight")
    add("--batch-weight", metavar="COLUMN", help="the weight of a row's animals together")
    add("--units", **_UNITS_ARGUMENT)


def parse_number_or_text(text: str) -> float | str:
    """Read a number, and leave any other text as it is."""
    try:
        return float(text)
    except ValueError:
        return text


def _add_quota_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the target").add_argument
    add(
        "--escapement",
        type=parse_number_or_text,
        metavar="STOCK",
        help='to leave: a column, an amount such as "10 t", or a share of the stock such as 40%%',
    )
    add(
        "--exploitation",
        type=parse_number_or_text,
        metavar="SHARE",
        help="the most to take in all, such as 0.4",
    )
    add("--risk", type=float, default=0.05, help="of missing the target (default 0.05)")
    add("--periods", type=float, default=0, metavar="N", help="steps until the escapement is due")
    add(
        "--mean-weight",
        type=parse_number_or_text,
        metavar="WEIGHT",
        help='a column, or such as "28 g"',
    )


def _add_report_options(command: argparse.ArgumentParser) -> None:
    _add_total_scope_options(command)
    add = command.add_argument_group("the page").add_argument
    add(
        "--output",
        "-o",
        type=os.path.expanduser,
        default="report.html",
        metavar="FILE",
        help="default report.html; - prints",
    )
    add("--title", help="its heading")
    add("--total-by", **_KEYS_ARGUMENT, help="a total for each level (default: add up places only)")
    add("--keep", **_COLUMNS_ARGUMENT, help="an area or a mean weight, for density or biomass")
    _add_quota_options(command)


def _add_post_fit_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("after the fit").add_argument
    add("--keep", **_COLUMNS_ARGUMENT, help="carry into the estimates")
    add("--checks", action="store_true", help="name the checks that each group fails")
    add("--area", help='adds densities: a column, "length * width" or "312 ha"')
    add("--per", metavar="UNIT", help='what a density is for, such as "100 m2" or km')
    add("--mean-weight", metavar="WEIGHT", help='adds biomass: a column, or such as "28 g"')
    add("--mean-weight-se", metavar="SE", help="its standard error")


def _add_fitting_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("fitting").add_argument
    add("--by", **_KEYS_ARGUMENT, help="columns that make the groups")
    add("--time", metavar="COLUMN[,COLUMN]", help="orders each group, and adds up rows of one time")
    add("--freq", help="aggregate dates into intervals, such as W or M")
    add("--subset", metavar="CONDITION", help='fit only these rows, such as "day > 2"')
    add("--units", **_UNITS_ARGUMENT)
    add(
        "--share-q",
        nargs="?",
        type=split_names,
        const=True,
        default=False,
        metavar="KEY",
        help="one q for all groups, or within each level of KEY",
    )
    add("--q", metavar="FORMULA", help='for q across groups, such as "~ species + (1 | .)"')
    add("--abundance", metavar="FORMULA", help='for the stocks of removal(), such as "~ depth"')
    add("--level", type=float, default=0.95, help="confidence level (default 0.95)")
    add(
        "--ci",
        choices=("profile", "wald", "bootstrap"),
        default="profile",
        help="kind of limits (default profile)",
    )
    add("--n-boot", type=int, default=2000, metavar="N", help="bootstrap replicates (default 2000)")
    add("--seed", type=int, help="makes the bootstrap repeatable")
    add(
        "--env",
        action="extend",
        type=_parse_numeric_pairs,
        metavar="NAME=NUMBER",
        help="a name for the formula",
    )
    add(
        "--errors",
        choices=("warn", "raise", "ignore"),
        default="warn",
        help="for groups without an estimate (default warn)",
    )


def _add_output_options(command: argparse.ArgumentParser, usual: str, plot: str | None) -> None:
    add = command.add_argument_group("output").add_argument
    add(
        "--format",
        choices=OUTPUT_FORMATS,
        help=f"default: {usual}, or by the extension of --output",
    )
    add(
        "--output",
        "-o",
        type=os.path.expanduser,  # no shell expands the ~ in --output=~/stocks.csv
        metavar="FILE",
        help="write to a .csv, .tsv, .json, .xlsx or .txt file, or - to print",
    )
    command.set_defaults(usual_format=usual)
    if plot is None:
        return
    add(
        "--plot",
        type=os.path.expanduser,
        metavar="FILE",
        help="draw the fit to a .png, .pdf or .svg file",
    )
    add(
        "--plot-kind",
        default=plot,
        metavar="KIND",
        help="such as residuals, catch, stock, estimates, pooling, retrospective or capture",
    )


def _add_reading_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading, where the file leaves it open").add_argument
    add("--sheet", action="append", help="sheet of a workbook; repeat it, or give '*', to stack")
    add("--fill", **_COLUMNS_ARGUMENT, help="fill blanks from above")
    add("--no-fill", **_STORE_FALSE, dest="fill", help="fill no blanks")
    add("--encoding", help="such as cp1250")
    add(
        "--sep",
        type=lambda text: "\t" if text in ("tab", r"\t") else text,
        help="character between cells, or tab",
    )
    add("--decimal", metavar="MARK", help="decimal mark: . or ,")
    add("--thousands", metavar="MARK", help="mark between thousands: . or ,")
    add("--header", type=int, metavar="ROW", help="row of the column names, from 0")
    add(
        "--no-header",
        **_STORE_FALSE,
        dest="header",
        help="the columns have no names, and become column_1, column_2 and so on",
    )
    add("--footer", type=int, metavar="N", help="rows to drop from the end; 0 keeps all")
    add("--dayfirst", action="store_const", const=True, help="1/9/84 is 1 September")
    add("--monthfirst", **_STORE_FALSE, dest="dayfirst", help="1/9/84 is 9 January")
    add("--missing", action="append", metavar="TEXT[,TEXT]", help="what stands for no value")
    add("--text", **_LIST_ARGUMENT, default=[], metavar="COLUMN", help="keep a column as written")

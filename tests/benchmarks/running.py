"""What the benchmarks of coverage share: their command line, their workers and their tables.

Each benchmark has a page of its name in docs/methods/tables. A full run replaces the tables on that
page, and keeps the text that explains them. A run of some kinds, or with other replicates, only
prints.
"""

import argparse
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd

PAGES = Path(__file__).parents[2] / "docs" / "methods" / "tables"
TABLE = re.compile(r"^\|.*(?:\n\|.*)*", re.MULTILINE)


def run(page, description, study, report, choices, replicates, chosen="kinds"):
    """Run `study(names, replicates)` as the command line asks, and show `report` of its cells."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", metavar=chosen, nargs="*", default=list(choices))
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--cells", metavar="FILE", help="also save every cell")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in choices]:
        parser.error(f"{unknown[0]!r} is not among the {chosen}: {list(choices)}")
    cells = study(options.names, options.replicates)
    if options.cells:
        cells.to_csv(options.cells, index=False)
    text = report(cells)
    print(text)
    if options.names == list(choices) and options.replicates == replicates:
        write(page, text)


def write(page, text):
    """Put the tables of a text in the places of a page's tables."""
    path = PAGES / f"{page}.md"
    first, *prose = TABLE.split(path.read_text(encoding="utf-8"))
    rest = [table + after for table, after in zip(TABLE.findall(text), prose, strict=True)]
    path.write_text("".join([first, *rest]), encoding="utf-8", newline="\n")


def read(page):
    """Give a page's tables, as frames of text."""
    for table in TABLE.findall((PAGES / f"{page}.md").read_text(encoding="utf-8")):
        lines = [[entry.strip() for entry in line.split("|")[1:-1]] for line in table.splitlines()]
        yield pd.DataFrame(lines[2:], columns=lines[0])


def by_kind(cell, cases, kinds, replicates):
    """Run `cell` on every case of some kinds, side by side."""
    every = [(kind, case) for kind in kinds for case in cases[kind]]
    with ProcessPoolExecutor() as workers:
        rows = workers.map(partial(cell, replicates=replicates), [case for _, case in every])
        return pd.DataFrame(rows).assign(kind=[kind for kind, _ in every])


def markdown(frame):
    frame = frame.reset_index()
    lines = [list(frame), ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def span(values, digits=1):
    """Give the range of some shares, in percent."""
    ends = (round(100 * end, digits) + 0.0 for end in values.agg(["min", "max"]).dropna())
    return " to ".join(dict.fromkeys(f"{end:,.{digits}f}".replace("inf", "∞") for end in ends))


def ranges(cells):
    """Give each figure's range over the cells of a kind, in percent."""
    return markdown(cells.groupby("kind", sort=False).agg(span))

"""Run the examples on a page of the manual."""

import doctest
import re
import shlex
import warnings

import pandas as pd

import depletion_formula as dpl
from depletion_formula._cli import main
from tests.support import ROOT

MANUAL = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(p for p in MANUAL.rglob("*.md") if "_build" not in p.parts)]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def check_examples(text, names, title):
    # A page shows a blank line of output as it is.
    text = re.sub(r"\n\n(?!\s*>>>)", "\n<BLANKLINE>\n", text) if title.endswith(".md") else text
    test = doctest.DocTestParser().get_doctest(text, names, title, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    result = runner.run(test, clear_globs=False)
    names.update(test.globs)
    assert result.attempted
    assert not result.failed


def run_page(page):
    """Run every block in order. An example may warn only if the page shows the warning's code."""
    names, text = {"dpl": dpl, "pd": pd, "__name__": __name__}, page.read_text(encoding="utf-8")
    with warnings.catch_warnings(action="error", category=dpl.DepletionWarning):
        for code in re.findall(r"\[([a-z0-9]+(?:-[a-z0-9]+)+)\](?!\()", text):
            warnings.filterwarnings("ignore", rf"(?s).*\[{code}\]", dpl.DepletionWarning)
        for language, block in BLOCK.findall(text):
            if language == "pycon":
                check_examples(block, names, page.name)
            elif language == "python":
                exec(block, names)
            for command in re.findall(r"(?:\$ |bin/)depletion (.*)", block):
                assert main(shlex.split(command)) == 0

"""Every example runs: in the README, the manual, the docstrings and the tutorials."""

import doctest
import inspect
import re
import runpy
import shlex

import pandas as pd
import pytest

import depletion_formula as dpl
from depletion_formula._accessors.dask_accessor import DaskAccessor
from depletion_formula._accessors.pandas_accessor import FrameAccessor
from depletion_formula._accessors.xarray_accessor import DatasetAccessor
from depletion_formula._cli import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {
    **{name: getattr(dpl, name) for name in dpl.__all__ if inspect.isfunction(getattr(dpl, name))},
    **{name: getattr(dpl.datasets, name) for name in dpl.datasets.__all__},
    **{f"models.{name}": getattr(dpl.models, name) for name in dpl.models.__all__},
    **{
        f"{owner.__name__}.{name}": method
        for owner in (dpl.Fit, FrameAccessor, DatasetAccessor, DaskAccessor)
        for name, method in inspect.getmembers(owner)
        if not name.startswith("_")
    },
    **{thing.__name__: thing for thing in (dpl, dpl.Fit, dpl.DepletionError, dpl.DepletionWarning)},
}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check_examples(text, names, title):
    # A page shows a blank line of output as it is.
    text = re.sub(r"\n\n(?!\s*>>>)", "\n<BLANKLINE>\n", text) if title.endswith(".md") else text
    test = doctest.DocTestParser().get_doctest(text, names, title, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    result = runner.run(test, clear_globs=False)
    names.update(test.globs)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    names, text = {"dpl": dpl, "pd": pd, "__name__": __name__}, page.read_text(encoding="utf-8")
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "pycon":
            check_examples(block, names, page.name)
        elif language == "python":
            exec(block, names)
        for command in re.findall(r"(?:\$ |bin/)depletion (.*)", block):
            assert main(shlex.split(command)) == 0
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    check_examples(inspect.getdoc(PUBLIC[name]), {}, name)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("script", sorted((ROOT / "tutorials").glob("*.py")), ids=lambda p: p.stem)
def test_tutorial(script, capsys, monkeypatch):
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)
    runpy.run_path(str(script), run_name="__main__")
    assert "Empty DataFrame" not in capsys.readouterr().out

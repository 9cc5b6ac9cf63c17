"""Every example runs: in the README, the manual, the docstrings and the tutorials."""

import inspect
import re
import runpy

import pytest

import depletion_formula as dpl
from depletion_formula._accessors.dask_accessor import DaskAccessor
from depletion_formula._accessors.pandas_accessor import FrameAccessor
from depletion_formula._accessors.xarray_accessor import DatasetAccessor
from tests.pages import BLOCK, MANUAL, PAGES, check_examples, run_page
from tests.support import ROOT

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


each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.slow
@each_page
def test_page(page, tmp_path):
    run_page(page)
    for picture in tmp_path.glob("*.png"):
        assert (MANUAL / "figures" / picture.name).exists(), "Run: python -m tests.draw_figures"


@each_page
def test_links(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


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


@pytest.mark.parametrize("name", dpl.models.__all__)
def test_the_table_of_models_lists_every_option(name):
    page = (MANUAL / "reference" / "models.md").read_text(encoding="utf-8")
    (listed,) = re.findall(rf"(?m)^\|[^|]*`{name}`[^|]*\|[^|]*\|(.*)\|$", page)
    parameters = inspect.signature(getattr(dpl.models, name)).parameters.values()
    assert re.findall(r"`(\w+)`", listed) == [
        p.name for p in parameters if p.kind == p.KEYWORD_ONLY
    ]

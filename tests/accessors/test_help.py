"""The public interface can be discovered with help(), tab completion and a type checker."""

import inspect
import pydoc
import re
import subprocess
import sys
from annotationlib import Format

import pandas as pd
import pytest

import depletion_formula as dpl
from depletion_formula._accessors.dask_accessor import DaskAccessor
from depletion_formula._accessors.xarray_accessor import DatasetAccessor
from tests.support import ROOT

ACCESSOR = pd.DataFrame().depletion


def render_help(thing):
    return pydoc.render_doc(thing, renderer=pydoc.plaintext)


@pytest.mark.parametrize("function", [dpl.fit, dpl.model, ACCESSOR.fit, ACCESSOR.model])
def test_help_opens_with_a_readable_signature_and_lists_the_models(function):
    text = render_help(function)
    signature = text[text.index(f"{function.__name__}(") : text.index(") -> ")]
    assert "ci: Literal['profile', 'wald', 'bootstrap'] = 'profile'" in signature
    assert max(map(len, signature.splitlines())) < 80
    assert not re.search(r"[a-z]\.[A-Za-z_]", signature)  # no module paths
    assert ("data :" in text) == inspect.isfunction(function)
    assert "dpl.models" in text
    assert all(name in text for name in dpl.models.__all__)


def test_help_on_the_accessor_introduces_every_method():
    methods = {name for name in dir(ACCESSOR) if not name.startswith("_")} - {"standardise"}
    assert methods <= set(re.findall(r"`(\w+)`", inspect.getdoc(ACCESSOR)))
    assert not re.search(r"^[ |]*data ?:", render_help(ACCESSOR), re.MULTILINE)


@pytest.mark.parametrize(
    ("method", "absent"), [(DaskAccessor.fit, set()), (DatasetAccessor.fit, {"by", "time"})]
)
def test_every_fit_has_the_same_options_types_and_defaults(method, absent):
    def get_options(function):
        parameters = inspect.signature(function, annotation_format=Format.STRING).parameters
        return [p for p in parameters.values() if p.kind is p.KEYWORD_ONLY]

    assert get_options(method) == [p for p in get_options(dpl.fit) if p.name not in absent]


@pytest.mark.slow
@pytest.mark.parametrize(
    "check",
    [
        "assert dir(dpl) == sorted(dpl.__all__)",
        "import pydoc; text = pydoc.render_doc(dpl, renderer=pydoc.plaintext); "
        "assert 'class Fit(' in text and '    simulate(' in text and 'lazy_import' not in text",
        "from depletion_formula import *; assert callable(fit) and callable(models.leslie); "
        "assert set(dpl.__all__) <= set(globals())",
    ],
    ids=["dir", "help", "star"],
)
def test_lazy_imports_are_visible_in_a_new_process(check):
    code = f"import depletion_formula as dpl; {check}"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


TYPED_SCRIPT = """\
import pandas as pd
import depletion_formula as dpl
from depletion_formula._accessors.dask_accessor import DaskAccessor
from depletion_formula._accessors.pandas_accessor import FrameAccessor
from depletion_formula._accessors.xarray_accessor import DatasetAccessor

def run(df: pd.DataFrame, frame: FrameAccessor, lazy: DaskAccessor, cube: DatasetAccessor) -> None:
    dpl.fit(df, "...", ci="wald", errors="raise")
    dpl.model(df, "...", by=["site", "year"]).estimates()
    frame.fit("...", ci="bootstrap")
    dpl.fit(df, "...", ci="prfile")  # rejected
    dpl.fit(df, "...", errors="rase")  # rejected
    dpl.model(df, "...", ci="prfile")  # rejected
    dpl.modle(df, "...")  # rejected
    frame.fit("...", errors="rase")  # rejected
    lazy.fit("...", ci="prfile")  # rejected
    cube.fit("...", "day", errors="rase")  # rejected
    dpl.models.leslie("catch", "effort", cumulative="strat")  # rejected
"""


@pytest.mark.slow
def test_mypy_rejects_misspelt_choices_and_names(tmp_path):
    pytest.importorskip("mypy")
    script = tmp_path / "analysis.py"
    script.write_text(TYPED_SCRIPT)
    command = [sys.executable, "-m", "mypy", "--config-file", "pyproject.toml", str(script)]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    rejected = {int(line) for line in re.findall(r"analysis\.py:(\d+): error", output)}
    lines = enumerate(TYPED_SCRIPT.splitlines(), start=1)
    assert rejected == {number for number, line in lines if line.endswith("# rejected")}, output

import gc

import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings

import depletion_formula as dpl

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Otherwise every garbage collection scans all the imported libraries, which slows the tests.
    gc.freeze()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def banks():
    return dpl.datasets.load("lobster_banks")


@pytest.fixture
def laysan():
    return dpl.datasets.load("laysan")


@pytest.fixture
def alamagan():
    return dpl.datasets.load("alamagan", units=True)


@pytest.fixture
def necker():
    """Region I from November 1976, as the report fitted it."""
    return dpl.datasets.load("necker").query("region == 'I'").iloc[1:]

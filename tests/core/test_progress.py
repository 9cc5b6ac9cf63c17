import io
import sys

import pytest

from depletion_formula import _utils as _progress
from tests.support import LESLIE, logbook


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "patience", "setting", "shown"),
    [
        (Terminal, 0, "", True),
        (Terminal, 60, "", False),
        (Terminal, 0, "0", False),
        (io.StringIO, 0, "", False),
    ],
    ids=["long work", "short work", "switched off", "not a terminal"],
)
def test_the_bar(monkeypatch, stream, patience, setting, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(_progress, "PROGRESS_DELAY_SECONDS", patience)
    monkeypatch.setenv("DEPLETION_PROGRESS", setting)
    logbook([20] * 20).depletion.fit(LESLIE, by="bank", ci="bootstrap", seed=0)
    assert ("bootstrap" in sys.stderr.getvalue()) == shown

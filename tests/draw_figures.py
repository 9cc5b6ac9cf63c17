"""Redraw docs/figures by running the pages. Run: python -m tests.draw_figures [PAGE ...]"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib

from tests.pages import MANUAL, PAGES, run_page

if __name__ == "__main__":
    matplotlib.use("agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            run_page(page)
            for picture in Path().glob("*.png"):
                shutil.copy(picture, MANUAL / "figures")

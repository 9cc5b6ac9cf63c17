"""Run the ``depletion`` command as ``python -m depletion_formula``."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())

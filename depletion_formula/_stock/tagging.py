"""A tagging estimate, to set beside a depletion estimate."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from .._errors import check_conf_level
from .._table.columns import Columns
from .arguments import read_row_amount
from .common import add_columns, build_estimate_columns, check_dimension


def petersen(
    data: pd.DataFrame, marked: Any, caught: Any, recaptured: Any, *, level: float = 0.95
) -> pd.DataFrame:
    """Estimate each row's stock from marks and recaptures, in Chapman's form.

    The limits carry over Clopper and Pearson's for the marked share of the catch.
    They are never under the number of animals seen, and without a recapture there
    is no upper one.

    Parameters
    ----------
    data : pandas.DataFrame
        A row an experiment; the result of `fit` will do.
    marked, caught, recaptured : column name or int
        The animals marked and released, those examined later, and the marked ones
        among them.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    pandas.DataFrame
        The frame, with ``petersen``, ``petersen_se``, ``petersen_low`` and
        ``petersen_high``.

    Examples
    --------
    >>> import pandas as pd
    >>> import depletion_formula as dpl
    >>> tags = pd.DataFrame({"marked": [199], "caught": [299], "back": [29]})
    >>> tags.depletion.petersen("marked", "caught", "back")["petersen"].tolist()
    [1999.0]
    """
    check_conf_level(level)
    columns, counts, unit = Columns(data), [], None
    for name, value in (("marked", marked), ("caught", caught), ("recaptured", recaptured)):
        count = read_row_amount(columns, value, name)
        check_dimension(count, "[individual]", "200 crab")
        broken = np.floor(count.values) < count.values
        columns.check_rows(name, count.values, broken, "it must be a whole count.")
        counts.append(count.values.astype(float))
        unit = unit or count.unit
    m, c, r = counts
    problem = "it cannot exceed those marked or caught. Check the order of the arguments."
    columns.check_rows("recaptured", r, r > np.minimum(m, c), problem)
    stock, tail = (m + 1) * (c + 1) / (r + 1) - 1, (1 - level) / 2
    se = np.sqrt((m + 1) * (c + 1) * (m - r) * (c - r) / ((r + 1) ** 2 * (r + 2)))
    most = np.where(r == c, 1, scipy.special.betaincinv(r + 1, c - r, 1 - tail))
    high = np.where(r == 0, np.inf, m / scipy.special.betaincinv(r, c - r + 1, tail))
    low = np.minimum(np.maximum(m / most, m + c - r), stock)
    return add_columns(data, build_estimate_columns("petersen", (stock, se, low, high), unit))

"""Make each option that is estimated a coefficient of the pool, unless it is of animals.

Groups have the same coefficient if they are in one pool and were told the same of the option;
α and β also go by fleet. A value from outside is wrong by the same amount in all of them, so its
prior must count once: each of the n groups that share it has the sd ``s sqrt(n)``.
"""

from dataclasses import replace

import numpy as np

from ...._errors import FormulaError
from ...._numerics.arrays import Array, ArrayDict
from ...._pooling.likelihood import LinearPredictor
from ...._pooling.terms import MAX_AUTO_TERMS, MixedDesign
from ..dynamics import DYNAMICS_OPTIONS


def add_option_coefficients(
    design: LinearPredictor, pool: MixedDesign, priors: ArrayDict, fleets: Array
) -> tuple[LinearPredictor, ArrayDict, Array]:
    """Add the coefficients, given the name of each of a group's `fleets` or "" if it lacks it.

    Also gives the divided priors, and how many observations they are for each group.
    """
    priors, observations = dict(priors), np.zeros(fleets.shape[1])
    for name, (value, weight) in priors.items():
        among = np.ones(value.shape)
        if name in DYNAMICS_OPTIONS and not DYNAMICS_OPTIONS[name].is_amount:
            names = _name_option_coefficients(name, value, weight, pool, fleets)
            distinct, which, count = np.unique(names, return_inverse=True, return_counts=True)
            if len(distinct) > MAX_AUTO_TERMS:
                raise FormulaError(
                    f"A pool estimates one {name} for each value that estimate() is given, and "
                    f"here that is over {MAX_AUTO_TERMS}. Round the values, or drop estimate()."
                )
            among = count[which].reshape(value.shape)
            design = _extend_design(design, name, names, distinct[distinct != ""], value)
        priors[name] = np.array([value, weight / np.sqrt(among)])
        observations += ((weight > 0) / among).sum(axis=0)
    return design, priors, observations


def _name_option_coefficients(
    name: str, value: Array, weight: Array, pool: MixedDesign, fleets: Array
) -> Array:
    """Name the coefficient of each row of an option, by whatever tells it from the others."""
    by_fleet = DYNAMICS_OPTIONS[name].by_fleet and pool.fleet_names is not None
    has = fleets != "" if by_fleet else np.ones(value.shape, dtype=bool)
    told = np.char.mod("%.6g", value).astype(object) + np.char.mod(" ± %.6g", 1 / weight)
    names = np.full(value.shape, name, dtype=object) + ("[" + fleets + "]" if by_fleet else "")
    for key in (
        np.where(weight > 0, told, "unknown"),
        "" if pool.pool_names is None else pool.pool_names,
    ):
        longer = names + "[" + key + "]"
        names = longer if len(set(longer[has])) > len(set(names[has])) else names
    return np.where(has, names, "")


def _extend_design(
    design: LinearPredictor, name: str, names: Array, distinct: Array, value: Array
) -> LinearPredictor:
    """Add a row of z for each row of an option. One that a group lacks stays where it starts."""
    shape, labels = DYNAMICS_OPTIONS[name], [("season", text) for text in distinct]
    start = np.nan_to_num(value, nan=shape.neutral_value)
    start, (depth, count, _) = np.log(start) if shape.logarithmic else start, design.matrix.shape
    matrix = np.pad(design.matrix, ((0, len(names)), (0, len(labels)), (0, 0)))
    matrix[depth:, count:] = names[:, None] == distinct[:, None]
    positions = range(count, count + len(labels))
    return replace(
        design,
        labels=design.labels + labels,
        matrix=matrix,
        offset=np.vstack([design.offset, start * (names == "")]),
        re_design=np.pad(design.re_design, (0, len(names))),
        start=np.vstack([design.start, start]),
        log_scale_coefs=design.log_scale_coefs.union(positions if shape.logarithmic else ()),
        coef_kinds=design.coef_kinds | dict.fromkeys(positions, name),
    )

"""Predict the stocks of the groups that were not visited, from the formula for abundance.

With η the logarithm of a group's expected stock, s² its variance and a the negative binomial's
size::

    mean = exp(η + skew + s² / 2)
    own variance = mean + mean² (exp(s²) (1 + 1/a) - 1 - s²)

The rest of its variance, mean² s², is from errors that it shares with the other groups. `skew` is
that of `variances`. It cancels s² / 2 for a level that its own catches tell, and without a random
term neither is added. Arrays have a value for each such group.
"""

import numpy as np

from ..._numerics.arrays import Array
from ..fitting.posterior import Fits
from ..sums.components import Components


def predicted(fits: Fits, loadings: Array, z: Array) -> Components:
    """Give the stocks and their errors, from the loadings of η."""
    problem, known = fits.problem, fits.pool.unvisited
    assert known is not None
    coef = np.asarray(sum(weight * fit.coef for weight, fit, _ in fits.parts))
    variance = np.minimum((loadings**2).sum(axis=0), problem.variance)
    skew = None if fits.variances is None else fits.variances.skew
    eta, blocks = problem.predict_unvisited(fits.basis.rows(known)[1], coef, variance, skew)
    mean, spreads = np.exp(eta), problem.design.spreads
    extra = 0.0 if spreads is None else np.exp(-spreads @ z[:, 0]) * spreads.any()
    own = np.sqrt(mean + mean**2 * (np.exp(variance) * (1 + extra) - 1 - variance))
    none = np.zeros(len(mean))
    common = np.vstack([none, mean * loadings])  # τ, the first source, hardly moves them
    return Components(mean, own, none, none, common).in_blocks(blocks, fits.width)

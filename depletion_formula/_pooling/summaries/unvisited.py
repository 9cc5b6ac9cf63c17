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
from ..fitting.posterior import MixedPosterior
from ..sums.components import ErrorComponents


def predict_unsampled(fits: MixedPosterior, loadings: Array, z: Array) -> ErrorComponents:
    """Give the stocks and their errors, from the loadings of η."""
    problem, known = fits.problem, fits.mixed_design.unsampled
    assert known is not None
    coef = np.asarray(sum(weight * fit.coef for weight, fit, _ in fits.weighted_fits))
    variance = np.minimum((loadings**2).sum(axis=0), problem.total_re_variance)
    skew = None if fits.variance_components is None else fits.variance_components.mean_minus_mode
    eta, blocks = problem.predict_unvisited(
        fits.basis.transform_abundance_rows(known)[1], coef, variance, skew
    )
    mean, spreads = np.exp(eta), problem.design.nb_size_design
    extra = 0.0 if spreads is None else np.exp(-spreads @ z[:, 0]) * spreads.any()
    own = np.sqrt(mean + mean**2 * (np.exp(variance) * (1 + extra) - 1 - variance))
    none = np.zeros(len(mean))
    common = np.vstack([none, mean * loadings])  # τ, the first source, hardly moves them
    return ErrorComponents(mean, own, none, none, common).split_block_sources(
        blocks, fits.block_width
    )

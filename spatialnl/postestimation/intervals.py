"""Intervals for impacts that lean the way that 1 / (1 - rho) does.

A spillover is a ratio over D = 1 - rho, with rho in units of its upper bound. Symmetric
intervals miss it from below, so these are Fieller's. They agree with the delta method
to first order, and need only one more covariance.
"""

import numpy as np
from scipy import stats

from spatialnl.utils.linalg import row_variances
from spatialnl.utils.types import Array


def ratio_statistics(
    value: Array, gradient: Array, cov: Array, pole: Array, alpha: float
) -> list[Array]:
    """The standard error, p-value, lower and upper end of each of `value`.

    `pole` is the gradient of -log D; zeros give the delta method.
    """
    z, variance = stats.norm.isf(alpha / 2), row_variances(gradient, cov)
    # Where D could be zero the exact interval has no end, so the lean is capped.
    pole = pole / max(1, z * np.sqrt(2 * max(pole @ cov @ pole, 0)))
    own, cross = pole @ cov @ pole, gradient @ (cov @ pole)
    leading = 1 - z * z * own
    middle = value + z * z * cross / leading
    half = z * np.sqrt((z * cross) ** 2 + variance * leading) / leading
    at_zero = variance - 2 * value * cross + value**2 * own
    ratio = np.abs(value) / np.sqrt(np.where(at_zero > 0, at_zero, np.inf))
    return [np.sqrt(variance), 2 * stats.norm.sf(ratio), middle - half, middle + half]

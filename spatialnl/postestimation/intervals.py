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
    value: Array, gradient: Array, cov: Array, pull: Array, alpha: float
) -> list[Array]:
    """The standard error, p-value, lower and upper end of each of `value`.

    `pull` is the gradient of -log D; zeros give the delta method.
    """
    z, variance = stats.norm.isf(alpha / 2), row_variances(gradient, cov)
    # Where D could be zero the exact interval has no end, so the lean is capped.
    pull = pull / max(1, z * np.sqrt(2 * max(pull @ cov @ pull, 0)))
    own, cross = pull @ cov @ pull, gradient @ (cov @ pull)
    room = 1 - z * z * own
    middle = value + z * z * cross / room
    half = z * np.sqrt((z * cross) ** 2 + variance * room) / room
    at_zero = variance - 2 * value * cross + value**2 * own
    ratio = np.abs(value) / np.sqrt(np.where(at_zero > 0, at_zero, np.inf))
    return [np.sqrt(variance), 2 * stats.norm.sf(ratio), middle - half, middle + half]

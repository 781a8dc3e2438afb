"""A test that the errors' variance does not depend on the lag."""

import numpy as np
from scipy import stats

from spatialnl.diagnostics.outcome import HypothesisTest, chi_square_test
from spatialnl.utils.linalg import orthonormal
from spatialnl.utils.types import Array


def variance_test(
    e: Array, wy: Array, feedback: Array, *others: Array
) -> HypothesisTest:
    """Koenker's form of Breusch and Pagan's test, on the sizes of the residuals.

    The variance may follow the lag, less the part that a unit's own error put there;
    how much returns to a unit, diag(G); and any `others`. Sizes and ranks, not squares
    and levels, keep a few wild residuals from deciding it.
    """
    n = len(e)
    lag, *rest = map(_ranks, (wy - feedback * e, feedback, *others))
    basis = orthonormal(np.ones(n), lag, lag**2, *rest)[:, 1:]
    size = np.abs(e) - np.abs(e).mean()
    statistic = n * np.sum((size @ basis) ** 2) / (size @ size)
    name, null = "The test of variances", "one variance for all units"
    return chi_square_test(name, null, "LM", statistic, basis.shape[1])


def _ranks(values: Array) -> Array:
    """Centred, and tied where values differ only by rounding."""
    rounded = np.round(values / (np.abs(values).max() or 1), 9)
    return stats.rankdata(rounded) / len(values) - 0.5

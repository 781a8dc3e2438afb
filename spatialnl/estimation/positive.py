"""Make an estimated covariance matrix positive semi-definite, with little change.

Setting negative eigenvalues to zero would raise every variance, by amounts that depend
on the origins of the columns and on the coding of dummies. Here as many coefficients
as possible keep their whole block A. With C their covariances with the others,
whose block is B, only B - C'A^-1 C loses its negative part. Each of those others is
then scaled back to its own variance.
"""

import numpy as np
from scipy.linalg import lapack

from spatialnl.utils.types import Array

#: An eigenvalue of the correlations counts as zero within this distance of it.
_ZERO = 1e-6


def positive_part(matrix: Array) -> Array:
    """The symmetric part of `matrix`, with its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def make_positive(cov: Array, rows: Array) -> Array:
    """`cov` itself if it is positive. Otherwise every positive variance is kept.

    It is that of the sum of `rows`. Coefficients that rest on the most rows have the
    first claim to stay as they are, so slopes come before dummies.
    """
    sizes = np.sqrt(np.abs(np.diag(cov))) + 1e-150
    scaled = cov / np.outer(sizes, sizes)
    if np.linalg.eigvalsh(scaled).min() > -_ZERO:
        return cov
    shares = rows**2 / (np.sum(rows**2, axis=0) + 1e-300)
    concentration = np.sum(shares**2, axis=0)
    order = np.argsort(np.where(np.diag(cov) > 0, concentration, np.inf))
    # Cholesky's method stops at the first column whose leading block is not positive.
    ordered = scaled[np.ix_(order, order)]
    stop = lapack.dpotrf(ordered - _ZERO * np.eye(len(cov)))[1] - 1
    kept, rest = order[:stop], order[stop:]
    cross, own = scaled[np.ix_(kept, rest)], scaled[np.ix_(rest, rest)]
    explained = cross.T @ np.linalg.solve(scaled[np.ix_(kept, kept)], cross)
    block = explained + positive_part(own - explained)
    scaled[np.ix_(rest, rest)] = block
    was_positive = np.diag(own) > 0
    sizes[rest[was_positive]] /= np.sqrt(np.diag(block)[was_positive])
    return scaled * np.outer(sizes, sizes)

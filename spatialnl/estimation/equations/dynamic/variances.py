"""Each row's error variance, estimated without bias from the squared residuals.

Every form is a symmetric linear map. So the weights on the squares in a sum of d_i
times the variances are that same map applied to d.
"""

import numpy as np
from scipy import sparse

from spatialnl.design.effects.sweep import indicators
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.types import Array

#: Singular values of Q under this share of the greatest are mere rounding.
_RANK_TOLERANCE = 1e-8
#: A row whose M_ii is under this is fitted exactly, so its residual says nothing.
_LEAST_SHARE = 1e-8
#: Added to a divisor that is zero for a period all of whose rows are fitted exactly.
_TINY = 1e-300


class OneVariance:
    """One variance, e'e / tr(M), for every row."""

    #: Whether the squares can tell the variances apart.
    identified = True

    def __init__(self, gls: GLSTransform) -> None:
        self.gls = gls

    def __call__(self, squares: Array) -> Array:
        """Each row's variance from `squares`, e^2, of shape (n,) or (n, columns)."""
        return np.broadcast_to(squares.sum(axis=0) / self.gls.df, squares.shape)


class PeriodVariances(OneVariance):
    """A variance v_t for each period, by Hartley, Rao and Kiefer's method.

    Period t's sum of squares has the mean sum_s Q_ts v_s, where Q_ts sums M_ij^2 over
    the rows i of t and j of s. So v is Q^-1 times those sums. Q is exact for the units'
    effects, and allows for any others by being scaled to sum to tr(M). `period` numbers
    each row's period from 0.
    """

    def __init__(self, gls: GLSTransform, period: Array) -> None:
        super().__init__(gls)
        assert gls.effects is not None
        sweep, self._periods = gls.effects.sweep, indicators(period)
        # `basis` is orthonormal for the units' effects, and P projects on it. With
        # M = I - P, M_ij^2 is P_ij^2, plus 1 - 2 P_ii on the diagonal.
        basis, products = sweep.first_basis, []
        width = np.diff(basis.indptr)
        # P_ij^2 is a sum over each two columns of the basis that the rows' unit has.
        for j, k in np.ndindex(width.max(), width.max()):
            rows = np.flatnonzero(width > max(j, k))
            first = basis.indptr[rows]
            values = basis.data[first + j] * basis.data[first + k]
            places = basis.indices[first], period[rows]
            shape = basis.shape[1], self._periods.shape[1]
            products.append(sparse.csr_array((values, places), shape))
        q = np.diag(self._periods.T @ (1 - 2 * sweep.first_leverage))
        q += sum((part.T @ part).toarray() for part in products)
        q *= gls.df / q.sum()
        self._inverse = np.linalg.pinv(q, _RANK_TOLERANCE, hermitian=True)
        sizes = np.abs(q).sum(axis=0)
        rank = np.linalg.matrix_rank(q, _RANK_TOLERANCE * sizes.max())
        self.identified = rank == len(q)

    def __call__(self, squares: Array) -> Array:
        return self._periods @ (self._inverse @ (self._periods.T @ squares))


class RowVariances(PeriodVariances):
    """A variance for each row: its period's, plus e_i^2 / M_ii less its period's mean.

    That mean is the period's sum of e_i^2 over its sum of M_ii. A nonlinear lag needs
    this form, since a variance that moves with Wy would bias f.
    """

    def __call__(self, squares: Array) -> Array:
        # Both `residual_share` and `hc2_divisor` are M_ii, the second kept from zero.
        share = self.gls.residual_share
        has_residual = np.greater(share, _LEAST_SHARE)
        own = squares.T * np.where(has_residual, 1 / self.gls.hc2_divisor, 0)
        means = (self._periods.T @ squares).T / (self._periods.T @ share + _TINY)
        return super().__call__(squares) + own.T - self._periods @ means.T

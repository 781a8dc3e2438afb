"""The dense back end, for small problems. It never needs the compiler."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from spatialnl import thresholds
from spatialnl.jacobian.core.base import EDGE, Curve, Jacobian, Operator
from spatialnl.jacobian.core.eigenvalues import Eigenvalues
from spatialnl.jacobian.core.spectrum import scale_rows
from spatialnl.jacobian.exact.band import Band, BandFactors
from spatialnl.utils.dense import is_full
from spatialnl.utils.types import Array

#: A solve by eigenvectors loses as many digits as the balance spans, so at most three.
_WIDEST_BALANCE = 1e3
#: A balance that varies by less than this share is rounding in a symmetric W.
_SYMMETRIC = 1e-13
#: From this many columns, a band's factors repay their cost beside SuperLU's.
_BAND_COLUMNS = 32


class EigenCurve(Curve):
    """Ord's sum over the eigenvalues, each of which may count several times."""

    def __init__(
        self, jacobian: Jacobian, eigenvalues: Array, counts: Array | None = None
    ) -> None:
        super().__init__(jacobian)
        self.eigenvalues = eigenvalues
        self._counts = np.ones(len(eigenvalues)) if counts is None else counts

    def __call__(self, rho: Any) -> Array:
        gap = 1 - np.multiply.outer(rho, self.eigenvalues)
        ratio = self.eigenvalues / gap
        terms = np.log(np.abs(gap)), -ratio.real, -(ratio * ratio).real
        return np.array([term @ self._counts for term in terms])


class EigenJacobian(Jacobian):
    """Log-determinants from all the eigenvalues; diagonals from a dense inverse."""

    name = "eigen"

    @cached_property
    def modes(self) -> tuple[Array, Array, Array] | None:
        """(v, R, L) with W = R diag(v) L' and L'R = I, for a nearly full W.

        They come from the eigenvectors of its symmetric twin, and L is R if W is
        symmetric. With no twin they may be ill-conditioned, so this is None.
        """
        if not is_full(self.matrix) or (balance := self.spectrum.balance) is None:
            return None
        if balance.max() > _WIDEST_BALANCE * balance.min():
            return None
        values, vectors = np.linalg.eigh(self.spectrum.similar.toarray())
        if np.ptp(balance) < _SYMMETRIC * balance.max():
            return values, vectors, vectors
        return values, vectors / balance[:, None], vectors * balance[:, None]

    @cached_property
    def eigenvalues(self) -> Eigenvalues:
        if self.modes:
            return Eigenvalues(self.modes[0], np.ones(self.n))
        dense = self.spectrum.similar.toarray()
        if self.spectrum.balance is None:
            return Eigenvalues(linalg.eigvals(dense, overwrite_a=True), np.ones(self.n))
        return Eigenvalues(np.linalg.eigvalsh(dense), np.ones(self.n))

    @cached_property
    def band(self) -> Band | None:
        """W as a chain of small blocks, if it is one."""
        return Band.if_narrow(self.matrix)

    @cached_property
    def _curve(self) -> Curve:
        return EigenCurve(self, self.eigenvalues.nodes)

    def curve_near(self, rho: float, std_err: float) -> Curve:
        return self._curve

    def at(self, slope: Array | float) -> DenseOperator:
        if not np.ndim(slope) and self.modes:
            return ModalOperator(self, slope)
        return DenseOperator(self, slope)

    def gram_trace(self, rho: float) -> float:
        return float(np.square(self.at(rho).lagged_inverse()).sum())

    def cross_trace(self, rho: float, other: float) -> float | None:
        if self.n > thresholds.EXACT_ROWS:
            return None
        return float(np.vdot(*(self.at(x).lagged_inverse() for x in (rho, other))))


class DenseOperator(Operator):
    """Diagonals read off the whole inverse."""

    #: W's back end or that of a sum, with its `band`.
    jacobian: Any

    @cached_property
    def _band_factors(self) -> BandFactors | None:
        """Those of a narrow band, if the slope is sure to need no pivoting."""
        if (band := self.jacobian.band) is None:
            return None
        gain = np.abs(self.slope).max() * self.jacobian.spectrum.radius
        return BandFactors(band, self._of_links) if gain < 1 - EDGE else None

    def _dense(self) -> Array:
        j = scale_rows(self.jacobian.matrix, -self.slope).toarray()
        np.fill_diagonal(j, 1)
        return j

    def inverse(self) -> Array:
        """V."""
        if self._band_factors:
            return self._band_factors.solve(np.eye(self.jacobian.n))
        return np.linalg.inv(self._dense())

    def lagged_inverse(self) -> Array:
        """G = WV."""
        w, n = self.jacobian.matrix, self.jacobian.n
        return (w.toarray() if w.nnz > n**2 / 30 else w) @ self.inverse()

    @cached_property
    def _dense_factor(self) -> Any:
        return linalg.lu_factor(self._dense(), overwrite_a=True, check_finite=False)

    @cached_property
    def _kept_inverse(self) -> Array:
        return self.inverse()

    def solve(self, b: Array, transpose: bool = False) -> Array:
        if b.size >= _BAND_COLUMNS * len(b) and self._band_factors:
            return self._band_factors.solve(b, transpose)
        if b.size * thresholds.INVERSE_STEPS_A_NUMBER >= self.jacobian.n**3:
            # If J is singular, the factors below say so.
            with suppress(np.linalg.LinAlgError):
                return (self._kept_inverse.T if transpose else self._kept_inverse) @ b
        if self.jacobian.matrix.nnz < 50 * self.jacobian.n:
            return super().solve(b, transpose)
        return linalg.lu_solve(
            self._dense_factor, b, int(transpose), check_finite=False
        )

    def logdet(self) -> float:
        if not is_full(self.jacobian.matrix):
            return super().logdet()
        return float(np.log(np.abs(np.diag(self._dense_factor[0]))).sum())

    @cached_property
    def _diagonals(self) -> tuple[Array, Array]:
        w, n = self.jacobian.matrix, self.jacobian.n
        rows = np.repeat(np.arange(n), np.diff(w.indptr))
        products = w.data * self.inverse()[w.indices, rows]
        return np.bincount(rows, products, n), np.bincount(w.indices, products, n)

    def feedback(self) -> Array:
        return self._diagonals[0]

    def durbin_feedback(self) -> Array:
        return self._diagonals[1]

    def feedback_gradient(self, directions: Array) -> Array:
        g = self.lagged_inverse()
        return (g * g.T) @ directions


class ModalOperator(DenseOperator):
    """For one rho, from W's `modes`: V = R diag(1 / (1 - rho v)) L'.

    Nothing is factorised, so a search over rho or lambda takes n^2 steps at each.
    """

    def __init__(self, jacobian: EigenJacobian, slope: Array | float) -> None:
        super().__init__(jacobian, slope)
        assert jacobian.modes is not None
        values, self._right, self._left = jacobian.modes
        #: The eigenvalues of V, and those of G.
        self._of_inverse = 1 / (1 - slope * values)
        self._of_lagged = values * self._of_inverse

    def solve(self, b: Array, transpose: bool = False) -> Array:
        into, out = (
            (self._right, self._left) if transpose else (self._left, self._right)
        )
        return out @ (b.T @ into * self._of_inverse).T

    def lagged(self, b: Array) -> Array:
        return self._right @ (b.T @ self._left * self._of_lagged).T

    def lagged_inverse(self) -> Array:
        return (self._right * self._of_lagged) @ self._left.T

    def logdet(self) -> float:
        return -float(np.log(np.abs(self._of_inverse)).sum())

    @cached_property
    def _diagonals(self) -> tuple[Array, Array]:
        diagonal = (self._right * self._left) @ self._of_lagged
        return diagonal, diagonal

"""The exact sparse back end. A small linear fit on it never needs the compiler."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spatialnl import thresholds
from spatialnl.jacobian.core.base import Curve, Jacobian, Operator
from spatialnl.jacobian.exact.interpolation import InterpolatedCurve
from spatialnl.jacobian.exact.selected import SelectedInverse
from spatialnl.utils.types import Array, Sparse


class Pencil:
    """LDL' factors of A + tB + diag(shift), for symmetric A and B, on one ordering."""

    def __init__(self, a: Sparse, b: Sparse) -> None:
        # One complex sum puts both on a common pattern. Lower CSR is upper CSC.
        both = sparse.csr_array(a + 1j * b)
        both.sort_indices()
        rows = np.repeat(np.arange(both.shape[0], dtype=np.int32), np.diff(both.indptr))
        lower = np.flatnonzero(both.indices <= rows)
        self._a, self._b = both.data.real[lower], both.data.imag[lower]
        columns = both.indices[lower]
        self._diagonal = np.flatnonzero(columns == rows[lower])
        start = np.append(0, self._diagonal + 1)
        self._upper = sparse.csc_matrix((self._a.copy(), columns, start), shape=a.shape)
        self._solver: Any = None
        self._t: float | None = None
        self._lock = threading.Lock()

    def _factorise(self, t: float, shift: Array | None = None) -> Any:
        import qdldl

        if t != self._t or shift is not None:
            self._t = None
            self._upper.data[:] = self._a + t * self._b
            if shift is not None:
                self._upper.data[self._diagonal] += shift
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
            self._t = t if shift is None else None
        return self._solver

    def pivots(self, t: float, shift: Array | None = None) -> Array:
        """D, whose product is the determinant."""
        with self._lock:
            return self._factorise(t, shift).factors()[1]

    def solve(self, t: float, rows: Array) -> Array:
        """(A + tB)^-1 applied to each of `rows`."""
        with self._lock:
            solver = self._factorise(t)
            return np.array([solver.solve(row) for row in rows]).reshape(rows.shape)


class SparseJacobian(Jacobian):
    """LDL' where W is similar to a symmetric matrix, and LU where it is not."""

    name = "sparse"

    @cached_property
    def pencil(self) -> Pencil:
        """I - rho S, for W's symmetric twin S."""
        return Pencil(sparse.eye_array(self.n, format="csr"), -self.spectrum.similar)

    @cached_property
    def selected_inverse(self) -> SelectedInverse:
        """The symbolic part of selected inversion."""
        return SelectedInverse(self.matrix)

    @cached_property
    def _curve(self) -> Curve:
        return InterpolatedCurve(self, self._logdet, wide=False)

    @cached_property
    def _wide_curve(self) -> Curve:
        return InterpolatedCurve(self, self._logdet, wide=True)

    def _logdet(self, rho: float) -> float:
        if self.spectrum.balance is not None:
            return float(np.log(np.abs(self.pencil.pivots(rho))).sum())
        # SuperLU orders the matrix anew each time, but pivots and needs no compiler.
        if (
            self.n < thresholds.COMPILED_FACTOR_ROWS
            or abs(rho) * self.spectrum.radius >= 1
        ):
            return self.at(rho).logdet()
        return self.selected_inverse.factorise(rho)[1]

    def curve_near(self, rho: float, std_err: float) -> Curve:
        wide = std_err * self.spectrum.radius >= 0.1
        return self._wide_curve if wide else self._curve

    def at(self, slope: Array | float) -> Operator:
        return SparseOperator(self, slope)

    def gram_trace(self, rho: float) -> float:
        balance = self.spectrum.balance
        bound = self._curve.lower(rho) if rho < 0 else self._curve.upper
        distance = max(1 - rho / bound, 1e-6)
        if balance is not None and np.ptp(balance) == 0:
            return -float(self._curve(rho)[2])
        sturdy = abs(rho) * self.spectrum.radius > 0.15 and distance > 1e-3
        if balance is not None and sturdy and balance.max() < 10 * balance.min():
            return self._gram_by_diagonals(rho, balance**2, 4e-4 * distance)
        return self._gram_by_squares(rho, distance)

    def _gram_by_diagonals(self, rho: float, d: Array, step: float) -> float:
        """From G = (V - I) / rho, on the factors that the fit has already ordered.

        tr(V'V) is minus the mixed derivative at zero of
        log det(I - rho S + a diag(d) + b diag(1 / d)). The stencil's value for the
        identity is taken out, and with it most of its error.
        """
        p, q = step * d / d.max(), step * d.min() / d
        up, down, left, right = (
            self.pencil.pivots(rho, shift) for shift in (p + q, -p - q, p - q, q - p)
        )
        identity = np.log1p(-((p + q) ** 2)) - np.log1p(-((p - q) ** 2))
        stencil = np.log(up * down / (left * right)).sum() - identity.sum()
        excess = -stencil / (4 * p[0] * q[0])
        return float((excess + 2 * rho * self._curve(rho)[1]) / rho**2)

    def _gram_by_squares(self, rho: float, distance: float) -> float:
        """The derivative at t = 0 of log det(A'A + t W'W), with A = I - rho W."""
        w, transpose = self.matrix, self.spectrum.transpose
        gram = transpose @ w
        square = sparse.eye_array(self.n, format="csr") - rho * (w + transpose)
        pencil = Pencil(square + rho**2 * gram, gram)
        # The central difference is good to (t ||G||^2)^2 / 3, in the 2-norm.
        t = 3e-4 * distance**2 / (gram @ np.ones(self.n)).max()
        return float(
            np.log(np.abs(pencil.pivots(t) / pencil.pivots(-t))).sum() / (2 * t)
        )


class SparseOperator(Operator):
    """Diagonals by selected inversion."""

    jacobian: SparseJacobian

    def solve(self, b: Array, transpose: bool = False) -> Array:
        spectrum = self.jacobian.spectrum
        if (
            np.ndim(self.slope)
            or spectrum.balance is None
            or abs(float(self.slope)) * spectrum.radius >= 1
        ):
            return super().solve(b, transpose)
        scale = 1 / spectrum.balance if transpose else spectrum.balance
        rows = np.ascontiguousarray(np.atleast_2d(b.T) * scale)
        solved = self.jacobian.pencil.solve(float(self.slope), rows) / scale
        return solved.T.reshape(b.shape)

    @cached_property
    def _selected(self) -> tuple[Array, Array, float]:
        return self.jacobian.selected_inverse(self.slope)

    def logdet(self) -> float:
        return self._selected[2] if np.ndim(self.slope) else super().logdet()

    def feedback(self) -> Array:
        return self._selected[0]

    def durbin_feedback(self) -> Array:
        return self._selected[1]

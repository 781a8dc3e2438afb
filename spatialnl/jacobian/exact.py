"""The exact sparse back end. A linear fit on it never needs the compiler."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spatialnl.jacobian.base import Jacobian, Operator
from spatialnl.jacobian.curves import Curve, PanelCurve
from spatialnl.jacobian.selected import SelectedInverse
from spatialnl.utils.types import Array, Sparse


class Pencil:
    """LDL' factors of A + tB, for symmetric A and B, reusing one ordering."""

    def __init__(self, a: Sparse, b: Sparse) -> None:
        # One complex sum puts both on a common pattern. Lower CSR is upper CSC.
        both = sparse.csr_array(a + 1j * b)
        both.sort_indices()
        rows = np.repeat(np.arange(both.shape[0]), np.diff(both.indptr))
        lower = both.indices <= rows
        values = both.data[lower]
        self._a, self._b = values.real.copy(), values.imag.copy()
        start = np.append(0, np.cumsum(lower))[both.indptr]
        self._upper = sparse.csc_matrix(
            (self._a.copy(), both.indices[lower], start), shape=both.shape
        )
        self._solver: Any = None
        self._t: float | None = None
        self._lock = threading.Lock()

    def _factorise(self, t: float) -> Any:
        import qdldl

        if t != self._t:
            self._t = None
            self._upper.data[:] = self._a + t * self._b
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
            self._t = t
        return self._solver

    def logdet(self, t: float) -> float:
        """log |det(A + tB)|."""
        with self._lock:
            return float(np.log(np.abs(self._factorise(t).factors()[1])).sum())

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
        return PanelCurve(self, self._logdet)

    def _logdet(self, rho: float) -> float:
        if self.spectrum.balance is None:
            return self.at(rho).logdet()
        return self.pencil.logdet(rho)

    def curve_near(self, rho: float, std_err: float) -> Curve:
        return self._curve

    def at(self, slope: Array | float) -> Operator:
        return SparseOperator(self, slope)

    def gram_trace(self, rho: float) -> float:
        """The derivative at t = 0 of log det(A'A + t W'W), with A = I - rho W."""
        w, transpose = self.matrix, self.spectrum.transpose
        gram = transpose @ w
        square = sparse.eye_array(self.n, format="csr") - rho * (w + transpose)
        pencil = Pencil(square + rho**2 * gram, gram)
        # The central difference is good to (t ||G||^2)^2 / 3, in the 2-norm.
        low = self._curve.lower(rho) if rho < 0 else self._curve.upper
        norm = (gram @ np.ones(self.n)).max() / max(1 - rho / low, 1e-6) ** 2
        t = 3e-4 / norm
        return (pencil.logdet(t) - pencil.logdet(-t)) / (2 * t)


class SparseOperator(Operator):
    """Diagonals by selected inversion."""

    jacobian: SparseJacobian

    def solve(self, b: Array, transpose: bool = False) -> Array:
        spectrum = self.jacobian.spectrum
        if (
            np.ndim(self.slope)
            or spectrum.balance is None
            or abs(self.slope) * spectrum.radius >= 1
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

"""The exact sparse back end. A small linear fit on it never needs the compiler."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spatialnl import thresholds
from spatialnl.jacobian.core.base import Curve, Jacobian, Operator
from spatialnl.jacobian.core.lu import Assembly, PivotedFactors
from spatialnl.jacobian.core.spectrum import scale_rows, with_values
from spatialnl.jacobian.exact.interpolation import InterpolatedCurve, SurveyCurve
from spatialnl.jacobian.exact.symbolic import Symbolic
from spatialnl.jacobian.exact.symmetric import SymmetricFactors
from spatialnl.jacobian.supernodal.engine import Factors, Supernodal
from spatialnl.utils.blas import one_thread
from spatialnl.utils.parallel import thread_map
from spatialnl.utils.sharing import transposed
from spatialnl.utils.types import Array


class SparseJacobian(Jacobian):
    """Supernodal factors, or scalar ones where W is small."""

    name = "sparse"

    @cached_property
    def symbolic(self) -> Symbolic:
        """The order of elimination, which all slopes share."""
        return Symbolic(self.spectrum)

    @cached_property
    def twin(self) -> SymmetricFactors | None:
        """Scalar factors of W's symmetric twin, if it has one and is small."""
        if self.spectrum.balance is None or not self.symbolic.is_small:
            return None
        return self.symbolic.scalar_factors(self.spectrum.similar)

    @cached_property
    def _curve(self) -> Curve:
        return InterpolatedCurve(self, self._logdets, "point")

    @cached_property
    def _wide_curve(self) -> Curve:
        return InterpolatedCurve(self, self._logdets, "range")

    def _each(self, task: Callable[[Any], Any], slopes: Sequence[Any]) -> list[Any]:
        """A factorisation at each slope: on threads, if they gain and memory allows."""
        if self.twin or self.symbolic.prefers_superlu:
            return [task(slope) for slope in slopes]
        if self.symbolic.engine.size > thresholds.THREAD_FACTOR_VALUES:
            return [task(slope) for slope in slopes]
        with one_thread():
            return thread_map(task, slopes)

    def _logdets(self, rhos: Sequence[float]) -> list[float]:
        return self._each(lambda rho: self.at(rho).logdet(), rhos)

    @cached_property
    def survey_curve(self) -> Curve:
        return SurveyCurve(self, self._logdets, "survey")

    def curve_near(self, rho: float, std_err: float) -> Curve:
        wide = std_err * self.spectrum.radius >= 0.1
        return self._wide_curve if wide else self._curve

    def at(self, slope: Array | float) -> Operator:
        return SparseOperator(self, slope)

    def _distance(self, rho: float) -> float:
        """The share of the way to its bound that rho has left."""
        bound = self._curve.lower(rho) if rho < 0 else self._curve.upper
        return max(1 - rho / bound, 1e-6)

    def gram_trace(self, rho: float) -> float:
        balance, size = self.spectrum.balance, abs(rho) * self.spectrum.radius
        if balance is not None and np.ptp(balance) == 0:
            return -float(self._curve(rho)[2])
        even = balance is not None and balance.max() < 10 * balance.min()
        if even and 0.01 < size < 0.999:
            step = 1e-3 * self._distance(rho) * self._curve.unit
            return self._gram_by_slopes(rho, step)
        return self.cross_trace(rho, rho)

    def _pivots(self, slope: Array) -> Array:
        if self.twin:
            return self.twin.factors(slope)[1]
        of_links = scale_rows(self.matrix, slope).data
        return self.symbolic.engine.factorise(of_links).pivots

    def _gram_by_slopes(self, rho: float, step: float) -> float:
        """Where diag(d) W is symmetric, so that G' = diag(d) G diag(1 / d).

        tr(G'G) is then minus the mixed derivative, at a = b = 0, of the log-determinant
        with the slope rho + a d + b / d.
        """
        assert self.spectrum.balance is not None
        d = self.spectrum.balance**2
        a, b = step * d / d.max(), step * d.min() / d
        corners = [rho + a + b, rho - a - b, rho + a - b, rho - a + b]
        up, down, left, right = self._each(self._pivots, corners)
        return float(-np.log(up * down / (left * right)).sum() / (4 * a[0] * b[0]))

    def cross_trace(self, rho: float, other: float) -> float:
        """With A = I - rho W and B = I - other W,

            log det [[A, tW], [-tW', B']] = log det AB + log det(I + t^2 G_B'G_A),

        whose last term is t^2 tr(G_B'G_A) for a small t. Those factors have W's own
        pattern with each entry a 2 by 2 block, whereas a hub would make W'W dense.
        """
        w, transpose, order = self.matrix, self.spectrum.transpose, self.symbolic.order
        # The relative error is at most t^2 ||G_A|| ||G_B|| / 2, in the 2-norm.
        norm = np.sqrt(w.sum(axis=0).max() * w.sum(axis=1).max())
        t = 2e-3 * np.sqrt(self._distance(rho) * self._distance(other)) / norm
        blocks = [[rho * w, -t * w], [t * transpose, other * transpose]]
        doubled = sparse.block_array(blocks, format="csr")
        in_pairs = np.column_stack([order, order + self.n]).ravel()
        if self.symbolic.prefers_superlu or not self.is_stable(np.array([rho, other])):
            logdet = PivotedFactors(Assembly(doubled, in_pairs), doubled.data).logdet
        else:
            logdet = Supernodal(doubled, in_pairs).factorise(doubled.data).logdet
        plain = self.at(rho).logdet()
        plain += plain if other == rho else self.at(other).logdet()
        return (logdet - plain) / t**2

    def is_stable(self, slope: Array | float) -> bool:
        """Whether every part of I - diag(slope) W is sure to have an inverse."""
        return bool(np.abs(slope).max() * self.spectrum.radius < 1)


class SparseOperator(Operator):
    """Diagonals by selected inversion."""

    jacobian: SparseJacobian

    @cached_property
    def _factors(self) -> Factors | PivotedFactors:
        stable = self.jacobian.is_stable(self.slope)
        return self.jacobian.symbolic.factorise(self._of_links, stable)

    def solve(self, b: Array, transpose: bool = False) -> Array:
        twin, balance = self.jacobian.twin, self.jacobian.spectrum.balance
        if not twin or np.ndim(self.slope) or not self.jacobian.is_stable(self.slope):
            return super().solve(b, transpose)
        assert balance is not None
        scale = 1 / balance if transpose else balance
        rows = np.ascontiguousarray(np.atleast_2d(b.T) * scale)
        return (twin.solve(float(self.slope), rows) / scale).T.reshape(b.shape)

    def logdet(self) -> float:
        if np.ndim(self.slope):
            return self._supernodal.logdet
        if twin := self.jacobian.twin:
            return float(np.log(np.abs(twin.factors(self.slope)[1])).sum())
        return super().logdet()

    @cached_property
    def _supernodal(self) -> Factors:
        symbolic = self.jacobian.symbolic
        if not symbolic.prefers_superlu and isinstance(self._factors, Factors):
            return self._factors
        return symbolic.engine.factorise(self._of_links)

    @cached_property
    def _diagonals(self) -> tuple[Array, Array]:
        w, ones = self.jacobian.matrix, np.ones(self.jacobian.n)
        products = with_values(w, w.data * self._supernodal.selected_inverse())
        return products @ ones, transposed(products) @ ones

    def feedback(self) -> Array:
        return self._diagonals[0]

    def durbin_feedback(self) -> Array:
        return self._diagonals[1]

"""The exact back end for a W without cycles, as when only earlier sales count.

In the order of time I - diag(slope) W is triangular. Its determinant is 1, no shock
returns to its unit, and no slope is unstable.
"""

from functools import cached_property
from typing import Any

import numpy as np

from spatialnl.jacobian.core.base import Curve, Jacobian, Operator
from spatialnl.jacobian.core.eigenvalues import Eigenvalues
from spatialnl.jacobian.core.lu import Assembly, PivotedFactors
from spatialnl.utils.linalg import probes
from spatialnl.utils.types import Array


class FlatCurve(Curve):
    """L(rho) = 0 for every rho."""

    def __call__(self, rho: Any) -> Array:
        return np.zeros((3, *np.shape(rho)))

    def lower(self, rho: Any) -> float:
        return -np.inf

    def reach(self, rho: Any) -> tuple[Any, Any]:
        stride = self.unit + np.abs(rho)
        return rho - stride, rho + stride


class AcyclicJacobian(Jacobian):
    """Only solves take any work."""

    name = "sparse"

    @cached_property
    def order(self) -> Array:
        """Each unit after its neighbours, which leaves the factors no fill."""
        return np.argsort(self.spectrum.components)

    @cached_property
    def eigenvalues(self) -> Eigenvalues:
        return Eigenvalues(np.zeros(1), np.full(1, self.n))

    def rough_curve(self) -> Curve:
        return FlatCurve(self)

    def curve_near(self, rho: float, std_err: float) -> Curve:
        return FlatCurve(self)

    @cached_property
    def assembly(self) -> Assembly:
        return Assembly(self.matrix, self.order)

    def at(self, slope: Array | float) -> Operator:
        return TriangularOperator(self, slope)

    def gram_trace(self, rho: float) -> float:
        operator = self.at(rho)
        images = (self.matrix @ operator.solve(z) for z in probes(self.n))
        return float(sum(np.square(image).sum() for image in images))

    def gain(self, slope: Array | float) -> float:
        return 0.0


class TriangularOperator(Operator):
    """Solves by substitution."""

    jacobian: AcyclicJacobian

    @cached_property
    def _factors(self) -> PivotedFactors:
        return PivotedFactors(self.jacobian.assembly, self._of_links, threshold=0)

    def logdet(self) -> float:
        return 0.0

    def feedback(self) -> Array:
        return np.zeros(self.jacobian.n)

    def durbin_feedback(self) -> Array:
        return self.feedback()

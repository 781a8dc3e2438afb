"""Exact back ends for a sum of operators: a dense inverse, or selected inversion."""

from functools import cached_property

import numpy as np

from spatialnl.jacobian.core.lu import Assembly
from spatialnl.jacobian.core.spectrum import with_values
from spatialnl.jacobian.core.union import BoundedSpectrum, Pattern, SumOperator, Union
from spatialnl.jacobian.exact.band import Band
from spatialnl.jacobian.exact.eigen import DenseOperator
from spatialnl.jacobian.exact.factors import SparseJacobian, SparseOperator
from spatialnl.jacobian.exact.symbolic import Symbolic
from spatialnl.utils.types import Array


class DenseUnion(Union):
    """For few rows."""

    name = "eigen"

    @cached_property
    def band(self) -> Band | None:
        """The pattern as a chain of small blocks, if it is one."""
        return Band.if_narrow(self.pattern.matrix)

    def at(self, values: Array) -> SumOperator:
        return _FactorisedSum(self, values).at(1.0)


class SparseUnion(Union):
    """All values share one ordering, and one filled pattern."""

    name = "sparse"

    def __init__(self, pattern: Pattern, symbolic: Symbolic) -> None:
        super().__init__(pattern)
        self.symbolic = symbolic

    def at(self, values: Array) -> SumOperator:
        return _FactorisedSum(self, values).at(1.0)


class _FactorisedSum(SparseJacobian):
    """One D in the place of W."""

    def __init__(self, union: Union, values: Array) -> None:
        super().__init__(with_values(union.pattern.matrix, values))
        self.union, self.spectrum = union, BoundedSpectrum(self.matrix)
        if isinstance(union, SparseUnion):
            self.symbolic = union.symbolic
        self.band = union.band if isinstance(union, DenseUnion) else None

    @cached_property
    def assembly(self) -> Assembly:
        return self.union.assembly

    def at(self, slope: Array | float) -> SumOperator:
        kind = _Selected if isinstance(self.union, SparseUnion) else _DenseInverse
        operator = kind(self, slope)
        operator.union = self.union
        return operator


class _DenseInverse(SumOperator, DenseOperator):
    def _entries(self) -> Array:
        pattern = self.union.pattern
        return self._kept_inverse[pattern.matrix.indices, pattern.rows]

    def entries_gradient(self, change: Array) -> Array:
        pattern, k = self.union.pattern, self._kept_inverse
        pushed = with_values(pattern.matrix, change) @ k
        whole = self._band_factors.solve(pushed) if self._band_factors else k @ pushed
        return whole[pattern.matrix.indices, pattern.rows]


class _Selected(SumOperator, SparseOperator):
    jacobian: _FactorisedSum

    def _entries(self) -> Array:
        return self._supernodal.selected_inverse()

    def entries_gradient(self, change: Array) -> Array:
        reach = self.union.pattern.row_sums(np.abs(change)).max()
        step = self.jacobian.step / (reach or 1)
        moved = self.jacobian.symbolic.engine.factorise(self._of_links + step * change)
        return (moved.selected_inverse() - self.entries) / step

"""Exact back ends for a sum of operators: a dense inverse, or selected inversion."""

from functools import cached_property

import numpy as np

from spatialnl.jacobian.core.lu import Assembly
from spatialnl.jacobian.core.spectrum import with_values
from spatialnl.jacobian.core.union import BoundedSpectrum, Pattern, SumOperator, Union
from spatialnl.jacobian.exact.factors import SparseJacobian, SparseOperator
from spatialnl.jacobian.exact.symbolic import Symbolic
from spatialnl.utils.types import Array


class DenseUnion(Union):
    """For few rows."""

    name = "eigen"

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

    @cached_property
    def assembly(self) -> Assembly:
        return self.union.assembly

    def at(self, slope: Array | float) -> SumOperator:
        kind = _Selected if isinstance(self.union, SparseUnion) else _DenseInverse
        operator = kind(self, slope)
        operator.union = self.union
        return operator


class _DenseInverse(SumOperator):
    @cached_property
    def _inverse(self) -> Array:
        j = -self.slope * self.jacobian.matrix.toarray()
        np.fill_diagonal(j, 1)
        return np.linalg.inv(j)

    def _entries(self) -> Array:
        pattern = self.union.pattern
        return self._inverse[pattern.matrix.indices, pattern.rows]

    def entries_gradient(self, change: Array) -> Array:
        pattern, k = self.union.pattern, self._inverse
        whole = k @ (with_values(pattern.matrix, change) @ k)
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

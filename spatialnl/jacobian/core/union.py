"""Several operators on one pattern of links, for a lag D = sum_j diag(slope_j) A_j.

Every diagonal that a fit needs is a sum over links. With K = (I - D)^-1,

    diag(A K)_i = sum_l A_il K_li,    diag(K A)_i = sum_l K_il A_li.

So a back end has only to find K where the pattern's transpose has a link: its
`entries`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialnl.jacobian.core.base import Operator
from spatialnl.jacobian.core.lu import Assembly
from spatialnl.jacobian.core.spectrum import Spectrum, with_values
from spatialnl.utils.sharing import transposed
from spatialnl.utils.types import Array, Sparse


class Pattern:
    """The links that any of `operators` has. A matrix on it is a value for each."""

    def __init__(self, operators: Sequence[Sparse]) -> None:
        self.operators, self.n = operators, operators[0].shape[0]
        self.matrix = sparse.csr_array(sum(operators[1:], operators[0]))
        self.matrix.sort_indices()
        self._counts = np.diff(self.matrix.indptr)
        self.rows = np.repeat(np.arange(self.n, dtype=np.int32), self._counts)
        #: Those of each operator.
        self.values = [self.values_of(a) for a in operators]

    def values_of(self, a: Sparse) -> Array:
        """A matrix at the links. One complex sum puts it on the pattern."""
        ones = with_values(self.matrix, np.ones(self.matrix.nnz))
        both = sparse.csr_array(ones + 1j * a)
        both.sort_indices()
        return both.data.imag[both.data.real > 0]

    def scaled(self, values: Array, slope: Array | float) -> Array:
        """diag(slope) A, for the A that has these `values`."""
        each = np.repeat(slope, self._counts) if np.size(slope) > 1 else slope
        return each * values

    def row_sums(self, values: Array) -> Array:
        """For `values` of A times the entries of K, this is diag(A K)."""
        return with_values(self.matrix, values) @ np.ones(self.n)

    def column_sums(self, values: Array) -> Array:
        """For the same, this is diag(K A)."""
        return transposed(with_values(self.matrix, values)) @ np.ones(self.n)


class Union(ABC):
    """The work that depends on the pattern alone."""

    name: str
    #: Whether entries come from probes.
    probed = False

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        #: In a panel: one for each run of like periods, with a line of rows for each.
        self.by_period: list[tuple[Union, Array]] = []

    @cached_property
    def assembly(self) -> Assembly:
        """For SuperLU's factors, at any values."""
        return Assembly(self.pattern.matrix)

    @abstractmethod
    def at(self, values: Array) -> SumOperator:
        """K for the D that has these `values`."""


class BoundedSpectrum(Spectrum):
    """That of a D, which may have negative values: only a bound on its radius."""

    def __init__(self, matrix: Sparse) -> None:
        super().__init__(matrix)
        self.balance = None
        sizes = with_values(matrix, np.abs(matrix.data)) @ np.ones(matrix.shape[0])
        self.radius = max(float(sizes.max()), 1e-12)


class SumOperator(Operator):
    """K = (I - slope D)^-1, where D is its back end's matrix. A fit's `slope` is 1."""

    union: Union

    @cached_property
    def entries(self) -> Array:
        """K_li for each link from i to l."""
        return self._entries()

    @abstractmethod
    def _entries(self) -> Array: ...

    @abstractmethod
    def entries_gradient(self, change: Array) -> Array:
        """Those of K C K: their derivative, as I - K^-1 moves by the values of C."""

    def feedback(self) -> Array:
        return self.union.pattern.row_sums(self.jacobian.matrix.data * self.entries)

    def durbin_feedback(self) -> Array:
        return self.union.pattern.column_sums(self.jacobian.matrix.data * self.entries)

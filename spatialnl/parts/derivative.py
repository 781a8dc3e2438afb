"""The derivative of the lag in y, and the spatial multiplier that it gives.

    D = sum_j diag(f_j') A_j,    K = (I - D)^-1.

K carries a shock to its equilibrium effect on y. A coefficient of term j, whose basis
function has the slopes b', moves D by diag(b') A_j.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import reduce
from operator import add
from typing import NamedTuple, Self

import numpy as np

from spatialnl.jacobian import Operator
from spatialnl.jacobian.core.base import COARSE
from spatialnl.jacobian.core.union import SumOperator, Union
from spatialnl.utils.dense import times
from spatialnl.utils.types import Array, Sparse


class Tangent(NamedTuple):
    """diag(slope) A, a part of D. Its coefficients move it by diag(b') A."""

    operator: Sparse
    slope: Array | float
    basis_slopes: Array


class Derivative:
    """Each term has its `operators` A_j, and its `basis_slopes` b_j'.

    The latter have a column for each coefficient, and one row if all rows are alike.
    """

    def __init__(
        self,
        multiplier: Operator | None,
        operators: Sequence[Sparse],
        basis_slopes: Sequence[Array],
    ) -> None:
        #: K, or None if there is no term, so that K is the identity.
        self.multiplier = multiplier
        self.operators, self.basis_slopes = operators, basis_slopes

    def coarse(self, tolerance: float = COARSE) -> Self:
        """The same with solves that may be cheaper, and good to `tolerance`."""
        other = copy(self)
        other.multiplier = self.multiplier and self.multiplier.coarse(tolerance)
        return other

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """K b, or K'b."""
        return self.multiplier.solve(b, transpose) if self.multiplier else b

    def gradient(self, x: Array, transpose: bool = False) -> list[Array]:
        """For each coefficient, diag(b') A x; or with `transpose`, A' diag(b') x."""
        found = []
        for a, slopes in zip(self.operators, self.basis_slopes, strict=True):
            rows = slopes.T if x.ndim == 1 else slopes.T[:, :, None]
            if transpose:
                found += [times(a, b * x, transpose=True) for b in rows]
            else:
                found += list(rows * times(a, x))
        return found

    def lagged(self, z: Array) -> list[Array]:
        """For each term, G_j z with G_j = A_j K."""
        solved = self.solve(z)
        return [times(a, solved) for a in self.operators]

    def feedback(self) -> list[Array]:
        """For each term, diag(G_j): how much of a unit's own shock returns in A_j y."""
        return []

    def feedback_gradient(self, weights: Array | None = None) -> Array:
        """The derivative of `feedback`, with the axes term, row and coefficient.

        Any `weights` multiply the coefficients' slopes b'.
        """
        raise NotImplementedError


class OneTermDerivative(Derivative):
    """For one term on W, whose back end has quicker ways. By default it is linear."""

    multiplier: Operator

    def __init__(self, multiplier: Operator, basis_slopes: Array | None = None) -> None:
        slopes = np.ones((1, 1)) if basis_slopes is None else basis_slopes
        super().__init__(multiplier, [multiplier.jacobian.matrix], [slopes])

    def lagged(self, z: Array) -> list[Array]:
        return [self.multiplier.lagged(z)]

    def feedback(self) -> list[Array]:
        return [self.multiplier.feedback()]

    def feedback_gradient(self, weights: Array | None = None) -> Array:
        weights = np.ones(self.multiplier.jacobian.n) if weights is None else weights
        directions = weights[:, None] * self.basis_slopes[0]
        return self.multiplier.feedback_gradient(directions)[None]


class SumDerivative(Derivative):
    """For any terms. Each has its place among the operators of `union`, and a slope.

    An operator that depends on y has no place, and is given as a matrix on W's links.
    """

    multiplier: SumOperator

    def __init__(
        self,
        union: Union,
        places: Sequence[int | Sparse],
        slopes: Sequence[Array | float],
        basis_slopes: Sequence[Array],
    ) -> None:
        self._pattern = pattern = union.pattern
        operators = [pattern.operators[a] if isinstance(a, int) else a for a in places]
        self._values = [
            pattern.values[a] if isinstance(a, int) else pattern.values_of(a)
            for a in places
        ]
        parts = map(pattern.scaled, self._values, slopes, strict=True)
        super().__init__(union.at(reduce(add, parts)), operators, basis_slopes)

    def _changes(self, weights: Array | None = None) -> Iterator[Array]:
        """For each coefficient, the values of diag(b') A."""
        for a, slopes in zip(self._values, self.basis_slopes, strict=True):
            for b in slopes.T:
                yield self._pattern.scaled(a, b if weights is None else b * weights)

    def _by_term(self, entries: Array) -> list[Array]:
        return [self._pattern.row_sums(a * entries) for a in self._values]

    def feedback(self) -> list[Array]:
        return self._by_term(self.multiplier.entries)

    def feedback_gradient(self, weights: Array | None = None) -> Array:
        moved = map(self.multiplier.entries_gradient, self._changes(weights))
        return np.stack([self._by_term(entries) for entries in moved], axis=2)

    def diagonal(self, durbin: bool) -> tuple[Array, Array]:
        """diag(K) or diag(KW), and its gradient. W is the union's first operator."""
        k, pattern = self.multiplier, self._pattern
        rough, w, d = k.coarse(), pattern.values[0], k.jacobian.matrix.data
        assert isinstance(rough, SumOperator)
        gradient = []
        for change in self._changes():
            moved = rough.entries_gradient(change)
            if durbin:
                gradient.append(pattern.column_sums(w * moved))
            else:
                # K = I + DK.
                gradient.append(pattern.row_sums(change * rough.entries + d * moved))
        value = pattern.column_sums(w * k.entries) if durbin else k.inverse_diagonal()
        return value, np.reshape(gradient, (-1, pattern.n)).T

"""Weights in which all members of a group are neighbours alike, as classmates are.

A group of m with the weight c has the eigenvalue (m - 1) c, and -c for the rest.
I - diag(slope) W is diagonal but for a rank of one a group, so all else is known too.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spatialnl.exceptions import EquilibriumError
from spatialnl.jacobian.core.base import Curve, Jacobian, Operator
from spatialnl.jacobian.core.eigenvalues import Eigenvalues
from spatialnl.jacobian.core.spectrum import Spectrum
from spatialnl.jacobian.exact.eigen import EigenCurve
from spatialnl.utils.types import Array, Sparse


def complete_groups(matrix: Sparse) -> Array | None:
    """Each unit's group, if W is of this kind. Its rows must be sorted."""
    n, counts = matrix.shape[0], np.diff(matrix.indptr)
    glance = matrix.indices[: matrix.indptr[min(n, 20)]]
    if not np.array_equal(counts[glance], np.repeat(counts[:20], counts[:20])):
        return None
    first_row = matrix.data[: counts[0]]
    if not np.allclose(first_row, first_row[:1], rtol=1e-12, atol=0):
        return None
    heads = np.minimum(matrix.indptr[:-1], matrix.nnz - 1)
    first = np.minimum(np.where(counts, matrix.indices[heads], n), np.arange(n))
    if not np.array_equal(np.bincount(first)[first], counts + 1):
        return None
    inside = np.array_equal(
        first.astype(np.int32)[matrix.indices],
        np.repeat(first.astype(np.int32), counts),
    )
    weights = np.repeat(matrix.data[heads][first], counts)
    if not inside or np.abs(weights - matrix.data).max() > 1e-13 * weights.min():
        return None
    return np.unique(first, return_inverse=True)[1]


class GroupJacobian(Jacobian):
    """`groups` are those of `complete_groups`."""

    name = "eigen"

    def __init__(self, matrix: Sparse, groups: Array) -> None:
        super().__init__(matrix)
        self.groups, sizes = groups, np.bincount(groups)
        self._members = sparse.csr_array((np.ones(self.n), (groups, np.arange(self.n))))
        heads = np.minimum(matrix.indptr[:-1], matrix.nnz - 1)
        #: The weight of each unit's links.
        self.weight = matrix.data[heads] * (sizes[groups] > 1)
        each = self._members @ self.weight / sizes
        values, which = np.unique(
            np.append((sizes - 1) * each, -each), return_inverse=True
        )
        self._values, self._counts = (
            values,
            np.bincount(which, np.append(sizes**0, sizes - 1)),
        )

    @cached_property
    def spectrum(self) -> Spectrum:
        known = Spectrum(self.matrix)
        known.acyclic, known.radius = False, float(self._values[-1])
        known.lower_bound = float(1 / self._values[0])
        known.trace_of_square = float(self._counts @ self._values**2)
        return known

    def totals(self, b: Array) -> Array:
        """For each unit, the sum over its group."""
        return (self._members @ b)[self.groups]

    def lag(self, b: Array) -> Array:
        return ((self.totals(b) - b).T * self.weight).T

    @cached_property
    def eigenvalues(self) -> Eigenvalues:
        return Eigenvalues(self._values, self._counts)

    @cached_property
    def _curve(self) -> Curve:
        return EigenCurve(self, self._values, self._counts)

    def curve_near(self, rho: float, std_err: float) -> Curve:
        return self._curve

    def rough_curve(self) -> Curve:
        return self._curve

    def at(self, slope: Array | float) -> Operator:
        return GroupOperator(self, slope)

    def gram_trace(self, rho: float) -> float:
        return -float(self._curve(rho)[2])


class GroupOperator(Operator):
    """Sherman and Morrison: in a group, V = diag(own) + share own' / rest."""

    jacobian: GroupJacobian

    def __init__(self, jacobian: GroupJacobian, slope: Array | float) -> None:
        super().__init__(jacobian, slope)
        a = slope * jacobian.weight
        with np.errstate(all="ignore"):
            self._own, self._share = 1 / (1 + a), a / (1 + a)
        self._rest = 1 - jacobian.totals(self._share)
        if not (np.isfinite(self._rest).all() and self._rest.all()):
            raise EquilibriumError(
                "I - diag(f')W is singular, so the model has no unique equilibrium. "
                "The slope of the lag must stay inside the bounds that W sets."
            )

    def solve(self, b: Array, transpose: bool = False) -> Array:
        into, out = (self._share, self._own) if transpose else (self._own, self._share)
        shared: Any = self.jacobian.totals((b.T * into).T)
        return (b.T * self._own + shared.T * (out / self._rest)).T

    def logdet(self) -> float:
        sizes = self.jacobian.totals(np.ones(self.jacobian.n))
        return float(
            np.sum(np.log(np.abs(self._rest)) / sizes - np.log(np.abs(self._own)))
        )

    def feedback(self) -> Array:
        others = 1 - self._rest - self._share
        return self.jacobian.weight * others * self._own / self._rest

    def durbin_feedback(self) -> Array:
        own = self.jacobian.weight * self._own
        return self._share * (self.jacobian.totals(own) - own) / self._rest

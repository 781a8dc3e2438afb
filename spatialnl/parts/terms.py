"""The lag as a list of terms: the sum of f_j(A_j y), with f_j(u) = b_j(u)'theta_j.

Each term has an operator A, such as W, and a basis b. SAR has one term, with the
identity for b, and NonlinearSAR has one with a spline. Impacts, predictions, simulation
and the bootstrap ask only for the lag's value, its derivative and a solve. So a term
may also be one whose operator depends on y, as an `AggregateTerm`'s does.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialnl.exceptions import InputError
from spatialnl.jacobian import Jacobian, get_jacobian, get_union
from spatialnl.jacobian.core.spectrum import extreme_eigenvalue, scale_rows
from spatialnl.jacobian.core.union import Union
from spatialnl.parts.aggregates import Aggregate
from spatialnl.parts.derivative import (
    Derivative,
    OneTermDerivative,
    SumDerivative,
    Tangent,
)
from spatialnl.parts.lags import FittedLag, LagFunction
from spatialnl.parts.neighbours import Neighbours, require_row_standardized
from spatialnl.utils.linalg import columns
from spatialnl.utils.types import Array, Sparse


@dataclass(frozen=True, eq=False)
class Term:
    """f(Ay + offset). A is a non-negative CSR array with a zero diagonal."""

    operator: Sparse
    function: LagFunction
    #: What rows outside the sample add, as a panel's first period does to a time lag.
    offset: Array | None = None

    @property
    def index(self) -> Array:
        """The positions of its estimated coefficients among all the parameters."""
        f = self.function
        return f.index if isinstance(f, FittedLag) else np.empty(0, int)

    @property
    def is_linear(self) -> bool:
        """Whether its derivative is the same at every y."""
        return self.function.is_linear

    def argument(self, y: Array) -> Array:
        """Ay + offset, for a vector or for each column."""
        lagged = self.operator @ y
        return lagged if self.offset is None else (lagged.T + self.offset).T

    def _slope_argument(self, y: Array) -> Array:
        """What the slopes depend on. Those of a linear f need no product."""
        return y if self.function.is_linear else self.argument(y)

    def slope(self, y: Array) -> Array | float:
        """f'(Ay)."""
        return self.function.slope(self._slope_argument(y))

    def basis_slopes(self, y: Array) -> Array:
        """b'(Ay), a column for each estimated coefficient."""
        if not isinstance(self.function, FittedLag):
            return np.empty((1, 0))
        return self.function.slope_gradient(self._slope_argument(y))

    def value(self, y: Array) -> Array:
        """f(Ay)."""
        return self.function.value(self.argument(y))

    def regressors(self, y: Array) -> Array:
        """b(Ay), a column for each estimated coefficient."""
        if not isinstance(self.function, FittedLag):
            return np.empty((len(y), 0))
        return self.function.value_gradient(self.argument(y))

    def tangents(self, y: Array) -> list[Tangent]:
        """The parts of its derivative in y, in the order of its coefficients."""
        return [Tangent(self.operator, self.slope(y), self.basis_slopes(y))]

    def slope_matrix(self, y: Array) -> Sparse:
        """Its derivative in y, diag(f') A."""
        return scale_rows(self.operator, self.slope(y))

    def row_gains(self, y: Array) -> Array:
        """The sums of the sizes of that matrix's entries, by row."""
        return np.abs(self.slope(y)) * (self.operator @ np.ones(len(y)))


@dataclass(frozen=True, eq=False, kw_only=True)
class AggregateTerm(Term):
    """An `aggregate` of the neighbours in `operator`, with the coefficients `theta`.

    `function` is any linear term in Wy beside it, for a rho that varies. Its `slope` is
    the response to an equal change in all the neighbours; for CES, if they are alike.
    """

    aggregate: Aggregate
    theta: Array
    #: Those of `theta` among all the parameters.
    positions: Array

    @cached_property
    def neighbours(self) -> Neighbours:
        """The links of its W."""
        return Neighbours(self.operator)

    @property
    def index(self) -> Array:
        return np.append(self.positions, super().index)

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def _rhos(self) -> Array:
        """`theta`, with a zero for any kappa."""
        return self.theta * self.aggregate.is_rho

    def slope(self, y: Array) -> Array | float:
        return float(self._rhos.sum()) + super().slope(y)

    def basis_slopes(self, y: Array) -> Array:
        beside = super().basis_slopes(y)
        return np.hstack([np.tile(self.aggregate.is_rho, (len(beside), 1)), beside])

    def value(self, y: Array) -> Array:
        return self.aggregate.value(self.neighbours, y, self.theta) + super().value(y)

    def regressors(self, y: Array) -> Array:
        own = self.aggregate.regressors(self.neighbours, y, self.theta)
        return columns(own, super().regressors(y))

    def link_slopes(self, y: Array) -> Array:
        """Each regressor's derivative in y_j on each link, of shape (p, links)."""
        return self.aggregate.link_slopes(self.neighbours, y, self.theta)

    def tangents(self, y: Array) -> list[Tangent]:
        found = [
            Tangent(self.neighbours.matrix(slopes), rho, np.ones((1, 1)))
            for slopes, rho in zip(self.link_slopes(y), self._rhos, strict=True)
        ]
        if super().index.size:
            beside = Term(self.operator, self.function)
            found += beside.tangents(y)
        return found

    def slope_matrix(self, y: Array) -> Sparse:
        beside = scale_rows(self.operator, super().slope(y)).data
        return self.neighbours.matrix(self._rhos @ self.link_slopes(y) + beside)

    def row_gains(self, y: Array) -> Array:
        return self.neighbours.sum(np.abs(self.slope_matrix(y).data))


@dataclass(frozen=True, eq=False)
class LagTerms:
    """The `terms` of a model with the weights `w`. Without any, it has no lag."""

    w: Sparse
    #: The name of W's back end, so that this pickles without the factors.
    backend: str
    terms: tuple[Term, ...] = ()

    @classmethod
    def of(cls, w: Sparse, function: LagFunction, backend: str = "auto") -> LagTerms:
        """The one term f(Wy)."""
        return cls(w, backend, (Term(w, function),))

    @property
    def jacobian(self) -> Jacobian:
        """The back end for W."""
        return get_jacobian(self.w, self.backend)

    @property
    def operators(self) -> list[Sparse]:
        """W, and then each other one that a term has."""
        every = [self.w, *(term.operator for term in self.terms)]
        return list({id(a): a for a in every}.values())

    def places(self, operators: Iterable[Sparse]) -> list[int | Sparse]:
        """Each one's position among the lag's own `operators`, or else itself.

        That is how a `SumDerivative` takes them. One that depends on y has no position.
        """
        known = {id(a): place for place, a in enumerate(self.operators)}
        return [known.get(id(a), a) for a in operators]

    @property
    def union(self) -> Union:
        """The back end for sums of those."""
        return get_union(self.operators, self.backend)

    @property
    def current(self) -> LagTerms:
        """The terms in the y of the same period: all, unless the model is dynamic."""
        return self

    @property
    def is_one_term(self) -> bool:
        """Whether it is f(Wy) alone, which W's back end serves."""
        is_alone = len(self.terms) == 1 and not self.aggregated
        return is_alone and self.terms[0].operator is self.w

    @property
    def aggregated(self) -> AggregateTerm | None:
        """The term that takes another aggregate than the mean, if there is one."""
        return next((t for t in self.terms if isinstance(t, AggregateTerm)), None)

    @property
    def has_curve(self) -> bool:
        """Whether any term is a nonlinear function of its Ay."""
        return not all(term.function.is_linear for term in self.terms)

    @property
    def is_linear(self) -> bool:
        """Whether its derivative is the same at every y."""
        return all(term.is_linear for term in self.terms)

    @property
    def index(self) -> Array:
        """The positions of the terms' coefficients among all the parameters."""
        return np.array([at for term in self.terms for at in term.index], int)

    def on(self, w: Sparse, further: Sequence[Sparse] = ()) -> LagTerms:
        """The same functions, for units with another of each of `operators`."""
        if len(further) != len(self.operators) - 1:
            raise InputError(
                "The lag has a term on other weights than W, so it cannot move to a "
                "new w. Predict for the units of the fit."
            )
        if self.aggregated:
            require_row_standardized(w)
        new = dict(zip(map(id, self.operators), [w, *further], strict=True))
        terms = (replace(t, operator=new[id(t.operator)]) for t in self.terms)
        return LagTerms(w, "auto", tuple(terms))

    def value(self, y: Array) -> Array:
        """The sum of f_j(A_j y)."""
        return sum((term.value(y) for term in self.terms), np.zeros(()))

    def regressors(self, y: Array) -> Array:
        """What each of the coefficients `index` multiplies: b_j(A_j y), by column."""
        bases = (term.regressors(y) for term in self.terms)
        return columns(np.empty((len(y), 0)), *bases)

    def slope_matrix(self, y: Array) -> Sparse:
        """D, the sum of diag(f_j') A_j."""
        parts = (term.slope_matrix(y) for term in self.terms)
        return sum(parts, sparse.csr_array(self.w.shape))

    def derivative(self, y: Array) -> Derivative:
        """D and K = (I - D)^-1 at `y`."""
        if not self.terms:
            return Derivative(None, [], [])
        tangents = [tangent for term in self.terms for tangent in term.tangents(y)]
        operators, slopes, basis_slopes = zip(*tangents, strict=True)
        if self.is_one_term:
            return OneTermDerivative(self.jacobian.at(slopes[0]), basis_slopes[0])
        return SumDerivative(self.union, self.places(operators), slopes, basis_slopes)

    def gain_bound(self, y: Array) -> float:
        """A bound on the spectral radius of D: for several terms, a row sum of |D|."""
        if self.is_one_term:
            steepest = np.abs(self.terms[0].slope(y)).max()
            return float(steepest * self.jacobian.spectrum.radius)
        sizes = (term.row_gains(y) for term in self.terms)
        return float(sum(sizes, np.zeros(())).max())

    def gain(self, y: Array) -> float:
        """The spectral radius of D, or a bound on it that is below 1."""
        if self.is_one_term:
            return self.jacobian.gain(self.terms[0].slope(y))
        if (bound := self.gain_bound(y)) < 1:
            return bound
        return extreme_eigenvalue(self.slope_matrix(y), "LM")

    def instability(self, y: Array) -> str | None:
        """Why `y` is not a stable equilibrium, if it is not."""
        slopes = [term.slope(y) for term in self.terms]
        if (
            not (self.aggregated or any(map(np.any, slopes)))
            or (gain := self.gain(y)) < 1
        ):
            return None
        if not self.is_one_term:
            return (
                f"the lag's derivative has a spectral radius of {gain:.3g}, not under 1"
            )
        slope, spectrum = slopes[0], self.jacobian.spectrum
        if np.ndim(slope):
            name = "rho" if self.is_linear else "f'(Wy)"
            return f"diag({name}) W has a spectral radius of {gain:.3g}, not under 1"
        low, high = spectrum.lower_bound, spectrum.upper_bound
        if low < slope < high:
            return None
        return f"rho = {slope:.4g} is outside its range, {low:.4g} to {high:.4g}"

    def logdet(self, y: Array) -> float:
        """log det(I - D), the lag's part of the likelihood; -inf if it is unstable."""
        if self.instability(y):
            return -np.inf
        if self.is_one_term and not isinstance(
            rho := self.terms[0].slope(y), np.ndarray
        ):
            if not rho:
                return 0.0
            return float(self.jacobian.accurate_curve(rho, len(y) ** -0.5)(rho)[0])
        multiplier = self.derivative(y).multiplier
        return multiplier.logdet() if multiplier else 0.0

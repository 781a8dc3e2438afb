"""A lag that also reaches back in time:

    y_t = f(W y_t) + tau y_(t-1) + eta W y_(t-1) + ...

With the periods stacked, L moves each unit back one period, and the terms have the
operators W, L and LW. A rho that varies and further W may stand beside f, and f may be
absent. I - D is block triangular. So its determinant and the diagonal of its inverse K
are those of the terms within a period, and K b takes one spatial solve for each period.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialnl.design.history import Start
from spatialnl.exceptions import InputError
from spatialnl.jacobian.choice import period_back_ends, period_unions
from spatialnl.parts.derivative import SumDerivative
from spatialnl.parts.forward_pass import (
    DynamicDerivative,
    ForwardPass,
    Piece,
    Recursion,
)
from spatialnl.parts.lags import LinearLag
from spatialnl.parts.terms import LagTerms, Term
from spatialnl.utils.linalg import columns
from spatialnl.utils.stack import blocks_of
from spatialnl.utils.types import Array, Sparse


@dataclass(frozen=True, eq=False)
class Timeline:
    """How the rows of a panel with the weights `w` follow each other."""

    w: Sparse
    #: Each row's period, counted in the order of time.
    period: Array
    start: Start

    @cached_property
    def operators(self) -> list[Sparse]:
        """L, and LW if the model has eta."""
        previous, n = self.start.previous, len(self.period)
        linked = previous >= 0
        parts = np.ones(linked.sum()), previous[linked], np.append(0, linked.cumsum())
        shift = sparse.csr_array(parts, (n, n))
        return [shift] if self.start.wy is None else [shift, shift @ self.w]

    @property
    def offsets(self) -> list[Array]:
        """What the starting values add to each of those operators' products."""
        return (
            [self.start.y] if self.start.wy is None else [self.start.y, self.start.wy]
        )

    def regressors(self, y: Array) -> Array:
        """Last period's y, and its Wy."""
        pairs = zip(self.operators, self.offsets, strict=True)
        return columns(*(operator @ y + offset for operator, offset in pairs))

    @cached_property
    def periods(self) -> list[tuple[Array, Sparse]]:
        """The rows and the W of each, in the order of time."""
        found = [(rows, b.matrix) for b in blocks_of(self.w) for rows in b.rows]
        return sorted(found, key=lambda period: self.period[period[0][0]])

    def lag(self, current: LagTerms, past: Array, first: int) -> DynamicLag:
        """The `current` terms and the time lags, whose coefficients are `past`.

        Those are tau and any eta, and are the parameters from `first` on.
        """
        terms = list(current.terms)
        for j, value in enumerate(past):
            function = LinearLag(float(value), np.array([first + j]))
            terms.append(Term(self.operators[j], function, self.offsets[j]))
        return DynamicLag(self.w, current.backend, tuple(terms), timeline=self)


@dataclass(frozen=True, eq=False, kw_only=True)
class DynamicLag(LagTerms):
    """A lag with terms on the operators of a `timeline`."""

    timeline: Timeline

    def _is_past(self, term: Term) -> bool:
        return any(term.operator is a for a in self.timeline.operators)

    @cached_property
    def current(self) -> LagTerms:
        within = (term for term in self.terms if not self._is_past(term))
        return LagTerms(self.w, self.backend, tuple(within))

    @cached_property
    def past(self) -> LagTerms:
        """The terms in last period's y: tau's, and any of eta."""
        return LagTerms(self.w, self.backend, tuple(filter(self._is_past, self.terms)))

    def _coefficient_on(self, operators: Sequence[Sparse]) -> float:
        """That of the time lag on one of `operators`; 0 if the model has none."""
        on = (t for t in self.terms if any(t.operator is a for a in operators))
        return sum((float(term.slope(self.timeline.period)) for term in on), 0.0)

    @cached_property
    def tau(self) -> float:
        """The coefficient of the unit's own y last period."""
        return self._coefficient_on(self.timeline.operators[:1])

    @cached_property
    def eta(self) -> float:
        """That of its Wy last period; 0 if the model has none."""
        return self._coefficient_on(self.timeline.operators[1:])

    def slope_on_w(self, y: Array) -> Array | float:
        """The slope in this period's Wy: rho or f'; 0 if the model has no such term."""
        return self.current.terms[0].slope(y) if self.current.terms else 0.0

    def on(self, w: Sparse, further: Sequence[Sparse] = ()) -> LagTerms:
        raise InputError(
            "A dynamic fit predicts its own rows alone, since each needs the period "
            "before it. For later periods, use forecast()."
        )

    def pieces(self, y: Array) -> list[Piece]:
        """The spatial multipliers (I - D_t)^-1, of the periods that have links.

        Each term enters D_t as its slope times its operator. An aggregate's derivative
        has that form only where its coefficients are zero, as in a score test.
        """
        if (aggregate := self.current.aggregated) and aggregate.theta.any():
            raise NotImplementedError("A dynamic lag takes an aggregate only at zero.")
        if len(self.current.operators) > 1:
            return self._pieces_of_several(y)
        slope, found = self.slope_on_w(y), []
        for jacobian, lines in period_back_ends(self.w, self.backend):
            for shared in _sharing(lines, [slope]):
                multiplier = jacobian.at(_among(slope, shared[0]))
                found.append(Piece(multiplier, shared, [jacobian.matrix]))
        return found

    def _pieces_of_several(self, y: Array) -> list[Piece]:
        """The same where D_t is a sum over several W."""
        terms, operators, found = self.current.terms, self.current.operators, []
        slopes = [term.slope(y) for term in terms]
        places = self.current.places(term.operator for term in terms)
        for union, lines in period_unions(operators, self.backend):
            for shared in _sharing(lines, slopes):
                within = [_among(slope, shared[0]) for slope in slopes]
                derivative = SumDerivative(union, places, within, [])
                found.append(Piece(derivative.multiplier, shared, derivative.operators))
        return found

    def derivative(self, y: Array) -> DynamicDerivative:
        current, timeline = self.current.derivative(y), self.timeline
        within = current.multiplier or self.jacobian.at(0.0)
        recursion = Recursion(
            timeline.periods, timeline.start.previous, self.tau, self.eta
        )
        multiplier = ForwardPass(within, recursion, self.pieces(y))
        return DynamicDerivative(multiplier, current, timeline.operators)

    def instability(self, y: Array) -> str | None:
        """Within a period. A finite panel has a solution even if it is explosive."""
        return self.current.instability(y)

    def logdet(self, y: Array) -> float:
        return self.current.logdet(y)


def _sharing(lines: Array, slopes: list[Array | float]) -> list[Array]:
    """The periods `lines` of one W, grouped by the multiplier that they can share."""
    if any(map(np.ndim, slopes)):
        return [rows[None] for rows in lines]
    return [lines]


def _among(slope: Array | float, rows: Array) -> Array | float:
    """The slope of some rows, which may be one number for all."""
    return slope[rows] if isinstance(slope, np.ndarray) else slope

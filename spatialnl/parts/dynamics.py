"""A lag that also reaches back in time:

    y_t = f(W y_t) + tau y_(t-1) + eta W y_(t-1) + ...

With the periods stacked, L moves each unit back one period, and the terms have the
operators W, L and LW. Then I - D is block triangular. Its determinant and the diagonal
of its inverse K are those of the first term alone, and K b takes one spatial solve for
each period.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialnl.design.history import Start
from spatialnl.exceptions import InputError
from spatialnl.jacobian import Operator
from spatialnl.jacobian.choice import period_back_ends
from spatialnl.jacobian.core.base import COARSE
from spatialnl.parts.derivative import Derivative
from spatialnl.parts.lags import FittedLag, LinearLag
from spatialnl.parts.terms import LagTerms, Term
from spatialnl.utils.linalg import columns
from spatialnl.utils.stack import blocks_of
from spatialnl.utils.types import Array, Sparse

#: A spatial multiplier, and a line of rows for each period that it serves.
Piece = tuple[Operator, Array]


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

    def lag(self, f: FittedLag, past: Array, first: int, backend: str) -> "DynamicLag":
        """With tau and any eta as `past`, which start at the position `first`."""
        terms = [Term(self.w, f)]
        for j, value in enumerate(past):
            function = LinearLag(float(value), np.array([first + j]))
            terms.append(Term(self.operators[j], function, self.offsets[j]))
        return DynamicLag(self.w, backend, tuple(terms), timeline=self)


@dataclass(frozen=True, eq=False, kw_only=True)
class DynamicLag(LagTerms):
    """Its terms are f(Wy), then tau's, and then any of eta."""

    timeline: Timeline

    @cached_property
    def current(self) -> LagTerms:
        return LagTerms(self.w, self.backend, self.terms[:1])

    @property
    def tau(self) -> float:
        """The coefficient of the unit's own y last period."""
        return float(self.terms[1].slope(self.timeline.period))

    @property
    def eta(self) -> float:
        """That of its Wy last period; 0 if the model has none."""
        return sum(float(term.slope(self.timeline.period)) for term in self.terms[2:])

    def on(self, w: Sparse, further: Sequence[Sparse] = ()) -> LagTerms:
        raise InputError(
            "A dynamic fit predicts its own rows alone, since each needs the period "
            "before it. For later periods, use forecast()."
        )

    def pieces(self, y: Array) -> list[Piece]:
        """(I - diag(f')W)^-1 for the periods whose W has links."""
        slope, parts = self.terms[0].slope(y), period_back_ends(self.w, self.backend)
        if not isinstance(slope, np.ndarray):
            return [(jacobian.at(slope), lines) for jacobian, lines in parts]
        return [(j.at(slope[rows]), rows[None]) for j, lines in parts for rows in lines]

    def derivative(self, y: Array) -> "DynamicDerivative":
        current = self.jacobian.at(self.terms[0].slope(y))
        return DynamicDerivative(
            ForwardPass(self, current, self.pieces(y)),
            [term.operator for term in self.terms],
            [term.basis_slopes(y) for term in self.terms],
        )

    def instability(self, y: Array) -> str | None:
        """Within a period. A finite panel has a solution even if it is explosive."""
        return self.current.instability(y)

    def logdet(self, y: Array) -> float:
        return self.current.logdet(y)


class ForwardPass(Operator):
    """K of a dynamic lag. `current` is K without the terms in time."""

    def __init__(self, lag: DynamicLag, current: Operator, pieces: list[Piece]) -> None:
        super().__init__(current.jacobian, current.slope)
        self.lag, self.current, self._pieces = lag, current, pieces
        self._by_first_row = {rows[0]: k for k, lines in pieces for rows in lines}

    def _within(self, rows: Array, b: Array, transpose: bool) -> Array:
        multiplier = self._by_first_row.get(rows[0])
        return multiplier.solve(b, transpose) if multiplier else b

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """x_t = S_t (b_t + (tau + eta W) x_(t-1)); or its transpose, last to first."""
        timeline, tau, eta = self.lag.timeline, self.lag.tau, self.lag.eta
        previous, x = timeline.start.previous, np.empty(b.shape)
        # What each row passes on. The spare last row serves a `previous` of -1.
        carried = np.zeros((len(b) + 1, *b.shape[1:]))
        if not transpose:
            for rows, w in timeline.periods:
                solved = self._within(rows, b[rows] + carried[previous[rows]], False)
                x[rows], carried[rows] = solved, tau * solved + eta * (w @ solved)
            return x
        for rows, w in reversed(timeline.periods):
            later = carried[rows]
            solved = self._within(
                rows, b[rows] + tau * later + eta * (w.T @ later), True
            )
            x[rows] = carried[previous[rows]] = solved
        return x

    def feedback(self) -> Array:
        return self.current.feedback()

    def durbin_feedback(self) -> Array:
        return self.current.durbin_feedback()

    def coarse(self, tolerance: float = COARSE) -> "ForwardPass":
        pieces = [(k.coarse(tolerance), lines) for k, lines in self._pieces]
        return ForwardPass(self.lag, self.current.coarse(tolerance), pieces)


class DynamicDerivative(Derivative):
    """No shock returns to its own row by way of the past."""

    multiplier: ForwardPass

    def feedback(self) -> list[Array]:
        own = self.multiplier.feedback()
        return [own, *(np.zeros(len(own)) for _ in self.operators[1:])]

"""The multiplier K of a dynamic lag, applied one period after another.

With S_t the spatial multiplier within period t, x = K b is

    x_t = S_t (b_t + (tau + eta W) x_(t-1)).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialnl.jacobian import Operator
from spatialnl.jacobian.core.base import COARSE
from spatialnl.parts.derivative import Derivative
from spatialnl.utils.sharing import transposed
from spatialnl.utils.types import Array, Sparse


@dataclass(frozen=True, eq=False)
class Piece:
    """A spatial multiplier S_t, and the periods that share it."""

    multiplier: Operator
    #: A line of rows for each of those periods.
    lines: Array
    #: W within one of them, and then each further W of the lag.
    operators: Sequence[Sparse]


@dataclass(frozen=True, eq=False)
class Recursion:
    """What carries one period's y into the next."""

    #: The rows and the W of each period, in the order of time.
    periods: Sequence[tuple[Array, Sparse]]
    #: Each row's row in the period before, or -1.
    previous: Array
    tau: float
    eta: float


class ForwardPass(Operator):
    """K of a dynamic lag. `within` is K without the time lags."""

    def __init__(
        self, within: Operator, recursion: Recursion, pieces: list[Piece]
    ) -> None:
        super().__init__(within.jacobian, within.slope)
        self._within, self._recursion, self._pieces = within, recursion, pieces
        self._by_first_row = _multipliers_by_period(recursion, pieces)

    def _solve_period(self, rows: Array, b: Array, transpose: bool) -> Array:
        """S_t b or S_t'b, for the period of these rows."""
        multiplier = self._by_first_row[rows[0]]
        return b if multiplier is None else multiplier.solve(b, transpose)

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """K b, from the first period on; or K'b, from the last period back."""
        periods, previous = self._recursion.periods, self._recursion.previous
        tau, eta, x = self._recursion.tau, self._recursion.eta, np.empty(b.shape)
        # What each row passes on. The spare last row serves a `previous` of -1.
        carried = np.zeros((len(b) + 1, *b.shape[1:]))
        if not transpose:
            for rows, w in periods:
                shock = b[rows] + carried[previous[rows]]
                x[rows] = solved = self._solve_period(rows, shock, transpose=False)
                carried[rows] = tau * solved + eta * (w @ solved)
            return x
        for rows, w in reversed(periods):
            later = carried[rows]
            shock = b[rows] + tau * later + eta * (transposed(w) @ later)
            x[rows] = solved = self._solve_period(rows, shock, transpose=True)
            carried[previous[rows]] = solved
        return x

    def feedback(self) -> Array:
        return self._within.feedback()

    def durbin_feedback(self) -> Array:
        return self._within.durbin_feedback()

    def coarse(self, tolerance: float = COARSE) -> ForwardPass:
        pieces = [
            replace(piece, multiplier=piece.multiplier.coarse(tolerance))
            for piece in self._pieces
        ]
        return ForwardPass(self._within.coarse(tolerance), self._recursion, pieces)


def _multipliers_by_period(
    recursion: Recursion, pieces: list[Piece]
) -> dict[int, Operator | None]:
    """Each period's spatial multiplier, by its first row; None if it has no links."""
    served = {rows[0]: (p.multiplier, rows) for p in pieces for rows in p.lines}
    found: dict[int, Operator | None] = {}
    for rows, w in recursion.periods:
        multiplier, its_rows = served.get(rows[0], (None, rows[:0]))
        if w.nnz and not np.array_equal(its_rows, rows):
            raise RuntimeError(
                "No spatial multiplier serves the rows of one period. This is a fault "
                "in spatialnl: please report it. Meanwhile, call "
                "spatialnl.clear_cache() and fit again."
            )
        found[rows[0]] = multiplier
    return found


class DynamicDerivative(Derivative):
    """That of the terms within a period, `current`, and then of the time lags.

    No shock returns to its own row by way of the past, so the diagonals are those of
    `current`, and zero for the time lags.
    """

    multiplier: ForwardPass

    def __init__(
        self, multiplier: ForwardPass, current: Derivative, past: Sequence[Sparse]
    ) -> None:
        slopes = [*current.basis_slopes, *(np.ones((1, 1)) for _ in past)]
        super().__init__(multiplier, [*current.operators, *past], slopes)
        self.current, self._time_lags = current, len(past)

    def coarse(self, tolerance: float = COARSE) -> DynamicDerivative:
        other = super().coarse(tolerance)
        other.current = self.current.coarse(tolerance)
        return other

    def feedback(self) -> list[Array]:
        zeros = np.zeros((self._time_lags, self.multiplier.jacobian.n))
        return [*self.current.feedback(), *zeros]

    def feedback_gradient(self, weights: Array | None = None) -> Array:
        within = np.empty((0, self.multiplier.jacobian.n, 0))
        if self.current.multiplier:
            within = self.current.feedback_gradient(weights)
        more = 0, self._time_lags
        return np.pad(within, (more, (0, 0), more))

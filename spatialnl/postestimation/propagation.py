"""Carry one period's change through a dynamic lag: x_h = S (tau I + eta W) x_(h-1).

Totals are that recursion on the change itself. Direct impacts are the diagonal of the
same recursion on the identity, which needs a solve for every unit; for the averages of
a large map, random probes stand in.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from spatialnl import thresholds
from spatialnl.exceptions import SizeError
from spatialnl.parts.dynamics import DynamicLag
from spatialnl.parts.trends import Response
from spatialnl.postestimation.multiplier import ImpactValues, times_slope
from spatialnl.utils.linalg import probe_generator, signs, unit_vectors
from spatialnl.utils.types import Array, Sparse

#: So many random signs leave under a thousandth of noise in an average direct impact.
_PROBE_CELLS = 500_000


class Propagation:
    """For the horizons 1 to `last`, with the slopes of f at `y`."""

    def __init__(self, lag: DynamicLag, y: Array, last: int, averaged: bool) -> None:
        self.lag, self.last, self.averaged, self.n = lag, last, averaged, len(y)
        self._multiplier = lag.jacobian.at(lag.terms[0].slope(y))
        self._pieces, self._slopes = lag.pieces(y), lag.terms[0].basis_slopes(y)
        self._diagonals: dict[bool, list[tuple[Array, Array]]] = {}

    def _recursion(
        self, solve: Callable[[Array], Array], w: Sparse, slopes: Array | None, x: Array
    ) -> Iterator[Array]:
        """x_1, x_2 and so on for a change `x` with several columns.

        The last axis holds the value and then, given the `slopes` of f's basis, its
        derivatives in the lag's coefficients.
        """
        size = 0 if slopes is None else slopes.shape[1]
        width = 1 if slopes is None else 1 + len(self.lag.index)
        carried = np.pad(x[:, :, None], ((0, 0), (0, 0), (0, width - 1)))

        def each(operation: Callable[[Array], Array], z: Array) -> Array:
            return operation(z.reshape(len(z), -1)).reshape(z.shape) if z.size else z

        for h in range(self.last + 1):
            value = solve(np.ascontiguousarray(carried[:, :, 0]))
            lagged = w @ value
            if slopes is not None:
                carried[:, :, 1 : 1 + size] += lagged[:, :, None] * slopes[:, None]
            state = np.dstack([value, each(solve, carried[:, :, 1:])])
            if h:
                yield state
            carried = self.lag.tau * state + self.lag.eta * each(w.__matmul__, state)
            for j, regressor in zip(
                range(1 + size, width), (value, lagged), strict=False
            ):
                carried[:, :, j] += regressor

    def _probes(self, units: int) -> Iterator[Array]:
        pieces = len(self._pieces)
        if not self.averaged and units > thresholds.EXACT_ROWS:
            raise SizeError(
                "Each unit's impacts after some periods need a solve for every unit, "
                f"and the limit is {thresholds.EXACT_ROWS:,} units. Ask for their "
                'averages, or for horizon=0 or "long".'
            )
        if not self.averaged or pieces * units**2 <= thresholds.EXACT_DYNAMIC_CELLS:
            return unit_vectors(units)
        count = max(_PROBE_CELLS // (pieces * units), 4)
        return iter([signs(probe_generator(), (units, count), count**-0.5)])

    def _diagonal_paths(self, durbin: bool) -> list[tuple[Array, Array]]:
        """For each piece: its rows, and diag(A^h S) or diag(A^h S W) by horizon."""
        found, linked = [], np.zeros(self.n, bool)
        for multiplier, lines in self._pieces:
            w, total = multiplier.jacobian.matrix, np.zeros(())
            slopes = self._slopes if len(self._slopes) == 1 else self._slopes[lines[0]]
            for z in self._probes(w.shape[0]):
                states = self._recursion(
                    multiplier.solve, w, slopes, w @ z if durbin else z
                )
                total = total + np.array(
                    [np.einsum("ic,icj->ij", z, x) for x in states]
                )
            found.append((lines, total))
            linked[lines] = True
        if not linked.all():
            # In a period without links, every unit is like one island.
            alone, z = sparse.csr_array((1, 1)), np.full((1, 1), 0.0 if durbin else 1.0)
            states = self._recursion(np.asarray, alone, self._slopes[:1], z)
            found.append(
                (np.flatnonzero(~linked)[:, None], np.array(list(states))[:, 0])
            )
        return found

    def _direct(self, response: Response, h: int) -> tuple[Array, Array]:
        parts = [(False, response.own, response.own_gradient)]
        if response.lagged_gradient.any():
            parts.append((True, response.lagged, response.lagged_gradient))
        found = []
        for durbin, slope, gradient in parts:
            if durbin not in self._diagonals:
                self._diagonals[durbin] = self._diagonal_paths(durbin)
            diagonal = np.empty((self.n, 1 + len(self.lag.index)))
            for lines, path in self._diagonals[durbin]:
                diagonal[lines] = path[h - 1]
            found.append(times_slope(diagonal[:, 0], diagonal[:, 1:], slope, gradient))
        values, gradients = zip(*found, strict=True)
        return np.sum(values, axis=0), np.sum(gradients, axis=0)

    def __call__(self, response: Response) -> Iterator[ImpactValues]:
        """The impacts at each horizon."""
        w, solve = self.lag.w, self._multiplier.solve
        shock, gradient = response.everywhere(w)
        totals = self._recursion(solve, w, self._slopes, shock[:, None])
        moves = self._recursion(solve, w, None, gradient) if gradient.size else None
        for h, total in enumerate(totals, 1):
            own = next(moves)[:, :, 0] if moves else gradient
            direct, direct_gradient = self._direct(response, h)
            total_gradient = np.hstack([own, total[:, 0, 1:]])
            values = ImpactValues(
                direct, total[:, 0, 0], direct_gradient, total_gradient
            )
            yield values.mean() if self.averaged else values

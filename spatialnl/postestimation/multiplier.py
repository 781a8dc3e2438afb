"""Pass a variable's response through V = (I - diag(f'(Wy)) W)^-1.

With own slope a and Durbin slope b, the matrix of impacts is V (diag(a) + W diag(b)).
Its diagonal is direct and its row sums are total (Ay et al., equations 3 to 5).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialnl.jacobian import Curve, Operator
from spatialnl.parts.lags import FittedLag
from spatialnl.parts.process import Process
from spatialnl.parts.trends import Response
from spatialnl.utils.linalg import probes
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class ImpactValues:
    """Direct and total impacts, by unit or as one row of averages.

    The gradients are in the response's parameters, followed by the lag's.
    """

    direct: Array
    total: Array
    direct_gradient: Array
    total_gradient: Array


class Multiplier:
    """V at the observed Wy. `curve` gives a linear lag's averages from traces alone."""

    def __init__(
        self, process: Process, lag: FittedLag, wy: Array, curve: Curve | None
    ) -> None:
        self.w, self.n = process.w, len(wy)
        self._process, self._curve = process, curve
        self.slope = lag.slope(wy)
        self._directions = lag.slope_gradient(wy)
        self._inert = not lag.index.size and not np.any(self.slope)
        self._diagonals: dict[bool, tuple[Array, Array]] = {}
        self._centres: dict[bool, Array] = {}
        self._returns: dict[bool, Array] = {}

    @cached_property
    def _operator(self) -> Operator:
        return self._process.jacobian.at(self.slope)

    def _solve(self, b: Array, transpose: bool = False) -> Array:
        return b if self._inert else self._operator.solve(b, transpose)

    def _diagonal(self, durbin: bool) -> tuple[Array, Array]:
        """diag(V), or diag(VW), and its derivative in the lag's coefficients."""
        if self._inert:
            return np.full(self.n, float(not durbin)), np.empty((self.n, 0))

        def diagonal(operator: Operator) -> Array:
            return operator.durbin_feedback() if durbin else operator.inverse_diagonal()

        if durbin not in self._diagonals:
            # The derivative serves only the intervals, so it may be coarse.
            start, count = diagonal(self._coarse), self._directions.shape[1]
            gradient = np.empty((self.n, count), order="F")
            for k in progress(range(count), count, "impacts"):
                direction = self._directions[:, k]
                moved, step = self._coarse.nearby(
                    direction if np.ndim(self.slope) else direction[0]
                )
                gradient[:, k] = (diagonal(moved) - start) / step
            self._diagonals[durbin] = diagonal(self._operator), gradient
        return self._diagonals[durbin]

    def _mean_diagonal(self, durbin: bool) -> tuple[Array, Array]:
        assert self._curve is not None
        trace, square = -self._curve(self.slope)[1:] / self.n
        if not durbin:
            trace, square = 1 + self.slope * trace, trace + self.slope * square
        return np.array([trace]), np.full((1, self._directions.shape[1]), square)

    @cached_property
    def _coarse(self) -> Operator:
        return self._operator.coarse()

    def _probed_mean(
        self, durbin: bool, slope: Array, slope_gradient: Array
    ) -> tuple[Array, Array]:
        """The mean of diag(V A), or of diag(V W A), with its gradient; A holds `slope`.

        That in the lag's coefficients needs diag(W V A V), which few probes give, where
        differences would need a whole diagonal for each.
        """
        operator, even = self._coarse, len(slope) == 1
        if durbin not in self._centres:
            own = operator.durbin_feedback if durbin else operator.inverse_diagonal
            self._centres[durbin] = own()
        if not even or durbin not in self._returns:
            returns, weights = np.zeros(self.n), np.ones(1) if even else slope
            for z in probes(self.n, rows=100_000):
                pushed = weights[:, None] * operator.solve(z)
                pushed = self._process.jacobian.lag(pushed) if durbin else pushed
                returns += np.einsum("ij,ij->i", z, operator.lagged(pushed))
            self._returns |= {durbin: returns} if even else {}
        returns = slope * self._returns[durbin] if even else returns
        centre, shares = self._centres[durbin][:, None], self._directions
        parts = centre * slope_gradient, returns[:, None] * shares
        return (centre[:, 0] * slope).mean(keepdims=True), np.hstack(
            [p.mean(axis=0) for p in parts]
        )

    def _direct(self, response: Response, averaged: bool) -> tuple[Array, Array]:
        parts = [(False, response.own, response.own_gradient)]
        if response.lagged_gradient.any():
            parts.append((True, response.lagged, response.lagged_gradient))
        value, gradient = np.zeros(1), np.zeros((1, 1))
        for durbin, slope, slope_gradient in parts:
            shortcut = averaged and len(slope) == 1 and self._curve is not None
            if (
                averaged
                and not (shortcut or self._inert)
                and self._process.jacobian.probed
            ):
                mean, slopes = self._probed_mean(durbin, slope, slope_gradient)
                value, gradient = value + mean, gradient + slopes
                continue
            diagonal = self._mean_diagonal if shortcut else self._diagonal
            centre, moves = diagonal(durbin)
            pieces = [centre[:, None] * slope_gradient, moves * slope[:, None]]
            value, gradient = value + centre * slope, gradient + np.hstack(pieces)
        if averaged:
            return value.mean(keepdims=True), gradient.mean(axis=0, keepdims=True)
        return value, gradient

    def pull(self) -> Array:
        """The gradient of -log(1 - rho / its bound), rho being the lag's mean slope."""
        if self._inert:
            return np.empty(0)
        room = self._process.jacobian.spectrum.upper_bound - np.mean(self.slope)
        return self._directions.mean(axis=0) / (room if room > 0 else np.inf)

    def _shock(self, own: Array, lagged: Array) -> Array:
        """The move in g when the variable moves everywhere."""
        shape = (self.n, *own.shape[1:])
        shock = np.broadcast_to(own, shape)
        return (
            shock + self.w @ np.broadcast_to(lagged, shape) if lagged.any() else shock
        )

    def individual(self, response: Response) -> ImpactValues:
        """A row for each unit."""
        direct, direct_gradient = self._direct(response, averaged=False)
        total = self._solve(self._shock(response.own, response.lagged))
        moves = [
            self._shock(response.own_gradient, response.lagged_gradient),
            (self.w @ total)[:, None] * self._directions,
        ]
        return ImpactValues(
            direct, total, direct_gradient, self._solve(np.hstack(moves))
        )

    @cached_property
    def _influence(self) -> Array:
        """The effect of a shock at each unit on the mean of y."""
        return self._solve(np.full(self.n, 1 / self.n), transpose=True)

    @cached_property
    def _lag_influence(self) -> Array:
        """The derivative of `_influence` in the lag's coefficients."""
        pulled = self.w.T @ (self._influence[:, None] * self._directions)
        return pulled if self._inert else self._coarse.solve(pulled, transpose=True)

    def average(self, response: Response) -> ImpactValues:
        """One row: the means over the units."""
        direct, direct_gradient = self._direct(response, averaged=True)
        shock = self._shock(response.own, response.lagged)
        moves = self._shock(response.own_gradient, response.lagged_gradient)
        gradient = np.append(self._influence @ moves, shock @ self._lag_influence)
        total = np.array([self._influence @ shock])
        return ImpactValues(direct, total, direct_gradient, gradient[None])

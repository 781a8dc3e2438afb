"""Columns under a moving average's filter, which takes a solve for each theta."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialnl.parts.filters import Filter
from spatialnl.utils.linalg import triangle
from spatialnl.utils.types import Array

_TERMS = 4
#: An expansion serves within this share of the way to a bound.
_REACH = 0.01
_FEW_ROWS = 5000


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows with the inner products of filtered columns."""

    filtered: Array
    #: Gives minus the derivative of a combination of them, in the errors' parameter.
    fall: Callable[[Array], Array]


class MovingAverage:
    """With many rows, steps near one theta share a power series about it."""

    def __init__(self, noise: Filter, data: Array) -> None:
        assert noise.errors is not None
        self.noise, self.errors, self.data = noise, noise.errors, data
        self._centre, self._terms = np.inf, np.empty(0)

    def __call__(self, theta: float) -> Rows:
        if self.noise.n < _FEW_ROWS:
            operator, weigh = self.errors.at(theta).operator, self.noise.weigh
            e = operator.solve(self.data)
            return Rows(weigh(e), lambda c: -weigh(operator.lagged(e @ c)))
        edge = self.errors.jacobian.spectrum.upper_bound
        room = max(min(edge, 1 / self.errors.jacobian.spectrum.radius) - abs(theta), 0)
        if not abs(theta - self._centre) <= _REACH * room:
            self._expand(theta)
        step, k = theta - self._centre, np.arange(_TERMS)
        slope = np.tensordot(k[1:] * step ** k[:-1], self._terms[1:], 1)
        return Rows(np.tensordot(step**k, self._terms, 1), lambda c: -slope @ c)

    def _expand(self, theta: float) -> None:
        """(I - (theta + d) M)^-1 is the sum of (d G)^k V."""
        operator = self.errors.at(theta).operator
        terms = [operator.solve(self.data)]
        # The later terms are multiplied by a small step, so less precision will do.
        for tolerance in (1e-8, 1e-6, 1e-5):
            terms.append(operator.coarse(tolerance).lagged(terms[-1]))
        r = triangle(*map(self.noise.weigh, terms))
        self._centre, self._terms = theta, np.array(np.split(r, _TERMS, axis=1))

    def glance(self, theta: float) -> Rows:
        """Good enough for a grid, and with no derivative."""
        filtered = self.errors.at(theta).operator.coarse(1e-6).solve(self.data)
        return Rows(
            self.noise.weigh(filtered), lambda c: np.full(len(filtered), np.nan)
        )

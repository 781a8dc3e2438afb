"""log det(I - rho W) interpolated between a few exact values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from spatialnl.jacobian.core.base import INNER, Curve, Jacobian
from spatialnl.utils.types import Array


class InterpolatedCurve(Curve):
    """Chebyshev interpolation of exact values, to about ten digits.

    In t = atanh(rho), rho being scaled to its range, L is analytic in a strip, so
    segments of one width serve right up to the bounds. They are filled on demand,
    and their fixed places make the answer independent of earlier calls.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        exact: Callable[[list[float]], list[float]],
        wide: bool,
    ) -> None:
        """`wide` segments suit a search of the whole range, and narrow ones a point."""
        super().__init__(jacobian)
        self._exact, self._width = exact, 1.2 if wide else 1 / 3
        # Complex eigenvalues halve the strip.
        real, otherwise = (13, 19) if wide else (8, 11)
        self._nodes = (real, otherwise)[jacobian.spectrum.balance is None]
        self._segments: dict[tuple[float, int], Array] = {}

    def __call__(self, rho: Any) -> Array:
        flat = np.atleast_1d(np.asarray(rho, dtype=float))
        spectrum = self.jacobian.spectrum
        high = 1 / spectrum.radius
        far = flat < -INNER * high
        low = np.where(far, spectrum.lower_bound if far.any() else -high, -high)
        place = 0.5 * np.log((flat - low) / (high - flat)) / self._width
        segment = np.floor(place).astype(int)
        angle = np.arccos(2 * (place - segment) - 1)
        basis = np.cos(np.outer(angle, np.arange(self._nodes)))
        out = np.empty((len(flat), 3))
        for key in set(zip(low.tolist(), segment.tolist(), strict=True)):
            if key not in self._segments:
                self._segments[key] = self._fill(*key, high)
            here = (low == key[0]) & (segment == key[1])
            out[here] = basis[here] @ self._segments[key]
        left, right = 1 / (flat - low), 1 / (high - flat)
        dt, ddt = (left + right) / 2, (right**2 - left**2) / 2
        value, first, second = out.T
        terms = np.array([value, first * dt, second * dt**2 + first * ddt])
        return terms.reshape(3, *np.shape(rho))

    def _fill(self, low: float, segment: int, high: float) -> Array:
        x = chebyshev.chebpts2(self._nodes)
        t = (segment + (x + 1) / 2) * self._width
        rho = (high + low) / 2 + (high - low) / 2 * np.tanh(t)
        values = self._exact(rho.tolist())
        series = np.linalg.solve(chebyshev.chebvander(x, self._nodes - 1), values)
        derivatives = [chebyshev.chebder(series, m, 2 / self._width) for m in range(3)]
        return np.column_stack([np.pad(d, (0, m)) for m, d in enumerate(derivatives)])

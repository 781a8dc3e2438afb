"""log det(I - rho W) interpolated between a few exact values."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from spatialnl.jacobian.core.base import INNER, Curve, Jacobian
from spatialnl.utils.types import Array

#: The grid's step and the points of one polynomial, by its purpose and by whether W's
#: eigenvalues are real. Complex ones halve the strip.
_GRIDS = {
    ("point", True): (1 / 64, 5),
    ("point", False): (1 / 96, 6),
    ("range", True): (1 / 8, 14),
    ("range", False): (1 / 16, 14),
    ("survey", True): (0.4, 6),
    ("survey", False): (0.3, 6),
}


class InterpolatedCurve(Curve):
    """The polynomial through the nearest exact values.

    L' has about eight digits, and L'' five or six.

    In t = atanh(rho), rho being scaled to its range, L is analytic in a strip, so one
    even grid serves right up to the bounds. Its values are found on demand, and their
    fixed places make the answer independent of earlier calls.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        exact: Callable[[list[float]], list[float]],
        purpose: str,
    ) -> None:
        """The `purpose` is a "point", any part of the "range", or a rough "survey"."""
        super().__init__(jacobian)
        self._exact, real = exact, jacobian.spectrum.balance is not None
        self._step, self._points = _GRIDS[purpose, real]
        #: By the low end of the range, and then by place on the grid.
        self._values: dict[float, dict[int, float]] = {}

    def __call__(self, rho: Any) -> Array:
        rho, spectrum = np.asarray(rho, dtype=float), self.jacobian.spectrum
        high = 1 / spectrum.radius
        far = rho < -INNER * high
        if not far.any():
            return self._between(rho, -high, high)
        out = np.empty((3, *rho.shape))
        out[:, far] = self._between(rho[far], spectrum.lower_bound, high)
        out[:, ~far] = self._between(rho[~far], -high, high)
        return out

    def nearest(self, rho: float) -> tuple[float, float]:
        high = 1 / self.jacobian.spectrum.radius
        place = np.round(np.arctanh([rho / high]) / self._step).astype(int)
        value = self._at(place, -high, high)[0]
        return float(high * np.tanh(self._step * place[0])), float(value)

    def _between(self, rho: Array, low: float, high: float) -> Array:
        """L, L' and L'', with the range running from `low` to `high`."""
        points, half_width = self._points, self._step * (self._points - 1) / 2
        left, right = rho - low, high - rho
        t, counting = 0.5 * np.log(left / right), np.arange(points)
        first = np.rint((t - half_width) / self._step).astype(int)
        values = self._at(np.add.outer(first, counting), low, high)
        x = (t - first * self._step) / half_width - 1
        basis = np.cos(np.multiply.outer(np.arccos(x), counting))
        weights = np.dot(basis, _series(points))
        value, slope, curvature = np.einsum("...dp,...p->d...", weights, values)
        # The chain rule, from x to rho.
        left, right = 1 / left, 1 / right
        dx, ddx = (left + right) / 2 / half_width, (right**2 - left**2) / 2 / half_width
        return np.array([value, slope * dx, curvature * dx**2 + slope * ddx])

    def _at(self, places: Array, low: float, high: float) -> Array:
        """The exact values at these places on the grid."""
        known, wanted = self._values.setdefault(low, {}), places.ravel().tolist()
        if missing := sorted(set(wanted).difference(known)):
            share = np.tanh(self._step * np.array(missing))
            rho = (high + low) / 2 + (high - low) / 2 * share
            known.update(zip(missing, self._exact(rho.tolist()), strict=True))
        return np.array([known[place] for place in wanted]).reshape(places.shape)


class SurveyCurve(InterpolatedCurve):
    """To about four digits: enough to find a likelihood's peaks, but not to end on."""

    def refined(self, rho: float, std_err: float) -> Curve:
        return self.jacobian.curve_near(rho, std_err)


@cache
def _series(points: int) -> Array:
    """From even points in [-1, 1] to the Chebyshev series of 0, 1 and 2 derivatives."""
    series = np.linalg.inv(chebyshev.chebvander(np.linspace(-1, 1, points), points - 1))
    return np.array(
        [np.pad(chebyshev.chebder(series, m), ((0, m), (0, 0))) for m in range(3)]
    )

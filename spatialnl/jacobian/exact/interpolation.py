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
        flat = np.atleast_1d(np.asarray(rho, dtype=float)).ravel()
        spectrum, out = self.jacobian.spectrum, np.empty((3, len(flat)))
        high = 1 / spectrum.radius
        far = flat < -INNER * high
        if far.any():
            out[:, far] = self._between(flat[far], spectrum.lower_bound, high)
        if not far.all():
            out[:, ~far] = self._between(flat[~far], -high, high)
        return out.reshape(3, *np.shape(rho))

    def nearest(self, rho: float) -> tuple[float, float]:
        high = 1 / self.jacobian.spectrum.radius
        place = np.round(np.arctanh([rho / high]) / self._step).astype(int)
        value = self._at(place, -high, high)[0]
        return float(high * np.tanh(self._step * place[0])), float(value)

    def _between(self, rho: Array, low: float, high: float) -> Array:
        """L, L' and L'', with the range running from `low` to `high`."""
        points, half_width = self._points, self._step * (self._points - 1) / 2
        t = 0.5 * np.log((rho - low) / (high - rho))
        first = np.round((t - half_width) / self._step).astype(int)
        values = self._at(first[:, None] + np.arange(points), low, high)
        x = (t - first * self._step) / half_width - 1
        basis = np.cos(np.outer(np.arccos(x), np.arange(points)))
        value, slope, curvature = np.sum((basis @ _series(points)) * values, axis=2)
        # The chain rule, from x to rho.
        left, right = 1 / (rho - low), 1 / (high - rho)
        dx, ddx = (left + right) / 2 / half_width, (right**2 - left**2) / 2 / half_width
        return np.array([value, slope * dx, curvature * dx**2 + slope * ddx])

    def _at(self, places: Array, low: float, high: float) -> Array:
        """The exact values at these places on the grid."""
        known, wanted = self._values.setdefault(low, {}), np.unique(places)
        if missing := [place for place in wanted.tolist() if place not in known]:
            share = np.tanh(self._step * np.array(missing))
            rho = (high + low) / 2 + (high - low) / 2 * share
            known.update(zip(missing, self._exact(rho.tolist()), strict=True))
        values = np.array([known[place] for place in wanted.tolist()])
        return values[np.searchsorted(wanted, places)]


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

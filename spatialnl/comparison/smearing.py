"""Duan's smearing, which carries predictions of z = h(y) back to y.

With e_j the errors in predicting z at other rows, the prediction of y is

    mean over j of h^-1(predicted z + e_j).

h^-1 is the monotone cubic through the observed pairs (z, y), so any h will do. Beyond
the range of the training rows it continues by its tangents, as far as one more such
range of y, and not across zero if y has one sign. So a fit may extrapolate, as one of y
itself does, but no term meets the pole of -1 / z or the root of a negative z.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialnl.utils.types import Array

#: Beyond this many errors, as many slices of their distribution stand for them.
_MOST_ERRORS = 1000
#: The rows that are smeared at once.
_BLOCK = 500


def errors_in_y(
    z: Array, y: Array, spread: Array, held: Array, fold: Array, errors: Array
) -> Array:
    """Those of the rows `held`, each in its `fold`, from their `errors` in z.

    A fold is smeared by the other folds' errors, rescaled by each row's `spread`.
    """
    if (slope := _linear_slope(z, y)) is not None:
        return slope * errors
    curve, predicted = _through(z, y), z[held] - errors
    spread, found = spread[held], np.empty(len(held))
    sign = int(y.min() >= 0) - int(y.max() <= 0)
    for label in np.unique(fold):
        own = np.flatnonzero(fold == label)
        training = np.delete(z, held[own])
        inverse = _Inverse(curve, training.min(), training.max(), sign)
        others = _thinned(np.delete(errors / spread, own))
        for rows in np.array_split(own, 1 + len(own) // _BLOCK):
            terms = inverse(predicted[rows, None] + spread[rows, None] * others)
            found[rows] = terms.mean(axis=1)
    return y[held] - found


def _linear_slope(z: Array, y: Array) -> float | None:
    """dy / dz, if z is y in other units. Its predictions then need no smearing."""
    low, high = z.argmin(), z.argmax()
    slope = (y[high] - y[low]) / (z[high] - z[low])
    gaps = y - y[low] - slope * (z - z[low])
    return float(slope) if np.abs(gaps).max() <= 1e-6 * np.ptp(y) else None


def _through(z: Array, y: Array) -> Any:
    """Cubics with the slopes of a quintic spline, kept monotone by Hyman's filter."""
    from scipy.interpolate import CubicHermiteSpline, make_interp_spline

    knots, rows = np.unique(z, return_index=True)
    # Rounding would decide the slope between knots that are closer than this.
    apart = np.append(True, np.diff(knots) > 1e-12 * np.abs(knots[1:]))
    knots, values = knots[apart], y[rows[apart]]
    direction = np.sign(values[-1] - values[0])
    secants = np.pad(np.abs(np.diff(values) / np.diff(knots)), 1, "edge")
    steepest = 3 * np.minimum(secants[:-1], secants[1:])
    spline = make_interp_spline(knots, values, k=5 if len(knots) > 5 else 1)
    slopes = np.clip(direction * spline(knots, 1), 0, steepest)
    return CubicHermiteSpline(knots, values, direction * slopes)


@dataclass(frozen=True, eq=False)
class _Inverse:
    """h^-1: the `curve` from `low` to `high`, and its tangents beyond."""

    curve: Any
    low: float
    high: float
    #: That of the observed y, or 0 if it takes both.
    sign: int

    def __call__(self, z: Array) -> Array:
        y = self.curve(np.clip(z, self.low, self.high))
        y += self.curve(self.low, 1) * np.minimum(z - self.low, 0)
        y += self.curve(self.high, 1) * np.maximum(z - self.high, 0)
        least, most = np.sort(self.curve([self.low, self.high]))
        floor, ceiling = least - (most - least), most + (most - least)
        floor = max(floor, 0) if self.sign > 0 else floor
        ceiling = min(ceiling, 0) if self.sign < 0 else ceiling
        return np.clip(y, floor, ceiling)


def _thinned(errors: Array) -> Array:
    """All of them; or if they are many, the means of equally likely slices."""
    if len(errors) <= _MOST_ERRORS:
        return errors
    sums = np.append(0, np.cumsum(np.sort(errors)))
    edges = np.linspace(0, len(errors), _MOST_ERRORS + 1)
    return np.diff(np.interp(edges, np.arange(len(sums)), sums)) / np.diff(edges)

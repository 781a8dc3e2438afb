"""The Gaussian likelihood of a linear lag, concentrated down to rho."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialnl.exceptions import InputError
from spatialnl.jacobian import Curve
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.linalg import RANK_TOLERANCE
from spatialnl.utils.types import Array

#: Enough for `climb` to halve its way to a bound, which takes the most steps.
_MOST_STEPS = 200
#: It ends with a step under this share of a large rho, near the limit of rounding.
_TOLERANCE = 1e-11
#: Where the curve is not concave, a step is one over this many large rhos, which
#: `Curve.reach` then cuts to half way to the bound.
_LEAST_CURVATURE = 1e-3


@dataclass(frozen=True)
class Parabola:
    """The sum of squared errors in rho: floor + width (rho - centre)^2.

    The fields may be vectors, one entry for each of several responses.
    """

    floor: Any
    width: Any
    centre: Any

    @classmethod
    def from_r_factor(cls, r: Array) -> Parabola:
        """From an R whose last two columns belong to Wy and y, or a stack of them."""
        of_wy, cross, of_y = r[..., -2, -2], r[..., -2, -1], r[..., -1, -1]
        return cls(of_y**2, of_wy**2, cross / of_wy)

    @classmethod
    def from_residuals(cls, wy: Array, y: Array) -> Parabola:
        """From columns of Wy and y with the regressors partialled out."""
        width = (wy * wy).sum(axis=0)
        centre = (wy * y).sum(axis=0) / width
        return cls(((y - centre * wy) ** 2).sum(axis=0), width, centre)

    def __call__(self, rho: Any) -> Any:
        return self.floor + self.width * (rho - self.centre) ** 2

    def profile(self, rho: Any, n: float, curve: Curve) -> Array:
        """The concentrated log-likelihood and its two derivatives, stacked.

        That is L(rho) - n/2 log(sse), without its constants. `curve` gives L.
        """
        sse = self(rho)
        half_log_slope = self.width * (rho - self.centre) / sse
        own = [
            np.log(sse) / 2,
            half_log_slope,
            self.width / sse - 2 * half_log_slope**2,
        ]
        return curve(rho) - n * np.array(own)

    def best(self, n: float, curve: Curve, start: Any = 0.0) -> Any:
        """The rho of the local maximum of `profile` that is uphill from `start`."""
        start = start + np.zeros_like(self.centre)
        return climb(lambda rho: self.profile(rho, n, curve)[1:], start, curve)

    def std_err(self, rho: float, n: float, curve: Curve) -> float:
        """A rough standard error of rho, from the curvature of `profile`."""
        return float(np.abs(self.profile(rho, n, curve)[2]) ** -0.5)


def gaussian_loglike(sse: Array | float, gls: GLSTransform) -> float:
    """The normal log-likelihood of a sum of squares, without any log Jacobian.

    The variance is at its best, sse / tr(M).
    """
    n = gls.df
    return float(gls.log_weights - n / 2 * (np.log(2 * np.pi * sse / n) + 1))


def check_identified(r: Array, response: str, lag: bool) -> None:
    """Refuse a perfect fit, or a lag that adds nothing. `r` ends with (Wy,) y."""
    left = np.abs(np.diag(r)) <= RANK_TOLERANCE * np.linalg.norm(r, axis=0)
    if left[-1]:
        raise InputError(
            f"The model fits {response} exactly, so there is no error to model. Remove "
            "the term that repeats the response; or, if W links all units alike, use "
            "weights that tell near from far."
        )
    if lag and left[-2]:
        raise InputError(
            f"The spatial lag of {response} is collinear with the regressors. Remove "
            "the term that holds it: the model adds the lag itself."
        )


def _within(x: Any, low: Any, high: Any) -> Any:
    """`np.clip`, whose checks would take a quarter of a climb."""
    return np.minimum(np.maximum(x, low), high)


def climb(derivatives: Callable[[Any], Any], start: Any, curve: Curve) -> Any:
    """Newton's method to a local maximum in the curve's range, elementwise.

    `derivatives` gives the first and second. A step goes at most half way to a
    bound, and stays inside the bracket that earlier slopes have set.
    """
    x = _within(start, curve.lower(start), curve.upper)
    low: Any = -np.inf
    high: Any = np.inf
    for _ in range(_MOST_STEPS):
        slope, curvature = derivatives(x)
        low, high = np.where(slope > 0, x, low), np.where(slope > 0, high, x)
        step = slope / np.maximum(
            -curvature, 1e-300 + _LEAST_CURVATURE * np.abs(slope) / curve.unit
        )
        trial = _within(x + step, *curve.reach(x))
        inside = _within(trial, low, high)
        # A step can only stray past the far end of a bracket that has both its ends.
        before, x = x, np.where(inside == trial, trial, (x + inside) / 2)[()]
        if abs(x - before).max() < _TOLERANCE * curve.unit:
            break
    return x


def fit_rho(parabola: Parabola, n: float, curve: Curve) -> tuple[float, Curve]:
    """The maximum likelihood rho, on ever better curves; and the last of them."""
    rho = 0.0
    while True:
        rho = float(parabola.best(n, curve, rho))
        std_err = parabola.std_err(rho, n, curve)
        if (better := curve.refined(rho, std_err)) is None:
            return rho, curve
        rho, curve = curve.next_start(rho, std_err), better

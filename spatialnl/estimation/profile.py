"""The profile likelihood of rho or of the errors' parameter, and its confidence set.

The profile l(v) is the greatest log-likelihood with one parameter held at v. The set of
level 1 - alpha has the v at which 2 (max l - l(v)) is below the chi-square quantile
with one degree of freedom. Each of its pieces holds a mode or ends at a bound.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy import optimize, stats

from spatialnl import thresholds
from spatialnl.estimation import correction
from spatialnl.estimation.gaussian import (
    SHORT_OF_BOUND,
    GaussianLikelihood,
    Optimum,
)
from spatialnl.estimation.random_effects import RandomEffectsLikelihood, RandomFit
from spatialnl.jacobian import Curve, Jacobian
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.parallel import counted
from spatialnl.utils.types import Array

#: Where spatial errors may give further modes, the profile is read at these shares of
#: the way to each bound. They are denser towards the bounds, where it bends faster.
_GRID = np.tanh(np.linspace(-2.4, 2.4, 21))
#: A search for an end stops this share short of a bound, and calls that side open.
_OPEN = 1e-5
#: The error of an end, as a share of the first step from the estimate.
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class ConfidenceSet:
    """Intervals from left to right; and the bounds that they reach, if any."""

    pieces: list[tuple[float, float]]
    open_at: list[float]


@dataclass(frozen=True, eq=False)
class Profile:
    """For y = rho W y + X b + effects + u, with a lag, spatial errors or both."""

    y: Array
    x: Array
    y_name: str
    lag: Jacobian | None
    gls: GLSTransform

    @property
    def is_random(self) -> bool:
        """Whether the effects are random, so that their variance is searched for."""
        return bool(self.gls.effects and self.gls.effects.random)

    @cached_property
    def _likelihood(self) -> Any:
        kind = RandomEffectsLikelihood if self.is_random else GaussianLikelihood
        return kind(self.y, self.x, self.y_name, self.lag, self.gls)

    @cached_property
    def _fit(self) -> Optimum | RandomFit:
        return self._likelihood.fit([])

    @property
    def optimum(self) -> Optimum:
        """Where the likelihood is greatest."""
        return self._fit.at if isinstance(self._fit, RandomFit) else self._fit

    @property
    def is_unbounded(self) -> bool:
        """Whether a moving average's likelihood rises without end to a bound."""
        curve, errors = self.optimum.error_curve, self.gls.errors
        is_moving_average = bool(errors and errors.moving_average)
        return is_moving_average and bool(curve and curve.at_bound(self.optimum.error))

    def maximum(self) -> float:
        """Return the greatest log-likelihood, taken short of any infinite one."""
        if self.is_unbounded:
            return self.given_error(SHORT_OF_BOUND * self.optimum.error)
        return self._likelihood.loglike(self._fit)

    def without(self, name: str) -> Profile:
        """Return that of the model in which this parameter is zero."""
        if name == "rho":
            return replace(self, lag=None)
        return replace(self, gls=self.gls.with_errors(None))

    def given_rho(self, rho: float) -> float:
        """Return l(rho): that of y - rho W y with no lag, plus the log Jacobian."""
        curve = self.optimum.lag_curve
        assert self.lag and curve
        rest = replace(self, y=self.y - rho * (self.lag.matrix @ self.y), lag=None)
        gls = self.gls.at(rest.optimum.error) if self.gls.errors else self.gls
        return rest.maximum() + correction.curve_value(curve, rho, gls)

    def given_error(self, error: float) -> float:
        """Return l at a value of lambda or theta."""
        return self._likelihood.loglike_given_error(self._fit, error)

    def confidence_set(self, name: str, std_err: float, alpha: float) -> ConfidenceSet:
        """Return the set for "rho", "lambda" or "theta". `std_err` sizes the steps."""
        at, is_lag = self.optimum, name == "rho"
        curve = at.lag_curve if is_lag else at.error_curve
        assert curve is not None
        profile = counted(self.given_rho if is_lag else self.given_error, "refits")
        cutoff = self.maximum() - stats.chi2.isf(alpha, 1) / 2
        margin = cache(lambda value: profile(value) - cutoff)
        peaks: list[Any] = [at, *at.other_modes]
        modes = sorted(peak.rho if is_lag else peak.error for peak in peaks)
        ends = _Range(curve, SHORT_OF_BOUND if name == "theta" else 1 - _OPEN)
        step = float(np.fmin(std_err, curve.unit / 10))
        points = [*modes, *((a + b) / 2 for a, b in pairwise(modes))]
        if self.gls.errors and self.gls.n < thresholds.COARSE_GRID_ROWS:
            points += ends.grid()
        for mode in modes:
            points += walk_out(margin, mode, -step, ends)
            points += walk_out(margin, mode, step, ends)
        return where_positive(margin, sorted(set(points)), step, ends)


class Ends(Protocol):
    """The values of a parameter over which its confidence set is sought."""

    def bound(self, near: float) -> float:
        """Return the end to report for a set that is still open at `near`."""

    def clip(self, value: float) -> float:
        """Return the nearest value in the range."""


@dataclass(frozen=True)
class _Range:
    """A spatial parameter's values, up to a `share` of the way to each bound."""

    curve: Curve
    share: float

    def bound(self, near: float) -> float:
        """Return the bound on the side of zero where `near` is. It may be infinite."""
        return self.curve.upper if near > 0 else self.curve.lower(near)

    def clip(self, value: float) -> float:
        """Return the nearest value in the range."""
        return float(np.copysign(min(abs(value), self.reach(value)), value))

    def reach(self, near: float) -> float:
        """Return how far from zero the range goes on that side."""
        return self.share * abs(self.bound(near))

    def grid(self) -> list[float]:
        """Return `_GRID` over the range, with a moving average's two ends."""
        unit = self.curve.unit
        low = np.nan_to_num(self.bound(-unit), neginf=-unit)
        edges = [-self.share, self.share] if self.share == SHORT_OF_BOUND else []
        shares = np.append(_GRID, edges)
        return list(shares * np.where(shares < 0, -low, unit))


def walk_out(
    margin: Callable[[float], float], value: float, step: float, ends: Ends
) -> list[float]:
    """Return points from `value` until `margin` is negative, or the range ends."""
    points = []
    while margin(value) > 0:
        step *= 2
        further = ends.clip(value + step)
        if (further - value) * step <= 0:
            break
        points.append(value := further)
    return points


def where_positive(
    margin: Callable[[float], float], points: list[float], step: float, ends: Ends
) -> ConfidenceSet:
    """Return the set where `margin` is positive, from its signs at sorted `points`."""
    crossings = [
        optimize.brentq(margin, left, right, xtol=_TOLERANCE * step)
        for left, right in pairwise(points)
        if (margin(left) > 0) != (margin(right) > 0)
    ]
    below, above = (
        [ends.bound(last)] if margin(last) > 0 else []
        for last in (points[0], points[-1])
    )
    edges = [float(edge) for edge in (*below, *crossings, *above)]
    return ConfidenceSet(list(zip(edges[::2], edges[1::2], strict=True)), below + above)

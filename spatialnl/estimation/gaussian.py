"""The Gaussian likelihood of a linear lag or none, with any errors and penalties.

The innovations are e = F (y - rho W y - X b). Given F, b and rho come from least
squares and a search on a parabola, so only the parameter in F needs a global search.
"""

from dataclasses import dataclass, replace

import numpy as np

from spatialnl.estimation.concentrated import Parabola, check_identified, climb, fit_rho
from spatialnl.estimation.smoothness import (
    Deviance,
    choose_smoothness,
    penalize,
    unknown_scale,
)
from spatialnl.jacobian import Curve, Jacobian
from spatialnl.parts.errors import SpatialErrors
from spatialnl.utils.linalg import columns, solve_upper, triangle
from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class Ridge:
    """A penalty on each coefficient's square, and the errors' degrees of freedom."""

    penalty: Array
    df: float
    #: Whether the search that chose the penalty ended well.
    converged: bool = True


@dataclass(frozen=True, eq=False)
class Optimum:
    """A point where b, and rho if there is a lag, are at their best.

    A spatial parameter is in the model if it has a curve, and is 0 if not.
    """

    #: The triangle of the filtered [X, Wy, y], with the rows of any penalty.
    r: Array
    ridge: Ridge
    rho: float = 0.0
    lag_curve: Curve | None = None
    error: float = 0.0
    error_curve: Curve | None = None

    @property
    def combination(self) -> Array:
        """The c for which [X, Wy, y] c is the disturbance."""
        tail = np.array([-self.rho, 1.0] if self.lag_curve else [1.0])
        k = len(self.r) - len(tail)
        return np.append(-solve_upper(self.r[:k, :k], self.r[:k, k:] @ tail), tail)

    @property
    def params(self) -> Array:
        """b, then the spatial parameters."""
        return np.append(-self.combination[:-1], [self.error] * bool(self.error_curve))

    @property
    def sse(self) -> float:
        """The sum of squared innovations, plus any penalty."""
        if self.lag_curve is None:
            return self.r[-1, -1] ** 2
        return Parabola.from_triangle(self.r)(self.rho)

    @property
    def scale(self) -> float:
        """The variance of the innovations."""
        return self.sse / self.ridge.df


@dataclass(frozen=True, eq=False)
class _Peak:
    """A local optimum, with the rough standard errors that say how exact it must be."""

    at: Optimum
    rho_std_err: float
    error_std_err: float


class GaussianLikelihood:
    """For one response. `errors` gives the form of F; its coefficient is ignored."""

    def __init__(
        self,
        y: Array,
        x: Array,
        name: str,
        lag: Jacobian | None,
        errors: SpatialErrors | None = None,
    ) -> None:
        self.n, self.k = x.shape
        self.x, self.lag, self.errors = x, lag, errors
        self.parts = [x, y] if lag is None else [x, lag.matrix @ y, y]
        width = self.k + len(self.parts) - 1
        # F is linear in lambda, so one triangle with the lagged parts serves all.
        autoregressive = errors is not None and not errors.moving_average
        lagged = [errors.w @ p for p in self.parts] if errors and autoregressive else []
        whole = triangle(*self.parts, *lagged)
        self._plain, self._lagged = whole[:, :width], whole[:, width:]
        self.r = whole[:width, :width]
        check_identified(self.r, name, lag is not None)

    def fit(self, groups: list[Array]) -> Optimum:
        """The best optimum, with a penalty chosen by REML on each group of columns."""
        spatial = self.lag or self.errors
        ridge = Ridge(np.zeros(self.k), self.n if spatial else self.n - self.k)
        if not groups:
            return self.maximise(ridge)
        ridge = replace(ridge, df=self.n - self.k + sum(map(len, groups)))
        if self.errors is None:
            return self.maximise(self._choose_ridge(self.maximise(ridge), groups))
        return self._alternate(self.maximise(ridge), groups)

    def loglike(self, at: Optimum) -> float:
        """Without any penalty, and with the variance at its best."""
        sse = at.sse - at.ridge.penalty @ at.params[: self.k] ** 2
        value = -self.n / 2 * (np.log(2 * np.pi * sse / self.n) + 1)
        return float(value + self._log_jacobian(at))

    def maximise(
        self, ridge: Ridge, start: tuple[float, float] | None = None
    ) -> Optimum:
        """Under a fixed penalty: the best optimum, or that nearest (rho, error)."""
        if self.errors is None:
            r = penalize(self.r, ridge.penalty)
            if self.lag is None:
                return Optimum(r, ridge)
            parabola = Parabola.from_triangle(r)
            return Optimum(
                r, ridge, *fit_rho(parabola, ridge.df, self.lag.rough_curve())
            )
        lag_curve = None if self.lag is None else self._first_curve(self.lag)
        curve = self._first_curve(self.errors.jacobian)
        rho, error = start or (0.0, 0.0)
        first = Optimum(self.r, ridge, rho, lag_curve, error, curve)
        starts = [first] if start else self._peaks_on_a_grid(first)
        while True:
            peaks = [self._climb(at) for at in starts]
            best = max(peaks, key=lambda peak: self._merit(peak.at))
            finer = curve.refined(best.at.error, best.error_std_err)
            finer_lag = lag_curve and lag_curve.refined(best.at.rho, best.rho_std_err)
            if not finer and not finer_lag:
                return best.at
            lag_curve, curve = finer_lag or lag_curve, finer or curve
            starts = [
                replace(p.at, lag_curve=lag_curve, error_curve=curve) for p in peaks
            ]

    def _first_curve(self, jacobian: Jacobian) -> Curve:
        """The exact curve where a grid on it is cheap or needed, else the rough one."""
        two = self.lag is not None and self.n < 30_000
        if jacobian.name == "eigen" or (jacobian.name == "sparse" and two):
            return jacobian.curve_near(0, 1)
        return jacobian.rough_curve()

    def _filtered(self, error: float) -> Array:
        """Rows with the inner products of F [X, Wy, y]."""
        if self.errors is None:
            return self.r
        if self.errors.moving_average:
            return self.errors.at(error).whiten(columns(*self.parts))
        return self._plain - error * self._lagged

    def _moved(self, near: Optimum, error: float) -> tuple[Optimum, Array]:
        """The best point with this error parameter, and the filtered rows there."""
        filtered, rho = self._filtered(error), 0.0
        r = penalize(triangle(filtered), near.ridge.penalty)
        if near.lag_curve:
            parabola = Parabola.from_triangle(r)
            rho = float(parabola.best(near.ridge.df, near.lag_curve, near.rho))
        return replace(near, r=r, rho=rho, error=float(error)), filtered

    def _log_jacobian(self, at: Optimum) -> float:
        value = at.lag_curve(at.rho)[0] if at.lag_curve else 0.0
        if self.errors and at.error_curve:
            value += self.errors.sign * at.error_curve(at.error)[0]
        return value

    def _height(self, at: Optimum) -> float:
        """The profile, less constants. With a penalty it is the restricted one."""
        value = self._log_jacobian(at) - at.ridge.df / 2 * np.log(at.sse)
        if at.ridge.penalty.any():
            value -= np.log(np.abs(np.diag(at.r)[: self.k])).sum()
        return float(value)

    def _slope(self, at: Optimum, filtered: Array) -> float:
        """The derivative of `_height` in the error parameter."""
        assert self.errors and at.error_curve

        def fall(c: Array) -> Array:
            """Minus the derivative of the filtered combinations `c`."""
            assert self.errors
            if not self.errors.moving_average:
                return self._lagged @ c
            return -self.errors.at(at.error).whiten(self.errors.w @ (filtered @ c))

        c = at.combination
        slope = self.errors.sign * at.error_curve(at.error)[1]
        slope += (filtered @ c) @ fall(c) / at.scale
        if at.ridge.penalty.any():
            root = solve_upper(at.r[: self.k, : self.k], np.eye(self.k))
            root = np.pad(root, ((0, len(c) - self.k), (0, 0)))
            slope += np.sum((filtered @ root) * fall(root))
        return slope

    def _peaks_on_a_grid(self, at: Optimum) -> list[Optimum]:
        """Where the profile peaks, over the whole range of the error parameter."""
        assert (curve := at.error_curve) is not None
        fine = at.lag_curve is not None and self.n < 5000
        shares = np.tanh(np.linspace(-2.4, 2.4, 41 if fine else 13))
        low = np.nan_to_num(curve.lower(-curve.unit), neginf=-curve.unit)
        points = []
        for error in shares * np.where(shares < 0, -low, curve.unit):
            points.append(at := self._moved(at, error)[0])
        heights = np.array([-np.inf, *map(self._height, points), -np.inf])
        tops = (heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:])
        return [points[i] for i in np.flatnonzero(tops)]

    def _differences(self, near: Optimum, error: float) -> tuple[float, float, float]:
        """In the error parameter: the profile's slope and bend, and how rho follows."""
        assert near.error_curve is not None
        step = -float(np.copysign(1e-6 * near.error_curve.unit, error))
        here, rows = self._moved(near, error)
        beside, other_rows = self._moved(here, error + step)
        slope, other = self._slope(here, rows), self._slope(beside, other_rows)
        return slope, (other - slope) / step, (beside.rho - here.rho) / step

    def _climb(self, start: Optimum) -> _Peak:
        """Newton's method in the error parameter, to the nearest peak."""
        assert start.error_curve is not None
        path = []

        def slope_and_bend(error: Array) -> tuple[float, float]:
            path.append(self._differences(start, float(error)))
            return path[-1][:2]

        at = self._moved(start, climb(slope_and_bend, start.error, start.error_curve))[
            0
        ]
        _, bend, rho_drift = path[-1]
        std_err = abs(bend) ** -0.5
        if at.lag_curve is None:
            return _Peak(at, 0.0, std_err)
        alone = Parabola.from_triangle(at.r).std_err(at.rho, self.n, at.lag_curve)
        return _Peak(at, float(np.hypot(alone, rho_drift * std_err)), std_err)

    def _merit(self, at: Optimum) -> float:
        """The height, taken short of a bound where a moving average's is infinite."""
        assert self.errors and at.error_curve
        if self.errors.moving_average and at.error_curve.at_bound(at.error):
            at = self._moved(at, 0.99 * at.error)[0]
        return self._height(at)

    def _choose_ridge(self, at: Optimum, groups: list[Array]) -> Ridge:
        """The penalties by REML, with rho free and the error parameter as in `at`."""
        df, curve = at.ridge.df, at.lag_curve

        def with_lag(tail: Array) -> tuple[float, Array, float]:
            assert curve is not None
            parabola = Parabola.from_triangle(tail)
            rho = parabola.best(df, curve, at.rho)
            value = -2 * parabola.profile(rho, df, curve)[0]
            return value, np.array([-rho, 1]), parabola(rho) / df

        deviance: Deviance = with_lag if curve else unknown_scale(df)
        r = triangle(self._filtered(at.error))
        chosen = choose_smoothness(r, self.k, groups, deviance, at.ridge.penalty)
        return Ridge(chosen.penalty, df, chosen.converged)

    def _alternate(self, at: Optimum, groups: list[Array]) -> Optimum:
        """Choose the penalties and the error parameter in turn, until both settle."""
        assert at.error_curve is not None
        close = 1e-7 * at.error_curve.unit
        at = self.maximise(self._choose_ridge(at, groups))
        for _ in range(200):
            before = at.error
            at = self.maximise(self._choose_ridge(at, groups), (at.rho, at.error))
            if abs(at.error - before) < close:
                return at
        return replace(at, ridge=replace(at.ridge, converged=False))

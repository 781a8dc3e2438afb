"""The one Gaussian likelihood of the linear family.

The innovations are e = F (y - rho W y - X b), where F is I, I - lambda M or
(I - theta M)^-1. Given F, b and rho come from least squares and a search on a
parabola, so only the parameter in F needs a global search.
"""

from dataclasses import dataclass

import numpy as np

from spatialnl.estimation import information
from spatialnl.estimation.concentrated import Parabola, check_identified, climb, fit_rho
from spatialnl.estimation.smoothness import choose_smoothness, penalize
from spatialnl.jacobian import Curve, Jacobian
from spatialnl.parts.process import SpatialErrors
from spatialnl.utils.linalg import columns, row_variances, solve_upper, triangle
from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class Optimum:
    """A point where b, and rho if there is a lag, are at their best."""

    #: The triangle of the filtered [X, Wy, y], with the rows of any penalty.
    r: Array
    rho: float | None
    lag_curve: Curve | None
    error: float | None = None
    error_curve: Curve | None = None

    @property
    def combination(self) -> Array:
        """The c for which [X, Wy, y] c is the disturbance."""
        tail = np.array([1.0] if self.rho is None else [-self.rho, 1.0])
        k = len(self.r) - len(tail)
        return np.append(-solve_upper(self.r[:k, :k], self.r[:k, k:] @ tail), tail)

    @property
    def sse(self) -> float:
        """The sum of squared innovations, plus any penalty."""
        if self.rho is None:
            return self.r[-1, -1] ** 2
        return Parabola.from_triangle(self.r)(self.rho)


class Likelihood:
    """For one response. `lag` and `error` are the back ends of W and M, if used."""

    def __init__(
        self,
        y: Array,
        x: Array,
        name: str,
        lag: Jacobian | None,
        error: Jacobian | None = None,
        moving_average: bool = False,
    ) -> None:
        self.n, self.k = x.shape
        self.x, self.lag, self.error = x, lag, error
        self.moving_average = moving_average
        self._sign = -1 if moving_average else 1
        self._parts = [x, y] if lag is None else [x, lag.matrix @ y, y]
        width = self.k + len(self._parts) - 1
        if error is None or moving_average:
            self._whole = triangle(*self._parts)
        else:
            self._whole = triangle(
                *self._parts, *(error.matrix @ p for p in self._parts)
            )
        self.r = self._whole[:width, :width]
        check_identified(self.r, name, lag is not None)

    def _errors(self, value: float) -> SpatialErrors:
        assert self.error is not None
        matrix, backend = self.error.matrix, self.error.name
        return SpatialErrors(matrix, backend, value, self.moving_average)

    def height(self, at: Optimum, sse: float | None = None) -> float:
        """The log-likelihood, with the variance at its best."""
        sse = at.sse if sse is None else sse
        value = -self.n / 2 * (np.log(2 * np.pi * sse / self.n) + 1)
        if at.lag_curve is not None:
            value += at.lag_curve(at.rho)[0]
        if at.error_curve is not None:
            value += self._sign * at.error_curve(at.error)[0]
        return float(value)

    def _given(
        self, value: float, lag_curve: Curve | None, curve: Curve, start: float
    ) -> tuple[Optimum, float]:
        """The best point with this error parameter, and the slope of the profile."""
        width = len(self.r)
        if self.moving_average:
            errors = self._errors(value)
            filtered = errors.whiten(columns(*self._parts))
        else:
            filtered = self._whole[:, :width] - value * self._whole[:, width:]
        r, rho = triangle(filtered), None
        if lag_curve is not None:
            rho = float(Parabola.from_triangle(r).best(self.n, lag_curve, start))
        at = Optimum(r, rho, lag_curve, value, curve)
        c = at.combination
        e = filtered @ c
        if self.moving_average:
            fall = -errors.whiten(errors.w @ e)
        else:
            fall = self._whole[:, width:] @ c
        return at, self._sign * curve(value)[1] + self.n * (e @ fall) / at.sse

    def _peaks(
        self, lag_curve: Curve | None, curve: Curve
    ) -> list[tuple[float, float]]:
        """Where the profile peaks on a grid: the error parameter, and rho there."""
        two = lag_curve is not None
        shares = np.tanh(np.linspace(-2.4, 2.4, 41 if two and self.n < 5000 else 13))
        low = np.nan_to_num(curve.lower(-curve.unit), neginf=-curve.unit)
        grid = shares * np.where(shares < 0, -low, curve.unit)
        points, rho = [], 0.0
        for value in grid:
            points.append(self._given(value, lag_curve, curve, rho)[0])
            rho = points[-1].rho or 0.0
        heights = np.array([-np.inf, *map(self.height, points), -np.inf])
        tops = (heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:])
        return [(grid[i], points[i].rho or 0.0) for i in np.flatnonzero(tops)]

    def _ascend(
        self, start: tuple[float, float], lag_curve: Curve | None, curve: Curve
    ) -> tuple[Optimum, float, float]:
        """The nearest peak, with rough standard errors of rho and the other."""
        rho, drift, bend = start[1], 0.0, -1.0

        def derivatives(value: Array) -> tuple[float, float]:
            nonlocal rho, drift, bend
            step = -float(np.copysign(1e-6 * curve.unit, value))
            here, slope = self._given(float(value), lag_curve, curve, rho)
            rho = here.rho or 0.0
            near, other = self._given(float(value + step), lag_curve, curve, rho)
            drift, bend = ((near.rho or 0.0) - rho) / step, (other - slope) / step
            return slope, bend

        value = float(climb(derivatives, start[0], curve))
        at, std_err = self._given(value, lag_curve, curve, rho)[0], abs(bend) ** -0.5
        if lag_curve is None:
            return at, 0.0, std_err
        inner = Parabola.from_triangle(at.r).std_err(rho, self.n, lag_curve)
        return at, float(np.hypot(inner, drift * std_err)), std_err

    def _merit(self, at: Optimum) -> float:
        """The height, taken short of a bound where a moving average's is infinite."""
        curve, value = at.error_curve, at.error
        if self.moving_average and curve and value and curve.at_bound(value):
            at = self._given(0.99 * value, at.lag_curve, curve, at.rho or 0.0)[0]
        return self.height(at)

    def _first_curve(self, jacobian: Jacobian) -> Curve:
        """The exact curve where a grid on it is cheap or needed, else the rough one."""
        two = self.lag is not None and self.n < 30_000
        if jacobian.name == "eigen" or (jacobian.name == "sparse" and two):
            return jacobian.curve_near(0, 1)
        return jacobian.rough_curve()

    def maximise(self, start: tuple[float, float] | None = None) -> Optimum:
        """The best optimum; or the one nearest `start` = (error parameter, rho)."""
        if self.error is None:
            return self.with_penalty(np.zeros(self.k), self.n)
        lag_curve = None if self.lag is None else self._first_curve(self.lag)
        curve = self._first_curve(self.error)
        starts = [start] if start else self._peaks(lag_curve, curve)
        while True:
            found = [self._ascend(s, lag_curve, curve) for s in starts]
            at, rho_err, std_err = max(found, key=lambda f: self._merit(f[0]))
            finer = curve.refined(at.error or 0.0, std_err)
            finer_lag = lag_curve and lag_curve.refined(at.rho or 0.0, rho_err)
            if not finer and not finer_lag:
                return at
            lag_curve, curve = finer_lag or lag_curve, finer or curve
            starts = [(f[0].error or 0.0, f[0].rho or 0.0) for f in found]

    def with_penalty(self, penalty: Array, df: float) -> Optimum:
        """The optimum for independent errors, with `df` degrees of freedom."""
        r = penalize(self.r, penalty)
        if self.lag is None:
            return Optimum(r, None, None)
        return Optimum(
            r, *fit_rho(Parabola.from_triangle(r), df, self.lag.rough_curve())
        )

    def smooth(self, groups: list[Array]) -> tuple[Optimum, Array, float, bool]:
        """The optimum under penalties chosen by REML: with them, its degrees of
        freedom and whether their search converged.
        """
        df = self.n - self.k + sum(map(len, groups))
        free = self.with_penalty(np.zeros(self.k), df)

        def deviance(tail: Array) -> tuple[float, Array, float]:
            assert free.lag_curve is not None
            parabola = Parabola.from_triangle(tail)
            rho = parabola.best(df, free.lag_curve, free.rho)
            value = -2 * parabola.profile(rho, df, free.lag_curve)[0]
            return value, np.array([-rho, 1]), parabola(rho) / df

        chosen = choose_smoothness(self.r, self.k, groups, deviance)
        return (
            self.with_penalty(chosen.penalty, df),
            chosen.penalty,
            df,
            chosen.converged,
        )

    def covariance(self, at: Optimum, scale: float, penalty: Array) -> Array:
        """The inverse of the expected information, plus that of any penalty."""
        errors = None if at.error is None else self._errors(at.error)
        root, spatial = at.r[: self.k, : self.k], np.empty((0, 0))
        if self.lag is not None and at.lag_curve and at.rho is not None:
            operator = self.lag.at(at.rho)
            trend = self.x @ -at.combination[: self.k]
            parts = [self.x, self.lag.matrix @ operator.solve(trend)]
            root = triangle(*(map(errors.whiten, parts) if errors else parts))
            root = penalize(root, penalty)
            if errors and at.error_curve:
                slopes = (
                    at.lag_curve(at.rho)[1],
                    self._sign * at.error_curve(at.error)[1],
                )
                spatial = information.joint_information(
                    operator, errors, -np.array(slopes)
                )
            else:
                spatial = information.single_information(at.rho, at.lag_curve)
        elif at.error_curve and at.error is not None:
            spatial = information.single_information(at.error, at.error_curve)
        root = np.pad(root, ((0, 0), (0, int(errors is not None))))
        return information.covariance(root / np.sqrt(scale), spatial)

    def robust_covariance(self, at: Optimum, scale: float, penalty: Array) -> Array:
        """A sandwich for independent errors of unequal variance; HC0 with no lag."""
        z = columns(*self._parts)
        e = z @ at.combination
        z, root = z[:, :-1], at.r[:-1, :-1] / np.sqrt(scale)
        if self.lag is None or at.lag_curve is None or at.rho is None:
            bread = information.covariance(root, np.empty((0, 0)))
            influence = z * (e / scale)[:, None] @ bread
            return influence.T @ influence
        _, first, second = at.lag_curve(at.rho)
        curvature = np.array([[max(-second - 2 * first**2 / self.n, 0)]])
        bread = information.covariance(root, curvature)
        own = self.lag.at(at.rho).feedback()
        inflated = information.leave_one_out(e, row_variances(z, bread) / scale)
        scores = z * (inflated / scale)[:, None]
        scores[:, -1] += first / self.n * (e * e / scale - 1) - own
        cov = information.lag_sandwich(bread, scores, -1, at.lag_curve, at.rho, own)
        # The penalty's share stands for the bias of smoothing, as in the plain form.
        return cov + (bread * np.append(penalty, 0) / scale) @ bread

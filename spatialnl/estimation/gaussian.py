"""The Gaussian likelihood of a linear lag or none, with any errors and penalties.

The innovations are e = M F (y - rho W y - X b). Given M and F, b and rho come from
least squares and a search on a parabola, so only the parameter in F needs a global
search.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialnl import thresholds
from spatialnl.estimation import correction
from spatialnl.estimation.concentrated import (
    Parabola,
    check_identified,
    climb,
    fit_rho,
    gaussian_loglike,
)
from spatialnl.estimation.moving_average import MovingAverage, Rows
from spatialnl.estimation.moving_effects import MovingEffects
from spatialnl.estimation.smoothness import (
    Deviance,
    choose_smoothness,
    penalize,
    unknown_scale,
)
from spatialnl.jacobian import Curve, Jacobian
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.linalg import columns, r_factor, solve_upper
from spatialnl.utils.parallel import counted, progress
from spatialnl.utils.types import Array

#: A moving average's likelihood can be infinite at a bound, and so is judged at this
#: share of the way there.
SHORT_OF_BOUND = 0.99
#: The grid for the error parameter is the tanh of equal steps within these ends, so it
#: is densest near the bounds, and reaches 98% of the range. Where solves are costly it
#: stops at 83%, since they are slowest beyond.
_GRID_END, _COSTLY_GRID_END = 2.4, 1.2
#: Its points: most where a lag makes rival peaks and rows are few, and fewest where
#: each takes a solve.
_FINE_GRID, _COARSE_GRID, _COSTLY_GRID = 41, 13, 7
#: On large data, a peak this far below the highest, for each row, is not climbed.
#: Neither the grid nor a rough curve can be out by so much.
_HOPELESS = 0.05
#: A moving average's first curve is made for this estimate and standard error, as
#: shares of a large theta, so that it holds over most of the range.
_WIDE_CURVE_AT, _WIDE_CURVE_ERROR = 0.85, 0.2
#: The step of a difference of two exact slopes, as a share of a large lambda.
_STEP = 1e-6
#: The penalties and the error parameter alternate at most so often, until that moves by
#: under this share of a large one, which no table shows.
_MOST_ROUNDS, _TOLERANCE = 200, 1e-7


@dataclass(frozen=True, eq=False)
class Ridge:
    """A penalty on each coefficient's square, and the errors' degrees of freedom."""

    penalty: Array
    df: float
    #: Whether the search that chose the penalty ended well.
    converged: bool = True


@dataclass(frozen=True)
class Mode:
    """A local maximum of the log-likelihood, which is `drop` below the highest."""

    rho: float
    error: float
    drop: float


@dataclass(frozen=True, eq=False)
class Optimum:
    """A point where b, and rho if there is a lag, are at their best.

    A spatial parameter is in the model if it has a curve, and is 0 if not.
    """

    #: The R factor of the whitened [X, Wy, y], with the rows of any penalty.
    r: Array
    ridge: Ridge
    rho: float = 0.0
    lag_curve: Curve | None = None
    error: float = 0.0
    error_curve: Curve | None = None
    #: Those that a search of the whole range passed over, from the highest down.
    other_modes: tuple[Mode, ...] = ()

    @property
    def combination(self) -> Array:
        """The c for which [X, Wy, y] c is the disturbance."""
        tail = np.array([-self.rho, 1.0] if self.lag_curve else [1.0])
        k = len(self.r) - len(tail)
        return np.append(-solve_upper(self.r[:k, :k], self.r[:k, k:] @ tail), tail)

    @property
    def params(self) -> Array:
        """b, then the spatial parameters."""
        coefficients = -self.combination[:-1]
        return np.append(coefficients, self.error) if self.error_curve else coefficients

    @property
    def sse(self) -> float:
        """The sum of squared innovations, plus any penalty."""
        if self.lag_curve is None:
            return self.r[-1, -1] ** 2
        return Parabola.from_r_factor(self.r)(self.rho)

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

    def for_next_curves(self) -> _Peak:
        """Moved to where a search on the refined curves should begin."""
        at = self.at
        assert at.error_curve is not None
        error = at.error_curve.next_start(at.error, self.error_std_err)
        return replace(self, at=replace(at, error=error))


def _with_error(near: Optimum, error: float, rows: Rows) -> Optimum:
    """`near`, with the error parameter that whitened these `rows`. rho is left."""
    r = penalize(r_factor(rows.whitened), near.ridge.penalty)
    return replace(near, r=r, error=float(error))


def _lower_modes(peaks: list[_Peak], heights: list[float]) -> tuple[Mode, ...]:
    """All the peaks but the highest, from the top down. One on a bound is no mode."""
    top, *rest = np.argsort(np.negative(heights), kind="stable")
    return tuple(
        Mode(at.rho, at.error, heights[top] - heights[j])
        for j in rest
        if (at := peaks[j].at).error_curve and not at.error_curve.at_bound(at.error)
    )


def at_best_rho(points: list[Optimum]) -> list[Optimum]:
    """Points that differ in R, each with its best rho. One climb finds them all."""
    near = points[0]
    if near.lag_curve is None:
        return points
    parabolas = Parabola.from_r_factor(np.array([at.r[-2:, -2:] for at in points]))
    rhos = parabolas.best(near.ridge.df, near.lag_curve, near.rho).tolist()
    return [replace(at, rho=rho) for at, rho in zip(points, rhos, strict=True)]


def heights_of(points: list[Optimum], error_sign: int = 1) -> Array:
    """The profile less constants, at points that share their curves and their ridge.

    With a penalty it is the restricted one. A moving average's `error_sign` is -1.
    """
    first, k = points[0], len(points[0].ridge.penalty)
    rho, error, sse = np.array([(at.rho, at.error, at.sse) for at in points]).T
    values = -first.ridge.df / 2 * np.log(sse)
    if first.lag_curve:
        values += first.lag_curve(rho)[0]
    if first.error_curve:
        values += error_sign * first.error_curve(error)[0]
    if first.ridge.penalty.any():
        values -= np.log(np.abs([at.r.diagonal()[:k] for at in points])).sum(axis=1)
    return values


def choose_ridge(r: Array, at: Optimum, groups: list[Array]) -> Ridge:
    """The penalties by REML, with rho free. `r` is ``at.r`` without them."""
    df, curve, rho = at.ridge.df, at.lag_curve, at.rho

    def with_lag(tail: Array) -> tuple[float, Array, float]:
        # Each climb starts where the last ended, which is near.
        nonlocal rho
        assert curve is not None
        parabola = Parabola.from_r_factor(tail)
        rho = parabola.best(df, curve, rho)
        value = -2 * parabola.profile(rho, df, curve)[0]
        return value, np.array([-rho, 1]), parabola(rho) / df

    deviance: Deviance = with_lag if curve else unknown_scale(df)
    penalty = at.ridge.penalty
    chosen = choose_smoothness(r, len(penalty), groups, deviance, penalty)
    return Ridge(chosen.penalty, df, chosen.converged)


class GaussianLikelihood:
    """The likelihood of `y`, called `name`, on `x` and any lag with that back end.

    `gls` gives the form of F; its coefficient is ignored.
    """

    def __init__(
        self, y: Array, x: Array, name: str, lag: Jacobian | None, gls: GLSTransform
    ) -> None:
        self.n, self.k = gls.df, x.shape[1]
        self.x, self.lag, self.gls, self.errors = x, lag, gls, gls.errors
        self.parts = [x, y] if lag is None else [x, lag.matrix @ y, y]
        width, errors = self.k + len(self.parts) - 1, gls.errors
        # F is linear in lambda, so one R factor with the lagged parts serves all.
        self._linear = bool(
            errors and not errors.moving_average and gls.annihilator.is_constant
        )
        lagged = [errors.w @ p for p in self.parts] if errors and self._linear else []
        whole = r_factor(*map(gls.with_errors(None), [*self.parts, *lagged]))
        self._plain, self._lagged = whole[:, :width], whole[:, width:]
        self.r = whole[:width, :width]
        check_identified(self.r, name, lag is not None)

    def keeping(self, kept: Array) -> GaussianLikelihood:
        """The likelihood with only the columns of X in a mask, from the same R."""
        part = copy(self)
        part.drop_columns(~kept)
        return part

    def drop_columns(self, dropped: Array) -> None:
        """Leave out the columns of X in a mask, and forget what was made from them."""
        vars(self).pop("_moving_average", None)
        vars(self).pop("_moving_effects", None)
        self.x = self.x[:, ~dropped]
        self.k, self.parts = self.x.shape[1], [self.x, *self.parts[1:]]
        kept = np.append(~dropped, [True] * (len(self.parts) - 1))
        self._plain, self.r = self._plain[:, kept], r_factor(self.r[:, kept])
        if self._linear:
            self._lagged = self._lagged[:, kept]

    def gls_at(self, at: Optimum) -> GLSTransform:
        """The GLS transform with the error parameter there."""
        return self.gls.at(at.error) if self.errors else self.gls

    def ridge(self, groups: list[Array], penalty: Array | None = None) -> Ridge:
        """A `Ridge` with the model's degrees of freedom, and by default no penalty."""
        df = self.gls.n - self.gls.annihilator.rank - self.k + sum(map(len, groups))
        df = self.n if (self.lag or self.errors) and not groups else df
        return Ridge(np.zeros(self.k) if penalty is None else penalty, df)

    def fit(self, groups: list[Array]) -> Optimum:
        """The best optimum, with a penalty chosen by REML on each group of columns."""
        at = self.maximise(self.ridge(groups))
        if not groups:
            return at
        if self.errors is None:
            return self.maximise(self._choose_ridge(at, groups))
        return self._alternate(at, groups)

    def loglike(self, at: Optimum) -> float:
        """The log-likelihood `at` a point, unpenalised, with the best variance."""
        gls, sse = self.gls_at(at), at.sse
        sse -= at.ridge.penalty @ at.params[: self.k] ** 2
        value = gaussian_loglike(sse, gls)
        if at.lag_curve:
            value += correction.curve_value(at.lag_curve, at.rho, gls)
        if self.errors and at.error_curve:
            part = correction.curve_value(at.error_curve, at.error, gls)
            value += self.errors.sign * part
        return value

    def loglike_given_error(self, best: Optimum, error: float) -> float:
        """The greatest `loglike` at one error parameter. `best` is the free optimum."""
        r = r_factor(self._transformed(error).whitened)
        at = replace(best, r=r, error=float(error))
        if self.lag is not None:
            rough = correction.corrected(self.lag.rough_curve(), self.gls_at(at))
            rho, curve = fit_rho(Parabola.from_r_factor(r), at.ridge.df, rough)
            at = replace(at, rho=rho, lag_curve=curve)
        return self.loglike(at)

    def maximise(
        self, ridge: Ridge, start: tuple[float, float] | None = None
    ) -> Optimum:
        """Under a fixed penalty: the best optimum, or that nearest (rho, error)."""
        if self.errors is None:
            r = penalize(self.r, ridge.penalty)
            if self.lag is None:
                return Optimum(r, ridge)
            rough = correction.corrected(self.lag.rough_curve(), self.gls)
            return Optimum(
                r, ridge, *fit_rho(Parabola.from_r_factor(r), ridge.df, rough)
            )
        first = self._first_point(ridge, *(start or (0.0, 0.0)))
        lag_curve, curve = first.lag_curve, first.error_curve
        assert curve is not None
        starts = [first] if start else self._peaks_on_a_grid(first)
        others: tuple[Mode, ...] = ()
        while True:
            peaks = [self._climb(at) for at in starts]
            merits = [self._merit(peak.at) for peak in peaks]
            best = peaks[merits.index(max(merits))]
            others = _lower_modes(peaks, merits) if len(peaks) > 1 else others
            finer = curve.refined(best.at.error, best.error_std_err)
            finer_lag = lag_curve and correction.refined(
                lag_curve, best.at.rho, best.rho_std_err, self.gls_at(best.at)
            )
            if not finer and not finer_lag:
                return replace(best.at, other_modes=others)
            peaks = [peak.for_next_curves() for peak in peaks]
            best = best.for_next_curves()
            lag_curve, curve = finer_lag or lag_curve, finer or curve
            # A correction that is expanded about one peak says nothing of the others.
            peaks = [best] if correction.is_local(lag_curve, curve) else peaks
            starts = [
                replace(p.at, lag_curve=lag_curve, error_curve=curve) for p in peaks
            ]

    def has_rival_peaks(self) -> bool:
        """Whether an unpenalised fit with spatial errors could have `other_modes`."""
        first = self._first_point(self.ridge([]), 0.0, 0.0)
        return len(self._peaks_on_a_grid(first)) > 1

    def _first_point(self, ridge: Ridge, rho: float, error: float) -> Optimum:
        """Where a search with spatial errors begins, and on which curves."""
        assert self.errors is not None
        lag_curve = None if self.lag is None else self._first_curve(self.lag, False)
        curve = self._first_curve(self.errors.jacobian, True)
        return Optimum(self.r, ridge, rho, lag_curve, error, curve)

    def _first_curve(self, jacobian: Jacobian, own: bool) -> Curve:
        """The exact curve where a grid on it is cheap or needed, else the rough one."""
        two = self.lag is not None and self.n < thresholds.ROUGH_GRID_ROWS
        exact = jacobian.name == "eigen" or (jacobian.name == "sparse" and two)
        curve = jacobian.survey_curve if exact else jacobian.rough_curve()
        if not exact and self.errors and self.errors.moving_average:
            # With its sign turned, the rough curve would draw a search to the bounds.
            curve = jacobian.curve_near(
                _WIDE_CURVE_AT * curve.unit, _WIDE_CURVE_ERROR * curve.unit
            )
        return correction.corrected(curve, self.gls, own)

    def _transformed(self, error: float) -> Rows:
        """Rows with the inner products of M F [X, Wy, y]."""
        if self._linear:
            return Rows(self._plain - error * self._lagged, self._lagged.__matmul__)
        assert self.errors is not None
        if self.errors.moving_average:
            return self._moving_average(error)
        return self._moving_effects(error)

    def _on_the_grid(self, error: float) -> Rows:
        """`_transformed`, as accurately as a search for peaks needs it."""
        assert self.errors is not None
        if self._costly:
            return self._moving_average.glance(error)
        if self._linear or self.errors.moving_average:
            return self._transformed(error)
        # With a lag as well there are rival peaks, which rough effects might merge.
        if self.lag is None and self.n >= thresholds.COARSE_GRID_ROWS:
            return self._moving_effects.roughly(error)
        return self._moving_effects.exactly(error)

    @cached_property
    def _moving_effects(self) -> MovingEffects:
        return MovingEffects(self.gls, columns(*self.parts))

    @cached_property
    def _moving_average(self) -> MovingAverage:
        return MovingAverage(self.gls, columns(*self.parts))

    def _moved(self, near: Optimum, error: float) -> Optimum:
        """The best point with this error parameter."""
        return at_best_rho([_with_error(near, error, self._transformed(error))])[0]

    def _slope(self, at: Optimum, rows: Rows) -> float:
        """The derivative of the profile in the error parameter."""
        assert self.errors and at.error_curve
        c, whitened, regressor = at.combination, rows.whitened, rows.regressor
        slope = self.errors.sign * at.error_curve(at.error)[1]
        slope += (whitened @ c) @ regressor(c) / at.scale
        if at.ridge.penalty.any():
            root = solve_upper(at.r[: self.k, : self.k], np.eye(self.k))
            root = np.pad(root, ((0, len(c) - self.k), (0, 0)))
            slope += np.sum((whitened @ root) * regressor(root))
        return slope

    @property
    def _costly(self) -> bool:
        """Whether it is a large moving average, whose solves are slow near a bound."""
        return bool(
            self.errors
            and self.errors.moving_average
            and self.n >= thresholds.COARSE_GRID_ROWS
        )

    def _peaks_on_a_grid(self, at: Optimum) -> list[Optimum]:
        """Where the profile peaks, over the whole range of the error parameter."""
        curve = at.error_curve
        assert self.errors and curve
        large, costly = self.n >= thresholds.COARSE_GRID_ROWS, self._costly
        count = _FINE_GRID if at.lag_curve is not None and not large else _COARSE_GRID
        end, count = (_COSTLY_GRID_END, _COSTLY_GRID) if costly else (_GRID_END, count)
        shares = np.tanh(np.linspace(-end, end, count))
        low = np.nan_to_num(curve.lower(-curve.unit), neginf=-curve.unit)
        errors = shares * np.where(shares < 0, -low, curve.unit)
        grid = progress(errors, len(errors), "grid")
        points = at_best_rho([_with_error(at, e, self._on_the_grid(e)) for e in grid])
        heights = np.array([-np.inf, *heights_of(points, self.errors.sign), -np.inf])
        tops = (heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:])
        if large:
            tops &= heights[1:-1] > heights.max() - _HOPELESS * self.n
        return [points[i] for i in np.flatnonzero(tops)]

    def _differences(
        self, near: Optimum, error: float
    ) -> tuple[Optimum, float, float, float]:
        """The best point at `error`, the profile's two derivatives there, and rho's."""
        assert near.error_curve is not None
        step = -float(np.copysign(_STEP * near.error_curve.unit, error))
        rows, other_rows = self._transformed(error), self._transformed(error + step)
        pair = [_with_error(near, error, rows)]
        pair.append(_with_error(near, error + step, other_rows))
        here, stepped = at_best_rho(pair)
        slope, other = self._slope(here, rows), self._slope(stepped, other_rows)
        return here, slope, (other - slope) / step, (stepped.rho - here.rho) / step

    def _climb(self, start: Optimum) -> _Peak:
        """Newton's method in the error parameter, to the nearest peak."""
        curve = start.error_curve
        assert curve is not None
        differences = counted(self._differences, "Newton steps")
        at, curvature, rho_drift = start, np.nan, np.nan

        def derivatives(error: Array) -> tuple[float, float]:
            # Each climb in rho starts where the last ended, which is near.
            nonlocal at, curvature, rho_drift
            at, slope, curvature, rho_drift = differences(at, float(error))
            # The last steps to a bound change nothing, and their solves are slow.
            arrived = (
                self._costly and slope * error > 0 and curve.at_bound(float(error))
            )
            return 0.0 if arrived else slope, curvature

        error = climb(derivatives, start.error, curve)
        at, std_err = self._moved(at, error), abs(curvature) ** -0.5
        if at.lag_curve is None:
            return _Peak(at, 0.0, std_err)
        alone = Parabola.from_r_factor(at.r).std_err(at.rho, self.n, at.lag_curve)
        return _Peak(at, float(np.hypot(alone, rho_drift * std_err)), std_err)

    def _merit(self, at: Optimum) -> float:
        """The height, taken short of a bound where a moving average's is infinite."""
        assert self.errors and at.error_curve
        if self.errors.moving_average and at.error_curve.at_bound(at.error):
            at = self._moved(at, SHORT_OF_BOUND * at.error)
        return float(heights_of([at], self.errors.sign)[0])

    def _choose_ridge(self, at: Optimum, groups: list[Array]) -> Ridge:
        """The penalties by REML, with the error parameter held where it is."""
        r = r_factor(self._transformed(at.error).whitened) if self.errors else self.r
        return choose_ridge(r, at, groups)

    def _alternate(self, at: Optimum, groups: list[Array]) -> Optimum:
        """Choose the penalties and the error parameter in turn, until both settle."""
        assert at.error_curve is not None
        close = _TOLERANCE * at.error_curve.unit
        at = self.maximise(self._choose_ridge(at, groups))
        others = at.other_modes
        for _ in range(_MOST_ROUNDS):
            before = at.error
            at = self.maximise(self._choose_ridge(at, groups), (at.rho, at.error))
            at = replace(at, other_modes=others)
            if abs(at.error - before) < close:
                return at
        return replace(at, ridge=replace(at.ridge, converged=False))

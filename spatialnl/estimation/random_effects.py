"""The Gaussian likelihood with a random effect for each unit of a panel.

The effects have the variance phi sigma^2 and no spatial dependence of their own, as in
Baltagi, Song and Koh, "Testing panel data regression models with spatial error
correlation". They are dummies under a ridge of 1 / phi. Given phi and any lambda, b and
rho come from least squares and a parabola, so only those two are searched for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import optimize

from spatialnl.estimation import covariance
from spatialnl.estimation.concentrated import Parabola, fit_rho, gaussian_loglike
from spatialnl.estimation.dependence import Dependence
from spatialnl.estimation.feedback import Feedback
from spatialnl.estimation.gaussian import (
    GaussianLikelihood,
    Optimum,
    at_best_rho,
    choose_ridge,
    heights_of,
)
from spatialnl.estimation.shrinkage import predicted_effects
from spatialnl.estimation.smoothness import penalize
from spatialnl.jacobian import Jacobian
from spatialnl.parts.derivative import OneTermDerivative
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils import newton
from spatialnl.utils.linalg import columns, invert_information, r_factor
from spatialnl.utils.types import Array

#: The range of log phi, with case weights of 1 on average: from effects that are as
#: good as none, to those that are as good as fixed.
_LOWEST, _HIGHEST = -12.0, 18.0
#: The step of a second difference, as a share of lambda's way to a bound. It is near
#: the fourth root of the rounding error. That in log phi is ten times as long.
_STEP = 2e-4
#: The search starts at the best of these log phi, and of these shares of a large
#: lambda.
_FIRST_LOGS, _FIRST_SHARES = (-3.0, 0, 3), (-0.5, 0, 0.5, 0.85)
#: A cap on Newton's steps, and the tolerance at which they end.
_MOST_STEPS, _TOLERANCE = 100, 1e-9
#: Those steps alternate with new penalties and finer curves at most so often, until log
#: phi and lambda move by less than this.
_MOST_ROUNDS, _SETTLED = 100, 1e-4
#: The effects vanish if the log-likelihood loses less than this without them.
_NO_LOSS = 1e-6


def _either_side(theta: Array, moves: Array) -> list[Array]:
    """theta plus each row of `moves`, and then minus each."""
    return [*(theta + moves), *(theta - moves)]


@dataclass(frozen=True, eq=False)
class RandomFit:
    """An optimum, with `theta` as log phi and any lambda."""

    at: Optimum
    theta: Array
    converged: bool
    #: Whether the variance of the effects is at its bound of zero.
    vanishes: bool


class RandomEffectsLikelihood:
    """The likelihood of `y`, called `name`, on `x` and any lag with that back end.

    `gls` has the units as its effects. theta holds log phi, and then any lambda.
    """

    def __init__(
        self, y: Array, x: Array, name: str, lag: Jacobian | None, gls: GLSTransform
    ) -> None:
        assert gls.effects is not None
        self.gls, self.sweep, self.lag = gls, gls.effects.sweep, lag
        self.plain = replace(gls, effects=None)
        self.pooled = GaussianLikelihood(y, x, name, lag, self.plain)
        self.data, self.k = columns(*self.pooled.parts), x.shape[1]
        self._shift = -float(np.log(np.mean(self.sweep.root**2)))
        #: Each `_r_factor` found so far, since a search comes back to its points.
        self._known: dict[bytes, tuple[Array, float]] = {}

    @cached_property
    def _split(self) -> tuple[Array, Array, Array]:
        """The R factor within units, their scaled means, and their weights."""
        weighted, first = self.plain.whitening.weigh(self.data), self.sweep.first_basis
        mass = np.bincount(self.sweep.codes[0], self.sweep.root**2)
        return r_factor(self.sweep(weighted)), first.T @ weighted, mass

    def _r_factor(self, theta: Array) -> tuple[Array, float]:
        """R for generalised least squares at theta, and log det(I + phi D'F'FD)."""
        if (key := theta.tobytes()) not in self._known:
            self._known[key] = self._factorise(theta)
        return self._known[key]

    def _factorise(self, theta: Array) -> tuple[Array, float]:
        ratio = np.exp(theta[0])
        if not self.gls.errors:
            within, means, mass = self._split
            variances = 1 + ratio * mass
            rows = np.vstack([within, means / np.sqrt(variances)[:, None]])
            return r_factor(rows), np.log(variances).sum()
        gls = self.gls.at(theta[1])
        effects, logdet = predicted_effects(gls, ratio, self.data)
        left = gls.whitening(self.data - effects[self.sweep.codes[0]])
        return r_factor(np.vstack([left, effects / np.sqrt(ratio)])), logdet

    def _best_points(self, thetas: Sequence[Array], near: Optimum) -> list[Optimum]:
        """The best b and rho for each of `thetas`."""
        points = []
        for theta in thetas:
            r = penalize(self._r_factor(theta)[0], near.ridge.penalty)
            lam = float(theta[1]) if near.error_curve else 0.0
            points.append(replace(near, r=r, error=lam))
        return at_best_rho(points)

    def _depths(self, thetas: Sequence[Array], near: Optimum) -> Array:
        """Minus the profile at each. With a penalty it is the restricted one."""
        logdets = np.array([self._r_factor(theta)[1] for theta in thetas])
        return logdets / 2 - heights_of(self._best_points(thetas, near))

    def _depth(self, theta: Array, near: Optimum) -> float:
        """The same at one theta."""
        return float(self._depths([theta], near)[0])

    def _steps(self, theta: Array, at: Optimum) -> Array:
        """The step of a difference in each of theta."""
        if not (curve := at.error_curve):
            return np.array([10 * _STEP])
        distance = min(
            curve.upper - theta[1], theta[1] - curve.lower(theta[1]), curve.unit
        )
        return np.array([10 * _STEP, _STEP * distance + 1e-7 * curve.unit])

    def _derivatives(self, theta: Array, at: Optimum) -> tuple[Array, Array]:
        """The gradient and Hessian of `_depth` in theta, by differences."""
        steps = self._steps(theta, at)
        # Along each axis, and then along all at once.
        moves = np.vstack([np.diag(steps), steps])
        centre, *around = self._depths([theta, *_either_side(theta, moves)], at)
        up, down = np.reshape(around, (2, -1))
        rises = up + down - 2 * centre
        hessian = np.diag(rises[:-1] / steps**2)
        if len(theta) == 2:
            mixed = (rises[-1] - rises[:-1].sum()) / (2 * steps.prod())
            hessian[0, 1] = hessian[1, 0] = mixed
        return (up - down)[:-1] / (2 * steps), hessian

    def _descend(self, theta: Array, at: Optimum) -> newton.Minimum:
        """Newton's method on `_depth` from theta, with the penalty and curves held."""

        def bounds(theta: Array) -> tuple[Array, Array]:
            ends = [(_LOWEST + self._shift, _HIGHEST + self._shift)]
            ends += [at.error_curve.reach(theta[1])] if at.error_curve else []
            low, high = np.array(ends).T
            return low, high

        return newton.minimize(
            lambda t: self._depth(t, at),
            lambda t: self._derivatives(t, at),
            theta,
            bounds,
            _MOST_STEPS,
            _TOLERANCE,
        )

    def fit(self, groups: list[Array]) -> RandomFit:
        """The best optimum, with a penalty chosen by REML on each group of columns."""
        errors, ridge = self.gls.errors, self.pooled.ridge(groups)
        at = Optimum(
            self.pooled.r,
            ridge if groups else replace(ridge, df=self.plain.n),
            lag_curve=self.lag.rough_curve() if self.lag else None,
            error_curve=errors.jacobian.rough_curve() if errors else None,
        )
        axes = [np.array(_FIRST_LOGS) + self._shift]
        axes += (
            [np.array(_FIRST_SHARES) * at.error_curve.unit] if at.error_curve else []
        )
        grid = [np.array(theta) for theta in product(*axes)]
        theta = grid[np.argmin(self._depths(grid, at))]
        for _ in range(_MOST_ROUNDS):
            before, at = theta, self._refined(self._best_points([theta], at)[0])
            if groups:
                at = replace(
                    at, ridge=choose_ridge(self._r_factor(theta)[0], at, groups)
                )
            end = self._descend(theta, at)
            theta, at = end.x, self._best_points([end.x], at)[0]
            settled = not groups or np.abs(theta - before).max() < _SETTLED
            if settled := settled and self._refined(at) is at:
                break
        vanishes = (
            self._depth(np.append(_LOWEST + self._shift, theta[1:]), at)
            < end.value + _NO_LOSS
        )
        return RandomFit(at, theta, bool(settled and end.converged), bool(vanishes))

    def _refined(self, at: Optimum) -> Optimum:
        """`at` with curves that are accurate there; itself if its own are."""
        if (curve := at.lag_curve) is not None:
            parabola = Parabola.from_r_factor(at.r)
            if curve.refined(at.rho, parabola.std_err(at.rho, at.ridge.df, curve)):
                rho, curve = fit_rho(parabola, at.ridge.df, curve)
                at = replace(at, rho=rho, lag_curve=curve)
        while at.error_curve and (
            finer := at.error_curve.refined(
                at.error, 2 * at.error_curve.unit / self.plain.n**0.5
            )
        ):
            at = replace(at, error_curve=finer)
        return at

    def loglike(self, fit: RandomFit) -> float:
        """The log-likelihood of a fit, unpenalised, with the best variance."""
        (at,) = self._best_points([fit.theta], fit.at)
        value = -self._r_factor(fit.theta)[1] / 2
        value += at.lag_curve(at.rho)[0] if at.lag_curve else 0.0
        value += at.error_curve(at.error)[0] if at.error_curve else 0.0
        sse = at.sse - at.ridge.penalty @ at.params[: self.k] ** 2
        return float(value) + gaussian_loglike(sse, self.plain)

    def loglike_given_error(self, best: RandomFit, lam: float) -> float:
        """The greatest `loglike` at one lambda. `best` is the free optimum."""
        found = optimize.minimize_scalar(
            lambda log_phi: self._depth(np.array([log_phi, lam]), best.at),
            bounds=(_LOWEST + self._shift, _HIGHEST + self._shift),
        )
        return self.loglike(replace(best, theta=np.array([found.x, lam])))

    def covariance(self, fit: RandomFit, dependence: Dependence | None) -> Array:
        """That of b, rho and lambda, from the observed information with phi free.

        With a `dependence` it is a sandwich.
        """
        at, theta, spatial = fit.at, fit.theta, None
        if at.lag_curve:
            _, slope, curvature = at.lag_curve(at.rho)
            spatial = np.array([[max(-curvature - 2 * slope**2 / at.ridge.df, 0)]])
        given = invert_information(spatial, root=at.r[:-1, :-1] / at.scale**0.5)[0]
        given = np.pad(given, (0, len(theta) - 1))
        free = slice(int(fit.vanishes), None)
        steps = self._steps(theta, at)
        around = self._best_points(_either_side(theta, np.diag(steps)), at)
        up, down = np.split(np.array([point.params for point in around]), 2)
        drift = ((up - down).T / (2 * steps))[:, free]
        outer = invert_information(self._derivatives(theta, at)[1][free, free])[0]
        bread = given + drift @ outer @ drift.T
        if not dependence:
            return bread
        scores, own, pairs = self._scores(fit, dependence)
        # What phi's own score adds, as a score of the others would.
        scores += np.outer(own, np.linalg.solve(bread, (drift @ outer).sum(axis=1)))
        prior = np.diag(np.pad(at.ridge.penalty, (0, len(bread) - self.k)) / at.scale)
        return covariance.sandwich(bread, scores, dependence, prior, pairs)

    def _scores(
        self, fit: RandomFit, dependence: Dependence
    ) -> tuple[Array, Array, Array | None]:
        """Rows that sum to each unit's scores for b and rho, and for log phi."""
        at, ratio, units = fit.at, np.exp(fit.theta[0]), self.sweep.codes[0]
        u = self.data @ at.combination / at.scale**0.5
        effects = predicted_effects(self.gls, ratio, u)[0]
        whole, e = (
            self.plain.whitening.weigh(u),
            self.plain.whitening.weigh(u - effects[units]),
        )
        scores = (
            self.plain.whitening.weigh(self.data[:, :-1]) * (e / at.scale**0.5)[:, None]
        )
        excess, mass = whole * e - 1, self._split[2]
        share = ratio * mass / (1 + ratio * mass)
        own = ((effects**2 / ratio - share) / np.bincount(units))[units] / 2
        own -= excess * share.sum() / len(u) / 2
        if not self.lag:
            return scores, own, None
        feedback = Feedback(OneTermDerivative(self.lag.at(at.rho)), self.plain)
        diagonal = feedback.diagonals[:, 0]
        scores[:, -1] -= diagonal + excess * diagonal.mean()
        return scores, own, dependence.pairs(feedback, whole, e)

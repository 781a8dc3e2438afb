"""The penalised exact likelihood of y = f(Wy) + X b + e, with f a cubic spline.

f is written in the B-spline weights c of its slope. The slope then lies between the
least and the greatest c, so a box on c keeps the lag a contraction: the equilibrium
is unique and stable. Equal c are the linear SAR, and the penalty is on their steps.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from spatialnl.estimation.concentrated import Parabola, fit_rho
from spatialnl.estimation.information import leave_one_out
from spatialnl.estimation.smoothness import (
    choose_smoothness,
    effective_df,
    known_scale,
    penalize,
    plausible_penalties,
)
from spatialnl.jacobian import Jacobian, Operator
from spatialnl.parts.lags import SplineLag, cubic_knots
from spatialnl.utils.linalg import (
    columns,
    invert_information,
    row_variances,
    solve_upper,
    triangle,
    upper_factor,
)
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array

#: Slopes stay within this share of one over W's spectral radius.
SLOPE_LIMIT = 0.999


def slope_basis(wy: Array, size: int, centred: bool) -> tuple[Array, Array]:
    """Knots, and the map from slope weights to the B-spline weights of f.

    The level makes mean(f) = mean(f') mean(Wy) if `centred`, and f(0) = 0 if not.
    Either way equal weights give f(u) = rho u.
    """
    knots = cubic_knots(wy, size - 2)
    rises = (knots[4:-1] - knots[1:-4]) / 3
    basis = np.tri(len(rises) + 1, len(rises), -1) * rises
    raw = SplineLag(knots, basis, rises, rises)
    if not centred:
        return knots, basis - raw.value_gradient(np.zeros(1))
    level = raw.value_gradient(wy).mean(axis=0)
    return knots, basis - level + wy.mean() * raw.slope_gradient(wy).mean(axis=0)


@dataclass(frozen=True, eq=False)
class Solution:
    """b and c with their covariance. `freedom` is as `effective_df` gives it."""

    params: Array
    cov: Array
    scale: float
    llf: float
    freedom: tuple[Array, Array]
    bound: Array
    converged: bool


class SplineLagLikelihood:
    """Newton's method on a quadratic model of the log-determinant.

    Internally the lag's parameters are the first slope weight and the steps after it.
    """

    def __init__(
        self,
        y: Array,
        x: Array,
        lag: SplineLag,
        jacobian: Jacobian,
        groups: list[Array],
    ) -> None:
        self.n, self.k = x.shape
        self.jacobian = jacobian
        wy, size = jacobian.matrix @ y, lag.basis.shape[1]
        self.cumulate = np.tri(size)
        self.slopes = lag.slope_gradient(wy) @ self.cumulate
        self._parts = x, lag.value_gradient(wy) @ self.cumulate, y
        self.r = triangle(*self._parts)
        self.groups = [*groups, self.k + np.arange(1, size)]
        self.limit = SLOPE_LIMIT * jacobian.spectrum.upper_bound
        self._linear = Parabola.from_triangle(triangle(x, wy, y))

    def gradient(self, operator: Operator) -> Array:
        """Of the log-determinant: -B'(Wy)' diag(W V), by one selected inversion."""
        return -operator.feedback() @ self.slopes

    def curvature(self, operator: Operator) -> Array:
        """Minus its Hessian, by differences of the gradient."""
        centre, rows = self.gradient(operator), []
        for direction in self.slopes.T:
            moved, step = operator.nearby(direction)
            rows.append((centre - self.gradient(moved)) / step)
        return (np.array(rows) + np.array(rows).T) / 2

    def _working(self, steps: Array, g: Array, h: Array, scale: float) -> Array:
        """A triangle whose least squares include the quadratic model."""
        r, lag = self.r.copy(), slice(self.k, -1)
        block = r[lag, lag]
        right = block.T @ r[lag, -1] + scale * (g + h @ steps)
        gram = block.T @ block + scale * h
        sizes = np.sqrt(np.abs(np.diag(gram))) + 1e-150
        values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
        # Where the model is not concave it is made so, with the same slope at `steps`.
        root = (vectors * np.sqrt(np.maximum(np.abs(values), 1e-12))).T * sizes
        right += (root.T @ root - gram) @ steps
        r[lag, lag] = upper_factor(root)
        r[lag, -1] = np.linalg.solve(r[lag, lag].T, right)
        r[-1, -1] = 0
        return r

    def _solve_in_box(self, t: Array, weights: Array) -> Array:
        """The slope weights. A step goes at most 3/4 of the way to instability."""
        lag, edge = slice(self.k, -1), self.limit / SLOPE_LIMIT
        low = np.maximum(-self.limit, (weights - 3 * edge) / 4)
        high = np.minimum(self.limit, (weights + 3 * edge) / 4)
        free = self.cumulate @ solve_upper(t[lag, lag], t[lag, -1])
        if np.all((low <= free) & (free <= high)):
            return free
        size = np.abs(t[self.k, self.k])
        matrix = t[lag, lag] @ np.linalg.inv(self.cumulate) / size
        box = low / edge, high / edge
        found = optimize.lsq_linear(
            matrix, t[lag, -1] / size / edge, box, "bvls", 1e-15, max_iter=200
        )
        return np.clip(found.x * edge, low, high)

    def _score_variance(
        self, params: Array, scale: float, operator: Operator, h: Array, cov: Array
    ) -> Array:
        """For errors of unequal variance: each unit's score, then pairs of units."""
        z = columns(*self._parts)
        e = z @ np.append(-params, 1)
        leverage = row_variances(z[:, :-1], cov) / scale
        scores = z[:, :-1] * (leave_one_out(e, leverage) / scale)[:, None]
        own = self.slopes * operator.feedback()[:, None]
        scores[:, self.k :] -= own + np.outer(e * e / scale - 1, own.mean(axis=0))
        variance = scores.T @ scores
        values, vectors = np.linalg.eigh(h - own.T @ own)
        variance[self.k :, self.k :] += (vectors * np.maximum(values, 0)) @ vectors.T
        return variance

    def maximise(self, maxiter: int, robust: bool) -> Solution:
        """From the linear SAR, choosing the smoothness anew at each step."""
        k, n, size = self.k, self.n, len(self.cumulate)
        rho = fit_rho(self._linear, n, self.jacobian.rough_curve())[0]
        weights = np.full(size, np.clip(rho, -self.limit, self.limit))
        scale, move, pace = self._linear(rho) / n, np.inf, 1.0
        anchor, converged = np.full(size, np.inf), False
        for count in progress(range(maxiter), maxiter, "Newton steps"):
            steps = np.diff(weights, prepend=0)
            operator = self.jacobian.at(self.slopes @ steps)
            room = self.limit / SLOPE_LIMIT - np.abs(weights)
            if np.any(np.abs(weights - anchor) >= (0.02 if converged else 0.3) * room):
                h, anchor = self.curvature(operator), weights
            g = self.gradient(operator)
            if converged:
                break
            r = self._working(steps, g, h, scale)
            # A criterion with two dips could be hopped between for ever.
            if count < 20:
                chosen = choose_smoothness(r, k + size, self.groups, known_scale(scale))
            t = penalize(r, chosen.penalty)
            change = self._solve_in_box(t, weights) - weights
            lag_step = t[k:-1, k:-1] @ np.diff(change, prepend=0)
            move, before = float(np.linalg.norm(lag_step) / np.sqrt(scale)), move
            pace = max(pace / 2, 0.2) if move > before and count > 3 else pace
            weights = weights + pace * change
            steps = np.diff(weights, prepend=0)
            beta = solve_upper(t[:k, :k], t[:k, -1] - t[:k, k:-1] @ steps)
            params = np.append(beta, steps)
            sse = np.sum((self.r @ np.append(-params, 1)) ** 2)
            scale = (sse + chosen.penalty @ params**2) / n
            converged = move < (0.02 if self.jacobian.name == "approx" else 1e-6)
        information = self.r[:-1, :-1].T @ self.r[:-1, :-1] / scale
        information[k:, k:] += h - 2 * np.outer(g, g) / n
        precision = chosen.penalty / scale
        cov, regular = invert_information(information + np.diag(precision))
        freedom = effective_df(cov, precision)
        meat = self._score_variance(params, scale, operator, h, cov) if robust else None
        others = plausible_penalties(
            r, chosen.penalty, self.groups[-1], known_scale(scale)
        )
        cov = _average_covariance(information, meat, scale, others) if regular else cov
        outward = np.eye(k + size)
        outward[k:, k:] = self.cumulate
        return Solution(
            outward @ params,
            outward @ cov @ outward.T,
            scale,
            operator.logdet() - n / 2 * (np.log(2 * np.pi * sse / n) + 1),
            freedom,
            np.abs(weights) > self.limit * (1 - 1e-5),
            converged and chosen.converged and regular,
        )


def _average_covariance(
    information: Array,
    meat: Array | None,
    scale: float,
    others: list[tuple[float, Array, Array]],
) -> Array:
    """The covariance over the plausible penalties; a sandwich if `meat` is given.

    A weak bend is often shrunk to nothing, so bands that took the chosen
    smoothness as known would be too narrow.
    """
    covs, weights = [], []
    for weight, penalty, shift in others:
        prior = np.diag(penalty / scale)
        bread, regular = invert_information(information + prior)
        spread = bread if meat is None else bread @ (meat + prior) @ bread
        covs.append(spread + np.outer(shift, shift))
        weights.append(weight if regular else 1e-300)
    return np.average(covs, axis=0, weights=weights)

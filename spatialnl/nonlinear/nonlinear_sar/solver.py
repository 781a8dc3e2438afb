"""Newton's method for NonlinearSAR, choosing the smoothness anew at each step."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from spatialnl.estimation.correction import is_local
from spatialnl.estimation.covariance import sandwich
from spatialnl.estimation.dependence import Dependence
from spatialnl.estimation.gaussian import Optimum
from spatialnl.estimation.smoothness import (
    Smoothness,
    choose_smoothness,
    known_scale,
    penalize,
    plausible_penalties,
)
from spatialnl.nonlinear.nonlinear_sar.likelihood import Point, SplineLagData
from spatialnl.nonlinear.nonlinear_sar.robust import RobustPoint
from spatialnl.utils.linalg import decorrelating_axes, invert_information, solve_upper
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array

#: Slopes stay within this share of one over W's spectral radius.
SLOPE_LIMIT = 0.999


@dataclass(frozen=True, eq=False)
class Solution:
    """Where the search ended, with the quadratic model there."""

    at: Point
    #: How diag(G) moves with each step.
    moves: Array
    working: Array
    smoothness: Smoothness
    converged: bool


class Solver:
    """`groups` are the columns of X's ``s()`` terms."""

    def __init__(self, data: SplineLagData, groups: list[Array]) -> None:
        self.data, self.groups = data, [*groups, data.k + np.arange(1, data.size)]
        self.edge = data.jacobian.spectrum.upper_bound
        self.limit = SLOPE_LIMIT * self.edge
        extra = np.eye(int(data.gls.errors is not None))
        #: From the spatial parameters to the slope weights and any lambda.
        self.cumulate = linalg.block_diag(np.tri(data.size), extra)
        #: From all the parameters to the user's.
        self.outward = linalg.block_diag(np.eye(data.k), self.cumulate)

    def weights(self, at: Point) -> Array:
        """The slope weights."""
        return np.cumsum(at.spatial[: self.data.size])

    def start(self, linear: Optimum, given: Array | None = None) -> Point:
        """The linear fit as a spline, or with the user's slope weights."""
        k, rho = self.data.k, np.clip(linear.rho, -self.limit, self.limit)
        steps = np.pad([rho], (0, self.data.size - 1))
        params = np.concatenate([linear.params[:k], steps, linear.params[k + 1 :]])
        if given is not None:
            # b follows from the slopes, and lambda keeps the point its curve is about.
            at = slice(k, k + self.data.size)
            params[at] = np.diff(np.clip(given[at], -self.limit, self.limit), prepend=0)
        return Point(self.data, params, linear.scale, linear.error_curve)

    def solve(self, at: Point, maxiter: int) -> Solution:
        """Step until the spatial parameters move by next to no standard errors."""
        k = self.data.k
        close = 0.02 if self.data.jacobian.name == "approx" else 1e-6
        anchor, moves = at, at.feedback.moves()
        move, pace = np.inf, 1.0
        for count in progress(range(maxiter), maxiter, "Newton steps"):
            # The Hessian costs an inversion for each weight, so it is kept a while.
            if self._drift(anchor, at) > 0.3:
                anchor, moves = at, at.feedback.moves()
            working = at.working_triangle(at.stiffness(moves))
            # A criterion with two dips could be hopped between for ever.
            if count < 20:
                deviance = known_scale(at.scale)
                chosen = choose_smoothness(
                    working, len(at.params), self.groups, deviance
                )
            t = penalize(at.steering(working, moves, chosen.penalty), chosen.penalty)
            change = self._best_in_box(t, at) - at.spatial
            move, before = (
                np.linalg.norm(t[k:-1, k:-1] @ change) / np.sqrt(at.scale),
                move,
            )
            if count > 3:
                pace = max(pace / 2, 0.2) if move > before else min(1.3 * pace, 1)
            at = self._advance(at, t, change, pace, chosen.penalty)
            if move < close:
                break
        if self._drift(anchor, at) > 0.02:
            moves = at.feedback.moves()
        # The robust equation closes in slowly, and a thousandth of an error is nothing.
        converged = bool(move < max(close, 1e-3) and chosen.converged)
        return Solution(at, moves, working, chosen, converged)

    def solve_robustly(self, at: Point, maxiter: int) -> Solution:
        """The same for the robust equation."""
        found = self.solve(RobustPoint.like(at), maxiter)
        return self.solve(RobustPoint.like(found.at), maxiter) if at.errors else found

    def _drift(self, anchor: Point, at: Point) -> float:
        """How far a weight has moved, as a share of its room before instability."""
        weights = self.weights(at)
        return np.max(
            np.abs(weights - self.weights(anchor)) / (self.edge - np.abs(weights))
        )

    def _advance(
        self, at: Point, t: Array, change: Array, pace: float, penalty: Array
    ) -> Point:
        """The point `pace` of the way along `change`, with b and the scale to suit."""
        k, spatial = self.data.k, at.spatial + pace * change
        beta = solve_upper(t[:k, :k], t[:k, -1] - t[:k, k:-1] @ spatial)
        # Short of the whole step, a penalty that just grew would swamp the scale.
        goal, params = np.append(beta, at.spatial + change), np.append(beta, spatial)
        scale = (at.sse(params) + penalty @ goal**2) / self.data.n
        curve = at.error_curve
        if curve and is_local(curve):
            std_err = np.sqrt(scale) / abs(t[-2, -2])
            curve = curve.refined(params[-1], std_err) or curve
        return replace(at, params=params, scale=scale, error_curve=curve)

    def _best_in_box(self, t: Array, at: Point) -> Array:
        """The spatial parameters. A step goes at most 3/4 of the way to instability."""
        spatial, weights = slice(self.data.k, -1), self.weights(at)
        low = np.maximum(-self.limit, (weights - 3 * self.edge) / 4)
        high = np.minimum(self.limit, (weights + 3 * self.edge) / 4)
        unit = np.full(len(weights), 1 / self.data.jacobian.spectrum.radius)
        if curve := at.error_curve:
            ends = curve.reach(at.params[-1])
            low, high = np.append(low, ends[0]), np.append(high, ends[1])
            unit = np.append(unit, curve.unit)
        free = solve_upper(t[spatial, spatial], t[spatial, -1])
        if np.all((low <= self.cumulate @ free) & (self.cumulate @ free <= high)):
            return free
        size = np.abs(t[spatial, spatial][0, 0]) * unit[0]
        matrix = t[spatial, spatial] @ np.linalg.inv(self.cumulate) * unit / size
        box = low / unit, high / unit
        found = optimize.lsq_linear(
            matrix, t[spatial, -1] / size, box, "bvls", 1e-15, max_iter=200
        )
        return np.linalg.solve(self.cumulate, np.clip(found.x * unit, low, high))

    def bound(self, at: Point) -> Array:
        """Which slope weights are held back by the box."""
        return np.abs(self.weights(at)) > self.limit * (1 - 1e-5)

    def covariances(
        self, found: Solution, dependence: Dependence | None = None
    ) -> tuple[Array, Array, bool]:
        """The covariance to report; the plain one; and whether that is regular.

        A weak bend is often shrunk to nothing, so bands that took the chosen smoothness
        as known would be too narrow. The first is averaged over the plausible ones.
        """
        at, chosen, k = found.at, found.smoothness.penalty, self.data.k
        # Along these axes X is orthonormal, so collinear columns cost no digits.
        axes = decorrelating_axes(penalize(at.r, chosen[:k])[:-1, :-1], k)

        def prior(penalty: Array) -> Array:
            return axes.T * (penalty / at.scale) @ axes

        information = at.information(found.moves, axes)
        plain, regular = invert_information(information + prior(chosen))
        meat = None
        if isinstance(at, RobustPoint) and dependence:
            pairs = dependence.pairs(at.feedback, at.innovations / np.sqrt(at.scale))
            scores = at.unit_scores(plain, axes)
            meat = sandwich(np.eye(len(plain)), scores, dependence, pairs=pairs)
        others = [(1.0, chosen, np.zeros(len(chosen)))]
        if regular:
            others = plausible_penalties(
                found.working, chosen, self.groups[-1], known_scale(at.scale)
            )
        covs, weights = [], []
        for weight, penalty, shift in others:
            bread, usable = invert_information(information + prior(penalty))
            spread = bread if meat is None else bread @ (meat + prior(penalty)) @ bread
            covs.append(axes @ spread @ axes.T + np.outer(shift, shift))
            weights.append(weight if usable else 1e-300)
        return np.average(covs, axis=0, weights=weights), axes @ plain @ axes.T, regular

"""Penalised Newton steps for NonlinearSAR, and the covariance where they end.

Each step writes the likelihood's quadratic model as a regression, chooses the penalties
for that regression by REML, and solves it within the box of stable slopes. This is Gu's
performance iteration ("Cross-validating non-Gaussian data"). The penalties change from
step to step, so there is no one objective for a line search; steps are damped instead.

Regressions are held as the R factor of [Z, t]. Its rows and columns are b, the spatial
parameters, and last the response.
"""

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
#: The Hessian costs an inversion for each coefficient. It is renewed once a slope has
#: drifted this share of its way to instability: during the search, and at its end.
_DRIFT, _FINAL_DRIFT = 0.3, 0.02
#: The penalties are then held, since REML could hop between two minima for ever.
_STEPS_WITH_REML = 20
#: The last step's length in standard errors; and that where the traces are probed.
_TOLERANCE, _APPROX_TOLERANCE = 1e-6, 0.02


@dataclass(frozen=True, eq=False)
class Solution:
    """Where the search ended, with the quadratic model there."""

    at: Point
    #: That of ``at.feedback``, or of a point close by.
    diagonal_gradient: Array
    working_r: Array
    smoothness: Smoothness
    converged: bool


class Solver:
    """`groups` are the columns of X's ``s()`` terms, each with a penalty of its own."""

    def __init__(self, data: SplineLagData, groups: list[Array]) -> None:
        steps_of_theta = data.k + np.arange(1, data.size)
        self.data, self.groups = data, [*groups, steps_of_theta]
        #: The slope at which the lag becomes unstable, and the steepest one allowed.
        self.bound = data.jacobian.spectrum.upper_bound
        self.limit = SLOPE_LIMIT * self.bound
        of_lambda = np.eye(1 if data.gls.errors else 0)
        #: From the spatial parameters to the slope weights c and any lambda.
        self.to_weights = linalg.block_diag(np.tri(data.size), of_lambda)
        #: The same with b in front, which gives the user's `params`.
        self.to_user = linalg.block_diag(np.eye(data.k), self.to_weights)

    def weights(self, at: Point) -> Array:
        """The slope weights c."""
        return np.cumsum(at.spatial[: self.data.size])

    def held_at_limit(self, at: Point) -> Array:
        """Which of them the box holds back."""
        return np.abs(self.weights(at)) > self.limit * (1 - 1e-5)

    def start(self, linear: Optimum, given: Array | None = None) -> Point:
        """The linear fit as a spline, or with the slope weights in the user's `given`.

        b and lambda are the linear fit's in any case, as the first step renews them.
        """
        k, size = self.data.k, self.data.size
        weights = np.full(size, linear.rho) if given is None else given[k : k + size]
        theta = np.diff(np.clip(weights, -self.limit, self.limit), prepend=0)
        params = np.concatenate([linear.params[:k], theta, linear.params[k + 1 :]])
        return Point(self.data, params, linear.scale, linear.error_curve)

    def solve(self, at: Point, maxiter: int) -> Solution:
        """Step until a step is shorter than a tolerance, in standard errors."""
        spatial = slice(self.data.k, -1)
        approximate = self.data.jacobian.name == "approx"
        tolerance = _APPROX_TOLERANCE if approximate else _TOLERANCE
        hessian_at, gradient = at, at.feedback.diagonal_gradient()
        length, damping = np.inf, 1.0
        for count in progress(range(maxiter), maxiter, "Newton steps"):
            if self._drift(hessian_at, at) > _DRIFT:
                hessian_at, gradient = at, at.feedback.diagonal_gradient()
            working = at.working_r(at.information_correction(gradient))
            if count < _STEPS_WITH_REML:
                deviance = known_scale(at.scale)
                chosen = choose_smoothness(
                    working, len(at.params), self.groups, deviance
                )
            r = penalize(at.step_r(working, gradient, chosen.penalty), chosen.penalty)
            step = self._solve_in_box(r, at) - at.spatial
            previous = length
            length = np.linalg.norm(r[spatial, spatial] @ step) / np.sqrt(at.scale)
            if count > 3:
                # After the first few, steps that grow are a sign of cycling. The
                # damping halves at once, and recovers more slowly.
                growing = length > previous
                damping = max(damping / 2, 0.2) if growing else min(1.3 * damping, 1)
            at = self._advance(at, r, step, damping, chosen.penalty)
            if length < tolerance:
                break
        if self._drift(hessian_at, at) > _FINAL_DRIFT:
            gradient = at.feedback.diagonal_gradient()
        # The robust equation closes in slowly, and a thousandth of an error is nothing.
        converged = bool(length < max(tolerance, 1e-3) and chosen.converged)
        return Solution(at, gradient, working, chosen, converged)

    def solve_robustly(self, at: Point, maxiter: int) -> Solution:
        """The same for the equation of `robust.py`, which allows unequal variances.

        A search holds the small part of diag(H) that spatial errors add. A second one
        starts from that part at the first solution.
        """
        found = self.solve(RobustPoint.like(at), maxiter)
        if at.gls.errors:
            found = self.solve(RobustPoint.like(found.at), maxiter)
        return found

    def _drift(self, before: Point, at: Point) -> float:
        """The most that a slope weight has changed, over its distance from `bound`."""
        weights = self.weights(at)
        change = np.abs(weights - self.weights(before))
        return np.max(change / (self.bound - np.abs(weights)))

    def _solve_in_box(self, r: Array, at: Point) -> Array:
        """The spatial parameters that solve the regression `r`, within stable slopes.

        One step takes a slope at most 3/4 of the way to `bound`, and lambda half way.
        """
        block, weights = slice(self.data.k, -1), self.weights(at)
        matrix, target = r[block, block], r[block, -1]
        low = np.maximum(-self.limit, (weights - 3 * self.bound) / 4)
        high = np.minimum(self.limit, (weights + 3 * self.bound) / 4)
        units = np.full(len(weights), 1 / self.data.jacobian.spectrum.radius)
        if curve := at.error_curve:
            least, most = curve.reach(at.params[-1])
            low, high = np.append(low, least), np.append(high, most)
            units = np.append(units, curve.unit)
        free = solve_upper(matrix, target)
        if np.all((low <= self.to_weights @ free) & (self.to_weights @ free <= high)):
            return free
        # Bounded least squares in the weights, rescaled for a relative tolerance.
        size = np.abs(matrix[0, 0]) * units[0]
        scaled = matrix @ np.linalg.inv(self.to_weights) * units / size
        box = low / units, high / units
        found = optimize.lsq_linear(
            scaled, target / size, box, "bvls", 1e-15, max_iter=200
        )
        return np.linalg.solve(self.to_weights, np.clip(found.x * units, low, high))

    def _advance(
        self, at: Point, r: Array, step: Array, damping: float, penalty: Array
    ) -> Point:
        """The point `damping` of the way along `step`, with b and s^2 to suit it."""
        k, spatial = self.data.k, at.spatial + damping * step
        beta = solve_upper(r[:k, :k], r[:k, -1] - r[:k, k:-1] @ spatial)
        params = np.append(beta, spatial)
        # After REML raises a penalty, the damped theta is not yet shrunk and would
        # inflate s^2. So the penalty is taken at the theta of the whole step.
        whole_step = np.append(beta, at.spatial + step)
        scale = (at.sse(params) + penalty @ whole_step**2) / at.gls.df
        curve = at.error_curve
        if curve and is_local(curve):
            # Beside fixed effects, lambda's log-determinant holds only near one point.
            std_err = np.sqrt(scale) / abs(r[-2, -2])
            curve = curve.refined(params[-1], std_err) or curve
        return replace(at, params=params, scale=scale, error_curve=curve)

    def covariances(
        self, found: Solution, dependence: Dependence | None = None
    ) -> tuple[Array, Array, bool]:
        """The covariance to report; that at the chosen penalty; and if that is regular.

        With information J and a penalty's precision S, the covariance is
        V = (J + S)^-1, or the sandwich V (meat + S) V. It is regular if J + S is
        positive definite. A weak nonlinearity is often shrunk to nothing, so bands that
        took f's penalty as known would be too narrow. The first covariance is therefore
        the mean of V plus the squared shift in the estimates, over penalties weighted
        by their REML likelihood.
        """
        at, chosen, k = found.at, found.smoothness.penalty, self.data.k
        # Along these axes X is orthonormal, so collinear columns cost no digits.
        axes = decorrelating_axes(penalize(at.r, chosen[:k])[:-1, :-1], k)

        def prior(penalty: Array) -> Array:
            return axes.T * (penalty / at.scale) @ axes

        information = at.information(found.diagonal_gradient, axes)
        plain, regular = invert_information(information + prior(chosen))
        meat = None
        if isinstance(at, RobustPoint) and dependence:
            pairs = dependence.pairs(at.feedback, at.innovations / np.sqrt(at.scale))
            scores = at.unit_scores(plain, axes)
            meat = sandwich(np.eye(len(plain)), scores, dependence, pairs=pairs)
        plausible = [(1.0, chosen, np.zeros(len(chosen)))]
        if regular:
            of_f, deviance = self.groups[-1], known_scale(at.scale)
            plausible = plausible_penalties(found.working_r, chosen, of_f, deviance)
        covs, probabilities = [], []
        for probability, penalty, shift in plausible:
            bread, usable = invert_information(information + prior(penalty))
            cov = bread if meat is None else bread @ (meat + prior(penalty)) @ bread
            covs.append(axes @ cov @ axes.T + np.outer(shift, shift))
            probabilities.append(probability if usable else 1e-300)
        mean = np.average(covs, axis=0, weights=probabilities)
        return mean, axes @ plain @ axes.T, regular

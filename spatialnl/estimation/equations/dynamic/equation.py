"""The dynamic equation for `newton.py`: which of its roots, and how to get there.

With one error variance, the equation of `point.py` is the score of a function that
grows without bound in tau. So only a local maximum counts. Call a point *regular* if
minus the score's derivative has a positive definite symmetric part, as it has at a
maximum; that serves the robust form too, which is no function's score. A local minimum
lies a little beyond the maximum, and a whole Newton step could pass both.

The steps therefore start at the fit that ignores Nickell bias, and stay in a *trust
region*: a small box about the present point. A step is taken only if it brings the
score nearer zero, and does not lead from a regular point to one that is not. Otherwise
the box shrinks. In a short and persistent panel there may be no regular root. The box
then shrinks to nothing where the score is least, and `has_root` is false.
"""

from dataclasses import dataclass

import numpy as np

from spatialnl.estimation.equations.dynamic.point import DynamicPoint, DynamicSides
from spatialnl.estimation.lag_data import LagData
from spatialnl.estimation.newton import (
    MAXITER,
    SLOPE_LIMIT,
    LagEquation,
    Linearized,
    Solution,
    Step,
    newton_steps,
)
from spatialnl.utils.linalg import regress, row_sums
from spatialnl.utils.types import Array

#: The half-width of the whole trust region, as a share of a *large* coefficient: one at
#: which its term alone is about unstable. The maximum and the minimum in tau are seldom
#: closer than this.
_TRUST = 0.05
#: A spline's slopes have this many times as much: its tails have few data, and far to
#: go.
_TRUST_OF_SLOPES = 4
#: After a step is refused, the region shrinks to this share of that step. After one is
#: taken, it grows back by this factor. Those are the textbook values for trust regions.
_SHRINK, _GROW = 0.25, 2
#: The last step's length in standard errors, far under any printed digit; and that
#: where the traces are probed, whose own noise is larger.
_TOLERANCE, _PROBED_TOLERANCE = 1e-7, 1e-3
#: A score this many standard deviations from zero counts as zero. It moves an estimate
#: by as many standard errors, which is the bound on the approximate back end's error.
_ZERO_SCORE = 0.02
#: rho is kept above minus its upper limit until it is this share of the way there. Its
#: true lower limit needs W's least eigenvalue, which is costly and seldom matters.
_NEEDS_LOWER_BOUND = 0.85
#: A coefficient within this share of a large coefficient from its limit is held there:
#: a bounded step reaches the limit only up to rounding.
_HELD = 1e-6


@dataclass(frozen=True, eq=False)
class DynamicSolution(Solution[DynamicPoint]):
    """Where the steps ended, which need not be a root."""

    #: Whether the point is regular, and its score zero as far as any limits allow.
    has_root: bool


class DynamicEquation(LagEquation[DynamicPoint]):
    """The equation of `point.py` on `data`, solved by steps in a trust region.

    With `robust`, the bias correction lets the errors' variance change.
    """

    def __init__(self, data: LagData, robust: bool) -> None:
        super().__init__(data)
        self.sides = DynamicSides(data, robust)
        self.tolerance = _PROBED_TOLERANCE if data.is_probed else _TOLERANCE
        #: For each coefficient, the size at which its term has a gain of about 1.
        self._large = self._large_values()
        #: The half-widths of the whole trust region, and the share of it now in use.
        self._region, self._share = _TRUST * self._large, 1.0
        if data.form.spline:
            self._region[: data.form.f_size] *= _TRUST_OF_SLOPES

    def _large_values(self) -> Array:
        """For each of theta, the size at which its term alone is about unstable.

        That is one over the spectral radius of its operator; for a column z of
        ``rho_by``, also over the standard deviation of z.
        """
        form, radius = self.data.form, self.data.jacobian.spectrum.radius
        z = form.modifiers
        spreads = np.empty(0) if z is None else z[:, 1:].std(axis=0)
        on_w = radius * np.append(np.ones(form.f_size), spreads)
        # The greatest row sum bounds a radius, and needs no back end.
        further = [row_sums(w).max() for w in form.further]
        # With dynamic="time" there is no eta.
        tau_and_eta = [1, radius][: form.size - form.current_size]
        return 1 / np.concatenate([on_w, further, tau_and_eta])

    def solve(
        self, maxiter: int = MAXITER, given: Array | None = None
    ) -> DynamicSolution:
        """Where the steps end, from the uncorrected fit or from the user's `given`.

        Steps that come to rest at no root have `converged` too, so ask `has_root`.
        """
        data = self.data
        theta = (
            self.sides.uncorrected_fit[0] if given is None else data.from_user(given)
        )
        no_penalty = np.zeros(data.k + data.size)
        start = DynamicPoint(self.sides, self.stable_start(theta), no_penalty)
        at, smoothness, step = newton_steps(self, start, maxiter)
        slopes, (least, greatest) = self.slopes(at), self._limits(at)
        held = np.minimum(slopes - least, greatest - slopes) < _HELD * self._large
        has_root = self._is_solved(at, held) and at.is_regular
        return DynamicSolution(
            data,
            at,
            smoothness,
            converged=step.length < self.tolerance or has_root,
            held=held[: data.form.f_size],
            meets_edge=step.meets_edge and not has_root,
            has_root=has_root,
        )

    def _is_solved(self, at: DynamicPoint, held: Array) -> bool:
        """Whether the coefficients not `held` can bring the score no nearer zero.

        With none held it is then zero. Otherwise the whole standardized score's norm
        is least, which need not make the free coefficients' own scores zero.
        """
        score = at.standardized(at.score)
        if not held.any():
            return bool(np.linalg.norm(score) < _ZERO_SCORE)
        # A coefficient at its limit has no equation to solve: had its score pointed
        # inwards, the last step would have moved it. So judge the step of the rest.
        free = np.linalg.inv(self.to_slopes)[:, ~held]
        step = free @ regress(at.standardized(at.derivative) @ free, score)
        return bool(np.linalg.norm(at.r_theta @ step) < _ZERO_SCORE * np.sqrt(at.scale))

    def _limits(self, at: DynamicPoint) -> tuple[Array, Array]:
        """The least and the greatest theta, in `LagEquation`'s slope form.

        That has f's coefficients as their running sums, between which f' lies. Only
        those have limits, which keep f(Wy) stable within a period.
        """
        form, spectrum = self.data.form, self.data.jacobian.spectrum
        least, greatest = np.full(form.size, -np.inf), np.full(form.size, np.inf)
        least[: form.f_size], greatest[: form.f_size] = (
            -self.slope_limit,
            self.slope_limit,
        )
        if form.f_size == 1 and at.theta[0] < _NEEDS_LOWER_BOUND * least[0]:
            least[0] = SLOPE_LIMIT * spectrum.lower_bound
        return least, greatest

    def working_r(self, at: DynamicPoint) -> Array:
        """The R factor of the regression on which REML chooses the penalties."""
        return at.working_r()

    def linearized(
        self, at: DynamicPoint, working: Array, penalty: Array
    ) -> Linearized[DynamicPoint]:
        """The standardized score and minus its derivative, under `penalty`.

        `working` is not used: it holds the variances fixed, and this lets them move.
        """
        at = at.with_penalty(penalty)
        score, derivative = at.standardized(at.score), at.standardized(at.derivative)
        metric = at.r_theta / np.sqrt(at.scale)
        return Linearized(at, penalty, score, derivative, metric)

    def step_bounds(self, at: DynamicPoint) -> tuple[Array, Array]:
        """The changes in slope form that stay in the trust region and `_limits`."""
        slopes, (least, greatest) = self.slopes(at), self._limits(at)
        reach = self._share * self._region
        return np.maximum(least - slopes, -reach), np.minimum(greatest - slopes, reach)

    def advance(self, near: Linearized[DynamicPoint], step: Step) -> DynamicPoint:
        """The point after `step` if that `_is_better`, and else the present one.

        The trust region grows in the first case, and shrinks in the second.
        """
        at = near.at
        if step.length < self.tolerance:
            return at
        trial = DynamicPoint(self.sides, at.theta + step.change, at.penalty)
        if _is_better(trial, at):
            self._share = min(_GROW * self._share, 1)
            return trial
        share_of_region = np.abs(self.to_slopes @ step.change / self._region).max()
        self._share = _SHRINK * share_of_region
        return at


def _is_better(trial: DynamicPoint, at: DynamicPoint) -> bool:
    """Whether `trial` has the smaller score, and has not passed the local maximum.

    Both scores are in the standard deviations of `at`, so that they have one yardstick.
    """
    if at.is_regular and not trial.is_regular:
        return False
    after, before = (np.linalg.norm(at.standardized(p.score)) for p in (trial, at))
    return bool(after < before)

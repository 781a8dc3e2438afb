"""NonlinearSAR when variances are unequal, which biases its likelihood.

The score takes sigma^2 B'_i G_ii from each unit where its own sigma_i^2 belongs. The
robust equation instruments f with the lag as it would be without the unit's own error:

    sum_i [x_i, B(Wy_i - G_ii e_i)] e_i = 0.

With spatial errors the instrument is the regressor less diag(H) e, its first order.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialnl.diagnostics.variance import variance_test
from spatialnl.estimation.covariance import leave_one_out
from spatialnl.estimation.feedback import Feedback
from spatialnl.estimation.smoothness import penalize
from spatialnl.exceptions import AccuracyWarning, SpatialWarning
from spatialnl.nonlinear.nonlinear_sar.likelihood import Point
from spatialnl.utils.linalg import (
    invert_information,
    row_variances,
    solve_upper,
)
from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class RobustPoint(Point):
    """The robust equation in the place of the score."""

    #: What whitening adds to the lag's diag(H). It is small and costly, so it is held.
    held: Array | float = 0.0

    @classmethod
    def like(cls, at: Point) -> "RobustPoint":
        """At the same parameters, with `held` brought up to date."""
        point = cls(at.data, at.params, at.scale, at.error_curve)
        if not at.errors:
            # The inversion is the costly part, and it is the same.
            vars(point).update(operator=at.operator, feedback=at.feedback)
            return point
        return replace(point, held=at.feedback.own - at.feedback.terms)

    @cached_property
    def _variances(self) -> Array:
        return self.innovations**2 / self.scale / self.gls.hc2_divisor

    @cached_property
    def _own(self) -> Array:
        return self.feedback.terms + self.held

    @cached_property
    def _removed(self) -> Array:
        """What each unit's own error adds to its spatial regressors."""
        data, e, gls = self.data, self.innovations, self.gls
        if self.errors:
            return self._own * (e / gls.hc2_divisor)[:, None]
        own = self.operator.feedback() * gls.whitening.weigh(e, inverse=True)
        return gls.whitening.weigh(data.values - data.basis(data.wy - own))

    @cached_property
    def _shared(self) -> Array:
        """The mean of each term that comes of sharing effects with neighbours."""
        if self.errors or not self.gls.corrects:
            return np.zeros((1, len(self.spatial)))
        rest = (
            self.feedback.diagonal - self.gls.residual_share * self.operator.feedback()
        )
        return self.data.shares * rest[:, None]

    def pull(self) -> Array:
        return -self.innovations @ self._removed / self.scale - self._shared.sum(axis=0)

    def _derivative(self, moves: Array) -> Array:
        """This equation's `stiffness`, which is too noisy to choose a smoothness by."""
        d = self._variances[:, None]
        both = moves.T @ (d * self.data.shares)
        if self.errors:
            own = float(self._variances @ Feedback(None, self.gls).moves()[:, 0])
            both = self._with_errors(both, own)
        return (both + both.T) / 2 - 2 * self._own.T @ (
            d * self._own / self.gls.hc2_divisor[..., None]
        )

    def steering(self, working: Array, moves: Array, penalty: Array) -> Array:
        """By the equation's own derivative, unless that is all but singular."""
        own, root = (
            self.working_triangle(self._derivative(moves)),
            penalize(working, penalty)[:-1, :-1],
        )
        relative = penalize(own, penalty)[:-1, :-1] @ solve_upper(
            root, np.eye(len(root))
        )
        return (
            own
            if np.linalg.svd(relative, compute_uv=False).min() ** 2 > 0.2
            else working
        )

    def information(self, moves: Array, axes: Array) -> Array:
        """Minus the equation's derivative, in a symmetric form with the same mean."""
        information = self._with_least_squares(self._derivative(moves), axes)
        if invert_information(information)[1]:
            return information
        # One wild residual in a tail can spoil it; the likelihood's has no such term.
        plain = Point(self.data, self.params, self.scale, self.error_curve)
        return plain.information(moves, axes)

    def unit_scores(self, bread: Array, axes: Array) -> Array:
        """Each unit's term of the equation along `axes`, with leverage allowed for."""
        instruments = self.rows[:, :-1] @ axes
        leverage = row_variances(instruments, bread) / self.scale
        instruments[:, self.data.k :] -= self._removed
        e = leave_one_out(self.innovations, leverage, self.scale)
        scores = instruments * (e / self.scale)[:, None]
        scores[:, self.data.k :] -= self._shared
        return scores


def unequal_variances(
    at: Point, cov: Array, groups: Array | None
) -> list[SpatialWarning]:
    """A warning if the robust fit would give another slope, or much wider bands.

    It is judged one Newton step from the likelihood's fit, of covariance `cov`.
    """
    data, e = at.data, at.innovations
    if variance_test(e, at.gls, groups, data.wy, at.operator.feedback()).pvalue > 0.005:
        return []
    ranks = np.linspace(0.05, 0.95, 19) * (data.linked.sum() - 1)
    rows = np.flatnonzero(data.linked)[
        np.argsort(data.wy[data.linked])[ranks.astype(int)]
    ]
    slopes = np.zeros((len(rows), len(cov)))
    slopes[:, data.k : data.k + data.size] = data.shares[rows]
    std_err = np.sqrt(row_variances(slopes, cov))
    step = np.pad(RobustPoint.like(at).pull() - at.pull(), (data.k, 0))
    shift = np.abs(slopes @ cov @ step) / std_err
    influence = at.rows[:, :-1] @ (cov @ slopes.T)
    widening = np.sqrt(
        (e**2 / np.mean(e**2)) @ influence**2 / np.sum(influence**2, axis=0)
    )
    if shift.max() < 0.5 and widening.max() < 1.2:
        return []
    message = (
        "The errors' variance changes with the lag, which bends the likelihood's f. "
        f"A robust fit would move the slope by up to {shift.max():.1f} standard "
        f"errors, and widen its band up to {widening.max():.1f} times. Refit with "
        'cov_type="robust".'
    )
    return [AccuracyWarning(message)]

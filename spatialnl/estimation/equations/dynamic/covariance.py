"""The covariance at a root of the dynamic equation: B (V + s^2 S) B'.

B is the inverse of the equation's derivative, S is any penalty, and V is the variance
of the score, not that of the errors as in `point.py`. For normal errors of one
variance, with c_j = tr(M H_j),

    V = s^2 [X, Z]'F'MF[X, Z] + s^4 (tr(M H_j M H_k) - 2 c_j c_k / tr(M)).

A sandwich takes the clusters' own sums in its place, plus their covariances with each
other. The derivative is not V, so even the first form is no inverse information.
"""

from functools import cached_property

import numpy as np

from spatialnl import thresholds
from spatialnl.design.effects.sweep import indicators
from spatialnl.estimation.covariance import leave_one_out
from spatialnl.estimation.dependence import Dependence
from spatialnl.estimation.equations.dynamic.point import DynamicPoint
from spatialnl.estimation.feedback import Feedback
from spatialnl.estimation.pairs import cluster_pairs
from spatialnl.estimation.positive import positive_part
from spatialnl.estimation.smoothness import mean_over_penalties
from spatialnl.utils.linalg import decorrelating_axes, probe_generator, signs
from spatialnl.utils.types import Array

#: Without a root the derivative is singular. It is kept from falling below this share
#: of that of least squares, so that errors are huge but finite.
_FLATTEST = 1e-3
#: The noise in `_between_clusters` falls with the clusters times the draws, so it aims
#: at this product. A covariance needs a few draws, and each takes two passes in time.
_CLUSTER_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 50_000, 4, 64


class DynamicCovariance:
    """The covariance of b and theta at the root `at`, and its parts.

    Private matrices are along axes on which the penalised regressors are orthonormal.
    Public ones are in b and theta, which ``LagData.to_user`` maps to the user's.
    """

    def __init__(self, at: DynamicPoint) -> None:
        self.at, self.sides = at, at.sides
        self._axes = decorrelating_axes(at.r[:-1, :-1], len(at.params))
        #: Of shape (k + p, p): it takes terms of theta's equations to the axes.
        self._of_theta = self._axes[self.sides.k :].T
        root = self.sides.r[:-1, :-1] @ self._axes
        #: [X, Z]'F'MF[X, Z], without the penalty.
        self._gram = root.T @ root

    def _prior(self, penalty: Array) -> Array:
        """S along the axes, from its diagonal `penalty`."""
        return self._axes.T * penalty @ self._axes

    def _bread(self, penalty: Array) -> tuple[Array, bool]:
        """B under `penalty`, and whether the derivative is positive definite.

        Under the fit's own penalty, that asks for eigenvalues above `_FLATTEST`.
        Otherwise B inverts its symmetric part, with the eigenvalues raised to that.
        """
        corrections = self._of_theta @ self.at.correction_gradient @ self._axes
        derivative = self._gram + corrections + self._prior(penalty)
        values, vectors = np.linalg.eigh((derivative + derivative.T) / 2)
        # A penalty below the chosen one makes a small eigenvalue, but a sound one.
        if values.min() > (_FLATTEST if penalty is self.at.penalty else 0):
            return np.linalg.inv(derivative), True
        return vectors / np.maximum(values, _FLATTEST) @ vectors.T, False

    def _normal_variance(self) -> Array:
        """V for normal errors of one variance, by the formula above."""
        at = self.at
        traces = at.correction / at.scale
        quadratic = self.sides.square_at(at.theta)
        quadratic -= 2 * np.outer(traces, traces) / self.sides.gls.df
        beyond = at.scale * self._of_theta @ quadratic @ self._of_theta.T
        return at.scale * positive_part(self._gram + beyond)

    @cached_property
    def _scores(self) -> Array:
        """Each row's term of the equation, with its leverage allowed for."""
        at, regressors = self.at, self.sides.table[:, :-1] @ self._axes
        leverage = np.einsum("ij,ij->i", regressors, regressors)
        scores = regressors * leave_one_out(at.innovations, leverage)[:, None]
        return scores - (at.square_weights * at.squares[:, None]) @ self._of_theta.T

    def _robust_variance(self, dependence: Dependence) -> Array:
        """V from the clusters' sums of `_scores`, and the covariances between those."""
        at, sides = self.at, self.sides
        feedback = Feedback(sides.lag(at.theta).derivative(sides.data.y), sides.gls)
        assert dependence.groups is not None
        pairs = _between_clusters(feedback, at.innovations, dependence.groups)
        return dependence.meat(self._scores) + self._of_theta @ pairs @ self._of_theta.T

    @property
    def regressors(self) -> Array:
        """M F [X, Z]: minus the gradient of the residuals in b and theta."""
        return self.sides.table[:, :-1]

    def influence(self) -> Array:
        """Rows that sum to the errors in b and theta, to first order."""
        return self._scores @ (self._axes @ self._bread(self.at.penalty)[0]).T

    def inverse_information(self) -> Array:
        """s^2 B, by which a penalty's degrees of freedom are counted."""
        bread = self._bread(self.at.penalty)[0]
        return self.at.scale * self._axes @ bread @ self._axes.T

    def lag_inverse_information(self) -> Array:
        """The lag's block of `inverse_information`, in the user's coefficients."""
        to_user = self.sides.data.to_user[self.sides.k :]
        return to_user @ self.inverse_information() @ to_user.T

    def __call__(self, dependence: Dependence | None) -> Array:
        """B (V + s^2 S) B', with V a sandwich's under `dependence` if that is given.

        For a spline f it is averaged over the penalties on f that the data allow.
        """
        at, axes = self.at, self._axes
        variance = (
            self._robust_variance(dependence) if dependence else self._normal_variance()
        )

        def at_penalty(penalty: Array) -> tuple[Array, bool]:
            bread, regular = self._bread(penalty)
            cov = bread @ (variance + at.scale * self._prior(penalty)) @ bread.T
            return axes @ cov @ axes.T, regular

        def if_regular(penalty: Array) -> Array | None:
            cov, regular = at_penalty(penalty)
            return cov if regular else None

        data, mean = self.sides.data, None
        if (steps := data.steps_of_f) is not None and at.is_regular:
            bound = data.jacobian.spectrum.upper_bound
            mean = mean_over_penalties(
                at.working_r(), at.penalty, steps, at.scale, bound, if_regular
            )
        return at_penalty(at.penalty)[0] if mean is None else mean


def _between_clusters(feedback: Feedback, e: Array, groups: Array) -> Array:
    """The covariance between different clusters' scores, of shape (p, p).

    It is the sum of h_gk h_kg over clusters g != k, where h_gk = e_g'MHM e_k, and e_g
    is the residuals `e` with zeros outside cluster g. `groups` numbers the clusters.

    For random signs z, z_g (hz)_g and z_g (h'z)_g both have the mean h_gg, and their
    covariance is cluster g's part of that sum. Large panels take it from a few draws.
    """
    members, gls = indicators(groups, e), feedback.gls
    count = members.shape[1]
    if count * len(e) <= thresholds.EXACT_DYNAMIC_CELLS:
        return cluster_pairs(feedback, e, groups)
    draws = int(np.clip(_CLUSTER_DRAWS // count, _FEWEST_DRAWS, _MOST_DRAWS))
    z = signs(probe_generator(), (count, draws))
    spread = gls.annihilator(members @ z)
    forward, back = (
        np.array([z * (members.T @ gls.annihilator(image)) for image in apply(spread)])
        for apply in (feedback.forward, feedback.back)
    )
    forward -= forward.mean(axis=2, keepdims=True)
    return positive_part(np.einsum("jgz,kgz->jk", forward, back) / (draws - 1))

"""The covariance of b and the spatial parameters at a Gaussian optimum."""

import numpy as np

from spatialnl.estimation import covariance
from spatialnl.estimation.feedback import Feedback
from spatialnl.estimation.gaussian import GaussianLikelihood, Optimum
from spatialnl.estimation.smoothness import penalize
from spatialnl.parts.errors import whiten
from spatialnl.utils.linalg import columns, triangle
from spatialnl.utils.types import Array


class GaussianCovariance:
    """Each covariance of one fit."""

    def __init__(self, likelihood: GaussianLikelihood, at: Optimum) -> None:
        self.likelihood, self.at = likelihood, at
        self.errors = likelihood.errors and likelihood.errors.at(at.error)
        self.lag = likelihood.lag.at(at.rho) if likelihood.lag else None
        self.feedback = Feedback(self.lag, self.errors)
        #: Each spatial parameter with its curve, and that curve's sign.
        self.spatial = [(at.rho, at.lag_curve, 1)] if at.lag_curve else []
        if self.errors and at.error_curve:
            self.spatial.append((at.error, at.error_curve, self.errors.sign))
        self.traces = np.array([-s * curve(v)[1] for v, curve, s in self.spatial])
        #: What the penalty adds to the information of each parameter.
        self.precision = np.pad(at.ridge.penalty / at.scale, (0, len(self.spatial)))

    def information(self) -> Array:
        """The inverse of the expected information, plus that of any penalty."""
        at, x, k = self.at, self.likelihood.x, self.likelihood.k
        root = at.r[:k, :k]
        if self.lag:
            mean_lag = self.lag.jacobian.matrix @ self.lag.solve(x @ at.params[:k])
            root = triangle(whiten(self.errors, x), whiten(self.errors, mean_lag))
            root = penalize(root, at.ridge.penalty)
        spatial = None
        if len(self.spatial) == 2:
            spatial = covariance.joint_information(self.feedback, self.traces)
        elif self.spatial:
            spatial = covariance.single_information(*self.spatial[0][:2])
        root = np.pad(root, ((0, 0), (0, int(self.errors is not None))))
        return covariance.inverse_from_root(root / np.sqrt(at.scale), spatial)

    def robust(self) -> Array:
        """A sandwich for unequal variances; HC0 if there is no spatial parameter."""
        at, scale, prior = self.at, self.at.scale, np.diag(self.precision)
        data = columns(*self.likelihood.parts)
        u = data @ at.combination
        e, regressors, root = whiten(self.errors, u), data[:, :-1], at.r[:-1, :-1]
        if self.errors:
            regressors = columns(
                self.errors.whiten(regressors), self.errors.regressor(u)
            )
            root = penalize(triangle(regressors), at.ridge.penalty)
        if not self.spatial:
            bread = covariance.inverse_from_root(root / np.sqrt(scale))
            return covariance.sandwich(bread, regressors * (e / scale)[:, None], prior)
        bread = covariance.inverse_from_root(root / np.sqrt(scale), self._curvature())
        scores = covariance.gaussian_scores(
            regressors, e, scale, bread, self.feedback.own
        )
        return covariance.sandwich(
            bread, scores, prior, self.feedback.pairs(e**2 / scale)
        )

    def _curvature(self) -> Array:
        """What the determinants add to the Hessian: tr(HH), less the scale's share."""
        if len(self.spatial) == 2:
            square = self.feedback.products()[0]
        else:
            value, curve, _ = self.spatial[0]
            square = -curve(value)[2]
        return square - 2 * np.outer(self.traces, self.traces) / self.likelihood.n

"""The covariance where Newton's steps end."""

import numpy as np

from spatialnl.estimation.covariance import sandwich
from spatialnl.estimation.dependence import Dependence
from spatialnl.estimation.newton.robust import RobustPoint
from spatialnl.estimation.newton.solver import Solution
from spatialnl.estimation.smoothness import (
    known_scale,
    penalize,
    plausible_penalties,
)
from spatialnl.utils.linalg import decorrelating_axes, invert_information
from spatialnl.utils.types import Array


def covariances(
    found: Solution, of_f: Array | None, dependence: Dependence | None = None
) -> tuple[Array, Array, bool]:
    """The covariance to report; that at the chosen penalty; and if that is regular.

    With information J and a penalty's precision S, the covariance is
    V = (J + S)^-1, or the sandwich V (meat + S) V. It is regular if J + S is
    positive definite. A weak nonlinearity is often shrunk to nothing, so bands that
    took f's penalty as known would be too narrow. The first covariance is therefore
    the mean of V plus the squared shift in the estimates, over penalties weighted
    by their REML likelihood. `of_f` are the parameters under that penalty, if the lag
    has one.
    """
    at, chosen, k = found.at, found.smoothness.penalty, found.at.data.k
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
    if regular and of_f is not None:
        deviance = known_scale(at.scale)
        plausible = plausible_penalties(found.working_r, chosen, of_f, deviance)
    covs, probabilities = [], []
    for probability, penalty, shift in plausible:
        bread, usable = invert_information(information + prior(penalty))
        cov = bread if meat is None else bread @ (meat + prior(penalty)) @ bread
        covs.append(axes @ cov @ axes.T + np.outer(shift, shift))
        probabilities.append(probability if usable else 1e-300)
    mean = np.average(covs, axis=0, weights=probabilities)
    return mean, axes @ plain @ axes.T, regular

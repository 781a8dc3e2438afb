"""The covariances of estimates, from any estimator's information and scores."""

import numpy as np

from spatialnl.estimation.feedback import Feedback
from spatialnl.jacobian import Curve
from spatialnl.utils.linalg import probes, row_variances, solve_upper, upper_factor
from spatialnl.utils.types import Array


def single_information(value: float, curve: Curve) -> Array:
    """tr(HH') + tr(HH) for one spatial parameter, with the variance concentrated out.

    See Anselin, "Spatial Econometrics", chapter 6.
    """
    jacobian, (_, first, second) = curve.jacobian, curve(value)
    return np.array([[jacobian.gram_trace(value) - second - 2 * first**2 / jacobian.n]])


def joint_information(feedback: Feedback, traces: Array) -> Array:
    """The same for several parameters together. `traces` holds tr(H) for each."""
    total = np.zeros((len(traces),) * 2)
    for z in probes(feedback.n):
        parts = np.add(*feedback.images(z)) - np.multiply.outer(2 * traces / len(z), z)
        parts = parts.reshape(len(traces), -1)
        total += parts @ parts.T
    return total / 2


def inverse_from_root(root: Array, spatial: Array | None = None) -> Array:
    """The inverse of root'root, plus `spatial` in its last corner.

    Working on square roots keeps the digits that nearly collinear columns need.
    """
    spatial = np.empty((0, 0)) if spatial is None else spatial
    values, vectors = np.linalg.eigh(spatial)
    rows = (vectors * np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0)))).T
    rows = np.pad(rows, ((0, 0), (root.shape[1] - len(spatial), 0)))
    r = upper_factor(np.vstack([root, rows]))
    inverse = solve_upper(r, np.eye(len(r)))
    return inverse @ inverse.T


def leave_one_out(e: Array, leverage: Array, scale: float | None = None) -> Array:
    """Residuals as they would be had each unit not pulled the fit to itself (HC3).

    A unit with a dummy of its own has none, so given `scale` it gets a typical one.
    """
    inflated = e / np.maximum(1 - leverage, 0.01)
    return np.where(leverage > 1 - 1e-8, scale**0.5, inflated) if scale else inflated


def gaussian_scores(
    regressors: Array, e: Array, scale: float, bread: Array, own: Array
) -> Array:
    """Each unit's score, with the variance concentrated out and leverage allowed for.

    `regressors` are minus the derivatives of e. The last ones are spatial, and `own`
    holds their diag(H).
    """
    leverage = row_variances(regressors, bread) / scale
    scores = regressors * (leave_one_out(e, leverage, scale) / scale)[:, None]
    scores[:, -own.shape[1] :] -= own + np.outer(e * e / scale - 1, own.mean(axis=0))
    return scores


def sandwich(
    bread: Array,
    scores: Array,
    prior: Array | None = None,
    pairs: Array | None = None,
    spatial: Array | None = None,
) -> Array:
    """The covariance for independent errors of unequal variance.

    `pairs` is the covariance of different units' scores, for the parameters at the
    positions `spatial`, by default the last. `prior` is the precision that a penalty
    adds; its share stands for the bias of smoothing, as it does in the plain form.
    """
    influence = scores @ bread.T
    cov = influence.T @ influence
    if pairs is not None:
        part = bread[:, -len(pairs) :] if spatial is None else bread[:, spatial]
        cov += part @ pairs @ part.T
    return cov if prior is None else cov + bread @ prior @ bread.T

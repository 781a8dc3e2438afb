"""Hausman's statistic for a linear lag: the instruments' equation at the likelihood.

Let e be the likelihood's innovations, and A what the instruments predict of the lag's
regressors beyond the other columns. Two-stage least squares sets A'e to zero, so at the
likelihood's estimates

    m = A'e = A'A (rho_IV - rho_ML).

The test is on m, in which both estimators have the same error variance and lambda. For
A it takes the lag that the likelihood expects, Wy - He, and not Wy: a first stage also
fits some of He, and with many or weak instruments that bias would make it reject.

With R the likelihood's regressors, I its information, and v the true errors,

    m = A'v - B'(score),    B = I^-1 R'A.

The score is R'v less a trace, so the variance of m is a sum of squares, unlike a
difference of two covariances. Its mean is -B' times the score's, which grows with the
number of columns and is taken away. H is that of ``estimation/feedback.py``.
"""

from dataclasses import replace

import numpy as np

from spatialnl.base.protocols import (
    Results,
)
from spatialnl.base.settings import Settings
from spatialnl.estimation.dependence import Clusters, Dependence
from spatialnl.estimation.feedback import Feedback
from spatialnl.estimation.pairs import row_pairs
from spatialnl.estimation.positive import positive_part
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.linalg import columns, invert_information, orthonormal
from spatialnl.utils.types import Array


def linear_lag_statistic(
    likelihood: Results, instrumented: Results
) -> tuple[float, int, str]:
    """m' Var(m)^-1 m, its degrees of freedom, and what Var(m) allows for."""
    s, estimate = likelihood.structure, likelihood.estimate
    gls = replace(s.gls, corrected=True)
    feedback = Feedback(s.lag_terms.derivative(s.y), gls)

    # Everything is whitened, free of the effects, and in units of the errors' spread.
    e = gls(s.disturbances)
    sigma = np.sqrt(e @ e / (likelihood.model.nobs - estimate.size + 1))
    e = e / sigma
    x = gls(likelihood.model.exog) / sigma
    lags = gls(s.lag_terms.regressors(s.y)) / sigma
    of_lambda = [gls.error_regressor(s.disturbances) / sigma] if gls.errors else []
    regressors, k = columns(x, lags, *of_lambda), x.shape[1]

    noise = feedback.forward(e[:, None])[: lags.shape[1], :, 0].T
    stages = instrumented.model.instrumented(instrumented.estimate)
    assert stages is not None
    q = stages.first.basis
    a = _beyond(q, x, lags - gls.annihilator(noise))

    own, share = feedback.own, np.broadcast_to(gls.residual_share, len(e))
    centres = _centres(own, gls, estimate.is_robust_equation)
    square = row_pairs(feedback, share) + own.T @ own
    curvature = positive_part(square - 2 * centres.T @ (share[:, None] * centres))
    information = regressors.T @ regressors
    information[k:, k:] += curvature
    prior = np.zeros(len(information))
    if estimate.smoothing:
        assert estimate.smoothing.penalty is not None
        prior[:k] = estimate.smoothing.penalty[:k] / sigma**2
    b = invert_information(information + np.diag(prior))[0] @ (regressors.T @ a)
    linear, spatial = a - regressors @ b, b[k:]
    m = a.T @ e + spatial.T @ _score_bias(feedback, x, prior[:k], centres)

    if dependence := _dependence(likelihood, instrumented, gls):
        traces = own + centres * (e**2 - share)[:, None]
        rows = linear * e[:, None] + traces @ spatial
        variance = dependence.meat(rows) * dependence.adjustment(len(information))
        variance += spatial.T @ dependence.pairs(feedback, e) @ spatial
        form = "clustered" if isinstance(dependence, Clusters) else "robust"
    else:
        variance = linear.T @ linear + spatial.T @ curvature @ spatial
        form = "one error variance"
    variance += b.T @ (prior[:, None] * b)
    statistic = m @ np.linalg.pinv(variance, hermitian=True) @ m
    return float(statistic), len(m), form


def _beyond(q: Array, x: Array, lags: Array) -> Array:
    """An orthonormal basis of what the instruments `q` fit of `lags`, beyond `x`."""
    included = orthonormal(q.T @ x)
    both = orthonormal(included, q.T @ lags)
    return q @ both[:, included.shape[1] :]


def _score_bias(feedback: Feedback, x: Array, prior: Array, centres: Array) -> Array:
    """The mean of the spatial scores once `x`, of hat matrix P, has been fitted.

    Their quadratic forms lose tr(PH), and the squared innovations lose diag(P).
    """
    fitting = x @ invert_information(x.T @ x + np.diag(prior))[0]
    leverage = np.sum(fitting * x, axis=1)
    return leverage @ centres - feedback.quadratic_forms(fitting, x)


def _centres(own: Array, gls: GLSTransform, robust_equation: bool) -> Array:
    """The weight of each squared innovation in the trace that the score takes away.

    The likelihood pools them in one variance. The robust equation gives each row's
    diag(HM) its own.
    """
    if robust_equation:
        return own / gls.hc2_divisor[..., None]
    return np.broadcast_to(own.sum(axis=0) / gls.df, own.shape)


def _dependence(
    likelihood: Results, instrumented: Results, gls: GLSTransform
) -> Dependence | None:
    """The most that either fit allows for, short of errors that neighbours share.

    Those bias the likelihood, so they belong to the alternative.
    """
    found = None
    for fit in likelihood, instrumented:
        how = Settings.of(fit.estimate.options)
        if how.cov_type == "cluster":
            clusters = how.dependence(fit.model.sample, gls, len(fit.params))
            assert isinstance(clusters, Clusters)
            if not clusters.hold_neighbours(fit.model.sample.w):
                return clusters
        if how.sandwich:
            found = Dependence(gls)
    return found

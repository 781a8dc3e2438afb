"""The covariance between different units' scores, which an outer product misses.

A unit's regressor of the lag holds its neighbours' errors, by the H of `feedback.py`.
So the scores of the units i and k have the covariance H_ik H_ki d_i d_k, where d is a
unit's error variance over s^2. A sandwich adds the sum of those to its meat.
"""

import numpy as np

from spatialnl import thresholds
from spatialnl.design.effects.sweep import indicators
from spatialnl.estimation.feedback import Feedback
from spatialnl.estimation.positive import positive_part
from spatialnl.parts.derivative import OneTermDerivative, SumDerivative
from spatialnl.utils.linalg import probes, unit_vectors
from spatialnl.utils.types import Array


def row_pairs(feedback: Feedback, variances: Array) -> Array:
    """The sum over i != k of H_ik H_ki d_i d_k, for each two parameters.

    The `variances` d are e^2 / s^2. Negative eigenvalues are dropped, which can only
    widen the standard errors.
    """
    variances = variances / feedback.gls.hc2_divisor
    own = variances[:, None] * feedback.own
    return positive_part(_weighted_squares(feedback, variances) - own.T @ own)


def _weighted_squares(feedback: Feedback, variances: Array) -> Array:
    """tr(N H_j N H_k) for each two parameters, with N = M diag(variances) M."""
    derivative, gls = feedback.derivative, feedback.gls
    is_small = gls.n <= thresholds.EXACT_ROWS
    is_plain = not (feedback.of_errors or gls.corrects)
    is_sum = isinstance(derivative, SumDerivative)
    if is_plain and (
        isinstance(derivative, OneTermDerivative) or (is_sum and is_small)
    ):
        # Without M or F it is the curvature, which the back end has.
        return feedback.curvature(feedback.diagonal_gradient(variances), variances)
    if is_small:
        return _dense_weighted_squares(feedback, variances)
    return feedback.products(variances).square


def _dense_weighted_squares(feedback: Feedback, variances: Array) -> Array:
    """The same from one dense matrix for each term, whatever its coefficients.

    A coefficient of term t has H = F diag(b) G_t F^-1, and lambda is one more such
    term. With P_t = G_t F^-1 N F, the trace for the slopes b of term t and c of
    term s is b'(P_t * P_s')c, where * multiplies entry by entry.
    """
    n, f, m = feedback.gls.n, feedback.whitening, feedback.annihilate
    derivatives = [part.derivative for part in (feedback, feedback.of_errors) if part]
    slopes = [b * np.ones((n, 1)) for d in derivatives for b in d.basis_slopes]
    p, first = np.empty((len(slopes), n, n)), 0
    for z in unit_vectors(n):
        x = f.inverse(m(variances[:, None] * m(f(z))))
        images = [image for d in derivatives for image in d.lagged(x)]
        p[:, :, first : first + z.shape[1]] = images
        first += z.shape[1]
    terms = list(zip(p, slopes, strict=True))
    return np.block([[b.T @ (p_t * p_s.T) @ c for p_s, c in terms] for p_t, b in terms])


def cluster_pairs(
    feedback: Feedback, e: Array, groups: Array, scores: Array | None = None
) -> Array:
    """`row_pairs`, over different `groups` in the place of different rows.

    `e` are the residuals over s, and are the default for the errors' `scores`.
    """
    scores, m = e if scores is None else scores, feedback.annihilate
    right, left = indicators(groups, e), indicators(groups, scores)
    count, whole, own = right.shape[1], np.zeros(()), np.zeros(())
    for z in probes(count, columns=max(1, 16 * count // len(e))):
        forward = np.array([left.T @ m(x) for x in feedback.forward(m(right @ z))])
        back = np.array([right.T @ m(x) for x in feedback.back(m(left @ z))])
        whole = whole + np.einsum("jgz,kgz->jk", forward, back)
        own = own + np.sum(forward * z, axis=2)
    if count > thresholds.EXACT_ROWS:
        # Probes give no diagonal, so each cluster's own term is that of its rows.
        # That leaves out e_i H_ik e_k for two rows of one cluster, which is small:
        # a likelihood refuses clusters that hold neighbours.
        variances = e * scores / feedback.gls.hc2_divisor
        own = (indicators(groups, variances).T @ feedback.own).T
    return positive_part(whole - own @ own.T)

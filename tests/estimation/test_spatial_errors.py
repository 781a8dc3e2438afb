"""Spatial errors, smooths and sandwiches together, against dense algebra."""

import numpy as np
import pytest
from helpers import dense_inverse, knn, lattice, numeric_jacobian, sample, tanh_lag
from numpy.testing import assert_allclose
from scipy import stats

import spatialnl as snl
from spatialnl.estimation.equations.static.covariance import Sandwich
from spatialnl.estimation.equations.static.equation import StaticEquation
from spatialnl.estimation.feedback import Feedback
from spatialnl.estimation.lag_data import LagData
from spatialnl.estimation.pairs import row_pairs
from spatialnl.jacobian import get_jacobian
from spatialnl.parts.derivative import OneTermDerivative
from spatialnl.parts.errors import SpatialErrors
from spatialnl.parts.form import LagForm
from spatialnl.parts.gls import GLSTransform

N = 225
W, M = lattice(15), knn(N)


def draw(lag=0.4, trend=lambda d: d.x1 + 3 * np.tanh(2 * d.x2)):
    errors = dense_inverse(M, 0.5) @ np.random.default_rng(1).normal(0, 0.5, N)
    return sample(W, lag, trend, errors=errors)


def filter_of(value, moving_average=False):
    if moving_average:
        return dense_inverse(M, value)
    return np.eye(N) - value * M.toarray()


@pytest.mark.parametrize("lagged", [True, False])
@pytest.mark.parametrize("form", [None, "lambda", "theta"])
def test_feedback_equals_dense_quadratic_forms(lagged, form):
    rng = np.random.default_rng(0)
    lagged = lagged or form is None
    slope, shares, d = rng.uniform(0, 0.7, N), rng.random((N, 2)), rng.random(N)
    errors = form and SpatialErrors(M, "eigen", 0.4, form == "theta")
    f = filter_of(0.4, form == "theta") if form else np.eye(N)
    g = W @ dense_inverse(W, slope) @ np.linalg.inv(f)
    forms = [f @ (b[:, None] * g) for b in shares.T if lagged]
    forms += [errors.sign * M @ dense_inverse(M, 0.4)] if form else []
    lag = OneTermDerivative(get_jacobian(W).at(slope), shares) if lagged else None
    feedback = Feedback(lag, GLSTransform(N, errors))
    assert_allclose(feedback.own.T, [np.diag(h) for h in forms], atol=1e-10)
    off = np.outer(d, d) * (1 - np.eye(N))
    values, vectors = np.linalg.eigh(
        [[np.sum(a * b.T * off) for a in forms] for b in forms]
    )
    assert_allclose(
        row_pairs(feedback, d), (vectors * values.clip(0)) @ vectors.T, rtol=1e-4
    )


@pytest.mark.parametrize("kind", [snl.SEM, snl.SAC, snl.SARMA])
def test_smoothness_maximises_the_dense_restricted_likelihood(kind):
    model = kind.from_formula("y ~ x1 + s(x2, k=7)", draw(), W, w_error=M)
    res, x, y = model.fit(), model.exog, model.endog
    penalised = np.isin(np.arange(x.shape[1]), model.regressors.penalties()[0])

    def depth(p):
        """Of the mixed model, with the coefficients integrated out."""
        log_penalty, error, rho = p[0], p[1], p[2:].sum()
        f, lag = filter_of(error, kind is snl.SARMA), np.eye(N) - rho * W.toarray()
        z, free, response = f @ x[:, penalised], f @ x[:, ~penalised], f @ lag @ y
        root = np.linalg.cholesky(np.eye(N) + z @ z.T / np.exp(log_penalty))
        free, response = np.linalg.solve(root, free), np.linalg.solve(root, response)
        sse = np.linalg.lstsq(free, response, rcond=None)[1][0]
        spread = np.log(np.diag(root)).sum() + np.linalg.slogdet(free.T @ free)[1] / 2
        return (
            (N - free.shape[1]) / 2 * np.log(sse)
            + spread
            - np.linalg.slogdet(f @ lag)[1]
        )

    ours = [np.log(res.estimate.smoothing.penalty.max()), res.params.iloc[-1]]
    ours += [res.params["rho"]] if "rho" in res.params else []
    assert (
        res.converged and np.abs(numeric_jacobian(depth, np.array(ours))).max() < 1e-3
    )


def test_spline_sar_with_spatial_errors_is_sac():
    formula = "y ~ x1 + bs(x2, df=4)"
    sac = snl.SAC.from_formula(formula, draw(), W, w_error=M).fit()
    for kind, options in (snl.SplineSAR, {}), (snl.PSARANN, {"neurons": 0}):
        res = kind.from_formula(
            formula, draw(), W, spatial_errors=True, w_error=M, **options
        ).fit()
        assert_allclose(res.params, sac.params, atol=1e-6)
        assert_allclose(res.bse, sac.bse, rtol=1e-5)
        assert_allclose(res.llf, sac.llf)


def dense_llf(res, params, scale=None):
    moved = res.model.structure(
        res.model.endog, type(res.estimate)(params, None, 1, "", {})
    )
    f = filter_of(params[-1])
    slope = np.reshape(moved.lag.slope(moved.wy), (-1, 1))
    jacobian = f @ (np.eye(N) - slope * W.toarray())
    heights = stats.norm.logpdf(f @ moved.disturbances, 0, (scale or res.scale) ** 0.5)
    return heights.sum() + np.linalg.slogdet(jacobian)[1]


def test_network_with_spatial_errors_is_at_the_dense_maximum():
    options = {"hidden": "x2", "spatial_errors": True, "w_error": M}
    res = snl.PSARANN.from_formula("y ~ x1", draw(), W, **options).fit()
    params = res.params.to_numpy()
    assert_allclose(dense_llf(res, params), res.llf)
    assert np.abs(numeric_jacobian(lambda p: dense_llf(res, p), params)).max() < 1e-4
    hessian = numeric_jacobian(res.model.score, params)
    assert_allclose(res.model.hessian(params), hessian, rtol=1e-4, atol=1e-3)
    assert_allclose(res.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=0.2)


@pytest.mark.slow
def test_spline_lag_with_spatial_errors_is_at_the_dense_penalised_maximum():
    data = draw(tanh_lag, lambda d: 2 * d.x1 - 2 * d.x2)
    options = {"k": 5, "spatial_errors": True, "w_error": M}
    res = snl.NonlinearSAR.from_formula("y ~ x1 + x2", data, W, **options).fit()
    params, weight = res.params.to_numpy(), res.estimate.smoothing.penalty.max()

    def depth(p, scale=None):
        return weight * np.sum(np.diff(p[3:-1]) ** 2) / 2 / res.scale - dense_llf(
            res, p, scale
        )

    assert res.lag_edf > 2 and res.converged
    assert_allclose(res.llf, res.model.loglike(params))
    assert np.abs(numeric_jacobian(depth, params) * res.bse).max() < 1e-4

    def slopes(p):
        return numeric_jacobian(lambda q: depth(q[:-1], q[-1]), p, 1e-4)

    hessian = numeric_jacobian(slopes, np.append(params, res.scale), 1e-4)
    # The reported covariance is averaged over the smoothness; this is the one at it.
    form, gls = LagForm(res.model.w, res.structure.lag), res.structure.gls
    data = LagData(res.model.endog, res.model.exog, form, "auto", gls)
    plain = Sandwich(StaticEquation(data, robust=False).solve()).inverse_information()
    assert_allclose(
        plain[-1, -1] ** 0.5, np.linalg.inv(hessian)[-2, -2] ** 0.5, rtol=0.03
    )

"""Hausman's test of the likelihood against instruments."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import binomial_range, dense_inverse, knn, lattice, sample, tanh_lag
from numpy.testing import assert_allclose
from scipy import optimize

import spatialnl as snl
from spatialnl.base.estimate import Estimate
from spatialnl.base.model import SpatialModel
from spatialnl.design.regressors import Regressors
from spatialnl.parts.lags import LinearLag
from spatialnl.parts.terms import Term

W, OTHER, FORMULA = lattice(12), knn(144, 3), "y ~ x1 + x2"
DATA = sample(W).assign(size=np.linspace(1, 3, 144))


def fit(method="ml", kind=snl.SAR, formula=FORMULA, data=DATA, w=W, **options):
    return kind.from_formula(formula, data, w, **options).fit(method)


def both(model, method="2sls", **options):
    return model.fit("ml", **options), model.fit(method, **options)


def with_spatial_errors(w, lag=0.4, seed=0):
    e = np.random.default_rng([1, seed]).normal(size=w.shape[0])
    return sample(w, lag, seed=seed, errors=snl.simulate(0.7, w, errors=e))


def test_equals_dense_algebra():
    ml, y, x = fit(), DATA.y.to_numpy(), fit().model.exog
    n, k, (*beta, rho) = *x.shape, ml.params
    g, e = W @ dense_inverse(W, rho), y - rho * W @ y - x @ beta
    variance = e @ e / (n - k - 1)

    def hat(z):
        return z @ np.linalg.pinv(z)

    q = np.column_stack([x, W @ x[:, 1:], W @ W @ x[:, 1:]])
    a, wy = (hat(q) - hat(x)) @ g @ x @ beta, W @ y - hat(x) @ W @ y
    information = wy @ wy + variance * (np.trace(g @ g) - 2 * np.trace(g) ** 2 / n)
    b = a @ wy / information
    m = a @ e + b * variance * (k * np.trace(g) / n - np.trace(hat(x) @ g))
    expected = m**2 / (variance * (a @ a - b**2 * information))
    test = snl.hausman_test(ml, fit("2sls"))
    assert_allclose(test.statistic, expected, rtol=1e-5)
    assert_allclose(test.estimate, rho - fit("2sls").params["rho"])
    assert test == snl.hausman_test(fit("2sls"), ml)


@pytest.mark.slow
def test_is_the_textbook_statistic_on_many_rows():
    w = lattice(70)
    ml, iv = both(snl.SAR.from_formula(FORMULA, sample(w), w))
    test = snl.hausman_test(ml, iv)
    variance = iv.bse["rho"] ** 2 * ml.scale / iv.scale - ml.bse["rho"] ** 2
    assert abs(test.statistic**0.5 - abs(test.estimate) / variance**0.5) < 0.15


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
@pytest.mark.parametrize(("kind", "method"), [(snl.SAR, "2sls"), (snl.SAC, "gmm")])
def test_units_and_row_order_do_not_matter(kind, method, cov_type, misfit_allowed):
    order = np.random.default_rng(0).permutation(144)
    other = DATA.iloc[order].reset_index(drop=True).eval("y = 1e4 * y + 50")
    models = (
        kind.from_formula(FORMULA, DATA, W),
        kind.from_formula("y ~ I(x2 / 1e3) + x1", other, W[order][:, order]),
    )
    tests = [snl.hausman_test(*both(m, method, cov_type=cov_type)) for m in models]
    assert_allclose(tests[0].statistic, tests[1].statistic, rtol=1e-4)


def test_spatial_errors_are_found_with_advice():
    w = lattice(20)
    data = with_spatial_errors(w)
    model = snl.SAR.from_formula(FORMULA, data, w)
    test = snl.hausman_test(model.fit(), model.fit("2sls", cov_type="conley"))
    assert test.pvalue < 0.01 and test.estimate > 0
    assert "robust" in test.method and "refit with SAC" in str(test)


def test_smooth_terms_pair_spline_sar_with_sar():
    formula = "y ~ s(x1) + x2"
    iv = fit("2sls", formula=formula)
    spline, plain = (fit("ml", kind, formula) for kind in (snl.SplineSAR, snl.SAR))
    assert snl.hausman_test(spline, iv) == snl.hausman_test(plain, iv)


@pytest.mark.filterwarnings("ignore::spatialnl.WeakInstrumentWarning")
def test_panels_with_case_weights_and_clusters():
    w = lattice(7)
    years = [sample(w, seed=t).assign(unit=range(49), year=t) for t in range(4)]
    data = pd.concat(years, ignore_index=True).eval("size = 1 + unit / 49")

    def test(data, **options):
        layout = {"panel": ("unit", "year"), "effects": "both", "weights": "size"}
        model = snl.SDM.from_formula(FORMULA, data, w, **layout)
        return snl.hausman_test(*both(model, **options))

    moved = data.assign(y=data.y + data.year, size=100 * data["size"])
    for cov_type in "nonrobust", "cluster":
        found = [test(d, cov_type=cov_type) for d in (data, moved)]
        assert_allclose(found[0].statistic, found[1].statistic, rtol=1e-4)
    assert "clustered" in found[0].method
    with pytest.warns(snl.AccuracyWarning, match="lacks the bias correction"):
        test(data, bias_correction=False)


class TwoLags(SpatialModel):
    """A lag on each of two weights, by dense algebra. It has no covariance."""

    results_class = snl.SpatialResults

    def __init__(self, endog, exog=None, w=None, **shared):
        sample, options = self._read(endog, exog, w, shared, False)
        super().__init__(sample, Regressors(sample), ["rho", "rho_other"], options)

    def _terms(self, estimate):
        return [
            Term(w, LinearLag(estimate.params[j], np.array([j])))
            for j, w in enumerate([self.sample.w, OTHER], 3)
        ]

    def instrumented(self, estimate):
        x = self.exog[:, 1:]
        q = np.column_stack([self.exog, W @ x, OTHER @ x])
        return SimpleNamespace(first=SimpleNamespace(basis=np.linalg.qr(q)[0]))

    def fit(self, method):
        y, x, dense = self.endog, self.exog, np.array([W.toarray(), OTHER.toarray()])
        q, z = self.instrumented(None).first.basis, np.column_stack([x, *(dense @ y)])
        params = np.linalg.lstsq(q.T @ z, q.T @ y, rcond=None)[0]

        def loss(rho):
            a = np.eye(len(y)) - np.tensordot(rho, dense, 1)
            e = a @ y - x @ (solver @ (a @ y))
            # Over n, its curvature is near the unit one with which BFGS starts.
            return np.log(e @ e) / 2 - np.linalg.slogdet(a)[1] / len(y)

        if method == "ML":
            solver = np.linalg.pinv(x)
            rho = optimize.minimize(loss, params[3:], tol=1e-7).x
            params = np.append(solver @ (y - z[:, 3:] @ rho), rho)
        return self._finish(Estimate(params, np.eye(5), 1.0, method, {}, size=6))


def test_several_lags_are_tested_jointly():
    null = snl.hausman_test(fit("ML", TwoLags), fit("2SLS", TwoLags))
    assert null.df == 2 and null.estimate is None
    with pytest.raises(snl.InputError, match="terms of their lag"):
        snl.hausman_test(fit("ML", TwoLags), fit("2sls"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatialnl.SpatialWarning")
def test_mean_slopes_part_under_spatial_errors():
    w = lattice(20)
    data = with_spatial_errors(w, tanh_lag)
    ml, iv = (
        kind.from_formula(FORMULA, data, w).fit()
        for kind in (snl.NonlinearSAR, snl.YatchewSAR)
    )
    test = snl.hausman_test(iv, ml, reps=9)
    slopes = [res.lag_function(w @ data.y).slope.mean() for res in (ml, iv)]
    assert_allclose(test.estimate, slopes[0] - slopes[1])
    assert test.pvalue < 0.05 and "spatial_errors=True" in test.advice
    assert test == snl.hausman_test(ml, iv, reps=9)


@pytest.mark.filterwarnings("ignore::spatialnl.SpatialWarning")
def test_mismatched_fits_are_refused():
    iv, nonlinear = fit("2sls"), fit("ml", snl.NonlinearSAR)
    for other, message in [
        (fit("gmm"), "Both fits are by instruments"),
        (smf.ols(FORMULA, DATA).fit(), "OLS is no spatial likelihood"),
        (fit("ml", snl.SEM), "SEM has no lag"),
        (fit("mcmc", snl.SplineSAR), "by posterior draws"),
        (nonlinear, "the other a spline"),
        (fit(data=DATA.eval("y = y + x1")), "their response"),
        (fit(subset=DATA.index > 0), "rows or row order"),
        (fit(w=OTHER), "differ in W"),
        (fit(weights="size"), "case weights"),
        (fit(absorb="g"), "their effects"),
        (fit(formula="y ~ x1"), "their regressors"),
        (fit("ml", snl.SDM), "their regressors"),
        (fit("ml", snl.SAC), "their spatial errors"),
    ]:
        with pytest.raises(snl.InputError, match=message):
            snl.hausman_test(other, iv)
    with pytest.raises(snl.InputError, match='by "2sls" or "gmm"'):
        snl.hausman_test(fit(), fit())
    uncontrolled = fit("spline", snl.YatchewSAR, control_function=False)
    with pytest.raises(snl.InputError, match="no control function"):
        snl.hausman_test(nonlinear, uncontrolled)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatialnl.SpatialWarning")
@pytest.mark.parametrize(
    ("kind", "methods"), [(snl.SAR, "ml 2sls"), (TwoLags, "ML 2SLS")]
)
def test_size(kind, methods):
    def rejects(data):
        fits = (fit(method, kind, data=data) for method in methods.split())
        return snl.hausman_test(*fits).pvalue < 0.2

    low, high = binomial_range(0.2, 200)
    share = np.mean([rejects(sample(W, seed=seed)) for seed in range(200)])
    assert low <= share <= high

"""What follows a latent fit: scales of impacts, the leftover test and sensitivity."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import dense_inverse, knn
from latent_frames import (
    BY_C,
    FORMULA,
    KINDS,
    OWN,
    W,
    draw,
    fitted,
    grouped,
    model,
    seen,
)
from numpy.testing import assert_allclose
from scipy import stats

import spatialnl as snl
from spatialnl import thresholds
from spatialnl.latent import leftover, moves


def test_semi_elasticities_without_a_lag_are_statsmodels():
    theirs = smf.probit(FORMULA, draw("Probit", "none")).fit(disp=0)
    for dummy in False, True:
        expected = theirs.get_margeff(method="eydx", dummy=dummy)
        found = fitted("Probit", "none").get_margeff(method="eydx", dummy=dummy)
        direct = found.summary_frame().xs("direct", level=1)
        assert_allclose(direct.estimate, expected.margeff, 1e-4)
        # statsmodels' error for a dummy is that of the difference, without the logs.
        assert_allclose(direct.std_err[:2], expected.margeff_se[:2], 1e-3)


def test_linear_impacts_are_those_of_the_latent_lag():
    res = model("Poisson", durbin="x1").fit()
    found = res.impacts(which="linear").summary_frame()
    inverse = dense_inverse(W, res.params.rho)
    matrix = inverse @ (res.params.x1 * np.eye(150) + res.params.W_x1 * W)
    assert_allclose(found.estimate["x1", "direct"], np.diag(matrix).mean())
    totals = res.delta_method(["(x1 + W_x1) / (1 - rho)", "d / (1 - rho)"])
    ours = found.loc[[("x1", "total"), ("d", "total")]]
    assert_allclose(ours.iloc[:, :2], totals.iloc[:, :2], 1e-4)
    assert res.get_margeff(method="eydx").summary_frame().equals(found)
    again = pickle.loads(pickle.dumps(res.impacts(which="linear")))
    assert_allclose(again.individual("x1").direct, np.diag(matrix))


@pytest.mark.parametrize("kind", KINDS)
def test_each_scale_is_a_change_in_the_predictions(kind):
    data = draw(kind)
    options = {"limits": (0.5, 2.5)} if kind == "Tobit" else {}
    res = model(kind, data=data.assign(y=data.y + (kind == "Tobit")), **options).fit()
    scales = {
        "linear": lambda frame: res.predict(frame, which="linear"),
        "log": lambda frame: np.log(res.predict(frame)),
    }
    if kind == "Poisson":
        scales["rate"] = lambda frame: res.predict(frame, exposure=1)
    for which, predict in scales.items():
        impacts = res.impacts(which=which)
        up, down = (predict(data.eval(f"x1 = x1 + {step}")) for step in (1e-4, -1e-4))
        assert_allclose(impacts.individual("x1").total, (up - down) / 2e-4, 1e-5)
        step = predict(data.assign(d=1)) - predict(data.assign(d=0))
        assert_allclose(impacts.individual("d").total, step, 1e-6)


def test_scales_that_do_not_apply():
    for call, message in [
        (lambda: fitted("Probit").impacts(which="rate"), "is for counts"),
        (lambda: fitted("Tobit").impacts(which="log"), "positive mean"),
        (lambda: fitted("Poisson").impacts(which="rates"), "Did you mean 'rate'"),
        (lambda: fitted("Poisson").get_margeff(method="eyex"), r"np.log\(x\)"),
        (lambda: fitted("Poisson").pred_table(), "binary response"),
        (lambda: fitted("Probit").pred_table(50), "threshold"),
    ]:
        with pytest.raises(snl.InputError, match=message):
            call()


def test_average_impacts_never_form_a_column_for_each_level(monkeypatch):
    res = model("Poisson", formula="y ~ x1 * g", durbin="g").fit()
    by_row = res.impacts().average(np.zeros(150))
    monkeypatch.delattr(moves.Move, "matrix")
    assert_allclose(res.impacts().summary_frame(), by_row, 1e-6, 1e-9)


def test_the_prediction_table():
    theirs = smf.probit(FORMULA, draw("Probit", "none")).fit(disp=0)
    for threshold in 0.3, 0.5:
        ours = fitted("Probit", "none").pred_table(threshold)
        assert_allclose(ours, theirs.pred_table(threshold))
    res = fitted("Probit")
    right = np.sum((res.fittedvalues > 0.5) == res.model.endog)
    assert np.trace(res.pred_table(kind="signal")) == right


@pytest.mark.parametrize("kind, form", [("Tobit", "lag"), ("Poisson", "errors")])
def test_the_leftover_score_is_the_slope_of_a_dense_likelihood(kind, form):
    """With the sites as data, z is normal, and its errors can be given c."""
    res = fitted(kind, form)
    sweep, q = res._fitted.sweep(), leftover._links_tested(res._fitted)
    rows, sigma, e = sweep.likelihood, sweep.scale**0.5, sweep.innovations
    tau = np.where(rows.exact, np.inf, sweep.sites.tau)
    values = np.where(rows.exact, rows.y, sweep.sites.nu / tau)
    mean, inverse = res.predict(which="linear"), dense_inverse(W, sweep.rho)

    def loglike(c):
        root = sigma * inverse @ dense_inverse(q, c)
        cov = stats.Covariance.from_cholesky(
            np.linalg.cholesky(root @ root.T + np.diag(1 / tau))
        )
        return stats.multivariate_normal.logpdf(values, mean, cov)

    score = e @ q @ e / sweep.scale - leftover._discounted_trace(sweep, q)
    assert_allclose(score, (loglike(1e-4) - loglike(-1e-4)) / 2e-4, 1e-5)


def test_with_z_seen_the_leftover_test_is_near_that_of_sar():
    w = knn(800)
    data, rng = draw("Tobit", w=w), np.random.default_rng(1)
    errors = dense_inverse(w, 0.2) @ rng.normal(size=800)
    data["y"] = dense_inverse(w, 0.4) @ (data.x1 + errors)
    ours = model("Tobit", data=data, w=w, limits=(None, None)).fit()
    theirs = snl.SAR.from_formula(FORMULA, data, w).fit()
    statistics = [fit.autocorrelation_test().statistic for fit in (ours, theirs)]
    assert_allclose(*np.sqrt(statistics), atol=0.3)


def test_counts_that_vary_too_little_are_not_taken_for_autocorrelated():
    data, rng = grouped("Poisson").eval("h = index % 10"), np.random.default_rng(0)
    data["y"] = rng.binomial(10 * data["size"], 0.99)
    res = model("Poisson", "none", data, absorb="h").fit()
    assert res.scale < 1e-4 and res.autocorrelation_test().pvalue > 0.01


def test_the_leftover_test_finds_what_is_left_whatever_the_spelling(monkeypatch):
    data, rng = grouped("Poisson"), np.random.default_rng(0)
    assert fitted("Poisson").autocorrelation_test().pvalue > 0.01
    z = data.x1 / 2 + dense_inverse(W, 0.7) @ rng.normal(0, 0.5, 150)
    data["y"] = seen("Poisson", z, data["size"], rng)
    test = model("Poisson", data=data, absorb="g").fit().autocorrelation_test()
    assert test.pvalue < 0.01 and test.estimate > 0 and "spatial errors" in str(test)
    spelt = data.eval("x1 = 1e6 * (x1 + 2000)").eval("size = size / 1e5")[::-1]
    res = model("Poisson", data=spelt, absorb="g", align="index").fit()
    assert_allclose(res.autocorrelation_test().statistic, test.statistic, 1e-3)
    monkeypatch.setattr(thresholds, "LATENT_PAIRS", 1e3)
    with pytest.raises(snl.SizeError, match="steps apart"):
        res.autocorrelation_test()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_sensitivity_is_the_refits(kind):
    data, other = grouped(kind), knn(150, 8)
    options = {"absorb": "g"} | {
        k: data[v] for k, v in OWN[kind].items() if v == "size"
    }
    if kind == "Probit":
        data["y"], options["success"] = data.y.map({0: "no", 1: "yes"}), "no"
    data.loc[:4, "y"] = np.nan
    res = model(kind, data=data, **options).fit(**BY_C)
    expected = {
        "spatial errors": model(kind, "errors", data, **options).fit(**BY_C),
        "knn": model(kind, data=data, w=other, **options).fit(**BY_C),
    }
    for first in res, pickle.loads(pickle.dumps(res)):
        found = first.sensitivity({"knn": other}, which="linear")
        assert list(found.likelihoods.index) == ["as fitted", *expected]
        for name, fit in expected.items():
            table = fit.impacts(which="linear").summary_frame()
            assert_allclose(found.summary_frame().loc[name], table, 1e-6)
            assert_allclose(found.likelihoods.aic[name], fit.aic)
    assert_allclose(found.lag_frame().std_err["knn"], expected["knn"].bse.rho)
    assert "lambda" in str(found)


def test_sensitivity_without_a_spatial_term():
    found = fitted("Probit", "none").sensitivity()
    assert list(found.fits) == ["as fitted", "spatial lag", "spatial errors"]
    assert len(found.plot("x1").axes) == 4 and "direct" in found.conclusions
    with pytest.raises(snl.InputError, match="lag_frame"):
        found.plot_slope()

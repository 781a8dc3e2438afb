"""Fits with ``aggregate=``, against a dense likelihood and a known truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from aggregate_frames import (
    FORMS,
    equilibrium,
    frame,
    lag,
    lag_derivative,
    normal,
    planted,
    skewed,
    unequal,
    uneven_w,
)
from helpers import assert_same_fit, knn, lattice, numeric_jacobian
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import spatialnl as snl
from spatialnl.postestimation.prediction import complete

FORMULA = "y ~ alone + x1 + x2"
every_form = pytest.mark.parametrize("form", FORMS)
at_zero_error = pytest.mark.filterwarnings("ignore:The reduced form is the equilibrium")


@cache
def fitted(form, **options):
    model = snl.SAR.from_formula(
        FORMULA, frame(form), uneven_w(), aggregate=FORMS[form][0], **options
    )
    return model.fit()


def parts(res):
    k = res.model.exog.shape[1]
    return res.model.options["aggregate"], res.params.to_numpy()[k:], res.model.w


@pytest.mark.slow
@every_form
def test_the_likelihood_is_the_dense_one_at_its_maximum(form):
    res = fitted(form)
    (option, theta, w), y = parts(res), res.model.endog
    e = y - lag(option, theta, w, y) - res.model.exog @ res.params.iloc[:4]
    logdet = np.linalg.slogdet(np.eye(len(y)) - lag_derivative(option, theta, w, y))[1]
    assert_allclose(res.llf, logdet + stats.norm.logpdf(e, 0, e.std()).sum(), 1e-8)
    assert_allclose(res.resid, e, atol=1e-10)
    assert np.abs(res.model.score(res.params) * res.bse).max() < 1e-4
    # With a kappa, the information leaves out a term whose mean is zero.
    observed = np.sqrt(np.diag(np.linalg.inv(-res.model.hessian(res.params))))
    assert_allclose(res.bse, observed, 1e-4 if form == "quantiles" else 0.05)


@pytest.mark.parametrize("option, mean_at", [("softmax", 0), ("ces", 1)])
def test_at_the_mean_it_is_sar(option, mean_at):
    data, w = frame("ces"), uneven_w()
    sar = snl.SAR.from_formula(FORMULA, data, w).fit()
    res = snl.SAR.from_formula(FORMULA, data, w, aggregate=option).fit()
    assert_allclose(res.model.loglike([*sar.params, mean_at]), sar.llf, 1e-10)
    test = snl.lr_test(sar, res)
    assert test.df == 1 and np.isclose(test.statistic, 2 * (res.llf - sar.llf))


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_the_median_of_two_is_their_mean(cov_type):
    w = knn(200, 2)
    data = planted([0.5], [0.4], w, normal)
    res = snl.SAR.from_formula("y ~ x1 + x2", data, w, aggregate=0.5).fit(
        cov_type=cov_type
    )
    sar = snl.SAR.from_formula("y ~ x1 + x2", data, w).fit(cov_type=cov_type)
    slack = 1e-6 if cov_type == "nonrobust" else 0.02
    assert_allclose(res.params, sar.params, atol=slack)
    assert_allclose(res.bse, sar.bse, 0.1)


@every_form
def test_impacts_are_differences_of_the_equilibrium(form):
    res = fitted(form, durbin="x1")
    (option, theta, w), y, step = parts(res), res.model.endog, 1e-6
    shift, found = y - lag(option, theta, w, y), res.impacts().individual("x1")

    def response(change):
        pushed = res.params["x1"] * change + res.params["W_x1"] * (w @ change)
        return (equilibrium(option, theta, w, shift + step * pushed, y) - y) / step

    assert_allclose(found.total, response(np.ones(len(y))), atol=1e-4)
    for i in 0, 17, 58:
        assert_allclose(found.direct[i], response(np.eye(len(y))[i])[i], atol=1e-4)


@every_form
def test_the_errors_of_impacts_are_the_delta_methods(form):
    res = fitted(form)
    y, n = res.model.endog, res.nobs

    def impacts(params):
        slopes = res.model._at(params).lag_terms.slope_matrix(y).toarray()
        k = params[2] * np.linalg.inv(np.eye(n) - slopes)
        return np.array([np.trace(k), k.sum() - np.trace(k), k.sum()]) / n

    gradient = numeric_jacobian(impacts, res.params.to_numpy())
    found = res.impacts().summary_frame().loc["x1"]
    assert_allclose(found.estimate, impacts(res.params.to_numpy()))
    variances = np.diag(gradient @ res.cov_params() @ gradient.T)
    assert_allclose(found.std_err, np.sqrt(variances), 1e-4)


@pytest.mark.slow
@at_zero_error
@every_form
def test_predictions_and_counterfactuals_solve_the_model(form):
    res, data = fitted(form), frame(form)
    (option, theta, w), trend = parts(res), res.predict(kind="trend").to_numpy()
    assert_allclose(res.predict(), equilibrium(option, theta, w, trend), 1e-9)
    assert_allclose(snl.simulate(res, errors=res.resid), data.y, 1e-9)
    more = 2.0 * (data.index < 30)
    shift = trend + res.resid.to_numpy() + res.params["x1"] * more
    expected = equilibrium(option, theta, w, shift) - data.y
    assert_allclose(
        res.counterfactual(data.assign(x1=data.x1 + more)), expected, atol=1e-8
    )
    other = knn(90, 4, seed=3)
    expected = equilibrium(option, theta, other, trend)
    assert_allclose(res.predict(data, other), expected, 1e-9)
    with pytest.raises(snl.InputError, match="row-standardised"):
        res.predict(data, 2 * other)


@every_form
def test_the_blup_of_new_units_leaves_the_least_innovations(form):
    res, new = fitted(form), np.arange(90) % 9 == 4
    process, y = res.structure.process, res.model.endog
    filled = complete(process, np.where(new, np.nan, y), None)
    moves = 1e-3 * np.vstack([np.diag(new)[new], -1.0 * np.diag(new)[new]])
    squares = [np.sum(process.innovations(filled + move) ** 2) for move in moves]
    assert min(squares) > np.sum(process.innovations(filled) ** 2) - 1e-4
    assert np.array_equal(filled[~new], y[~new])


def test_the_reduced_form_says_how_far_it_is_from_the_expected_y():
    w = knn(300, 6)
    data = planted([1], [0.6], w, normal)
    res = snl.SAR.from_formula("y ~ x1 + x2", data, w, aggregate=[1]).fit()
    with pytest.warns(snl.AccuracyWarning, match="below the observed y") as caught:
        at_zero = res.predict()
    gap = data.y.mean() - at_zero.mean()
    assert f"lies {gap:.3g} below" in str(caught[0].message)
    drawn = snl.simulate(res, size=20).mean()
    assert abs(drawn.mean() - data.y.mean()) < 3 * drawn.std() < gap


@pytest.mark.parametrize("form", ["softmax", "quantiles"])
def test_cross_validation_prefers_the_true_aggregate(form):
    (option, theta), w = FORMS[form], knn(400, 6)
    data = planted(option, theta, w, lambda rng, d: 0.3 * normal(rng, d), level=8)
    fits = [
        snl.SAR.from_formula("y ~ x1 + x2", data, w, aggregate=one).fit()
        for one in (None, option)
    ]
    scores = snl.cross_validate(*fits, folds=3)
    assert scores.relative.iloc[1] < 1 - 2 * scores.relative_std_err.iloc[1]


@pytest.mark.parametrize("form", ["softmax", "quantiles"])
def test_profile_intervals_end_where_the_ratio_is_critical(form):
    res = fitted(form)
    ends = res.conf_int(method="profile")
    assert list(ends.index) == list(res.params.index[4:])
    x, y = res.model.exog, res.model.endog

    def loglike(theta):
        net = y - res.model._at([0, 0, 0, 0, *theta]).lag_terms.value(y)
        return res.model.loglike([*np.linalg.lstsq(x, net)[0], *theta])

    others = res.params.to_numpy()[4:-1]
    options = {"xatol": 1e-3, "fatol": 1e-4}
    for end in ends.iloc[-1]:
        best = optimize.minimize(
            lambda t, end: -loglike([*t, end]),
            others,
            end,
            "Nelder-Mead",
            options=options,
        )
        assert_allclose(2 * (res.llf + best.fun), stats.chi2.isf(0.05, 1), atol=1e-3)


def test_a_kappa_at_its_limit_says_so_and_its_interval_is_open():
    w = knn(200, 6)
    data = planted([0.5, 1], [-0.2, 0.7], w, normal)
    model = snl.SAR.from_formula("y ~ x1 + x2", data, w, aggregate="softmax")
    with pytest.warns(snl.BoundaryWarning, match=r"maximum.*aggregate=\[1\]"):
        res = model.fit()
    maximum = snl.SAR.from_formula("y ~ x1 + x2", data, w, aggregate=[1]).fit()
    assert res.converged and abs(res.params["rho"] - maximum.params["rho_q100"]) < 0.005
    with pytest.warns(snl.BoundaryWarning, match="open at inf"):
        low, high = res.conf_int(method="profile").loc["kappa"]
    assert 0 < low < res.params["kappa"] and high == np.inf


@pytest.mark.filterwarnings("ignore:The errors")
def test_a_higher_mode_far_out_in_kappa_is_found(columbus):
    """From the mean, the steps climb to a lower one at a kappa of 0.7."""
    model, lowest = (
        snl.SAR.from_formula("DISCBD ~ INC", *columbus, aggregate=one)
        for one in ("ces", [0])
    )
    with pytest.warns(snl.BoundaryWarning, match="minimum"):
        res = model.fit()
    assert abs(res.llf - lowest.fit().llf) < 0.1


@pytest.mark.filterwarnings("ignore:The errors")
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_an_extreme_kappa_does_not_inflate_the_error_of_rho(columbus, cov_type):
    model, highest = (
        snl.SAR.from_formula("PLUMB ~ INC", *columbus, aggregate=one)
        for one in ("softmax", [1])
    )
    with pytest.warns(snl.BoundaryWarning, match="maximum"):
        res = model.fit(cov_type=cov_type)
    assert_allclose(res.bse["rho"], highest.fit(cov_type=cov_type).bse.iloc[-1], 0.05)


@pytest.mark.filterwarnings("ignore:The errors")
def test_a_censored_response_gets_a_warning():
    w = knn(200, 6)
    data = planted("softmax", [0.5, 0], w, normal).clip(lower=2)
    with pytest.warns(snl.IdentificationWarning, match="neighbours are tied"):
        snl.SAR.from_formula("y ~ x1 + x2", data, w, aggregate=[0, 1]).fit()


@pytest.mark.filterwarnings("ignore::spatialnl.ConvergenceWarning")
def test_without_a_lag_kappa_has_no_meaning():
    w = knn(200, 6)
    data = planted([0.5], [0.0], w, normal)
    with pytest.warns(snl.IdentificationWarning, match="kappa has no meaning"):
        snl.SAR.from_formula("y ~ x1 + x2", data, w, aggregate="softmax").fit()


@pytest.mark.slow
@pytest.mark.parametrize(
    "errors, cause", [(skewed, "are skewed"), (unequal, "unequal variances")]
)
def test_the_robust_fit_removes_the_likelihoods_bias(errors, cause):
    w, theta = knn(12_000, 6), [0.5, 1.0]
    data = planted("softmax", theta, w, errors)
    model = snl.SAR.from_formula("y ~ x1 + x2", data, w, aggregate="softmax")
    with pytest.warns(snl.AccuracyWarning, match=f"{cause}.*robust"):
        plain = model.fit()
    robust = model.fit(cov_type="robust")
    assert abs(plain.params["rho"] - 0.5) > 3 * plain.bse["rho"]
    assert (abs(robust.params.iloc[3:] - theta) < 3 * robust.bse.iloc[3:]).all()


def test_unit_effects_leave_the_likelihood_of_one_period_fewer():
    """With the effects swept out, the Jacobian counts (T - 1) / T times."""
    periods, w = 4, lattice(7, queen=True)
    stacked = sparse.block_diag([w] * periods, "csr")
    year, unit = np.divmod(np.arange(49 * periods), 49)
    data = planted(
        "softmax", [0.5, 1], stacked, lambda r, d: normal(r, d) + np.sin(unit)
    )
    data = data.assign(year=year, unit=unit)
    res = snl.SAR.from_formula(
        "y ~ x1 + x2", data, w, panel=("unit", "year"), aggregate="softmax"
    ).fit()
    y, df = data.y.to_numpy(), 49 * (periods - 1)

    def loglike(params):
        terms = res.model._at(params).lag_terms
        u = pd.Series(y - terms.value(y) - data[["x1", "x2"]] @ params[:2])
        e = u - u.groupby(unit).transform("mean")
        logdet = np.linalg.slogdet(np.eye(len(y)) - terms.slope_matrix(y).toarray())[1]
        return (1 - 1 / periods) * logdet - df / 2 * (
            np.log(2 * np.pi * e @ e / df) + 1
        )

    assert_allclose(res.llf, loglike(res.params.to_numpy()))
    score = numeric_jacobian(lambda p: np.array([loglike(p)]), res.params.to_numpy())
    assert np.abs(score * res.bse.to_numpy()).max() < 1e-4


@pytest.mark.filterwarnings("ignore:The errors", "ignore:.* neighbours are tied")
@pytest.mark.parametrize("form", ["ces", "quantiles"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_row_order_and_units_do_not_matter_even_with_ties(form, cov_type):
    data, w = frame(form).round({"y": 1}), uneven_w()
    order = np.random.default_rng(0).permutation(len(data))
    other = data.iloc[order].reset_index(drop=True).eval("y = 1e6 * y")
    first, second = (
        snl.SAR.from_formula(FORMULA, d, m, aggregate=FORMS[form][0]).fit(
            cov_type=cov_type
        )
        for d, m in ((data, w), (other, w[order][:, order]))
    )
    assert_allclose(second.tvalues, first.tvalues, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["softmax", "quantiles"])
def test_the_back_ends_agree(form):
    (option, theta), w = FORMS[form], knn(700, 6)
    data = planted(option, theta, w, normal)
    model = snl.SAR.from_formula("y ~ x1 + x2", data, w, aggregate=option)
    exact = model.fit(logdet="eigen")
    assert_same_fit(model.fit(logdet="sparse"), exact, 1e-4)
    assert_same_fit(model.fit(logdet="approx"), exact, 0.03)

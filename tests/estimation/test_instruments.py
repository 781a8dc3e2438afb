"""Generalised moments and endogenous regressors, against spreg and dense formulas."""

import io

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import dense_inverse, knn, lattice, reference, sample
from long_frames import FORMULA, PANEL, draw, stacked
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from statsmodels.sandbox.regression.gmm import IV2SLS

import spatialnl as snl

pytestmark = pytest.mark.filterwarnings(
    "ignore::spatialnl.DroppedWarning", "ignore::spatialnl.DataWarning"
)
weak = pytest.mark.filterwarnings("ignore::spatialnl.WeakInstrumentWarning")
CRIME, W = "CRIME ~ INC + HOVAL", lattice(20)
OTHER, EXACT = knn(400, 3, seed=1), {"xatol": 1e-10}


def confounded(seed=0, lag=0.4, error=0.0, w=W):
    rng, n = np.random.default_rng([5, seed]), w.shape[0]
    data, (z1, z2, e) = sample(w, seed=seed), rng.normal(size=(3, n))
    data = data.assign(z1=z1, z2=z2, x2=(data.x2 + z1 + z2 + e) / 2)
    u = snl.simulate(error, w, errors=e)
    return data.assign(y=snl.simulate(lag, w, 1 + data.x1 - data.x2, errors=u))


DATA = confounded()


def build(
    kind=snl.SAR, data=DATA, formula=FORMULA, endogenous="x2 ~ z1 + z2", **options
):
    return kind.from_formula(formula, data, W, endogenous=endogenous, **options)


@weak
@pytest.mark.parametrize("case", reference("spreg")["moments"])
def test_moments_are_spregs(columbus, case):
    (kind, form, *endogenous), peer = case.split(), reference("spreg")["moments"][case]
    given = {"endogenous": "HOVAL ~ DISCBD"} if endogenous else {}
    model = getattr(snl, kind).from_formula(CRIME, *columbus, **given)
    res = model.fit("gmm", cov_type="robust" if form == "het" else "nonrobust")
    assert_allclose(res.params, peer["params"], atol=1e-5)
    assert_allclose(res.bse, peer["bse"], rtol=1e-4)


@weak
def test_residual_and_durbin_tests_are_spregs(columbus):
    model = snl.SAR.from_formula(CRIME, *columbus, endogenous="HOVAL ~ DISCBD")
    found = model.fit("2sls").anselin_kelejian_test().statistic
    assert_allclose(found, reference("spreg")["anselin_kelejian"])
    ols = sm.OLS.from_formula(CRIME, columbus.data).fit()
    table = snl.lm_tests(ols, columbus.w, durbin=True)
    assert table[:5].equals(snl.lm_tests(ols, columbus.w))
    assert_allclose(table[["statistic", "pvalue"]][5:], reference("spreg")["durbin"])


def test_without_a_lag_it_is_plain_two_stage_least_squares():
    res = build(snl.SLX, durbin=False).fit("2sls")
    h = sm.add_constant(DATA[["x1", "z1", "z2"]])
    peer = IV2SLS(DATA.y, res.model.exog, h).fit()
    assert_allclose([res.params, res.bse], [peer.params, peer.bse])
    assert_allclose(
        res.first_stage.statistic, sm.OLS(DATA.x2, h).fit().f_test("z1, z2").fvalue
    )
    assert_allclose(
        res.overid_test().statistic, 400 * sm.OLS(peer.resid, h).fit().rsquared
    )
    # Wooldridge's score form of Hansen's test.
    left = sm.OLS(DATA.z1, peer.exog_hat).fit().resid * peer.resid
    robust = res.model.fit("2sls", cov_type="robust").overid_test()
    assert_allclose(robust.statistic, left.sum() ** 2 / (left @ left))


def test_conditional_strength_sees_what_the_plain_f_misses():
    data = DATA.assign(x3=DATA.x2 + np.random.default_rng(1).normal(0, 0.5, 400))
    model = build(snl.SLX, data, FORMULA + " + x3", "x2 + x3 ~ z1 + z2", durbin=False)
    with pytest.warns(snl.WeakInstrumentWarning, match="for x[23] are weak"):
        res = model.fit("2sls")
    assert (res.first_stages.statistic > 50).all()
    h = sm.add_constant(data[["x1", "z1", "z2"]])
    rest = IV2SLS(data.x2, sm.add_constant(data[["x1", "x3"]]), h).fit().resid
    expected = 2 * sm.OLS(rest, h).fit().f_test("z1, z2").fvalue
    assert_allclose(res.first_stages.conditional["x2"], expected)
    with pytest.raises(snl.InputError, match="none is left"):
        res.overid_test()


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, method, error",
    [(snl.SAR, "2sls", 0), (snl.SAC, "gmm", 0.4), (snl.YatchewSAR, "spline", 0)],
)
@pytest.mark.usefixtures("misfit_allowed")
def test_endogenous_fits_are_calibrated(kind, method, error):
    found = []
    for seed in range(100):
        res = build(kind, confounded(seed, error=error)).fit(method)
        test = res.overid_test()
        found.append([(res.params["x2"] + 1) / res.bse["x2"], test.statistic / test.df])
    ratios, tests = np.array(found).T
    assert abs(ratios.mean()) < 0.4 and abs(ratios.std() - 1) < 0.24
    assert abs(tests.mean() - 1) < 0.2


@weak
def test_every_column_that_uses_the_variable_is_instrumented():
    res = build(snl.SDM, formula="y ~ x1 + x2").fit("2sls")
    assert list(res.first_stages.index) == ["x2", "W_x2", "Wy"]
    yatchew = build(snl.YatchewSAR).fit()
    assert list(yatchew.params.index) == ["x1", "x2", "control.x2", "control"]
    for fit in res, yatchew:
        fit.save(file := io.BytesIO())
        text = str(snl.load(io.BytesIO(file.getvalue())).summary())
        assert "conditional F" in text and "Sargan's test" in text
    mends = build(data=confounded(error=0.7)).fit("2sls").diagnose(9).mends
    assert mends["spatial_errors"].endswith(
        "endogenous='x2 ~ z1 + z2').fit('2sls', cov_type='conley')"
    )


@pytest.mark.slow
def test_tests_of_linearity_allow_for_the_endogenous_column():
    fits = (build(data=confounded(seed)).fit("2sls") for seed in range(60))
    assert (
        0.06 < np.mean([fit.linearity_test(19).pvalue <= 0.25 for fit in fits]) < 0.44
    )


@pytest.mark.slow
@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.parametrize("missing, cov_type", [(0, "robust"), (0.15, "nonrobust")])
def test_moments_on_a_panel_are_calibrated(missing, cov_type):
    w, ratios = lattice(10), []
    for seed in range(100):
        data = draw(
            w, 3, missing=missing, seed=seed, serial=0.5 * (cov_type == "robust")
        )
        whole = stacked(data, w)
        trend = (data.x1 - data.x2 + data.effects).to_numpy()
        u = snl.simulate(0.5, whole, errors=data.e.to_numpy()).to_numpy()
        data["y"] = snl.simulate(0.4, whole, trend, errors=u).to_numpy()
        model = snl.SAC.from_formula(
            FORMULA, data, w, panel=PANEL, effects="both", align="unit"
        )
        res = model.fit("gmm", cov_type=cov_type)
        ratios.append((res.params - [1, -1, 0.4, 0.5]) / res.bse)
    assert np.abs(np.mean(ratios, axis=0)).max() < 0.55
    assert np.abs(np.std(ratios, axis=0) - 1).max() < 0.27


def dense_moment_fit(y, z, instruments, w, root):
    """The coefficients of Kelejian and Prucha's two steps, under case weights."""
    n, q = len(y), linalg.orth(root[:, None] * instruments)
    square = w.T @ w - np.trace(w.T @ w) / n * np.eye(n)
    forms = square / (1 + (np.trace(w.T @ w) / n) ** 2), w

    def whitened(v, lam):
        return (root * (v - lam * w @ v).T).T

    def two_stage(lam):
        return np.linalg.lstsq(q.T @ whitened(z, lam), q.T @ whitened(y, lam))[0]

    def distance(lam):
        e = whitened(y - z @ two_stage(0), lam)
        return sum((e @ a @ e) ** 2 for a in forms)

    found = optimize.minimize_scalar(distance, bounds=(-0.9, 0.9), options=EXACT)
    return two_stage(found.x)


def weighted_sac(seed):
    """y with a rho that varies, a second W, spatial errors and case weights."""
    rng, data = np.random.default_rng([6, seed]), sample(W, seed=seed)
    data = data.assign(east=1.0 * (data.index % 20 > 9), v=rng.lognormal(0, 1, 400))
    lag = (0.3 + 0.2 * data.east.to_numpy())[:, None] * W.toarray() + 0.2 * OTHER
    u = snl.simulate(0.4, W, errors=0.5 * rng.normal(size=400) / np.sqrt(data.v))
    return data.assign(y=np.linalg.solve(np.eye(400) - lag, data.x1 - data.x2 + u))


def test_moments_take_case_weights_and_a_second_w():
    data, w, other = weighted_sac(0), W.toarray(), OTHER.toarray()
    x, y = sm.add_constant(data[["x1", "x2"]].to_numpy()), data.y.to_numpy()
    lags = np.hstack([a @ x[:, 1:] for a in (w, w @ w, other)])
    model = snl.SAC.from_formula(FORMULA, data, W, weights="v", w_extra={"far": OTHER})
    z, root = np.column_stack([x, w @ y, other @ y]), np.sqrt(data.v.to_numpy())
    expected = dense_moment_fit(y, z, np.hstack([x, lags]), w, root)
    assert_allclose(model.fit("gmm", instruments=lags).params[:-1], expected, atol=1e-6)


@pytest.mark.slow
@weak
@pytest.mark.usefixtures("misfit_allowed")
def test_moments_with_several_terms_and_case_weights_are_calibrated():
    options, ratios = {"weights": "v", "rho_by": "east", "w_extra": {"far": OTHER}}, []
    for seed in range(100):
        model = snl.SAC.from_formula(
            FORMULA + " + east", weighted_sac(seed), W, **options
        )
        res = model.fit("gmm")
        ratios.append((res.params - [0, 1, -1, 0, 0.3, 0.2, 0.2, 0.4]) / res.bse)
    assert np.abs(np.mean(ratios, axis=0)).max() < 0.55
    assert np.abs(np.std(ratios, axis=0) - 1).max() < 0.27


def test_the_errors_may_have_their_own_weights():
    second = knn(400, 5)
    u = dense_inverse(second, 0.6) @ np.random.default_rng(2).normal(size=400)
    model = snl.SAC.from_formula(FORMULA, sample(W, errors=u), W, w_error=second)
    res, best = model.fit("gmm"), model.fit()
    assert np.abs((res.params - best.params) / best.bse).max() < 1
    assert res.anselin_kelejian_test().pvalue < 1e-6


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"endogenous": "x2"}, "must be a formula"),
        ({"endogenous": "z1 ~ z2"}, "main formula lacks"),
        ({"endogenous": "x2 ~ x1"}, "only 0 outside instruments"),
        ({"endogenous": "x2 ~ y"}, "cannot be an instrument"),
        ({"endogenous": "x2 ~ z3"}, "not a column"),
        (
            {"endogenous": "x2 ~ z1", "formula": "y ~ x2 + I(x2**2)"},
            "2 endogenous columns",
        ),
        ({}, r'SAR\(\.\.\., endogenous="x2 ~ z1 \+ z2"\)\.fit\("2sls"\)'),
    ],
)
def test_bad_input_names_its_mend(arguments, message):
    with pytest.raises(snl.InputError, match=message):
        build(**arguments).fit()


def test_a_likelihood_has_no_instruments_to_test():
    with pytest.raises(snl.InputError, match="used no instruments"):
        build(endogenous=None).fit().overid_test()
    with pytest.raises(snl.InputError, match="too few usable instruments"):
        build(snl.SAC, formula="y ~ 1", endogenous=None).fit("gmm")

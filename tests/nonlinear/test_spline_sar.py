"""SplineSAR: the published Boston figures, the bases, and the posterior."""

from dataclasses import replace

import numpy as np
import patsy
import pytest
from helpers import dense_inverse, lattice, reference, sample
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import BSpline

import spatialnl as snl
from spatialnl.nonlinear.spline_sar.bayes import effective_sample_size

FORMULA = "CMEDV ~ bs(DIS, df=3) + CRIM + TAX + AGE + INDUS"


@pytest.fixture(scope="module")
def model(boston):
    return snl.SplineSAR.from_formula(FORMULA, *boston)


def test_boston_to_the_printed_digits(model):
    res = model.fit()
    assert_allclose([res.params["rho"], res.bse["rho"]], [0.69493, 0.03047], atol=5e-6)
    assert_allclose(
        [res.llf, res.aic, res.scale], [-1574.987, 3169.974, 25.249], atol=5e-4
    )
    assert_allclose(res.params[1:4], [-13.372, -9.237, -11.799], atol=5e-4)
    assert res.wald_test_terms().table.shape == (5, 3)
    joint = res.wald_test(np.eye(9)[1:4])
    assert_allclose(
        res.term_tests().loc["bs(DIS, df=3)", ["statistic", "pvalue"]],
        [joint.statistic, joint.pvalue],
    )


def test_impacts_at_the_ends_of_the_range(model, boston):
    res, z = model.fit(), boston.data.DIS.to_numpy()
    spline = BSpline(np.repeat([z.min(), z.max()], 4), [0, *res.params[1:4]], 3)
    matrix = dense_inverse(model.w, res.params["rho"]) * spline(z, 1)
    table = res.impacts().individual("DIS")
    assert_allclose(table["direct"], np.diag(matrix), atol=1e-8)
    assert_allclose(table["total"], matrix.sum(axis=1), atol=1e-8)
    assert_allclose(table["total_gap"], matrix.sum(axis=1) - spline(z, 1), atol=1e-8)
    grid = np.linspace(2, 9, 8)
    assert_allclose(
        res.partial_effect("DIS", grid)["fit"], spline(grid) - spline(z).mean()
    )


@pytest.mark.parametrize(
    "terms",
    [
        "bs(DIS, df=6) + bs(RM, knots=[5, 7], degree=2)",
        "cr(DIS, df=4, constraints='center'):C(CHAS) + center(RM)",
        "C(RAD, Treatment(4)) * RM + C(CHAS, Sum):np.log(DIS):AGE",
        "0 + C(RAD) + standardize(AGE) + I(RM > 6)",
    ],
)
def test_design_equals_patsys(boston, terms):
    ours = snl.SplineSAR.from_formula(f"CMEDV ~ {terms}", *boston)
    theirs = patsy.dmatrix(terms, boston.data)
    assert ours.exog_names[:-1] == theirs.design_info.column_names
    assert_allclose(ours.exog, theirs, atol=1e-12)


@pytest.mark.parametrize(
    "one, other",
    [
        ("bs(DIS, knots=[3, 6])", "tp(DIS, knots=[3, 6])"),
        ("bs(DIS, df=3)", "DIS + I(DIS**2) + I(DIS**3)"),
        ("cr(DIS, df=5)", "cr(DIS, df=4, constraints='center')"),
    ],
)
def test_bases_of_one_space_give_one_fit(boston, one, other):
    a, b = (
        snl.SplineSAR.from_formula(f"CMEDV ~ {t}", *boston, durbin=True).fit()
        for t in (one, other)
    )
    assert_allclose(a.llf, b.llf)
    assert_allclose(
        a.impacts().individual("DIS"), b.impacts().individual("DIS"), atol=1e-5
    )


def test_slopes_of_awkward_terms(boston):
    data = boston.data.assign(tiny=boston.data.CRIM**3)
    res = snl.SAR.from_formula(
        "CMEDV ~ np.log(tiny) + C(RAD, Treatment(4)) + I(RM > 6) + RM", data, boston.w
    ).fit()
    impacts = res.impacts()
    assert_allclose(
        impacts.individual("tiny")["aspatial"],
        res.params["np.log(tiny)"] / data.tiny,
        rtol=1e-6,
    )
    for name in ("RM", "I(RM > 6)[T.True]", "C(RAD, Treatment(4))[T.1]"):
        assert_allclose(impacts.individual(name)["aspatial"], res.params[name])
    with pytest.raises(snl.InputError, match="no finite slope"):
        snl.SAR.from_formula(
            "CMEDV ~ np.sqrt(ZN)", *boston
        ).fit().impacts().summary_frame()


def test_numeric_step_is_reported_as_a_jump_not_a_zero_slope(boston):
    formula = "CMEDV ~ I(1 * (RAD >= 5)) + np.maximum(RM - 8, 0) + np.clip(AGE, 20, 60)"
    res = snl.SAR.from_formula(formula, *boston).fit()
    impacts = res.impacts()
    assert impacts.names == ["RM", "AGE", "I(1 * (RAD >= 5))"]
    assert_allclose(
        impacts.individual(impacts.names[2])["aspatial"], res.params.iloc[1]
    )
    assert_allclose(
        impacts.individual("RM")["aspatial"],
        res.params.iloc[2] * (boston.data.RM > 8),
        atol=1e-8,
    )


def test_term_that_reads_other_rows_is_never_misread(boston):
    res = snl.SAR.from_formula("CMEDV ~ I(RM - RM.mean()) + AGE", *boston).fit()
    plain = (
        snl.SAR.from_formula("CMEDV ~ RM + AGE", *boston)
        .fit()
        .impacts()
        .summary_frame()
    )
    with pytest.warns(snl.AccuracyWarning, match="by column"):
        assert_allclose(
            res.impacts().summary_frame().loc["I(RM - RM.mean())"],
            plain.loc["RM"],
            atol=1e-8,
        )
    with pytest.raises(snl.InputError, match="other rows.*center"):
        res.counterfactual(boston.data.assign(RM=boston.data.RM + 1))


def test_smooth_terms_find_their_own_flexibility():
    w = lattice(30)
    data = sample(w, 0.5, lambda d: d.x1 + np.sin(2 * d.x2) * (1 + (d.g == "a")))
    res = snl.SplineSAR.from_formula("y ~ s(x1) + s(x2):g + g", data, w).fit()
    tests = res.term_tests()
    assert tests.loc["s(x1)", "edf"] < 3 and tests.loc["s(x2):g", "edf"] > 12
    truth = 2 * np.cos(2 * data.x2) * (1 + (data.g == "a"))
    assert np.corrcoef(res.impacts().individual("x2")["aspatial"], truth)[0, 1] > 0.95
    text = res.summary().as_text()
    assert "s(x1)[0]" not in text and "s(x1)[0]" in res.summary(basis=True).as_text()
    with pytest.raises(snl.InputError, match="SplineSAR"):
        snl.GWR.from_formula("y ~ s(x1)", data, coords=["x1", "x2"])


def test_with_a_negligible_lag_the_fit_is_mgcvs(boston):
    # Random links carry no dependence, so rho is near zero and the trend is all.
    order = np.random.default_rng(0).permutation(506)
    w = boston.w.sparse[order][:, order]
    res = snl.SplineSAR.from_formula(
        "CMEDV ~ s(LSTAT) + s(DIS) + CRIM", boston.data, w, align="position"
    ).fit()
    expected = reference()["mgcv"]["curves"]
    assert_allclose(res.term_tests()["edf"][:2], expected["edf"], atol=0.1)
    assert_allclose(res.scale, expected["scale"], rtol=0.01)


def test_posterior_on_boston(model):
    res = model.fit("mcmc", draws=10_000, seed=3)
    assert (
        abs(res.params["rho"] - 0.690) < 0.005 and abs(res.bse["rho"] - 0.030) < 0.002
    )
    assert res.draws.equals(model.fit("mcmc", draws=10_000, seed=3).draws)
    assert not res.draws.equals(model.fit("mcmc", draws=10_000, seed=4).draws)
    assert (res.ess > 8000).all()
    assert_allclose(res.conf_int().loc["rho"], res.draws.rho.quantile([0.025, 0.975]))


def test_posterior_with_priors_against_importance_sampling(columbus):
    model = snl.SplineSAR.from_formula("CRIME ~ INC", *columbus)
    priors = snl.Priors({"INC": -1}, {"INC": 0.1}, 3, 400, 4, 2)
    flat = model.fit("mcmc", draws=400_000)
    draws, (low, high) = flat.draws, flat.rho_bounds
    weights = stats.norm(-1, 0.1**0.5).pdf(draws.INC) * stats.beta(
        4, 2, low, high - low
    ).pdf(draws.rho)
    weights *= stats.invgamma(3, scale=400).pdf(draws.scale) * draws.scale
    found = model.fit("mcmc", draws=100_000, priors=priors).draws
    gap = (found.mean() - np.average(draws, axis=0, weights=weights)) / found.std()
    assert gap.abs().max() < 0.02
    tight = model.fit("mcmc", priors={"beta_mean": [0, 5], "beta_variance": 1e-8})
    assert_allclose(tight.params[:2], [0, 5], atol=1e-3)


def test_posterior_impacts_equal_those_of_each_draw(columbus):
    model = snl.SplineSAR.from_formula("CRIME ~ bs(INC, df=3)", *columbus, durbin="INC")
    res, point = model.fit("mcmc", draws=60), model.fit()
    each = [
        type(point)(model, replace(point.estimate, params=draw[:-1]))
        .impacts()
        .individual("INC")
        for draw in res.draws.to_numpy()
    ]
    for kind in ("direct", "indirect", "total"):
        values = np.array([table[kind] for table in each])
        assert_allclose(
            res.impacts().individual("INC")[f"{kind}_upper"],
            np.quantile(values, 0.975, axis=0),
            atol=1e-6,
        )
        assert_allclose(
            res.impacts().summary_frame().loc[("INC", kind), "std_err"],
            values.mean(axis=1).std(ddof=1),
            1e-6,
        )


def test_effective_sample_size_of_a_known_chain():
    from scipy.signal import lfilter

    chain = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=200_000))
    assert_allclose(
        effective_sample_size(chain[:, None]), 200_000 * 0.2 / 1.8, rtol=0.1
    )

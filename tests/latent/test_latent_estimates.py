"""The latent likelihood and its maximum, against answers that do not use EP."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import knn, lattice, numeric_jacobian
from latent_frames import FORMS, FORMULA, KINDS, W, dense_normal, draw, fitted, model
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import spatialnl as snl
from spatialnl import thresholds
from spatialnl.latent import families, solver

SPATIAL = ["lag", "errors"]


def test_probit_without_a_spatial_term_is_statsmodels():
    data, res = draw("Probit", "none"), fitted("Probit", "none")
    expected = smf.probit(FORMULA, data).fit(disp=False)
    assert_allclose(res.params, expected.params, atol=1e-4)
    assert_allclose(res.bse, expected.bse, 1e-4)
    assert_allclose([res.llf, res.aic], [expected.llf, expected.aic], 1e-9)
    assert_allclose(res.predict(), expected.predict(), atol=1e-4)
    for dummy in True, False:
        ours = res.get_margeff(dummy=dummy).summary_frame().xs("total", level=1)
        theirs = expected.get_margeff(dummy=dummy)
        assert_allclose(ours.estimate, theirs.margeff, 1e-4)
        assert_allclose(ours.std_err, theirs.margeff_se, 1e-3)


@pytest.mark.parametrize("form, linear", [("lag", snl.SAR), ("errors", snl.SEM)])
def test_tobit_without_censoring_is_the_linear_model(columbus, form, linear):
    formula = "CRIME ~ INC + HOVAL"
    res = snl.SpatialTobit.from_formula(formula, *columbus, **FORMS[form]).fit()
    expected = linear.from_formula(formula, *columbus).fit()
    assert_allclose((res.params - expected.params) / expected.bse, 0, atol=2e-4)
    assert_allclose([res.llf, res.aic], [expected.llf, expected.aic], 1e-9)
    assert_allclose(res.scale, expected.scale, 1e-4)
    hessian = expected.model.hessian(expected.params)
    assert_allclose(res.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), 1e-3)


def sampled_loglike(built, mean, cov):
    """By importance sampling, from a widened normal about the mode of z given y."""
    y, size, prior = built.endog, built.size, stats.multivariate_normal(mean, cov)

    def joint(z):
        if isinstance(built, snl.SpatialPoisson):
            logs = stats.poisson.logpmf(y, size * np.exp(z))
        else:
            logs = stats.binom.logpmf(y, size, special.expit(z))
        return np.nansum(logs, axis=-1) + prior.logpdf(z)

    mode = optimize.minimize(lambda z: -joint(z), mean).x
    hessian = approx_hess(mode, joint)
    spread = 1.2 * np.linalg.inv(-hessian)
    draws = stats.qmc.MultivariateNormalQMC(mode, spread, seed=0).random(2**15)
    logs = joint(draws) - stats.multivariate_normal(mode, spread).logpdf(draws)
    return special.logsumexp(logs) - np.log(len(draws))


def orthant_loglike(y, side, mean, cov):
    """The density of the z that are seen, times the chance of the others' sides."""
    exact, censored = side == 0, np.abs(side) == 1
    known, value = cov[np.ix_(exact, exact)], 0.0
    weights = np.linalg.solve(known, cov[np.ix_(exact, censored)]).T
    if exact.any():
        value = stats.multivariate_normal.logpdf(y[exact], mean[exact], known)
    centre = mean[censored] + weights @ (y - mean)[exact]
    rest = cov[np.ix_(censored, censored)] - weights @ cov[np.ix_(exact, censored)]
    q = side[censored]
    normal = stats.multivariate_normal(cov=rest * np.outer(q, q), seed=0)
    return value + np.log(normal.cdf(q * (centre - y[censored])))


@pytest.mark.parametrize("form", SPATIAL)
@pytest.mark.parametrize("kind", KINDS)
def test_a_dozen_units_against_integration(kind, form):
    w = knn(12, 3)
    data = draw(kind, form, w, trend=lambda d: 0.3 * d.x1)
    data.loc[4, "y"] = np.nan
    built, sigma = model(kind, form, data, "y ~ x1", w), 1 if kind == "Probit" else 0.5
    mean, cov = dense_normal(form, w, built.exog, [0.1, 0.3], 0.45, sigma)
    y = built.endog
    if kind == "Probit":
        exact = orthant_loglike(0 * y, 2 * y - 1, mean, cov)
    elif kind == "Tobit":
        exact = orthant_loglike(y, 1.0 * (y >= 1.5) - (y <= -0.5) + 0 * y, mean, cov)
    else:
        exact = sampled_loglike(built, mean, cov)
    # EP is an approximation, whose error here is in the third decimal.
    assert abs(built.loglike([0.1, 0.3, 0.45], sigma**2) - exact) < 0.01


@pytest.mark.parametrize(
    "family, y, size",
    [
        (families.Poisson(), 0, 2.0),
        (families.Poisson(), 40_000, 3.0),
        (families.Binomial(), 3, 3),
        (families.Binomial(), 20, 5000),
    ],
)
@pytest.mark.parametrize("mean, variance", [(0.5, 0.01), (-3, 1.0), (2, 4.0)])
def test_quadrature(family, y, size, mean, variance):
    y, size = np.array([y], float), np.array([size], float)
    found = family.tilted(y, size, np.array([mean], float), np.array([variance]))
    v = 1 / (1 / variance + found.tau[0])
    m = v * (mean / variance + found.nu[0])
    z = m + np.sqrt(v) * np.linspace(-14, 14, 20_001)
    logs = family.loglike(y, size, z) + stats.norm.logpdf(z, mean, variance**0.5)
    density = np.exp(logs - found.log_mass[0])
    t = (z - m) / np.sqrt(v)
    moments = [integrate.trapezoid(density * t**k, z) for k in range(3)]
    assert_allclose(moments, [1, 0, 1], atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", SPATIAL)
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_maximum_and_the_errors_are_its_curvature(kind, form):
    res = fitted(kind, form)
    built, k = res.model, len(res.params)
    theta, sizes = res.estimate.params, np.sqrt(np.diag(res.estimate.cov))

    def loglike(u):
        at = theta + sizes * u
        return built.loglike(at[:k], np.exp(2 * at[-1]))

    def score(u):
        at = theta + sizes * u
        return sizes * built._settled_sweep(at[:k], np.exp(2 * at[-1])).score

    zero = np.zeros(len(theta))
    assert_allclose(loglike(zero), res.llf, 1e-9)
    assert_allclose(
        numeric_jacobian(loglike, zero + 1, 1e-3).ravel(), score(zero + 1), atol=1e-4
    )
    assert_allclose(score(zero), 0, atol=1e-2)
    whole = np.linalg.inv(-numeric_jacobian(score, zero, 1e-2))
    # The block for b holds the sites as they are.
    assert_allclose(np.sqrt(np.diag(whole)), 1, 0.02)


def test_bostons_cap_and_the_infant_deaths(boston):
    """Gibbs sampling by R's spatialprobit gives the Tobit rho = 0.571 (0.030)."""
    formula = "np.log(CMEDV) ~ CRIM + RM + LSTAT + NOX"
    res = snl.SpatialTobit.from_formula(
        formula, *boston, limits=(None, np.log(50))
    ).fit()
    assert abs(res.params["rho"] - 0.571) < 0.2 * 0.030
    assert_allclose(res.bse["rho"], 0.030, 0.03)
    # A death is so rare that the binomial is the Poisson.
    data, w = snl.datasets.load_nc_sids()
    formula = "SID74 ~ I(NWBIR74 / BIR74)"
    counts = snl.SpatialPoisson.from_formula(formula, data, w, exposure="BIR74").fit()
    trials = snl.SpatialBinomial.from_formula(formula, data, w, trials="BIR74").fit()
    assert_allclose((counts.params - trials.params) / counts.bse, 0, atol=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_sparse_factors_agree_with_dense(kind, monkeypatch):
    expected = fitted(kind)
    monkeypatch.setattr(thresholds, "DENSE_DEFINITE_ROWS", 0)
    res = model(kind).fit(logdet="sparse")
    assert_allclose(res.params, expected.params, atol=1e-6)
    assert_allclose(res.bse, expected.bse, 1e-5)
    assert_allclose(res.llf, expected.llf, 1e-10)
    assert_allclose(
        res.impacts().individual("d"), expected.impacts().individual("d"), 1e-4, 1e-6
    )


@pytest.mark.parametrize("form", SPATIAL)
@pytest.mark.parametrize("kind", KINDS)
def test_the_safer_search_finds_the_same_maximum(kind, form, monkeypatch):
    expected = fitted(kind, form)
    monkeypatch.setattr(solver, "_PATIENCE", -1)
    res = model(kind, form).fit()
    assert res.converged and "the safer one did" in str(res.summary())
    assert_allclose((res.params - expected.params) / expected.bse, 0, atol=2e-3)


def test_a_fit_that_fails_says_so():
    with pytest.warns(snl.ConvergenceWarning, match="by the safer one"):
        res = model("Tobit", data=draw("Tobit", rho=0.9)).fit(maxiter=1)
    assert not res.converged and "NO" in str(res.summary())


def test_an_absurd_mean_prediction_is_warned_of(boston):
    rng = np.random.default_rng(0)
    x = rng.normal(size=506)
    data = {"x": x, "y": rng.poisson(50 * np.exp(0.3 * x)) * rng.integers(2, size=506)}
    built = snl.SpatialPoisson.from_formula("y ~ x", data, boston.w.sparse)
    with pytest.warns(snl.IdentificationWarning, match="mean prediction") as caught:
        res = built.fit()
    assert res.predict().mean() > 2 * data["y"].mean()
    assert f"{res.predict().mean():.4g}" in str(caught[0].message)
    for table in res.summary(), res.impacts().summary():
        assert "mean prediction" in " ".join(str(table).split())


@pytest.mark.parametrize("rho", [-0.9, 0.97])
def test_strong_dependence(rho):
    w = lattice(15)
    data = draw("Probit", w=w, rho=rho, trend=lambda d: d.x1 - d.x1.mean())
    res = model("Probit", data=data, formula="y ~ x1", w=w).fit()
    assert res.converged and abs(res.params["rho"] - rho) < 3 * res.bse["rho"]


@pytest.mark.parametrize("kind", ["Poisson", "Binomial"])
def test_counts_with_no_extra_variance(kind):
    data = draw(kind, "none")
    index = 0.5 * data.x1 - 0.2
    rate = np.exp(index) if kind == "Poisson" else special.expit(index)
    data["y"] = (data["size"] * rate).round()
    if kind == "Poisson":
        glm = smf.glm(
            FORMULA, data, family=sm.families.Poisson(), exposure=data["size"]
        )
    else:
        data["failures"] = data["size"] - data.y
        glm = smf.glm("y + failures ~ x1 + x2 + d", data, family=sm.families.Binomial())
    expected = glm.fit()
    with pytest.warns(snl.IdentificationWarning, match="no errors for lambda"):
        errors = model(kind, "errors", data).fit()
    assert errors.params["lambda"] == 0 and np.isnan(errors.bse["lambda"])
    for res in model(kind, "none", data).fit(), errors:
        assert res.converged and res.scale < 1e-4
        assert_allclose(res.params[:4], expected.params, atol=1e-4)
        assert_allclose(res.bse[:4], expected.bse, 1e-3)
        assert_allclose(res.llf, expected.llf, atol=0.02)
        assert np.isfinite(res.impacts().summary_frame().to_numpy()).all()
    lagged = model(kind, "lag", data).fit()
    assert lagged.converged and "as good as 0" in " ".join(
        str(lagged.summary()).split()
    )
    assert abs(lagged.params["rho"]) < lagged.bse["rho"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_smooth_terms(kind):
    w = knn(500, 5)
    data = draw(kind, w=w, trend=lambda d: 1.2 * np.sin(1.5 * d.x1) + 0.4 * d.x2)
    res = model(kind, data=data, formula="y ~ s(x1) + s(x2)", w=w).fit()
    terms, curve = res.term_tests(), res.partial_effect("x1", np.linspace(-2, 2, 21))
    assert terms.edf["s(x1)"] > 3 > terms.edf["s(x2)"] and terms.pvalue.max() < 1e-4
    assert np.abs(curve.fit - 1.2 * np.sin(1.5 * curve.index)).mean() < 0.15
    assert abs(res.params["rho"] - 0.5) < 3 * res.bse["rho"]
    assert res.aic < model(kind, data=data, formula="y ~ x1 + x2", w=w).fit().aic


def test_a_row_without_y_stays_in_w():
    data = draw("Tobit")
    data = data.assign(y=data.y.mask(data.index % 5 == 0))
    res = model(
        "Tobit", data=data.assign(y=data.y + data.x2 / 1e3), limits=(None, None)
    )
    seen = data.y.notna().to_numpy()
    mean, cov = dense_normal("lag", W, res.exog, [0, 0.7, -0.4, 0.5], 0.5, 0.6)
    y = res.endog[seen]
    exact = stats.multivariate_normal.logpdf(y, mean[seen], cov[np.ix_(seen, seen)])
    assert_allclose(res.loglike([0, 0.7, -0.4, 0.5, 0.5], 0.36), exact)
    assert res.nobs == seen.sum() and res.w.shape == W.shape

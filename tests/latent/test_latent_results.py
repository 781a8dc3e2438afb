"""Impacts, predictions and tests of the latent models, by dense algebra."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import binomial_range, dense_inverse, knn, numeric_jacobian
from latent_frames import (
    FORMS,
    KINDS,
    W,
    dense_normal,
    draw,
    fitted,
    mean_of,
    model,
    seen,
)
from numpy.testing import assert_allclose
from scipy import special, stats

import spatialnl as snl
from spatialnl.latent import families, linearity
from spatialnl.utils.parallel import spawn_seeds

every_kind = pytest.mark.parametrize("kind", KINDS)
every_form = pytest.mark.parametrize("form", FORMS)


def expected_y(kind, res, data, theta=None):
    """From the regressors alone."""
    built, theta = res.model, res.estimate.params if theta is None else theta
    x = built.regressors.evaluate(data, W)
    k, sigma = x.shape[1], 1 if kind == "Probit" else np.exp(theta[-1])
    rho = 0 if built.form == "none" else theta[k]
    mu, cov = dense_normal(built.form, W, x, theta[:k], rho, sigma)
    return mean_of(kind, mu, np.sqrt(np.diag(cov)), data["size"].to_numpy())


@pytest.mark.slow
@every_form
@every_kind
def test_impacts_are_changes_in_the_mean(kind, form):
    data = draw(kind, form)
    formula = "y ~ x1 + I(x1**2) + x2 * d + g"
    res = model(kind, form, data, formula, durbin="x1 + d + g").fit()
    impacts, unit = res.impacts(), data.index == 17
    ends = {"x1": (data.x1 - 0.01, data.x1 + 0.01), "d": (0, 1), "g[T.b]": ("a", "b")}
    for name, (low, high) in ends.items():
        column, width = name[:2].strip("["), 0.02 if name == "x1" else 1
        found = impacts.individual(name)

        def change(rows, column=column, low=low, high=high):
            moved = (
                data.assign(**{column: data[column].mask(rows, v)}) for v in (high, low)
            )
            return np.subtract(*(expected_y(kind, res, frame) for frame in moved))

        assert_allclose(found.total, change(unit | ~unit) / width, 1e-3, 3e-4)
        assert_allclose(found.direct[17], change(unit)[17] / width, 1e-3, 3e-4)
        averages = impacts.summary_frame().loc[name, "estimate"]
        assert_allclose(averages, found[averages.index].mean())


@pytest.mark.slow
@pytest.mark.parametrize("form", ["lag", "errors"])
@every_kind
def test_standard_errors_are_the_delta_method(kind, form):
    data, res = draw(kind, form), fitted(kind, form)
    theta, cov = res.estimate.params, res.estimate.cov

    def figures(at):
        def mean(**columns):
            return expected_y(kind, res, data.assign(**columns), at)

        slope = (mean(x1=data.x1 + 0.01) - mean(x1=data.x1 - 0.01)).mean() / 0.02
        return np.array([slope, (mean(d=1) - mean(d=0)).mean(), mean()[3]])

    gradient = numeric_jacobian(figures, theta, 1e-3)
    expected = np.sqrt(np.diag(gradient @ cov @ gradient.T))
    table = res.impacts().summary_frame().xs("total", level=1)
    predicted = res.get_prediction().summary_frame()
    assert_allclose([*table.std_err[["x1", "d"]], predicted.mean_se[3]], expected, 5e-3)
    assert_allclose(predicted["mean"], expected_y(kind, res, data), 1e-5, 1e-5)
    assert (predicted.mean_ci_lower < predicted["mean"]).all()
    assert (predicted.mean_ci_lower >= (-0.5 if kind == "Tobit" else 0)).all()
    change = res.counterfactual(data.assign(d=1), alpha=0.05)
    expected = expected_y(kind, res, data.assign(d=1)) - expected_y(kind, res, data)
    assert_allclose(change.change, expected, 1e-5, 1e-5)


@pytest.mark.parametrize("form", ["lag", "errors"])
def test_probability_given_the_others_is_a_ratio_of_likelihoods(form):
    data, res = draw("Probit", form), fitted("Probit", form)
    for unit in 3, 40, 99:
        both = [
            model("Probit", form, data.assign(y=data.y.mask(data.index == unit, y)))
            for y in (0, 1)
        ]
        low, high = (built.loglike(res.params) for built in both)
        found = res.predict(kind="signal")[unit]
        assert_allclose(found, 1 / (1 + np.exp(low - high)), atol=2e-3)
        assert_allclose(found, res.fittedvalues[unit], atol=1e-5)


@every_kind
def test_a_units_own_response_does_not_reach_its_prediction(kind):
    data, res = draw(kind), fitted(kind)
    for unit in range(4):
        gappy = data.assign(y=data.y.mask(data.index == unit))
        found = res.predict(gappy, W, "blup")[unit]
        assert_allclose(found, res.fittedvalues[unit], 5e-3, 2e-3)


@every_kind
def test_missing_rows_are_predicted_and_new_ones_likewise(kind):
    data = draw(kind)
    data = data.assign(y=data.y.mask(data.index >= 140))
    res = model(kind, data=data).fit()
    assert res.nobs == len(res.resid) == 140 and "10 rows lack y" in str(res.summary())
    signal = res.predict(kind="signal")
    assert_allclose(res.predict(data, W, "blup")[140:], signal[140:], 1e-6)
    assert_allclose(res.predict(), expected_y(kind, res, data), 1e-5, 1e-5)
    # The same units as newcomers, to a fit that never had them.
    with pytest.warns(snl.DroppedWarning):
        small = model(kind, data=data, subset=data.index < 140).fit()
    newcomers = small.predict(data[140:].drop(columns="y"), W, "blup")
    assert_allclose(newcomers, small.predict(data, W, "blup")[140:], 1e-6)


def test_uncensored_predictions_are_the_gaussian_ones():
    data = draw("Tobit").eval("y = y + x2 / 100")
    res = model("Tobit", data=data, limits=(None, None)).fit()
    mean, cov = dense_normal(
        "lag", W, res.model.exog, res.params[:4], res.params["rho"], res.scale**0.5
    )
    precision = np.linalg.inv(cov)
    resid = precision @ (data.y - mean) / np.diag(precision)
    assert_allclose(res.resid, resid, atol=1e-6)
    assert_allclose(res.resid_pearson, resid * np.sqrt(np.diag(precision)), atol=1e-5)


def test_exposure_of_other_rows():
    data, res = draw("Poisson"), fitted("Poisson")
    rates = res.predict(exposure=1)
    assert_allclose(rates * data["size"], res.predict())
    assert_allclose(res.predict(data.eval("size = 2 * size")), 2 * res.predict())
    assert_allclose(res.predict(data.drop(columns="size")), res.predict())
    assert_allclose(res.predict(data[::-1], exposure="size"), res.predict()[::-1])
    other, w = data[:60].drop(columns="size"), knn(60)
    with pytest.raises(snl.InputError, match="need their exposure"):
        res.predict(other, w)
    assert_allclose(
        res.predict(other, w, exposure=3), res.predict(other.assign(size=3), w)
    )
    with pytest.raises(snl.InputError, match="has no trials"):
        res.predict(trials=3)


@pytest.mark.parametrize("form", ["lag", "errors"])
@every_kind
def test_simulation_has_the_fits_moments(kind, form):
    res = fitted(kind, form)
    draws = snl.simulate(res, size=4000, seed=1)
    assert draws.equals(snl.simulate(res, size=4000, seed=1))
    draws = draws.div(res.model.size if kind == "Binomial" else 1, axis=0)
    z = (draws.mean(axis=1) - res.predict()) / draws.sem(axis=1).clip(1e-3)
    assert np.abs(z).max() < 4.5
    mu = res.predict(which="linear").to_numpy()
    inverse = dense_inverse(W, res.params.iloc[-1])
    sd = np.sqrt(res.scale * np.sum(inverse**2, axis=1))
    variance = res.model.family.variance(mu, sd, res.model.size)
    assert abs(np.mean(draws.var(axis=1) / variance) - 1) < 0.03


@pytest.mark.parametrize("sd", [0.003, 0.3, 2.0])
@pytest.mark.parametrize("size", [1, 12, 3000])
@pytest.mark.parametrize("kind", ["Poisson", "Binomial"])
def test_quantiles_of_counts(kind, size, sd):
    mu, t = np.array([-4.0, -0.5, 1.0]), np.linspace(-8, 8, 8001)[:, None]
    z, weights = mu + sd * t, special.softmax(-(t[:, 0] ** 2) / 2)
    law = stats.binom(size, special.expit(z))
    law = stats.poisson(size * np.exp(z)) if kind == "Poisson" else law
    for p in 0.025, 0.9:
        k = getattr(families, kind)().quantile(p, mu, sd + 0 * mu, size + 0 * mu)
        assert (weights @ law.cdf(k - 1) < p + 1e-4).all()
        assert (weights @ law.cdf(k) > p - 1e-4).all()


@every_kind
def test_prediction_intervals_are_quantiles_of_new_responses(kind):
    res, rng, runs = fitted(kind), np.random.default_rng(0), 4000
    prediction, size = res.get_prediction(), res.model.size.astype(int)
    theta, x = res.estimate.params, res.model.exog

    def normal(at):
        return dense_normal("lag", W, x, at[:4], at[4], res.scale**0.5)

    mu, cov = normal(theta)
    gradient = numeric_jacobian(lambda at: normal(at)[0], theta)
    sd = np.sqrt(np.diag(cov + gradient @ res.estimate.cov @ gradient.T))
    y = seen(kind, rng.normal(mu, sd, (runs, 150)), size, rng)
    y = y / size if kind == "Binomial" else y
    noise = 4.5 * np.sqrt(0.1 * 0.9 / runs)
    for p, end in zip([0.1, 0.9], prediction.conf_int(0.2, obs=True).T, strict=True):
        assert (y < end).mean(axis=0).max() < p + noise
        assert (y <= end).mean(axis=0).min() > p - noise
    table = prediction.summary_frame(0.2, obs=True)
    assert table.iloc[:, :4].equals(prediction.summary_frame(0.2))
    assert_allclose(table.iloc[:, 4:], prediction.conf_int(0.2, obs=True))


def test_a_prediction_interval_needs_the_trials():
    other, w = draw("Binomial")[:60].drop(columns="size"), knn(60)
    prediction = fitted("Binomial").get_prediction(other, w)
    assert prediction.conf_int().shape == (60, 2)
    with pytest.raises(snl.InputError, match="need their trials"):
        prediction.conf_int(obs=True)
    ends = fitted("Binomial").get_prediction(other, w, trials=4).conf_int(obs=True)
    assert set(ends.ravel()) <= {0, 0.25, 0.5, 0.75, 1}


@every_kind
def test_comparisons(kind):
    data, lag = draw(kind), fitted(kind)
    none, errors = (model(kind, form, data).fit() for form in ("none", "errors"))
    durbin = model(kind, data=data, durbin=True).fit()
    test = snl.lr_test(lag, none)
    assert test.df == 1 and test.statistic == 2 * (lag.llf - none.llf) > 4
    assert snl.lr_test(errors, durbin).df == snl.lr_test(lag, durbin).df == 3
    with pytest.raises(snl.InputError, match="special case"):
        snl.lr_test(lag, errors)
    linear = snl.SAR.from_formula("y ~ x1", data, W).fit()
    with pytest.raises(snl.InputError, match="different ways"):
        snl.lr_test(lag, linear)
    assert snl.compare(none, lag).to_frame().loc["AIC"].tolist() == [none.aic, lag.aic]
    with pytest.warns(snl.AccuracyWarning, match="densities"):
        snl.compare(linear, lag)
    assert list(snl.cross_validate(linear, lag, folds=2))[0] == "rmse"


@pytest.mark.slow
@every_kind
def test_cross_validation_scores_a_refit_without_the_fold(kind):
    data, res = draw(kind), fitted(kind)
    folds, scores = data.index % 3, []
    gappy = data.assign(y=data.y.mask(folds == 0))
    refit = model(kind, data=gappy).fit()
    for unit in data.index[folds == 0][:10]:
        more = gappy.assign(y=gappy.y.mask(data.index == unit, data.y))
        llf = model(kind, data=more).loglike(refit.params, refit.scale)
        scores.append(llf - refit.llf)
    found = res._held_out(np.asarray(folds == 0))[2][:10]
    assert_allclose(found, scores, atol=0.02)
    table = snl.cross_validate(model(kind, "none", data).fit(), res, folds=folds)
    assert list(table)[:3] == ["log_score", "log_score_std_err", "gain"]
    assert table.gain.iloc[0] == 0 < table.gain.iloc[1]


def bent(kind, w, seed, lag):
    data = draw(kind, w=w, seed=seed)
    rng, z = np.random.default_rng([1, seed]), 0
    shock = (
        1.5 * data.x1
        - 0.3
        + (1 if kind == "Probit" else 0.5) * rng.normal(size=len(data))
    )
    for _ in range(100):
        z = lag(w @ (z + 0 * shock.to_numpy())) + shock.to_numpy()
    return data.assign(y=seen(kind, z, data["size"].to_numpy(), rng))


@pytest.mark.slow
@every_kind
def test_linearity_test_finds_a_kink(kind):
    w = knn(590, 4)
    data = bent(kind, w, 0, lambda u: 0.9 * np.clip(u, 0, 3) - 0.4 * np.minimum(u, 0))
    res = model(kind, data=data, formula="y ~ x1", w=w).fit()
    assert res.linearity_test().pvalue < 0.01
    with pytest.raises(snl.InputError, match=r"Call linearity_test\(\)"):
        res.v_test()


@pytest.mark.slow
def test_the_bootstrap_of_the_linearity_test_refits_draws_of_the_fit():
    data = draw("Tobit")
    data = data.assign(y=data.y.mask(data.index % 10 == 0))
    res = model("Tobit", data=data).fit()
    plain, inverse = res.linearity_test(), dense_inverse(W, res.params["rho"])
    statistics = []
    for rng in map(np.random.default_rng, spawn_seeds(1, 7)):
        shocks = res.scale**0.5 * rng.normal(size=150)
        z = inverse @ (res.model.exog @ res.params[:4] + shocks)
        y = np.where(data.y.notna(), seen("Tobit", z, None, None), np.nan)
        refit = model("Tobit", data=data.assign(y=y)).fit()
        statistics.append(refit.linearity_test().statistic)
    drawn = linearity._drawn_statistics(res.model, res.estimate, spawn_seeds(1, 7))
    assert_allclose(drawn, statistics, 1e-4, 1e-6)
    test = res.linearity_test(7, 1)
    assert test.statistic == plain.statistic and "bootstrap, 7 draws" in str(test)
    assert test.pvalue == (1 + np.sum(drawn >= plain.statistic)) / 8
    with pytest.raises(snl.InputError, match="Pass reps= alone"):
        res.linearity_test(errors="wild")


@pytest.mark.filterwarnings("ignore:There are few events")
def test_draws_that_cannot_be_fitted_are_counted():
    data = draw("Probit")
    pair = [data.index[data.y == y][0] for y in (0, 1)]
    res = model("Probit", data=data.assign(d=1 * data.index.isin(pair))).fit()
    assert "that could not be fitted" in res.linearity_test(reps=9).method


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatialnl.SpatialWarning")
@every_kind
def test_coverage_and_size(kind):
    runs, covered, rejected = 100, 0, 0
    for seed in range(runs):
        res = model(kind, data=draw(kind, seed=seed)).fit()
        ends = res.conf_int().loc[["x1", "rho"]]
        covered += ((ends[0] < [0.7, 0.5]) & (ends[1] > [0.7, 0.5])).to_numpy()
        rejected += res.linearity_test().pvalue < 0.05
    assert np.min(covered) / runs >= binomial_range(0.95, runs)[0]
    assert rejected / runs <= binomial_range(0.05, runs)[1]


@pytest.mark.slow
@every_form
@every_kind
def test_summary_plots_and_saving(kind, form):
    data = draw(kind, form)
    data = data.assign(y=data.y.mask(data.index == 5))
    res, file = model(kind, form, data, "y ~ s(x1, k=5) + x2 + g").fit(), io.BytesIO()
    text = res.summary().as_text()
    assert max(map(len, text.splitlines())) <= 80 and ("sigma" in text) == (
        kind != "Probit"
    )
    assert res.summary2().tables[1].index.equals(res.params.index)
    res.save(file)
    for loaded in (
        snl.load(io.BytesIO(file.getvalue())),
        pickle.loads(pickle.dumps(res)),
    ):
        assert loaded.summary().as_text() == text
        pd.testing.assert_frame_equal(
            loaded.impacts().summary_frame(), res.impacts().summary_frame()
        )
    assert pickle.loads(pickle.dumps(res.model)).fit().params.equals(res.params)
    if form == "lag":
        assert res.plot_partial("x1").axes and res.plot_diagnostics().axes
        assert "latent" in res.impacts().plot("g[T.b]").axes[0].get_xlabel()


def test_the_names_that_do_not_apply():
    data, w = snl.datasets.load_nc_sids()
    res = snl.SpatialPoisson.from_formula(
        "SID74 ~ lon", data, w, exposure="BIR74"
    ).fit()
    for name, advice in ("diagnose", "linearity_test"), ("deviance", "resid_pearson"):
        with pytest.raises(AttributeError, match=advice):
            getattr(res, name)
    with pytest.raises(snl.InputError, match=r"impacts\(\)"):
        res.get_margeff(at="mean")
    assert stats.norm.sf(abs(res.tvalues["lon"])) == pytest.approx(
        res.pvalues["lon"] / 2
    )


def test_an_exposure_that_is_a_regressor_too():
    res = model("Poisson", formula="y ~ x1 + np.log(size)").fit()
    assert "hold the exposure itself fixed" in str(res.impacts())
    with pytest.raises(snl.InputError, match="the results' predict"):
        res.model.predict(res.params)

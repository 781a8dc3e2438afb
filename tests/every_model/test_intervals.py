"""Intervals for predictions and counterfactuals, against dense algebra and truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import sample
from numpy.testing import assert_allclose
from scipy import sparse, stats
from subjects import Subject, also_every_latent, clean_data, grid_weights

import spatialnl as snl
from spatialnl import thresholds


def dense_parts(res):
    """The matrices that take y to u, and u to the innovations."""
    w, eye = res.model.w.toarray(), np.eye(res.nobs)
    lag = eye - res.params.get("rho", 0) * w
    if "theta" in res.params:
        return lag, np.linalg.inv(eye - res.params["theta"] * w)
    return lag, eye - res.params.get("lambda", 0) * w


def noise(prediction, res):
    return prediction.var_resid * res.df_resid / np.sum(res.resid**2)


def test_least_squares_has_the_intervals_of_ols(data):
    ours = Subject(snl.SLX).fit(durbin=False)
    theirs, new = smf.ols("y ~ x1 + x2 + g", data).fit(), data.iloc[5:9]
    frames = [res.get_prediction(new).summary_frame(0.1) for res in (ours, theirs)]
    pd.testing.assert_frame_equal(frames[0], frames[1].set_axis(new.index))
    design = theirs.model.exog[5:9][
        :, [theirs.model.exog_names.index(n) for n in ours.params.index]
    ]
    assert_allclose(ours.predict(design, transform=False), frames[1]["mean"])
    assert_allclose(ours.model.predict(ours.params, design), frames[1]["mean"])


def test_the_mean_is_that_of_predict(any_model, data):
    res, new = any_model.clean(), data.assign(x1=data.x1 * 0.9).iloc[::-1]
    frame = res.get_prediction(new).summary_frame()
    pd.testing.assert_series_equal(frame["mean"], res.predict(new), check_names=False)
    assert (frame.obs_ci_lower < frame.mean_ci_lower).all() and frame.mean_se.min() > 0
    table = res.counterfactual(new, alpha=0.05)
    pd.testing.assert_series_equal(table.change, res.counterfactual(new))
    assert (table.lower < table.upper).all()


@also_every_latent
def test_a_uniform_change_has_the_error_of_the_total_impact(weighted_model, data):
    res = weighted_model.clean()
    mean = res.counterfactual(data.assign(x1=data.x1 + 1e-4), alpha=0.05).attrs["mean"]
    total = res.impacts().summary_frame().loc[("x1", "total")]
    found = np.array([mean["change"], mean["std_err"]]) / 1e-4
    assert_allclose(found, total[["estimate", "std_err"]].astype(float), rtol=1e-2)


@pytest.mark.parametrize("kind", [snl.SAR, snl.SEM, snl.SAC, snl.SARMA])
def test_the_noise_of_each_kind(kind, data):
    res = Subject(kind).clean()
    lag, whiten = dense_parts(res)
    for name, root in [("trend", whiten), ("reduced", whiten @ lag)]:
        expected = np.diag(np.linalg.inv(root.T @ root))
        assert_allclose(noise(res.get_prediction(kind=name), res), expected)
        moved = res.get_prediction(data, grid_weights(), name)
        assert_allclose(noise(moved, res), expected)
    assert_allclose(noise(res.get_prediction(kind="signal"), res), 1)
    new, precision = np.arange(len(data)) % 7 < 2, root.T @ root
    blup = res.get_prediction(data.assign(y=data.y.mask(new)), grid_weights(), "blup")
    expected = np.diag(np.linalg.inv(precision[np.ix_(new, new)]))
    assert_allclose(noise(blup, res)[new], expected)
    assert not blup.se_obs[~new].any()


def test_the_error_of_the_reduced_form():
    res = Subject(snl.SAR).clean()
    inverse, x = np.linalg.inv(dense_parts(res)[0]), res.model.exog
    gradient = inverse @ np.column_stack([x, res.model.w @ res.predict()])
    expected = np.diag(gradient @ res.cov_params().to_numpy() @ gradient.T)
    assert_allclose(res.get_prediction().var_pred_mean, expected, rtol=1e-3)


@pytest.mark.parametrize("kind", [snl.SAR, snl.SAC])
@pytest.mark.parametrize("name", ["reduced", "blup"])
def test_simulated_noise_is_near_the_exact(kind, name, data, monkeypatch):
    res, new = Subject(kind).clean(), data.assign(y=data.y.mask(data.index % 5 < 3))
    exact = res.get_prediction(new, grid_weights(), name).se_obs
    monkeypatch.setattr(thresholds, "EXACT_ROWS", 10)
    assert_allclose(res.get_prediction(new, grid_weights(), name).se_obs, exact, 0.06)


def test_new_units_do_not_count_as_noise():
    w = sparse.csr_array(grid_weights().sparse)
    data, new = sample(w, 0.8, lambda d: 1 + 3 * d.x1), np.arange(144) % 5 == 0
    gaps = data.assign(y=data.y.mask(new))
    with pytest.warns(snl.DroppedWarning):
        res = snl.SAR.from_formula("y ~ x1", gaps, w).fit()
    lag = np.eye(144) - res.params["rho"] * w.toarray()
    cov = np.linalg.inv(lag.T @ lag)
    gap = (data.y - res.predict(data, w))[~new]
    scale = gap @ np.linalg.solve(cov[np.ix_(~new, ~new)], gap) / res.df_resid
    expected = scale * np.diag(np.linalg.inv((lag.T @ lag)[np.ix_(new, new)]))
    assert_allclose(res.get_prediction(gaps, w, "blup").var_resid[new], expected)


@pytest.mark.slow
def test_held_out_intervals_cover():
    w, covered = sparse.csr_array(grid_weights().sparse), []
    for seed in range(25):
        data = sample(w, 0.6, lambda d: 1 + d.x1 - d.x2, seed=seed)
        new = np.arange(len(data)) % 11 == 5
        gaps = data.assign(y=data.y.mask(new))
        with pytest.warns(snl.DroppedWarning):
            res = snl.SAR.from_formula("y ~ x1 + x2", gaps, w).fit()
        ends = res.get_prediction(gaps, w, "blup").conf_int(obs=True)[new]
        covered += list((ends[:, 0] < data.y[new]) & (data.y[new] < ends[:, 1]))
    assert 0.92 <= np.mean(covered) <= 0.98


def test_gwr_intervals_at_new_places(data):
    res = Subject(snl.GWR).clean()
    assert_allclose(res.get_prediction(data).se_mean, res.get_prediction().se_mean)


def test_a_design_matrix_must_fit():
    res = Subject(snl.SAR).clean()
    x = res.model.exog
    assert_allclose(res.predict(x, transform=False), res.predict())
    for wrong, cause in [
        (x[:, 1:], "columns"),
        (x[1:], "rows"),
        (clean_data(), "columns"),
    ]:
        with pytest.raises(snl.InputError, match=cause):
            res.predict(wrong, transform=False)


@pytest.mark.parametrize("alpha, capped", [(0.05, False), (1e-4, True)])
def test_an_interval_is_fiellers_unless_the_summary_says_not(columbus, alpha, capped):
    res = snl.SAR.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
    impacts, names = res.impacts(alpha=alpha), ["INC", "rho"]
    (b, rho), cov = res.params[names], res.cov_params().loc[names, names].to_numpy()
    ends = impacts.summary_frame().loc[("INC", "total"), ["lower", "upper"]]
    ratios = [abs(b - a * (1 - rho)) / np.sqrt([1, a] @ cov @ [1, a]) for a in ends]
    assert np.allclose(ratios, stats.norm.isf(alpha / 2)) != capped
    assert ("capped" in impacts.summary().as_text()) == capped

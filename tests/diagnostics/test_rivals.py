"""diagnose() names the right rival, and refit() returns the remedied fit."""

import pickle

import geopandas
import numpy as np
import pytest
from helpers import binomial_range, dense_inverse, knn, numeric_jacobian
from numpy.testing import assert_allclose
from rival_frames import (
    EAST,
    FLAWS,
    NORTH,
    ON_A_MAP,
    PANEL,
    UNITS,
    W,
    fitted,
    in_a_panel,
    on_a_map,
)
from scipy import sparse

import spatialnl as snl
from spatialnl import thresholds
from spatialnl.design.surface import surface_of
from spatialnl.diagnostics import omitted
from spatialnl.diagnostics.problem import Problem
from spatialnl.utils.linalg import orthonormal

CASES = [(flaw, False) for flaw in ON_A_MAP]
CASES += [(flaw, True) for flaw in ("persistence", "factors", "varying_rho")]


def follow(found, row, res, data, w):
    scope = {"snl": snl, "np": np, "data": data, "w": w, "res": res}
    return eval(found.mends[row], scope)


@pytest.mark.slow
@pytest.mark.parametrize("flaw, panel", CASES + [(flaw, False) for flaw in FLAWS])
def test_the_right_flaw_is_named_and_its_false_bend_goes(flaw, panel):
    runs = 20 if flaw in FLAWS else 10
    found = [fitted(flaw, seed, panel).diagnose(19, seed) for seed in range(runs)]
    assert np.mean([flaw in one.flaws for one in found]) >= 0.8
    assert np.mean([one.survives for one in found]) <= 0.3
    if flaw in FLAWS:
        left = [one._evidence.pvalue(flaw) <= 0.05 for one in found]
        assert np.mean(left) < binomial_range(0.05, runs)[1]
    else:
        assert sum("scale" in one.flaws for one in found) <= 2


@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
@pytest.mark.parametrize("flaw, panel", CASES)
@pytest.mark.slow
def test_refit_is_the_printed_call_and_mends(flaw, panel):
    res = fitted(flaw, panel=panel)
    found = res.diagnose(1)
    data, w = (in_a_panel(flaw), UNITS) if panel else (on_a_map(flaw), W)
    mended = found.refit(flaw)
    typed = follow(found, flaw, res, data, w)
    assert_allclose(mended.params, typed.params, atol=1e-6)
    # Unlike the refit, that has no record of the remedy.
    assert flaw not in typed.diagnose(1).flaws
    loaded = pickle.loads(pickle.dumps(res)).diagnose(1).refit(flaw)
    assert_allclose(pickle.loads(pickle.dumps(loaded)).params, mended.params, atol=1e-8)


def test_outliers_are_listed_and_left_out():
    res = fitted("outliers")
    found = res.diagnose(1)
    assert {17, 150, 222, 371} <= set(found.outliers) and len(found.outliers) < 7
    assert "outliers" in found.flaws and "scale" not in found.flaws
    assert (
        found.summary_frame().pvalue["scale"] < 0.01
        and "arcsinh" in found.mends["scale"]
    )
    mended = found.refit("outliers")
    assert mended.params["rho"] > res.params["rho"] + 0.05
    assert mended.predict(on_a_map("outliers")).index.equals(mended.resid.index)


@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
def test_remedies_need_no_unique_labels_and_no_free_names():
    data = (
        on_a_map("outliers")
        .set_axis(np.arange(400) % 12)
        .rename(columns={"x2": "latent"})
    )
    formula = "np.maximum(y, -1) ~ x1 + latent"
    res = snl.SAR.from_formula(formula, data, W, align="position").fit()
    found = res.diagnose(1)
    for row in "outliers", "piling":
        assert_allclose(
            found.refit(row).params, follow(found, row, res, data, W).params
        )
    assert found.refit("outliers").nobs == 400 - len(found.outliers)


@pytest.mark.slow
def test_a_model_that_cannot_take_the_remedy_gives_way_to_the_nearest():
    found = fitted("varying_rho", kind=snl.YatchewSAR).diagnose(1)
    assert isinstance(found.refit("varying_rho").model, snl.NonlinearSAR)
    assert isinstance(found.refit("interactions").model, snl.YatchewSAR)
    dynamic = fitted("persistence", panel=True, dynamic=True)
    with pytest.warns(snl.AccuracyWarning, match="combines its remedy with dynamic"):
        assert dynamic.diagnose(1).refit("spatial_errors") is dynamic
    with pytest.raises(snl.InputError, match="persistence"):
        dynamic.diagnose(1).refit("persistance")


@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
def test_refit_keeps_the_rows_the_clusters_and_each_periods_w():
    data = in_a_panel("factors").assign(pair=lambda d: d.unit % 33)
    data.loc[[3, 100], "x1"] = np.nan
    w = {year: knn(36, 3, year % 2) for year in range(14)}
    options = {"method": "2sls", "cov_type": "cluster", "cov_kwds": {"groups": "pair"}}
    model = PANEL | {"subset": data.year != 5}
    res, expected = (
        snl.SAR.from_formula("y ~ x1 + x2", data, w, factors=factors, **model).fit(
            **options
        )
        for factors in (False, True)
    )
    assert_allclose(res.diagnose(1).refit("factors").bse, expected.bse)


@pytest.mark.parametrize(
    "y, response, expected",
    [
        (lambda v: np.exp(v / 4), "y", "np.log(y)"),
        (lambda v: (v + 12) ** 2, "y", "np.sqrt(y)"),
        (lambda v: 1 / (14 - v), "y", "I(-1 / y)"),
        (lambda v: np.sinh(v), "y", "np.arcsinh(y)"),
        (lambda v: v + 12, "np.log(y)", "y"),
        (lambda v: np.cbrt(v + 12), "y", None),
    ],
)
def test_the_remedy_for_scale_is_one_that_people_publish(y, response, expected):
    data = on_a_map(None)
    data = data.assign(y=y(data.y))
    found = snl.SAR.from_formula(f"{response} ~ x1 + x2", data, W).fit().diagnose(1)
    assert "scale" in found.flaws
    if expected:
        assert found.refit("scale").model.formula == f"{expected} ~ x1 + x2"
    else:
        assert not found.mends["scale"] and "No log, square root" in " ".join(
            str(found).split()
        )


def test_a_remedy_that_turns_the_sign_warns():
    data = on_a_map(None)
    errors = dense_inverse(W, 0.9) @ np.random.default_rng(0).normal(size=400)
    data["y"] = dense_inverse(W, -0.3) @ (data.x1 - data.x2 + errors)
    found = snl.SAR.from_formula("y ~ x1 + x2", data, W).fit().diagnose(1)
    assert "SEM and SDEM" in " ".join(str(found).split())
    with pytest.warns(
        snl.IdentificationWarning, match="turns the lag's sign.*SEM and SDEM"
    ):
        assert found.refit("spatial_errors").params["rho"] < 0
    with pytest.warns(snl.IdentificationWarning, match="turns the lag's sign"):
        snl.SAC.from_formula("y ~ x1 + x2", data, W).fit()


@pytest.mark.slow
def test_a_bootstrap_that_stops_early_gives_the_same_verdicts(monkeypatch):
    res = fitted("spatial_trend")
    whole = res.diagnose().summary_frame().linearity_pvalue
    monkeypatch.setattr(thresholds, "SEQUENTIAL_TEST_ROWS", 0)
    early = res.diagnose().summary_frame().linearity_pvalue
    small = whole <= 0.05
    assert small.any() and early[small].equals(whole[small])
    assert (early[~small] > 0.05).all() and not early.equals(whole)


def test_the_score_for_a_second_w_is_that_of_the_dense_likelihood(monkeypatch):
    monkeypatch.setattr("spatialnl.diagnostics.null._NEGLIGIBLE_COLUMNS", 1)
    res, ring = fitted(None), snl.second_order(W)
    x, y, a, b = res.model.exog, res.model.endog, W.toarray(), ring.toarray()

    def profile(rhos):
        j = np.eye(400) - rhos[0] * a - rhos[1] * b
        return np.linalg.slogdet(j)[1] - 200 * np.log(
            np.linalg.lstsq(x, j @ y, None)[1][0]
        )

    at = np.array([res.params["rho"], 0])
    score = numeric_jacobian(profile, at)
    hessian = numeric_jacobian(lambda r: numeric_jacobian(profile, r, 1e-4), at, 1e-4)
    found = omitted.weights_scores(Problem.of(res.structure, None), ring)
    # Ours allows for the four coefficients in the variance, which is 1% of the rows.
    z = np.sqrt(-score @ np.linalg.solve(hessian, score))
    assert_allclose(np.sqrt(found.test()[0]), z, atol=0.03)


def test_the_surface_does_not_depend_on_the_order_of_the_rows(monkeypatch):
    def span(data, w):
        model = snl.SAR.from_formula("y ~ x1", data, w, align="position")
        values = surface_of(model.sample).smoothest(9)[np.argsort(data.index)]
        return orthonormal(values - values.mean(axis=0))

    def agreement(first, second):
        return np.linalg.svd(first.T @ second)[1].min()

    data, order = on_a_map(None), np.random.default_rng(0).permutation(400)
    places = geopandas.GeoDataFrame(
        data, geometry=geopandas.points_from_xy(EAST, NORTH)
    )
    whole = span(data, W)
    assert agreement(whole, span(data.iloc[order], W[order][:, order])) > 1 - 1e-8
    assert agreement(whole, span(places.iloc[order], W[order][:, order])) > 0.999
    monkeypatch.setattr(thresholds, "SURFACE_CELLS", 200)
    assert np.median(np.linalg.svd(whole.T @ span(data, W))[1]) > 0.95


def test_groups_have_neither_a_surface_nor_a_second_order():
    w = sparse.block_diag([sparse.csr_array((1 - np.eye(8)) / 7)] * 50, "csr")
    data = on_a_map(None)
    data["y"] = snl.simulate(0.4, w, data.x1)
    found = snl.SAR.from_formula("y ~ x1", data, w).fit().diagnose(1)
    text, table = " ".join(str(found).split()), found.summary_frame()
    assert (
        "Not testable in this fit: a rho that varies" in text and "raise reps" in text
    )
    assert (table.pvalue[["varying_rho", "spatial_trend", "wider_w"]] == 1).all()

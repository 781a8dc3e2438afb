"""All that follows a fit, on a panel and on every model that takes one."""

import io
from functools import cache

import geopandas
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same_fit, binomial_range, lattice, reference
from long_frames import PANEL, draw, real_panels, stacked
from numpy.testing import assert_allclose
from subjects import MODELS, case_of

import spatialnl as snl

pytestmark = [
    pytest.mark.usefixtures("misfit_allowed"),
    pytest.mark.filterwarnings(
        "ignore::spatialnl.DroppedWarning", "ignore::spatialnl.DataWarning"
    ),
]
W = lattice(8, queen=True)
KINDS = [kind for kind in MODELS if kind not in (snl.GWR, snl.MGWR, snl.SARMA)]
every = pytest.mark.parametrize("kind", [case_of(kind) for kind in KINDS])


@cache
def frame(missing=0.1, periods=4):
    return draw(
        W, periods, missing=missing, trend=lambda d: d.x1 + 3 * np.tanh(2 * d.x2)
    )


def fit(kind, data=None, formula="y ~ x1 + x2", **options):
    options = {"panel": PANEL, "effects": "both", "durbin": "x1"} | options
    return kind.from_formula(
        formula, frame() if data is None else data, W, **options
    ).fit()


fitted = cache(fit)


@every
def test_rows_in_any_order(kind):
    data = frame().copy()
    other = fit(kind, data.sort_values(["unit", "year"]))
    assert_same_fit(fitted(kind), other, 1e-4)
    pd.testing.assert_series_equal(
        other.resid[data.index], fitted(kind).resid, atol=1e-4
    )
    pd.testing.assert_frame_equal(data, frame())


@every
def test_effects_complete_the_equation(kind):
    res, data = fitted(kind), frame()
    effects, s = res.fixed_effects, res.structure
    total = data.unit.map(effects["unit"]) + data.year.map(effects["year"])
    assert_allclose(res.predict(kind="trend"), s.trend.value() + total, atol=1e-9)
    assert abs(data.year.map(effects["year"]).mean()) < 1e-10
    assert np.corrcoef(total, data.effects)[0, 1] > 0.6
    text = str(res.summary())
    assert all(word in text for word in ("Units:", "4, unbalanced", "unit, time"))
    assert max(map(len, text.splitlines())) <= 80


@every
def test_impacts_equal_the_change_of_a_small_counterfactual(kind):
    res, data = fitted(kind), frame()
    moved = data.assign(x1=data.x1 + 1e-5).sample(frac=1, random_state=1)
    change = res.counterfactual(moved.reset_index(drop=True)).set_axis(moved.index)
    assert_allclose(
        change[data.index] / 1e-5, res.impacts().individual("x1").total, 1e-3
    )
    assert_allclose(snl.simulate(res, errors=res.resid), data.y, atol=1e-7)


@every
def test_saving(kind):
    res, file = fitted(kind), io.BytesIO()
    res.save(file)
    loaded = snl.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary())
    year = frame()[frame().year == 2001]
    pd.testing.assert_series_equal(loaded.predict(year), res.predict(year))
    assert_allclose(loaded.model.fit().params, res.params, atol=1e-6)


@every
def test_one_period_is_predicted_as_within_the_whole(kind):
    res, year = fitted(kind), frame()[frame().year == 2001]
    for how in "reduced", "trend", "signal":
        whole = res.get_prediction(kind=how).summary_frame().loc[year.index]
        assert_allclose(
            res.get_prediction(year, kind=how).summary_frame(), whole, 1e-4, 1e-4
        )
    with pytest.raises(snl.InputError, match="no effect for year 2050"):
        res.predict(year.assign(year=2050))


def test_a_new_period_has_the_fits_w_and_the_units_effects():
    data = frame(0)
    past, future = data[data.year < 2003], data[data.year == 2003]
    res = fit(snl.SAR, past, effects="unit", durbin=False)
    trend = future[["x1", "x2"]] @ res.params[:2] + future.unit.map(res.fixed_effects)
    inverse = np.linalg.inv(np.eye(64) - res.params["rho"] * stacked(future, W))
    assert_allclose(res.predict(future), inverse @ trend)
    assert_allclose(res.predict(future, W), inverse @ trend)
    with pytest.warns(snl.DroppedWarning, match="lacks 4 rows"):
        res.predict(future[4:])


@pytest.mark.parametrize("kind", [snl.SAR, snl.SEM, snl.NonlinearSAR])
def test_gaps_are_filled_from_neighbours_and_effects(kind):
    data = frame(0, 8)
    held = np.arange(len(data)) % 12 == 0
    gaps = data.assign(y=data.y.mask(held))
    res = fit(kind, gaps, "y ~ x1 + np.tanh(2 * x2)")
    table = res.get_prediction(gaps, kind="blup").summary_frame()
    assert_allclose(table["mean"][~held], data.y[~held])
    assert_allclose(
        res.predict(data[held].drop(columns="y"), kind="blup"), table["mean"][held]
    )
    inside = data.y.between(table.obs_ci_lower, table.obs_ci_upper)[held]
    assert inside.mean() >= binomial_range(0.95, held.sum())[0]
    assert (table["mean"] - data.y)[held].std() < 1.35


@pytest.mark.slow
@every
def test_tests_and_diagnosis(kind):
    res = fitted(kind)
    assert "bootstrap" in str(res.moran_test(reps=3))
    if res.structure.lag.index.size:
        assert "by unit" in str(res.v_test(reps=9))
        found = res.diagnose(reps=9)
        assert ("curvature" in found.flaws) == (kind is not snl.PSARANN)
        for call in filter(None, found.mends.values()):
            again = eval(
                call, {"snl": snl, "np": np, "data": frame(), "w": W, "res": res}
            )
            assert again.model.sample.layout == res.model.sample.layout


def test_comparison_and_cross_validation():
    sar, sdm, pooled = (
        fit(snl.SAR, durbin=False),
        fitted(snl.SAR),
        fit(snl.SAR, effects=None),
    )
    assert snl.lr_test(sar, sdm).df == 1
    with pytest.raises(snl.InputError, match="differ in their effects"):
        snl.lr_test(pooled, sdm)
    text = " ".join(str(snl.compare(sdm, pooled)).split())
    assert "Effects both none" in text and "AICs do not compare" in text
    right = [
        fit(snl.SAR, formula="y ~ x1 + np.tanh(2 * x2)", effects=effects)
        for effects in (None, "both", "random")
    ]
    table = snl.cross_validate(*right)
    assert (table.relative[1:] < 1).all()


def test_maps_by_period():
    res, x = fitted(snl.SAR), np.arange(64)
    places = geopandas.GeoSeries(geopandas.points_from_xy(x // 8, x % 8))
    titles = [ax.get_title() for ax in res.plot_map(geometry=places).axes]
    assert titles == [f"year {year}" for year in range(2000, 2004)] + [""]
    ax = res.impacts().plot_map("x1", geometry=places, period=2001).axes[0]
    shown = np.array(ax.collections[0].get_offsets()) @ [8, 1]
    assert set(shown) == set(frame().unit[frame().year == 2001])
    assert len(res.plot_map(res.fixed_effects["unit"], geometry=places).axes) == 2
    with pytest.raises(snl.InputError, match="period must be among"):
        res.plot_map(geometry=places, period=1999)


@pytest.mark.slow
def test_bootstraps_hold_their_size_under_serial_correlation():
    fits = [fit(snl.SAR, draw(W, 5, seed=seed, serial=0.8)) for seed in range(100)]
    low, high = binomial_range(0.25, 100)
    for test in "v_test", "linearity_test", "moran_test":
        rejects = [getattr(res, test)(reps=19).pvalue <= 0.25 for res in fits]
        assert low < np.mean(rejects) < high, test


def test_resampling_draws_whole_units():
    assert fit(snl.SAR, frame(0)).v_test(reps=19, errors="resample").pvalue > 0
    with pytest.raises(snl.InputError, match="balanced"):
        fitted(snl.SAR).v_test(errors="resample")


@pytest.mark.parametrize("name", ["st_louis", "incomes"])
def test_pooled_lm_tests_are_spregs(name):
    formula, data, w = real_panels()[name]
    table = snl.lm_tests(smf.ols(formula, data).fit(), w, panel=PANEL, effects=None)
    assert_allclose(
        table.statistic[:4], reference("spreg")["panels"][name]["pooled tests"]
    )


@pytest.mark.slow
def test_lm_tests_with_effects():
    data = frame()
    ols = smf.ols("y ~ x1 + x2", data).fit()
    table = snl.lm_tests(ols, W, panel=PANEL, effects="both")
    assert_allclose(snl.lm_tests(fit(snl.SLX, durbin=False)), table)
    whole = smf.ols("y ~ x1 + x2 + C(unit) + C(year)", data).fit()
    plain = snl.lm_tests(ols, W, panel=PANEL, effects="both", bias_correction=False)
    assert_allclose(plain, snl.lm_tests(whole, stacked(data, W)))
    nulls = (draw(W, 2, lag=0.0, missing=0.1, seed=seed) for seed in range(200))
    found = np.array(
        [
            snl.lm_tests(fit(snl.SLX, d, durbin=False, align="unit")).statistic
            for d in nulls
        ]
    )
    assert np.abs(found.mean(axis=0) / table.df.to_numpy() - 1).max() < 0.33

"""Conley errors by distance, against spreg and dense kernels."""

import re

import geopandas
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import lattice, reference, sample
from long_frames import FORMULA, PANEL, annihilator, draw, dummies
from numpy.testing import assert_allclose

import spatialnl as snl
from spatialnl import thresholds

CRIME, W = "CRIME ~ INC + HOVAL", lattice(15)
RNG = np.random.default_rng(0)
DATA = sample(W).assign(east=RNG.uniform(170, 190, 225), north=RNG.uniform(50, 70, 225))
XY = DATA[["east", "north"]].to_numpy()


def conley(model, method="ml", **keywords):
    return model.fit(method, cov_type="conley", cov_kwds=keywords or None)


def dense(x, e, kernel):
    rows = np.linalg.pinv(x).T * np.asarray(e)[:, None]
    return rows.T @ kernel @ rows


def least_squares(data=DATA, **options):
    return snl.SLX.from_formula(FORMULA, data, W, durbin=False, **options)


@pytest.mark.parametrize("key, value", [("cutoff", 5), ("k", 10)])
def test_against_spreg(columbus, key, value):
    peer, reach = reference("spreg")["conley"][key], {key: value}
    ols = smf.ols(CRIME, columbus.data).fit()
    assert_allclose(snl.conley(ols, **reach).bse, peer["OLS"]["bse"])
    assert ols.cov_type == "nonrobust" and "Conley" in str(
        snl.conley(ols, **reach).summary()
    )
    res = conley(
        snl.SAR.from_formula(CRIME, *columbus), "2sls", coords=["X", "Y"], **reach
    )
    assert_allclose(res.bse, peer["SAR"]["bse"])
    assert_allclose(conley(res.model, "2sls", **res.cov_kwds).bse, res.bse)


@pytest.mark.parametrize("kernel", ["triangular", "uniform", "quadratic", "quartic"])
def test_kilometres_across_the_180th_meridian(kernel, monkeypatch):
    monkeypatch.setattr(thresholds, "PAIRS_AT_ONCE", 200)
    lon, lat = np.radians(XY).T
    cosine = np.outer(np.sin(lat), np.sin(lat))
    cosine += np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon - lon[:, None])
    z = 6371 * np.arccos(np.minimum(cosine, 1)) / 200
    weights = {
        "triangular": 1 - z,
        "uniform": 1,
        "quadratic": 1 - z**2,
        "quartic": (1 - z**2) ** 2,
    }
    places = geopandas.points_from_xy(
        (DATA.east + 180) % 360 - 180, DATA.north, crs=4326
    )
    model = least_squares(
        geopandas.GeoDataFrame(DATA, geometry=places), align="position"
    )
    res = conley(model, cutoff=200, kernel=kernel)
    expected = dense(model.exog, res.resid, weights[kernel] * (z <= 1))
    assert_allclose(res.cov_params(), expected, rtol=1e-5)
    assert "200 km" in str(res.summary())
    for same in res.cov_kwds, {"coords": places}, {"coords": XY, "spherical": True}:
        again = conley(least_squares(), **({"cutoff": 200, "kernel": kernel} | same))
        assert_allclose(again.bse, res.bse)


@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
@pytest.mark.parametrize("lags", [None, 0, 2])
@pytest.mark.parametrize("effects", [None, "unit"])
def test_panels_have_space_and_time_within_a_unit(effects, lags):
    data = draw(W, 5, missing=0.1 * (effects is None))
    data = data.assign(east=XY[data.unit, 0], north=XY[data.unit, 1])
    model = least_squares(data, panel=PANEL, effects=effects)
    res = conley(model, cutoff=3, coords=["east", "north"], lags=lags)
    xy, years = XY[data.unit], data.year.to_numpy()
    near = np.maximum(1 - np.linalg.norm(xy - xy[:, None], axis=2) / 3, 0)
    gap, same = (
        np.abs(years - years[:, None]),
        np.equal.outer(*[data.unit.to_numpy()] * 2),
    )
    time = 1 if lags is None else np.maximum(1 - gap / (lags + 1), 0)
    kernel = np.where(same, time, near * (gap == 0) * (5 / 4 if effects else 1))
    x = annihilator(dummies(data, "unit")) @ model.exog if effects else model.exog
    assert_allclose(res.cov_params(), dense(x, res.resid, kernel), rtol=1e-7)
    if not effects:
        ols = smf.ols(FORMULA, data).fit()
        found = snl.conley(ols, 3, ["east", "north"], panel=PANEL, lags=lags)
        assert_allclose(found.bse, res.bse)


def test_rows_that_least_squares_dropped_and_its_weights():
    data = DATA.assign(x1=DATA.x1.mask(DATA.index % 9 == 0), size=1 + DATA.index % 3)
    wls = smf.wls(FORMULA, data, weights=data["size"]).fit()
    with pytest.warns(snl.DroppedWarning):
        model = least_squares(data, weights="size")
    expected = conley(model, cutoff=3, coords=XY).bse
    for coords in XY, ["east", "north"], data[["east", "north"]]:
        assert_allclose(snl.conley(wls, 3, coords).bse, expected)
    assert_allclose(
        snl.conley(smf.ols(FORMULA, DATA).fit(), w=W).bse, conley(least_squares()).bse
    )


@pytest.mark.parametrize(
    "kind, method", [(snl.SAR, "2sls"), (snl.YatchewSAR, "spline")]
)
def test_impacts_and_bands_use_it(kind, method):
    model = kind.from_formula(FORMULA, DATA, W)
    plain, wide = model.fit(method), conley(model, method, k=20, coords=XY)
    assert_allclose(plain.params, wide.params)
    for part in (
        lambda r: r.impacts().summary_frame().std_err,
        lambda r: r.lag_function().upper,
    ):
        assert not np.isclose(part(plain), part(wide), rtol=1e-6).any()
    assert "spatial errors" in str(wide.v_test(reps=9))


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"cutoff": 100, "coords": XY}, "covers .* of the map"),
        ({"cutoff": 1e-3, "coords": XY}, "Hardly any two"),
        ({"cutoff": 3, "coords": ["east", "lat"]}, "look like degrees"),
        ({"cutoff": 24, "coords": XY, "kernel": "uniform"}, "not positive"),
    ],
)
def test_doubts_are_warned_of(keywords, message):
    with pytest.warns(snl.SpatialWarning) as caught:
        conley(least_squares(DATA.assign(lat=DATA.north)), **keywords)
    assert any(re.search(message, str(c.message)) for c in caught)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"cutoff": 3}, "need places"),
        ({"coords": XY}, 'one of "cutoff"'),
        ({"cutoff": 3, "k": 4, "coords": XY}, 'one of "cutoff"'),
        ({"cutoff": -1, "coords": XY}, "above 0"),
        ({"cutof": 3}, "Did you mean 'cutoff'"),
        ({"cutoff": 3, "coords": XY[:9]}, "has 9 rows"),
        ({"cutoff": 3, "coords": XY * np.nan}, "missing or infinite"),
        ({"cutoff": 3, "coords": "east"}, r"shape \(n, 2\)"),
        ({"cutoff": 3, "coords": XY, "lags": 1}, "for a panel"),
        ({"cutoff": 3, "coords": XY, "kernel": "gaussian"}, "kernel must be"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(snl.InputError, match=message):
        conley(least_squares(), **keywords)


@pytest.mark.filterwarnings("ignore:The covariance matrix was not positive")
@pytest.mark.parametrize("kernel", ["triangular", "uniform"])
def test_k_counts_distinct_places_and_all_that_tie(kernel):
    place = np.random.default_rng(0).integers(30, size=len(DATA))
    grid = 0.1 * np.column_stack(np.divmod(np.arange(30), 6))
    model = least_squares()
    res = conley(model, k=3, coords=grid[place], kernel=kernel)
    apart = np.linalg.norm(grid[:, None] - grid, axis=2).round(9)
    z = apart / np.sort(apart)[:, [3]]
    weights = ((1 - z if kernel == "triangular" else 1) * (z <= 1))[
        np.ix_(place, place)
    ]
    expected = dense(model.exog, res.resid, (weights + weights.T) / 2)
    assert_allclose(res.cov_params(), expected, rtol=1e-5)


def test_dummies_do_not_inflate_the_errors_of_slopes():
    w = lattice(8)
    data = draw(w, 6).eval("east = unit % 8").eval("north = unit // 8")
    ols = smf.ols("y ~ x1 + x2 + C(unit) + C(year)", data).fit()
    with pytest.warns(snl.AccuracyWarning, match="not positive.*absorb any dummies"):
        res = snl.conley(ols, 2.7, ["east", "north"], panel=PANEL)
    apart = {c: np.abs(data[c].to_numpy()[:, None] - data[c].to_numpy()) for c in data}
    in_space = np.maximum(1 - np.hypot(apart["east"], apart["north"]) / 2.7, 0)
    kernel = np.where(apart["year"] == 0, in_space, apart["unit"] == 0)
    expected, cov = dense(ols.model.exog, ols.resid, kernel), res.cov_params()
    assert_allclose(cov.iloc[-2:, -2:], expected[-2:, -2:])
    stands = np.diag(expected) > 1e-12
    assert_allclose(np.diag(cov)[stands], np.diag(expected)[stands])
    assert np.linalg.eigvalsh(cov).min() > -1e-12

"""sensitivity() sets a fit beside its remedies and other weights."""

import gc
import pickle
import weakref

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from helpers import lattice
from matplotlib import pyplot
from numpy.testing import assert_allclose
from rival_frames import EAST, NORTH, PANEL, UNITS, W, fitted, in_a_panel, on_a_map

import spatialnl as snl
from spatialnl.report.conclusions import conclusions
from spatialnl.specification.flaws import flaws_of

ORDER = np.random.default_rng(0).permutation(400)
QUEEN = lattice(20, queen=True)


@pytest.fixture(scope="module")
def data():
    frame = on_a_map("interactions")
    return frame.assign(y=np.exp(-frame.y / 5))


@pytest.fixture(scope="module")
def found(data):
    return (
        snl.SAR.from_formula("y ~ x1 + x2", data, W).fit().sensitivity({"queen": QUEEN})
    )


def test_each_specification_is_the_fit_that_one_would_type(found, data):
    assert {"as fitted", "scale", "interactions", "all", "queen"} <= set(found.fits)
    typed = {
        "scale": ("np.log(y) ~ x1 + x2", W),
        "interactions": ("y ~ x1 * x2", W),
        "all": ("np.log(y) ~ x1 * x2", W),
        "queen": ("y ~ x1 + x2", QUEEN),
    }
    for name, (formula, w) in typed.items():
        res = snl.SAR.from_formula(formula, data, w).fit()
        assert_allclose(found.summary_frame().loc[name], res.impacts().summary_frame())
        lag = found.lag_frame().loc[name, ["estimate", "lower", "upper"]]
        assert_allclose(lag, [res.params["rho"], *res.conf_int().loc["rho"]])


def test_it_says_what_holds_and_what_does_not_compare(found):
    assert found.incomparable == ["scale", "all"]
    assert "the lag and all the impacts of x2 are positive" in found.conclusions
    assert "another scale" in " ".join(str(found).split())
    assert max(map(len, str(found).splitlines())) <= 80


def test_a_spillover_that_is_only_clustering_does_not_hold():
    data = on_a_map(None)
    data["y"] = snl.simulate(-0.3, W, data.x1 - data.x2 + snl.simulate(0.9, W))
    with pytest.warns(snl.IdentificationWarning, match="SEM and SDEM"):
        found = snl.SAR.from_formula("y ~ x1 + x2", data, W).fit().sensitivity()
    held, _, failed = found.conclusions.partition("The sign of")
    assert "direct" in held and "indirect" not in held
    assert "the lag" in failed and "reversed under 'spatial_errors'" in failed


def test_the_forest_plot(found):
    assert len(found.plot("x1").axes) == 8 and len(found.plot("rho").axes) == 1
    for count in 1, 3, 4:
        figure, axes = pyplot.subplots(1, count)
        assert found.plot("x1", axes) is figure
    drawn = axes[3].lines[-1].get_xdata()
    assert_allclose(drawn, found.summary_frame().estimate[:, "x1", "total"])


@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
@pytest.mark.parametrize("saved", [False, True])
def test_another_w_is_matched_by_its_ids(saved):
    ids = [f"u{i}" for i in range(400)]
    rook, queen = (libpysal.graph.Graph.from_sparse(w, ids) for w in (W, QUEEN))
    data = on_a_map(None).assign(id=ids).sample(frac=1, random_state=0)
    data.loc[7, "x1"] = np.nan
    res, expected = (
        snl.SDM.from_formula("y ~ x1", data, w, align="id").fit() for w in (rook, queen)
    )
    res = pickle.loads(pickle.dumps(res)) if saved else res
    assert_allclose(
        res.sensitivity({"queen": queen}).fits["queen"].params, expected.params
    )


def test_position_is_not_taken_for_another_w_that_has_ids():
    ids = [f"u{i}" for i in range(400)]
    turned = libpysal.weights.full2W(
        W[ORDER][:, ORDER].toarray(), [ids[i] for i in ORDER]
    )
    data = on_a_map(None).set_axis(ids)
    res = snl.SAR.from_formula("y ~ x1 + x2", data, W, align="position").fit()
    assert_allclose(res.sensitivity({"same": turned}).fits["same"].params, res.params)


def test_a_panel_gets_its_short_run_and_a_dynamic_fit_another_w():
    found = fitted("persistence", panel=True).sensitivity()
    assert "tau" in found.fits["persistence"].params and "short run" in str(found)
    model = PANEL | {"dynamic": True}
    res, expected = (
        snl.SAR.from_formula(
            "y ~ x1 + tlag(x2)", in_a_panel("persistence"), w, **model
        ).fit()
        for w in (UNITS, lattice(6, True))
    )
    assert_allclose(
        res.sensitivity({"queen": lattice(6, True)}).fits["queen"].params,
        expected.params,
    )


@pytest.mark.parametrize(
    "kind, weights, message",
    [
        (snl.SAR, QUEEN, "give each other W a name"),
        (snl.SAR, {"scale": QUEEN}, "that of a remedy"),
        (snl.SAR, {"small": UNITS}, r"In weights\['small'\]"),
        (snl.SEM, None, "no lag of y"),
    ],
)
def test_bad_input(kind, weights, message):
    with pytest.raises(snl.InputError, match=message):
        fitted(None, kind=kind).sensitivity(weights)


def test_variables_that_are_alike_are_named_together():
    data = on_a_map(None).assign(x2=lambda data: -data.x2)
    found = snl.SAR.from_formula("y ~ x1 + x2", data, W).fit().sensitivity()
    assert "all the impacts of x1 and x2 are positive" in found.conclusions


def test_a_reversed_sign_is_told_from_a_lost_one():
    ends = {"first": (1, 2), "weak": (-1, 2), "opposite": (-2, -1)}
    lags = pd.DataFrame(ends, ["lower", "upper"]).T
    impacts = pd.concat({("x", "total"): lags.iloc[:1]}).reorder_levels([2, 0, 1])
    assert conclusions(lags, impacts, "first", 0.05).endswith(
        "The sign of the lag is reversed under 'opposite'. "
        "The evidence on the lag does not hold under 'weak'."
    )


@pytest.mark.parametrize(
    "options", [{"horizon": "long"}, {"horizon": 2, "by": "column"}]
)
def test_it_takes_the_options_of_impacts(options):
    found = fitted("persistence", panel=True).sensitivity(**options)
    expected = found.fits["persistence"].impacts(**options).summary_frame()
    assert_allclose(found.summary_frame().loc["persistence"], expected)
    assert "short run" not in str(found)
    assert ("in the long run" in str(found)) == (options["horizon"] == "long")


def test_the_likelihood_chooses_among_weights():
    res = snl.SAR.from_formula("y ~ x1 + x2", on_a_map(None), QUEEN).fit()
    found = res.sensitivity({"rook": W, "degree": snl.second_order(W)})
    rook = snl.SAR.from_formula("y ~ x1 + x2", on_a_map(None), W).fit()
    assert found.likelihoods.llf.idxmax() == "rook" and f"{rook.llf:.2f}" in str(found)
    assert_allclose(found.likelihoods.loc["rook"], [rook.llf, rook.aic])
    assert res.model.fit("2sls").sensitivity({"rook": W}).likelihoods.empty


def test_a_remedys_own_columns_have_no_impacts_in_a_table():
    data = on_a_map("spatial_trend")
    data = geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(EAST, NORTH))
    res = snl.SAR.from_formula("y ~ x1 + x2", data, W).fit()
    mended = pickle.loads(pickle.dumps(res.diagnose(1).refit("spatial_trend")))
    assert "east" in mended.model.formula and mended.impacts().names == ["x1", "x2"]
    assert len(mended.impacts().individual("east")) == 400


@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.filterwarnings("ignore::spatialnl.AccuracyWarning")
@pytest.mark.parametrize("kind", [snl.SAR, snl.NonlinearSAR])
@pytest.mark.slow
def test_the_slope_is_a_curve_under_every_remedy(kind):
    found = fitted("varying_rho", kind=kind).sensitivity({"queen": QUEEN})
    assert {type(fit.model) for fit in found.fits.values()} == {kind}
    assert ("Change in slope" in str(found)) == (kind is snl.NonlinearSAR)
    lines, table = found.plot_slope().axes[0].lines, found.contrast_frame()
    assert len(lines) == len(found.fits)
    for line, (name, fit) in zip(lines, found.fits.items(), strict=True):
        assert line.get_label().startswith(name)
        assert_allclose(table.loc[name], fit.slope_contrasts())
        low, high = np.interp([10, 90], *line.get_data())
        assert_allclose(high - low, table.estimate[name, "high-low"], atol=0.01)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_the_search_for_flaws_is_shared_and_dies_with_its_fit(columbus):
    res = snl.SAR.from_formula("CRIME ~ INC", *columbus).fit()
    first = flaws_of(res, 1)
    assert res.diagnose(19, seed=1)._found is first
    assert flaws_of(res, 2) is not first
    generator = np.random.default_rng(0)
    assert flaws_of(res, generator) is not flaws_of(res, generator)
    last = weakref.ref(flaws_of(res, None))
    del res, first
    gc.collect()
    assert last() is None

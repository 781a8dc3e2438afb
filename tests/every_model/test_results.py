"""On every model: what the results promise, checked by dense algebra."""

import copy
from dataclasses import replace

import geopandas
import numpy as np
import pytest
from helpers import assert_same_fit, dense_inverse, from_nearest, numeric_jacobian
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col
from subjects import also_every_latent, also_latent

import spatialnl as snl

RICH = "y ~ x1 + I(x1**2) + x2 + x1:x2 + g"


def lag_of(res):
    """f and f' from the public interface."""
    if not res.structure.lag.index.size:
        return (lambda u: 0 * u,) * 2
    return (lambda u: res.lag_function(u)["fit"].to_numpy()), (
        lambda u: res.lag_function(u)["slope"].to_numpy()
    )


def solve_by_hand(res, shift):
    f, y = lag_of(res)[0], shift
    for _ in range(80):
        y, last = f(res.model.w @ y) + shift, y
        if np.abs(y - last).max() < 1e-13:
            break
    return y


def test_statsmodels_face(any_model, data):
    res = any_model.clean()
    assert isinstance(res.model, LikelihoodModel) and isinstance(
        res, LikelihoodModelResults
    )
    assert res.converged and res.nobs == len(data)
    assert_allclose(res.resid + res.fittedvalues, data.y)
    assert np.isfinite(res.conf_int().to_numpy()).all()
    assert max(map(len, res.summary().as_text().splitlines())) <= 80
    assert "<table" in res.summary()._repr_html_()
    if any_model.spatial:
        assert f"{res.params['x1']:.4f}" in str(summary_col([res, res]))
        assert_allclose(np.diag(res.cov_params()), res.bse**2)


@also_latent
def test_same_answer_twice_and_on_either_exact_back_end(weighted_model):
    snl.clear_cache()
    assert weighted_model.fit().params.equals(weighted_model.clean().params)
    res = weighted_model.model().fit(logdet="sparse")
    assert_same_fit(res, weighted_model.clean(), 1e-5)
    assert_allclose(
        res.impacts().individual("x2"),
        weighted_model.clean().impacts().individual("x2"),
        atol=1e-5,
    )


def test_approximate_back_end(weighted_model):
    res = weighted_model.model().fit(logdet="approx")
    assert_same_fit(res, weighted_model.clean(), 0.02)
    assert_allclose(
        res.impacts().individual("x2"),
        weighted_model.clean().impacts().individual("x2"),
        atol=0.02,
    )


def odd_weights(kind, w):
    if kind == "binary":
        return (w.sparse > 0) * 0.2
    if kind == "complex eigenvalues":
        return from_nearest((np.arange(144)[:, None] + [1, 2, 12]) % 144)
    halves = w.sparse[:72][:, :72]
    return sparse.block_diag([halves, halves[:70][:, :70], np.zeros((2, 2))])


def trend_derivative(res, w):
    """The n by n derivative of the trend in x1, by differences.

    A unit's x1 reaches itself and those who lag it, so units that reach no row in
    common move together. A last, random move confirms that none reaches further.
    """
    frame, reach = res.model.sample.frame, (w.toarray() != 0) | np.eye(144, dtype=bool)

    def change(step):
        up, down = (
            res.structure.trend.value(frame.assign(x1=frame.x1 + size * step), w)
            for size in (1e-5, -1e-5)
        )
        return (up - down) / 2e-5

    moves, left = np.zeros((144, 144)), np.ones(144, bool)
    while left.any():
        together = np.zeros(144, bool)
        for j in np.flatnonzero(left):
            together[j] = not reach[reach[:, j]][:, together].any()
        moves += change(together)[:, None] * (reach & together)
        left &= ~together
    step = np.random.default_rng(0).normal(size=144)
    assert_allclose(change(step), moves @ step, atol=1e-6)
    return moves


@pytest.mark.parametrize(
    "kind", ["binary", "complex eigenvalues", "components and islands"]
)
def test_impacts_equal_a_dense_inverse(
    weighted_model, data, make_weights, kind, misfit_allowed
):
    w = sparse.csr_array(odd_weights(kind, make_weights()))
    data["y"] = snl.simulate(0.4, w, data.x1 + 3 * np.tanh(2 * data.x2), scale=0.3)
    res = weighted_model.fit(data, w, RICH)
    inverse, impacts = dense_inverse(w, lag_of(res)[1](w @ data.y)), res.impacts()
    moves = trend_derivative(res, w)
    matrix, table = inverse @ moves, impacts.individual("x1")
    assert_allclose(table["direct"], np.diag(matrix), atol=1e-6)
    assert_allclose(table["total"], matrix.sum(axis=1), atol=1e-6)
    assert_allclose(table["aspatial"], np.diag(moves), atol=1e-6)
    assert_allclose(table["direct"] + table["indirect"], table["total"])
    averages = impacts.summary_frame()["estimate"]
    assert_allclose(
        averages["x1"], table[["direct", "indirect", "total"]].mean(), atol=1e-8
    )
    contrast = res.predict(data.assign(g="c"), kind="trend") - res.predict(
        data.assign(g="a"), kind="trend"
    )
    assert_allclose(
        impacts.individual("g[T.c]")["total"], inverse @ contrast, atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["x2", "g[T.b]"])
@also_every_latent
def test_impact_intervals_follow_the_delta_method(weighted_model, name):
    res = weighted_model.clean()

    def impacts(params):
        moved = type(res)(res.model, replace(copy.copy(res.estimate), params=params))
        table = moved.impacts().individual(name)[["direct", "indirect", "total"]]
        return np.append(table.iloc[50], table.mean())

    gradient = numeric_jacobian(impacts, res.estimate.params, 1e-5)
    errors = np.sqrt(np.diag(gradient @ res.estimate.cov @ gradient.T))
    # So narrow an interval shows the standard error alone, with no lean.
    unit = res.impacts(alpha=1 - 1e-5).individual(name).iloc[50]
    halves = [
        unit[f"{kind}_upper"] - unit[kind] for kind in ("direct", "indirect", "total")
    ]
    assert_allclose(
        np.array(halves) / (1e-5 * np.sqrt(np.pi / 2)), errors[:3], rtol=1e-4, atol=1e-9
    )
    assert_allclose(
        res.impacts().summary_frame().loc[name, "std_err"],
        errors[3:],
        rtol=1e-4,
        atol=1e-9,
    )


def test_predictions_and_counterfactual_by_hand(weighted_model, data, make_weights):
    res, new = weighted_model.clean(), data.copy()
    new.loc[50, "x1"] += 1
    trend, after = (
        res.predict(kind="trend").to_numpy(),
        res.predict(new, kind="trend").to_numpy(),
    )
    assert_allclose(res.predict(), solve_by_hand(res, trend), atol=1e-8)
    assert_allclose(
        res.predict(new, make_weights()), solve_by_hand(res, after), atol=1e-8
    )
    assert_allclose(res.predict(data, make_weights(), "signal"), res.fittedvalues)
    errors = data.y.to_numpy() - lag_of(res)[0](res.model.w @ data.y) - trend
    assert_allclose(
        res.counterfactual(new), solve_by_hand(res, after + errors) - data.y, atol=1e-8
    )
    assert_allclose(
        res.counterfactual(new, errors="zero"),
        res.predict(new) - res.predict(),
        atol=1e-8,
    )
    shuffled = new.sample(frac=1, random_state=0)
    assert res.counterfactual(shuffled).equals(res.counterfactual(new)[shuffled.index])
    with pytest.raises(snl.InputError, match="not the 144 units"):
        res.counterfactual(new[:100])


@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
def test_blup_is_the_conditional_mean(weighted_model, data, make_weights):
    new = data.index.isin([5, 6, 40, 99])
    res, w = weighted_model.fit(data[~new]), make_weights()
    ours = res.predict(data[new], w, "blup")
    with pytest.raises(snl.InputError, match="not last"):
        res.predict(data[new], w.sparse, "blup")
    whole = res.predict(data.assign(y=data.y.mask(new)), w, "blup")
    assert_allclose(whole[new], ours, atol=1e-7)
    assert_allclose(whole[~new], data.y[~new])

    def squares(values):
        filled = data.assign(
            y=whole.mask(new, np.zeros(144)).to_numpy() + np.eye(144)[:, new] @ values
        )
        return np.array([np.sum((filled.y - res.predict(filled, w, "signal")) ** 2)])

    assert np.abs(numeric_jacobian(squares, ours.to_numpy())).max() < 1e-5


def test_tests_are_seeded_and_read_as_sentences(weighted_model):
    res = weighted_model.clean()
    assert res.moran_test(reps=9) == res.moran_test(reps=9)
    assert str(res.moran_test(reps=9)).startswith("Moran's test ")
    if not res.structure.lag.index.size:
        with pytest.raises(snl.InputError, match="no lag"):
            res.v_test()
        return
    assert res.v_test() == res.v_test() != res.v_test(reps=198, seed=5)
    assert "rejects too often" in str(res.v_test("published"))


def test_simulated_errors_are_recovered(any_model):
    res = any_model.clean()
    assert_allclose(snl.simulate(res, errors=res.resid), res.model.endog, atol=1e-8)
    assert snl.simulate(res, size=3).shape == (144, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "any_model",
    [snl.SAR, snl.SEM, snl.NonlinearSAR, snl.GWR, snl.MGWR, snl.SpatialPoisson],
    indirect=True,
)
def test_maps(any_model, data):
    shapes = geopandas.GeoSeries(
        geopandas.points_from_xy(data.east, data.north)
    ).buffer(0.4)
    res = any_model.fit(geopandas.GeoDataFrame(data, geometry=shapes))
    figures = [res.plot_map(), res.plot_map(res.counterfactual(data.assign(x1=0.0)))]
    if any_model.spatial:
        figures.append(res.impacts().plot_map("x2"))
        with pytest.raises(snl.InputError, match="geometry="):
            any_model.clean().plot_map()
    for figure in figures:
        low, high = figure.axes[1].get_ylim()
        # Residuals diverge from zero. Values of one sign have a sequential scale.
        assert low == -high or (figure is not figures[0] and low * high >= 0)
        assert not len(figure.axes[0].get_xticks())

"""Fits with fixed effects, against spreg, against dummies, and against dense scores."""

import numpy as np
import pytest
from helpers import knn, lattice, numeric_jacobian, reference, sample, tanh_lag
from long_frames import (
    FORMULA,
    PANEL,
    W,
    annihilator,
    draw,
    dummies,
    real_panels,
    stacked,
)
from numpy.testing import assert_allclose
from scipy import linalg

import spatialnl as snl
from spatialnl import thresholds

pytestmark = pytest.mark.filterwarnings(
    "ignore::spatialnl.DroppedWarning", "ignore::spatialnl.DataWarning"
)
#: The model's arguments, and the columns whose dummies they stand for.
LAYOUTS = {
    "unit": ({"effects": "unit"}, ["unit"]),
    "time": ({"effects": "time"}, ["year"]),
    "both": ({"effects": "both"}, ["unit", "year"]),
    "absorbed": ({"effects": None, "absorb": "g + region"}, ["g", "region"]),
    "mixed": ({"absorb": "g"}, ["unit", "g"]),
    "weighted": ({"effects": "both", "weights": "size"}, ["unit", "year"]),
}


@pytest.mark.parametrize("name", ["st_louis", "incomes"])
@pytest.mark.parametrize("case", ["SAR unit", "SEM unit", "SEM both"])
def test_the_fit_with_dummies_is_spregs(name, case):
    (kind, effects), peer = case.split(), reference("spreg")["panels"][name][case]
    model = getattr(snl, kind).from_formula(
        *real_panels()[name], panel=PANEL, effects=effects
    )
    res = model.fit(bias_correction=False)
    assert_allclose(res.params, peer["params"], atol=1e-5)
    assert_allclose(res.bse, peer["bse"], rtol=1e-3)


@pytest.mark.parametrize("name", ["st_louis", "incomes"])
@pytest.mark.parametrize("effects", ["unit", "time", "both"])
@pytest.mark.parametrize("kind", [snl.SAR, snl.SEM])
def test_the_corrected_fit_is_that_of_lee_and_yus_transformed_data(name, effects, kind):
    formula, data, w = real_panels()[name]
    res = kind.from_formula(formula, data, w, panel=PANEL, effects=effects).fit()
    sizes = data.year.nunique(), w.n
    over_time, over_units = (
        linalg.null_space(np.ones((1, size)))
        if effects in (own, "both")
        else np.eye(size)
        for size, own in zip(sizes, ["unit", "time"], strict=True)
    )
    turn = np.kron(over_time, over_units).T
    y, x = turn @ res.model.endog, turn @ res.model.exog
    small = over_units.T @ w.full()[0] @ over_units
    lag = np.kron(np.eye(over_time.shape[1]), small)

    def loglike(params):
        a = np.eye(len(y)) - params[-1] * lag
        e = a @ y - (x if kind is snl.SAR else a @ x) @ params[:-1]
        own = np.linalg.slogdet(np.eye(len(small)) - params[-1] * small)[1]
        return over_time.shape[1] * own - len(y) / 2 * (
            np.log(2 * np.pi * np.mean(e**2)) + 1
        )

    params = res.params.to_numpy()
    assert np.abs(numeric_jacobian(loglike, params) * res.bse).max() < 1e-5
    assert_allclose([res.llf, res.model.loglike(params)], loglike(params))
    g = lag @ np.linalg.inv(np.eye(len(y)) - params[-1] * lag)
    mean = (
        np.c_[x, g @ x @ params[:-1]]
        if kind is snl.SAR
        else np.c_[x - params[-1] * lag @ x, 0 * y]
    )
    information = mean.T @ mean / res.scale
    information[-1, -1] += np.sum(g * (g + g.T)) - 2 * np.trace(g) ** 2 / len(y)
    assert_allclose(res.cov_params(), np.linalg.inv(information), rtol=1e-5, atol=1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.filterwarnings("ignore:The model has .* dummies", "ignore:.* are weak")
@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "kind, method",
    [(k, "ml") for k in (snl.SAR, snl.SEM, snl.SAC, snl.SLX)] + [(snl.SAR, "2sls")],
)
def test_without_the_correction_effects_are_dummies(kind, method, layout, missing):
    data, (arguments, names) = draw(W, 4, missing=missing), LAYOUTS[layout]
    shared = {"durbin": "x1", "weights": arguments.get("weights")}
    options = {}
    if method == "2sls":
        options = {
            "instruments": stacked(data, W)
            @ (data.x2 - data.groupby("year").x2.transform("mean")).to_numpy()
        }
    model = kind.from_formula(FORMULA, data, W, panel=PANEL, **(arguments | shared))
    res = model.fit(method, bias_correction=False, **options)
    formula = " + ".join([FORMULA, *(f"C({name})" for name in names)])
    whole = kind.from_formula(formula, data, stacked(data, W), **shared)
    expected = whole.fit(method, **options)
    assert_allclose(res.params, expected.params[res.params.index], atol=1e-6)
    assert_allclose(res.bse, expected.bse[res.params.index], rtol=1e-5)
    assert_allclose(res.resid, expected.resid, atol=1e-5)
    assert_allclose(res.predict(), expected.predict(), atol=1e-5)
    assert_allclose(
        [res.scale, res.df_resid], [expected.scale, expected.df_resid], 1e-6
    )
    assert_allclose(getattr(res, "aic", 0), getattr(expected, "aic", 0))
    if kind is snl.SLX:
        ours, theirs = (fit.get_prediction().conf_int(True) for fit in (res, expected))
        assert_allclose(ours, theirs)


def dense_scores(res, data, names, shares=1.0):
    """The estimating equations of the spatial parameters, in standard errors."""
    w, s, n = stacked(data, W), res.structure, len(data)
    lam, root = res.params.get("lambda", 0.0), np.eye(n)
    if res.model.sample.root is not None:
        root = np.diag(np.sqrt(data["size"]))
    f = root @ (np.eye(n) - lam * w)
    m, u = annihilator(f @ dummies(data, *names)), s.disturbances
    e, scores = f @ u, []
    assert_allclose(m @ e, e, atol=1e-8)
    scale = e @ e / np.trace(m)
    if s.lag.index.size:
        g = w @ np.linalg.inv(np.eye(n) - np.reshape(s.lag.slope(s.wy), (-1, 1)) * w)
        scores.append((f @ s.wy @ e) / scale - np.trace(m @ f @ g @ np.linalg.inv(f)))
    if "lambda" in res.params:
        scores.append(
            (root @ w @ u) @ e / scale - np.trace(m @ root @ w @ np.linalg.inv(f))
        )
    assert np.abs(e @ f @ res.model.exog).max() < 1e-5 * n
    return np.array(scores) / np.sqrt(n), scale


@pytest.mark.slow
@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "kind, options",
    [
        (snl.SAR, {}),
        (snl.SEM, {}),
        (snl.SAC, {}),
        (snl.NonlinearSAR, {"k": 4, "island_level": False}),
        (snl.NonlinearSAR, {"k": 4, "island_level": False, "spatial_errors": True}),
        (snl.PSARANN, {"hidden": "x2", "decay": 1}),
        (snl.PSARANN, {"neurons": 0, "spatial_errors": True}),
    ],
)
def test_corrected_fits_solve_the_unbiased_equation(kind, options, layout, missing):
    data, (arguments, names) = draw(W, 4, missing=missing), LAYOUTS[layout]
    res = kind.from_formula(FORMULA, data, W, panel=PANEL, **arguments, **options).fit()
    scores, scale = dense_scores(res, data, names)
    # A penalty takes a share of the variance, which moves the scores a little.
    penalised = kind is snl.NonlinearSAR
    assert np.abs(scores).max() < (0.05 if penalised else 1e-4)
    assert_allclose(res.scale, scale, rtol=0.02 if penalised else 1e-6)
    assert_allclose(res.model.loglike(res.params), res.llf, rtol=1e-6)


def test_the_likelihood_of_an_unbalanced_panel_is_the_trace_of_a_logarithm():
    data = draw(W, 3, tanh_lag, missing=0.15)
    w, m = stacked(data, W), annihilator(dummies(data, "unit", "year"))
    for kind in snl.SAR, snl.NonlinearSAR:
        res = kind.from_formula(FORMULA, data, W, panel=PANEL, effects="both").fit()
        slope, df = res.structure.lag.slope(res.structure.wy), np.trace(m)
        log = linalg.logm(np.eye(len(w)) - np.reshape(slope, (-1, 1)) * w).real
        plain = -df / 2 * (np.log(2 * np.pi * np.sum(res.resid**2) / df) + 1)
        assert_allclose(res.llf, plain + np.trace(m @ log), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, layout",
    [
        *((snl.SAR, layout) for layout in ("both", "absorbed", "mixed")),
        (snl.SAC, "both"),
        (snl.NonlinearSAR, "mixed"),
    ],
)
def test_probes_and_iteration_stand_in_for_the_exact_correction(
    kind, layout, monkeypatch
):
    w = lattice(16)
    data = draw(w, 3, missing=0.1).assign(g=lambda d: d.unit // 4 + d.year % 2)
    model = kind.from_formula(FORMULA, data, w, panel=PANEL, **LAYOUTS[layout][0])
    exact = model.fit()
    monkeypatch.setattr(thresholds, "EXACT_TRACE_CELLS", 0)
    monkeypatch.setattr(thresholds, "DIRECT_WHITENED_LEVELS", 0)
    rough = model.fit()
    assert np.abs((rough.params - exact.params) / exact.bse).max() < 0.1
    assert_allclose(rough.bse, exact.bse, rtol=0.02)


@pytest.mark.parametrize("layout", ["both", "absorbed"])
@pytest.mark.parametrize("factors", [True, False], ids=["factors", "iteration"])
def test_large_unbalanced_errors_agree_with_small(layout, factors, monkeypatch):
    w = lattice(12)
    data = draw(w, 3, missing=0.2)
    data = data.assign(g=data.unit // 4 + data.year % 2, size=1 + data.unit % 3)

    def fit():
        options = LAYOUTS[layout][0] | {"panel": PANEL, "weights": "size"}
        return snl.SEM.from_formula(FORMULA, data, w, **options).fit()

    small = fit()
    for name in "DIRECT_WHITENED_LEVELS", "EFFECTS_SERIES_ROWS", "COARSE_GRID_ROWS":
        monkeypatch.setattr(thresholds, name, 0)
    monkeypatch.setattr(thresholds, "GRAM_SECONDS_AN_ENTRY", float(factors))
    large = fit()
    # By iteration there is no determinant, and the correction is a trace instead.
    assert_allclose((large.params - small.params) / small.bse, 0, atol=1e-4)
    assert_allclose(large.llf, small.llf, atol=1e-4)


@pytest.mark.parametrize("smoother", ["spline", "kernel"])
@pytest.mark.filterwarnings("ignore::spatialnl.StabilityWarning")
def test_differencing_with_effects_is_differencing_with_dummies(smoother):
    w = knn(300)
    data = sample(w, tanh_lag).assign(h=np.arange(300) % 20)
    options = {"order": 5, "control_function": False}
    res = snl.YatchewSAR.from_formula(FORMULA, data, w, absorb="h", **options).fit(
        smoother
    )
    other = snl.YatchewSAR.from_formula(FORMULA + " + C(h)", data, w, **options).fit(
        smoother
    )
    assert_allclose(res.params, other.params[res.params.index], rtol=1e-7)
    assert_allclose(res.bse, other.bse[res.params.index], rtol=0.03)
    assert smoother == "kernel" or abs(res.fixed_effects.mean()) < 1e-8
    assert np.corrcoef(res.fittedvalues, other.fittedvalues)[0, 1] > 0.999


@pytest.mark.slow
def test_two_periods_give_the_right_variance_and_coverage():
    w, found = lattice(10), []
    for seed in range(200):
        model = snl.SAR.from_formula(
            FORMULA, draw(w, 2, seed=seed), w, panel=PANEL, effects="both"
        )
        res = model.fit()
        found.append([res.scale, *((res.params - [1, -1, 0.4]) / res.bse)])
    scale, *ratios = np.array(found).T
    assert abs(scale.mean() - 96 / 99) < 0.035
    assert np.abs(np.mean(ratios, axis=1)).max() < 0.25
    assert np.abs(np.std(ratios, axis=1) - 1).max() < 0.17

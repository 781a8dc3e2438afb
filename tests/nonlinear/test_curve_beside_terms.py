"""NonlinearSAR with a rho that varies and a second W, against dense algebra."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import knn, lattice, numeric_jacobian, sample
from long_frames import annihilator, dummies
from numpy.testing import assert_allclose

import spatialnl as snl

N = 225
W, OTHER = lattice(15), knn(N, 3)
A, B = W.toarray(), OTHER.toarray()
EAST = 1.0 * (np.arange(N) % 15 >= 7)
FORMULA = "y ~ x1 + x2 + east"
TERMS = {"k": 5, "rho_by": "east + x1", "w_extra": {"trade": OTHER}}


def draw(seed=0):
    data = sample(W, seed=seed).assign(east=EAST)
    shift = 2 * data.x1 - 2 * data.x2 + np.random.default_rng([1, seed]).normal(size=N)
    y, rho = np.zeros(N), 0.2 * (EAST - 0.5) + 0.03 * data.x1.to_numpy()
    for _ in range(200):
        y = np.tanh(0.55 * A @ y) + rho * (A @ y) + 0.15 * B @ y + shift.to_numpy()
    return data.assign(y=y)


DATA = draw()


def fit(data=DATA, formula=FORMULA, how=(), **model):
    built = snl.NonlinearSAR.from_formula(formula, data, W, **TERMS | model)
    return built.fit(**dict(how))


@pytest.fixture(scope="module")
def res():
    return fit()


def dense_lag(res, p, y, data=DATA):
    """The lag and its derivative. `p` is b, five slope weights, c, and trade's rho."""
    f, wy = res.structure.lag, A @ y
    rho = (data[["east", "x1"]] - DATA[["east", "x1"]].mean()).to_numpy() @ p[9:11]
    value = f.value_gradient(wy) @ p[4:9] + rho * wy + p[11] * B @ y
    return value, (f.slope_gradient(wy) @ p[4:9] + rho)[:, None] * A + p[11] * B


def trend(p, data=DATA):
    return p[0] + data[["x1", "x2", "east"]].to_numpy() @ p[1:4]


def equilibrium(res, p, data, errors):
    y = np.zeros(N)
    for _ in range(150):
        y = dense_lag(res, p, y, data)[0] + trend(p, data) + errors
    return y


@pytest.mark.slow
@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.parametrize("errors", [False, True])
@pytest.mark.parametrize("logdet", ["eigen", "sparse"])
def test_it_is_the_maximum_of_the_dense_penalised_likelihood(logdet, errors):
    res = fit(spatial_errors=errors, how={"logdet": logdet})
    names = ["rho:east", "rho:x1", "rho_trade"]
    assert list(res.params.index[9:12]) == names and res.lag_edf > 2
    y, penalty = DATA.y.to_numpy(), res.estimate.smoothing.penalty.max()

    def loglike(p, scale=None):
        value, derivative = dense_lag(res, p, y)
        f = np.eye(N) - p[12:].sum() * A
        squares = np.mean((f @ (y - value - trend(p))) ** 2)
        scale = scale or squares
        logdet = np.linalg.slogdet(f @ (np.eye(N) - derivative))[1]
        return logdet - N / 2 * (np.log(2 * np.pi * scale) + squares / scale)

    def penalised(p):
        roughness = np.sum(np.diff(p[4:9]) ** 2)
        return loglike(p, res.scale) - penalty * roughness / 2 / res.scale

    params = res.params.to_numpy()
    assert_allclose([res.llf, res.model.loglike(params)], loglike(params))
    assert np.abs(numeric_jacobian(penalised, params) * res.bse).max() < 1e-4


def test_the_robust_equation_on_a_panel():
    frames = [draw(seed).assign(unit=np.arange(N), year=seed) for seed in range(2)]
    data = pd.concat(frames, ignore_index=True)
    model = {"panel": ("unit", "year"), "effects": "unit", "align": "unit"}
    res = fit(data, "y ~ x1 + x2", {"cov_type": "robust"}, **model)
    m, y = annihilator(dummies(data, "unit")), data.y.to_numpy()
    a, b = (np.kron(np.eye(2), w) for w in (A, B))
    z = (data[["east", "x1"]] - data[["east", "x1"]].mean()).to_numpy()
    parts = [z[:, [0]] * a, z[:, [1]] * a, b]
    linear, f = np.tensordot(res.params[-3:], parts, 1), res.structure.lag
    trend = data[["x1", "x2"]].to_numpy() @ res.params[:2].to_numpy()
    e = m @ (y - f.value(a @ y) - linear @ y - trend)
    k = np.linalg.inv(np.eye(2 * N) - f.slope(a @ y)[:, None] * a - linear)
    for part in parts:
        own = np.diag(part @ k @ m) / np.diag(m)
        assert abs((part @ y) @ e - own @ e**2) < 1e-3 * np.linalg.norm(part @ y * e)


@pytest.mark.slow
def test_impacts_are_differences_of_the_equilibrium(res):
    """x1 moves rho as well as the trend."""
    p, e = res.params.to_numpy(), res.resid.to_numpy()

    def change(rows, p=p):
        moved = (DATA.assign(x1=DATA.x1 + step * rows) for step in (1e-7, -1e-7))
        return np.subtract(*(equilibrium(res, p, d, e) for d in moved)) / 2e-7

    units = res.impacts().individual("x1")
    assert_allclose(units["total"], change(1), atol=1e-6)
    assert_allclose(units["direct"][7], change(np.arange(N) == 7)[7], atol=1e-6)

    def mean_total(p):
        y = DATA.y.to_numpy()
        k = np.linalg.inv(np.eye(N) - dense_lag(res, p, y)[1])
        return np.mean(k @ (p[1] + p[10] * A @ y))

    gradient = numeric_jacobian(mean_total, p)
    expected = np.sqrt(gradient @ res.cov_params().to_numpy() @ gradient)
    found = res.impacts().summary_frame().std_err["x1", "total"]
    assert_allclose(found, expected, 1e-4)


def test_predictions_and_simulation(res):
    p, new = res.params.to_numpy(), DATA.assign(east=1 - EAST, x1=DATA.x1 / 2)
    assert_allclose(res.predict(new), equilibrium(res, p, new, 0), atol=1e-8)
    after = equilibrium(res, p, new, res.resid.to_numpy())
    assert_allclose(res.counterfactual(new), after - DATA.y, atol=1e-8)
    assert_allclose(snl.simulate(res, errors=res.resid), DATA.y, atol=1e-8)


def test_f_is_the_curve_at_the_mean_z_whatever_its_origin(res):
    moved = fit(DATA.assign(east=2000 - 10 * EAST))
    assert_allclose(moved.lag_function().slope, res.lag_function().slope, atol=1e-6)
    assert_allclose(moved.params["rho:east"] * -10, res.params["rho:east"], 1e-5)
    assert_allclose(moved.local_rho, res.local_rho, atol=1e-5)
    curve = res.lag_function(res.structure.wy).slope
    assert_allclose(res.local_rho.rho.mean(), curve.mean())


def test_the_summary_and_a_saved_file(res):
    at = ["rho:east", "rho:x1"]
    c, cov = res.params[at], res.cov_params().loc[at, at]
    assert_allclose(res.constant_rho_test().statistic, c @ np.linalg.solve(cov, c))
    text = res.summary().as_text()
    assert all(part in text for part in ["Shape of f", "Mean slope over", "rho_trade"])
    res.save(file := io.BytesIO())
    assert snl.load(io.BytesIO(file.getvalue())).summary().as_text() == text


def test_a_smooth_rho_has_a_penalty_of_its_own():
    res = fit(formula="y ~ s(x1, k=5) + x2 + east", rho_by="s(x1, k=5)", w_extra=None)
    smooth = res.params.index.str.startswith("rho:")
    assert 1 <= res.estimate.smoothing.edf[smooth].sum() < smooth.sum()
    assert "rho:s(" not in res.summary().as_text()


def test_a_z_that_is_nearly_wy_is_warned_of():
    """With little noise, the trend's own lag predicts Wy."""
    data = sample(W, 0.4, lambda d: 4 * d.x1, scale=0.5)
    data["z"] = A @ np.linalg.solve(np.eye(N) - 0.4 * A, data.x1)
    with pytest.warns(snl.IdentificationWarning, match="hardly be told from.*rho_by"):
        fit(data, "y ~ x1 + z", rho_by="z", w_extra=None)


def test_the_cost_of_rho_by_is_not_blamed_on_the_curve(boston):
    """Wy is far from 0, so DIS times Wy is nearly DIS, beside a line as beside f."""
    formula = "np.log(CMEDV) ~ RM + LSTAT + CRIM + DIS"
    line, curve = (
        kind.from_formula(formula, *boston, rho_by="DIS").fit(cov_type="robust")
        for kind in (snl.SAR, snl.NonlinearSAR)
    )
    assert curve.bse["DIS"] < 2.5 * line.bse["DIS"]
    assert not curve.warnings

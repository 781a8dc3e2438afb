"""The change in the lag's slope, against a dense fit of the same curve."""

import dynamic_frames
import numpy as np
import pytest
from helpers import binomial_range, knn, numeric_jacobian, sample, tanh_lag
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import spatialnl as snl

N, FORMULA = 300, "y ~ x1 + x2"
W = knn(N)
DIFFERENCES = np.array([[1, -1, 0], [0, -1, 1], [-1, 0, 1]])


def draw(lag=tanh_lag, seed=0, **errors):
    return sample(W, lag, lambda d: 2 * d.x1 - 2 * d.x2, seed, **errors)


def assert_near_those_of_the_tanh(res):
    points, found = (
        np.quantile(res.structure.wy, [0.1, 0.5, 0.9]),
        res.slope_contrasts(),
    )
    truth = DIFFERENCES @ (0.8 / np.cosh(points / 2) ** 2)
    assert (abs(found.estimate - truth) < 2.6 * found.std_err).all()
    assert found.pvalue.min() < 0.05


def approximation_variances(slopes, cov, knots, wy, points):
    """The mean squared error of the contrasts over kinks, one kink at a time."""
    u = np.quantile(wy, np.arange(0.5, 400) / 400)
    fine = np.union1d(u, knots)
    hats = np.transpose([np.interp(fine, knots, v) for v in np.eye(5)])
    basis = integrate.cumulative_trapezoid(hats, fine, axis=0, initial=0)
    basis = np.c_[basis[np.searchsorted(fine, u)], np.ones(400)]
    steps = np.diff(np.eye(5), axis=0)
    precision = np.linalg.inv(steps @ cov @ steps.T)
    bends, walds, z_squared, errors = np.diff(slopes), [], [], []
    for place in np.quantile(wy, np.arange(2.5, 98) / 100):
        fitted = np.linalg.lstsq(basis, np.maximum(u - place, 0))[0][:5]
        walds.append(np.diff(fitted) @ precision @ np.diff(fitted))
        z_squared.append((bends @ precision @ np.diff(fitted)) ** 2 / walds[-1])
        missed = np.interp(points, knots, fitted) - (points > place)
        errors.append((DIFFERENCES @ missed) ** 2)
    of_many = (bends @ precision @ bends - 4) / np.mean(walds) * np.mean(errors, axis=0)
    jumps = (np.array(z_squared) - 4).clip(0) / walds
    of_one = np.average(jumps[:, None] * errors, 0, np.exp(np.array(z_squared) / 2))
    return np.maximum(of_many, of_one)


def test_a_linear_fit_gives_those_of_the_dense_likelihood_of_the_curve():
    data = draw()
    y, x, w = data.y.to_numpy(), np.c_[np.ones(N), data.x1, data.x2], W.toarray()
    knots = np.sort(wy := w @ y)[[3, 60, 150, 240, 297]]
    grid = np.union1d(wy, knots)

    def profile(slopes):
        """The slope is linear between the knots, so the trapezoid rule gives f."""
        along = np.interp(grid, knots, slopes)
        f = np.append(0, np.cumsum(np.diff(grid) * (along[1:] + along[:-1]) / 2))
        sse = np.linalg.lstsq(x, y - np.interp(wy, grid, f), None)[1][0]
        jacobian = np.eye(N) - np.interp(wy, knots, slopes)[:, None] * w
        return np.linalg.slogdet(jacobian)[1] - N / 2 * np.log(sse)

    box = [(-0.99, 0.99)] * 5
    best = optimize.minimize(lambda p: -profile(p), np.full(5, 0.4), bounds=box).x
    hessian = numeric_jacobian(lambda p: numeric_jacobian(profile, p, 1e-4), best, 1e-4)
    points = np.quantile(wy, [0.2, 0.4, 0.95])
    gradient = DIFFERENCES @ np.transpose(
        [np.interp(points, knots, v) for v in np.eye(5)]
    )
    cov = np.linalg.inv(-hessian)
    sampling = np.diag(gradient @ cov @ gradient.T)
    errors = np.sqrt(sampling + approximation_variances(best, cov, knots, wy, points))
    assert (errors > 1.1 * np.sqrt(sampling)).all()
    res = snl.SAR.from_formula(FORMULA, data, W).fit()
    found = res.slope_contrasts((0.2, 0.4, 0.95), alpha=0.1)
    assert list(found.index) == ["low-mid", "high-mid", "high-low"]
    assert list(found) == list(res.impacts().summary_frame())
    assert_allclose((found.estimate - gradient @ best) / errors, 0, atol=0.01)
    assert_allclose(found.std_err, errors, 0.01)
    assert_allclose(found.upper - found.lower, 2 * 1.6449 * found.std_err, 1e-4)


@pytest.mark.parametrize("kind", [snl.YatchewSAR, snl.NonlinearSAR])
def test_a_nonlinear_fit_gives_those_of_its_own_band(kind):
    res = kind.from_formula(FORMULA, draw(), W).fit()
    curve = res.lag_function(np.quantile(res.structure.wy, [0.1, 0.5, 0.9]))
    centres = (curve.slope_lower + curve.slope_upper) / 2
    found = res.slope_contrasts()
    assert_allclose(found.estimate, DIFFERENCES @ centres)
    assert_near_those_of_the_tanh(res)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [lambda u: 0.5 * u, tanh_lag], ids=["line", "tanh"])
def test_robust_intervals_cover_under_heteroskedasticity(lag):
    covered = []
    for seed in range(80):
        first = draw(lag, seed)
        spread = np.exp(W @ (first.x1 - first.x2) / 2)
        e = spread * np.random.default_rng([1, seed]).normal(size=N)
        res = snl.SAR.from_formula(FORMULA, draw(lag, seed, errors=e), W)
        found = res.fit(cov_type="robust", logdet="sparse").slope_contrasts()
        points = np.quantile(W @ res.endog, [0.1, 0.5, 0.9])
        truth = DIFFERENCES @ (lag(points + 1e-6) - lag(points)) / 1e-6
        covered.append((found.lower < truth) & (truth < found.upper))
    assert np.mean(covered, axis=0).min() > binomial_range(0.95, 80)[0]


def test_precise_data_do_not_hide_the_bias_at_a_kink():
    """With little noise, the curve's overshoot is many standard errors."""
    e, covered = np.random.default_rng(0).normal(0, 0.05, N), []
    wy = W @ draw(lambda u: 0.4 * u, errors=e).y
    for place in np.quantile(wy, np.linspace(0.03, 0.97, 16)):
        data = draw(lambda u, at=place: 0.4 * u + 0.3 * np.abs(u - at), errors=e)
        res = snl.SAR.from_formula(FORMULA, data, W).fit(logdet="sparse")
        found, points = res.slope_contrasts(), np.quantile(W @ data.y, [0.1, 0.5, 0.9])
        truth = 0.6 * DIFFERENCES @ (points > place)
        covered.append((found.lower < truth) & (truth < found.upper))
        assert (found.std_err < 0.5).all()
    assert np.all(covered)


def test_a_precise_line_keeps_its_narrow_intervals():
    data = draw(lambda u: 0.4 * u, errors=np.random.default_rng(0).normal(0, 0.05, N))
    found = snl.SAR.from_formula(FORMULA, data, W).fit().slope_contrasts()
    assert found[["lower", "upper"]].abs().max(axis=None) < 0.1


def test_a_rho_that_bends_in_its_column_is_no_curve():
    """Without the hinges in rho, what the smooth one misses passes for a curve."""
    z, estimates = np.linspace(-1, 1, N), []
    rho = 0.2 + 1.5 * np.maximum(z - np.quantile(z, 0.8), 0)
    for seed in range(6):
        x, e = np.random.default_rng(seed).normal(size=(2, N))
        y = np.linalg.solve(np.eye(N) - rho[:, None] * W.toarray(), 3 + x + e / 10)
        data = {"y": y, "x": x, "z": z}
        model = snl.SAR.from_formula("y ~ x + z", data, W, rho_by="z")
        found = model.fit(cov_type="robust", logdet="sparse").slope_contrasts()
        estimates.append(found.estimate)
    # A contrast's standard error is under 0.1, so this is three of the mean's.
    assert_allclose(np.mean(estimates, axis=0), 0, atol=0.3 / np.sqrt(6))


@pytest.mark.parametrize("values", [2, 3])
@pytest.mark.filterwarnings("ignore::spatialnl.SpatialWarning")
def test_a_lag_with_few_values_has_finite_intervals(values):
    """In pairs, Wy has no more values than y, so that some kinks are lines."""
    data = draw()
    data["y"] = np.digitize(data.y, np.quantile(data.y, np.arange(1, values) / values))
    pairs = np.eye(N)[np.arange(N) ^ 1]
    found = snl.SAR.from_formula(FORMULA, data, pairs).fit().slope_contrasts()
    assert np.isfinite(found).all(axis=None)


def test_a_dynamic_fit_keeps_its_time_lags():
    data = dynamic_frames.draw(w := knn(100), periods=10, f=tanh_lag, tau=0.2)
    how = {"cov_type": "cluster"}
    for kind in snl.SAR, snl.NonlinearSAR:
        assert_near_those_of_the_tanh(dynamic_frames.fit(data, kind, w=w, how=how))


@pytest.mark.slow
def test_clusters_that_hold_neighbours_bring_spatial_errors(boston):
    model = snl.SAR.from_formula("np.log(CMEDV) ~ RM + LSTAT", *boston)
    res = model.fit("2sls", cov_type="cluster", cov_kwds={"groups": "TOWN"})
    conley = model.fit("2sls", cov_type="conley")
    assert_allclose(res.slope_contrasts().estimate, conley.slope_contrasts().estimate)


@pytest.mark.filterwarnings("ignore::spatialnl.AccuracyWarning")
def test_both_groupings_count():
    """Two-way clusters do not depend on their order, and differ from one-way ones."""
    data = draw()
    data["a"], data["b"] = np.random.default_rng(0).integers(0, 60, (2, N))
    model = snl.SAR.from_formula(FORMULA, data, W)
    a, ab, ba = (
        model.fit("2sls", cov_type="cluster", cov_kwds={"groups": groups})
        .slope_contrasts()
        .std_err
        for groups in ("a", ["a", "b"], ["b", "a"])
    )
    assert_allclose(ab, ba, rtol=0.02)
    assert np.abs(ab / a - 1).max() > 0.05


@pytest.mark.parametrize(
    "quantiles", [(0.1, 0.9), (10, 50, 90), (0.9, 0.5, 0.1), "abc"]
)
def test_bad_quantiles(columbus, quantiles):
    res = snl.SAR.from_formula("CRIME ~ INC", *columbus).fit()
    with pytest.raises(snl.InputError, match="three rising numbers between 0 and 1"):
        res.slope_contrasts(quantiles)


def test_a_fit_without_a_lag_has_none(columbus):
    with pytest.raises(snl.InputError, match="no lag of y"):
        snl.SEM.from_formula("CRIME ~ INC", *columbus).fit().slope_contrasts()

"""Each back end against dense algebra, and the approximate one against the exact."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from helpers import (
    dense_inverse,
    from_nearest,
    knn,
    lattice,
    network,
    sample,
    standardize,
    star,
)
from numpy.testing import assert_allclose
from scipy import sparse

import spatialnl as snl
from spatialnl import thresholds
from spatialnl.jacobian import choice, get_jacobian, get_union
from spatialnl.jacobian.approx import series
from spatialnl.jacobian.core import compiled
from spatialnl.weights.intake import read_weights


def root_mean_square(x):
    return np.sqrt(np.mean(x**2))


def distance_weights():
    points = np.random.default_rng(0).random((320, 2))
    return snl.inverse_distance(points, 0.07).sparse


WEIGHTS = {
    "rook": lambda: lattice(18),
    "binary queen": lambda: lattice(18, queen=True) > 0,
    "distances with islands": distance_weights,
    "standardised distances": lambda: standardize(distance_weights()),
    "nearest": lambda: knn(320),
    "uneven nearest": lambda: sparse.diags_array(np.linspace(0.2, 3, 320)) @ knn(320),
    "a hub": lambda: star(320),
}


@pytest.fixture(params=WEIGHTS)
def w(request):
    return read_weights(WEIGHTS[request.param]()).matrix


@pytest.fixture
def method(request, monkeypatch):
    """ "supernodal" is the sparse back end as it runs on a large W."""
    if request.param == "supernodal":
        monkeypatch.setattr(thresholds, "TRIAL_WORK", 0)
        monkeypatch.setattr(compiled, "_INTERPRETED_STEPS", 0)
    snl.clear_cache()
    yield request.param.replace("supernodal", "sparse")
    snl.clear_cache()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["eigen", "sparse", "supernodal"], indirect=True)
def test_bounds_logdet_and_traces(w, method):
    jacobian, values = get_jacobian(w, method), np.linalg.eigvals(w.toarray())
    low, high = 1 / values.real.min(), 1 / values.real.max()
    assert_allclose(
        [jacobian.spectrum.lower_bound, 1 / jacobian.spectrum.radius], [low, high], 1e-6
    )
    for rho in (0.98 * low, 0.3 * low, 0.0, 0.05 * high, 0.6 * high, 0.995 * high):
        inverse = dense_inverse(w, rho)
        g = w @ inverse
        expected = [-np.linalg.slogdet(inverse)[1], -np.trace(g), -np.sum(g * g.T)]
        units = high ** np.arange(3)
        for std_err in high, high / 100:
            found = jacobian.accurate_curve(rho, std_err)(rho)
            assert_allclose(units * found, units * expected, rtol=1e-5, atol=1e-5)
        assert_allclose(jacobian.gram_trace(rho), np.sum(g**2), rtol=1e-5)
        if (cross := jacobian.cross_trace(rho, high / 3)) is not None:
            assert_allclose(cross, np.sum(g * (w @ dense_inverse(w, high / 3))), 1e-5)


@pytest.mark.parametrize(
    "method, tolerance",
    [("eigen", 1e-10), ("sparse", 1e-10), ("supernodal", 1e-10), ("approx", 1e-3)],
    indirect=["method"],
)
@pytest.mark.parametrize("varying", [False, True])
def test_operator(w, method, tolerance, varying):
    jacobian, rng = get_jacobian(w, method), np.random.default_rng(0)
    unit, n = 1 / jacobian.spectrum.radius, w.shape[0]
    slope = unit * (rng.uniform(-0.5, 0.9, n) if varying else 0.7)
    operator, inverse = jacobian.at(slope), dense_inverse(w, slope)
    # Probing promises a root-mean-square error.
    assert root_mean_square(operator.inverse_diagonal() - np.diag(inverse)) < tolerance
    assert (
        unit * root_mean_square(operator.durbin_feedback() - np.diag(inverse @ w))
        < tolerance
    )
    assert_allclose(
        operator.logdet(), -np.linalg.slogdet(inverse)[1], atol=100 * tolerance
    )
    if method != "approx":
        g, directions = w @ inverse, rng.uniform(size=(n, 2))
        assert_allclose(
            operator.feedback_gradient(directions), g * g.T @ directions, rtol=1e-3
        )
    for b in (rng.normal(size=n), rng.normal(size=(n, 2)), rng.normal(size=(n, 20))):
        assert_allclose(operator.solve(b), inverse @ b, atol=1e-7)
        assert_allclose(operator.solve(b, transpose=True), inverse.T @ b, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [-0.6, 0.7, 0.99])
@pytest.mark.parametrize(
    "make", [lambda: lattice(110), lambda: knn(12_000, 6)], ids=["rook", "nearest"]
)
def test_approximation_is_within_its_tolerance(make, rho):
    w = make()
    model = snl.SAR.from_formula("y ~ x1", sample(w, rho, lambda d: 0.2 * d.x1), w)
    exact, near = model.fit(logdet="sparse"), model.fit(logdet="approx")
    # Near one, the summary's test of the residuals would take as long as the fit.
    said = near.summary().as_text() if rho < 0.9 else " ".join(near.estimate.notes)
    assert near.logdet == "approx" and "approximate" in said
    assert abs(near.params["rho"] - exact.params["rho"]) < 0.02 * exact.bse["rho"]
    assert_allclose(near.bse, exact.bse, rtol=5e-3)


def test_out_of_reach_falls_back_or_warns(monkeypatch):
    w = lattice(30)
    model = snl.SAR.from_formula("y ~ x1", sample(w, 0.95), w)
    monkeypatch.setattr(series, "_REACH", 0.9)
    snl.clear_cache()
    assert model.fit(logdet="approx").logdet == "sparse"
    snl.clear_cache()
    monkeypatch.setattr(choice, "_fallback", lambda *_: None)
    with pytest.warns(snl.AccuracyWarning, match="could not bring"):
        assert "could not bring" in model.fit(logdet="approx").summary().as_text()
    snl.clear_cache()


def test_cache_is_shared_but_never_stale():
    w = lattice(30)
    data = sample(w)
    first = snl.SAR.from_formula("y ~ x1", data, w).fit()
    again = snl.SAR.from_formula("y ~ x2", data, w).fit()
    assert first.structure.process.jacobian is again.structure.process.jacobian
    w.data[:3] *= 0.5
    changed = snl.SAR.from_formula("y ~ x1", data, w).fit()
    snl.clear_cache()
    assert changed.llf == snl.SAR.from_formula("y ~ x1", data, w).fit().llf != first.llf


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, expected",
    [
        (lambda: lattice(15), "eigen"),
        (lambda: lattice(60), "sparse"),
        (lambda: lattice(160), "sparse"),
        (lambda: lattice(700), "approx"),
        (lambda: network(1000), "sparse"),
        (lambda: network(4000, 3, mutual=False), "approx"),
        (lambda: network(29_000), "approx"),
        (lambda: star(20_000), "sparse"),
        (lambda: standardize(1 - np.eye(700) + np.tri(700, k=-1)), "eigen"),
    ],
)
def test_auto_chooses_by_the_count_of_work(make, expected):
    w = read_weights(make()).matrix
    assert get_jacobian(w).name == expected
    if expected != "eigen":
        assert get_union([w]).name == expected


def test_a_hub_needs_no_dense_product():
    w = star(20_000)
    model = snl.SAR.from_formula("y ~ x1", sample(w), w)
    tracemalloc.start()
    exact = model.fit(logdet="sparse")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8
    near = model.fit(logdet="approx")
    assert abs(near.params["rho"] - exact.params["rho"]) < 0.02 * exact.bse["rho"]
    assert_allclose(near.bse, exact.bse, rtol=5e-3)


@pytest.mark.slow
def test_requests_that_cannot_fit_are_refused():
    with pytest.raises(snl.SizeError, match='GB.*"approx"'):
        get_jacobian(read_weights(lattice(100)).matrix, "eigen")
    with pytest.raises(snl.SizeError, match="GB.*nearest"):
        read_weights(np.broadcast_to(1.0, (10**6, 10**6)))
    scattered = np.arange(200_000)[:, None] + np.random.default_rng(0).integers(
        1, 200_000, (200_000, 5)
    )
    with pytest.raises(snl.SizeError, match='GB.*"approx"'):
        get_jacobian(read_weights(from_nearest(scattered % 200_000)).matrix, "sparse")


@pytest.mark.slow
def test_small_problems_compile_nothing_and_import_is_light():
    script = """
import sys
import spatialnl as snl
assert not {"numba", "matplotlib", "geopandas", "joblib", "qdldl"} & set(sys.modules)
import libpysal, numba
numba.njit = None
boston = snl.datasets.load_boston()
for kind in (snl.YatchewSAR, snl.SplineSAR, snl.PSARANN, snl.NonlinearSAR):
    res = kind.from_formula("CMEDV ~ RM + LSTAT", *boston).fit()
    res.impacts().individual("RM"), res.v_test()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_lucas_fits_in_a_gigabyte():
    script = """
import re, pathlib, warnings
import spatialnl as snl
warnings.simplefilter("ignore")
lucas = snl.datasets.load_lucas()
for kind in (snl.YatchewSAR, snl.SplineSAR, snl.PSARANN, snl.NonlinearSAR):
    res = kind.from_formula("np.log(price) ~ age + np.log(TLA)", *lucas).fit()
    assert res.impacts().individual("age").notna().all(axis=None)
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""
    if sys.platform != "linux":
        pytest.skip("reads the peak memory from /proc")
    assert int(subprocess.check_output([sys.executable, "-c", script])) < 1e6


FIT_AND_PRINT = """
import sys, spatialnl as snl
if "full" in sys.argv:
    import resource
    sys.dont_write_bytecode = True  # Python would cache its own modules cut short.
    resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))
model = snl.SAR.from_formula("CRIME ~ INC", *snl.datasets.load_columbus())
res = model.fit(logdet="approx")
print(res.params["rho"])
if "no compiler" in sys.argv:
    print(res.impacts().individual("INC").direct[0])
"""


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["no compiler", "full", "cut short"])
def test_approximate_back_end_survives_numba_settings(columbus, tmp_path, fault):
    # What is compiled here runs once on 49 rows, so it is not worth optimising.
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "0"}
    settings["NUMBA_DISABLE_JIT"] = str(int(fault == "no compiler"))
    if fault == "full":
        pytest.importorskip("resource")

    def run():
        command = [sys.executable, "-c", FIT_AND_PRINT, fault]
        return subprocess.check_output(command, env=os.environ | settings).split()

    if fault == "cut short":
        run()
        files = sorted(tmp_path.rglob("*.nb?"))
        assert files
        for file in files[::3]:
            file.write_bytes(file.read_bytes()[:40])
    res = snl.SAR.from_formula("CRIME ~ INC", *columbus).fit()
    expected = res.params["rho"], res.impacts().individual("INC").direct[0]
    expected = expected if fault == "no compiler" else expected[:1]
    assert_allclose(np.array(run(), float), expected, atol=0.02 * res.bse["rho"])

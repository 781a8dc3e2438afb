"""Differencing, the control function, the smoothers and the V test."""

import itertools
import warnings

import numpy as np
import pytest
from helpers import assert_same_fit, knn, lattice, sample, standardize, tanh_lag
from numpy.testing import assert_allclose
from scipy import sparse

import spatialnl as snl
from spatialnl.estimation.differencing import Differencing


def dense_differences(lag, order):
    weights, n = snl.differencing_weights(order), len(lag)
    band = sum(d * np.eye(n - order, n, order - j) for j, d in enumerate(weights))
    return band @ np.eye(n)[np.argsort(lag, kind="stable")]


@pytest.mark.parametrize("order", [1, 2, 10, 25, 200])
def test_weights_are_optimal(order):
    d = snl.differencing_weights(order)
    assert_allclose(
        np.correlate(d, d, "full")[order:], [1] + [-0.5 / order] * order, atol=1e-12
    )
    if order == 10:
        assert_allclose(d[:3], [0.9494, -0.1437, -0.1314], atol=5e-5)


def test_ties_average_over_every_order():
    lag, forms = np.array([0, 0, 0, 1, 2, 2, 3, 4, 4.0]), []
    for ranks in itertools.product(
        *(itertools.permutations(range(k)) for k in (3, 1, 2, 1, 2))
    ):
        d = dense_differences(lag + 0.1 * np.concatenate(ranks), 2)
        forms.append(d.T @ d)
    differencing = Differencing(lag, 2)
    root = differencing.root(np.eye(9))
    assert_allclose(differencing.apply(np.eye(9)), np.mean(forms, axis=0), atol=1e-12)
    assert_allclose(root.T @ root, np.mean(forms, axis=0), atol=1e-12)


@pytest.mark.parametrize("order", [1, 10])
def test_estimate_and_published_statistic_follow_the_paper(order):
    w = standardize(lattice(18)[:300][:, :300])
    data = sample(w, tanh_lag)
    x, y = data[["x1", "x2"]].to_numpy(), data.y.to_numpy()
    instruments, d = (
        np.column_stack([np.ones(300), x, w @ x, w @ w @ x]),
        dense_differences(w @ y, order),
    )
    control = w @ y - instruments @ np.linalg.lstsq(instruments, w @ y, rcond=None)[0]
    for controlled, z in [(True, np.column_stack([x, control])), (False, x)]:
        res = snl.YatchewSAR.from_formula(
            "y ~ x1 + x2", data, w, order=order, control_function=controlled
        ).fit()
        params, (sse,), *_ = np.linalg.lstsq(d @ z, d @ y, rcond=None)
        assert_allclose(res.params, params)
    linear = snl.SAR.from_formula("y ~ x1 + x2", data, w).fit().scale
    v = np.sqrt(order * 300) * (linear / (sse / (300 - order)) - 1)
    assert_allclose(res.v_test("published").statistic, v)


@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.parametrize("smoother", ["spline", "kernel"])
def test_discrete_y_and_islands_do_not_depend_on_row_order(smoother):
    keep = np.arange(400) % 9 != 0
    w = standardize(lattice(20).multiply(np.outer(keep, keep)))
    data = sample(w).assign(y=lambda d: (d.y / 2).round())
    order = np.random.default_rng(0).permutation(400)
    one = snl.YatchewSAR.from_formula("y ~ x1 + x2", data, w).fit(smoother)
    other = snl.YatchewSAR.from_formula(
        "y ~ x1 + x2", data.iloc[order], w[order][:, order]
    ).fit(smoother)
    assert_same_fit(one, other)
    assert_allclose(one.lag_function(), other.lag_function(), atol=1e-6)
    for method in ("published", "bootstrap"):
        assert_allclose(*(res.v_test(method, reps=1).statistic for res in (one, other)))


@pytest.mark.parametrize("smoother", ["spline", "kernel"])
def test_smoothers_recover_the_lag(smoother):
    w = lattice(60)
    res = snl.YatchewSAR.from_formula("y ~ x1 + x2", sample(w, tanh_lag), w).fit(
        smoother
    )
    grid = np.quantile(res.structure.wy, np.linspace(0.1, 0.9, 20))
    curve = res.lag_function(grid, alpha=0.001)
    assert np.all(
        (curve.lower < 1 + tanh_lag(grid)) & (1 + tanh_lag(grid) < curve.upper)
    )
    assert (curve.upper - curve.lower).max() < 0.6


def test_kernel_is_nadaraya_watson():
    w = lattice(30)
    data = sample(w, tanh_lag)
    res = snl.YatchewSAR.from_formula(
        "y ~ x1 + x2", data, w, control_function=False
    ).fit("kernel")
    wy, grid = w @ data.y, np.linspace(1, 3, 9)
    kernel = np.exp(-0.5 * ((grid[:, None] - wy) / res.bandwidth) ** 2)
    means = kernel @ (data.y - res.model.exog @ res.params) / kernel.sum(axis=1)
    assert_allclose(res.lag_function(grid)["fit"], means, atol=2e-3)


def test_unstable_lag_is_warned_of():
    w = lattice(15)
    data = sample(w)
    data["y"] = np.linalg.solve(
        np.eye(225) - 1.2 * w.toarray(), data.x1 + 0.05 * data.x2
    )
    with pytest.warns(snl.SpatialWarning) as caught:
        res = snl.YatchewSAR.from_formula("y ~ x1", data, w).fit()
    assert snl.StabilityWarning in [c.category for c in caught]
    with pytest.warns(snl.StabilityWarning, match="no stable equilibrium"):
        assert "no stable" in str(res.impacts())


@pytest.mark.parametrize(
    "lag",
    [tanh_lag, lambda u: 0.4 * u + 0.5 * np.maximum(u, 0)],
    ids=["flat tails", "steep tail"],
)
def test_v_test_has_power_against_either_bend(lag):
    w = knn(400)
    data = sample(w, lag, lambda d: 2 * d.x1 - 2 * d.x2, scale=0.3)
    assert snl.SAR.from_formula("y ~ x1 + x2", data, w).fit().v_test().pvalue == 1 / 200


@pytest.mark.parametrize("size, scale", [(4, 1), (40, 1), (40, 39), (4, 3)])
def test_large_groups_are_warned_of(size, scale):
    block = (1 - np.eye(size)) / (size - 1)
    w = sparse.kron(sparse.eye_array(1600 // size), block, "csr")
    model = snl.YatchewSAR.from_formula("y ~ x1 + x2", sample(w), scale * w)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model.fit()
    warned = any("almost the same Wy" in str(one.message) for one in caught)
    assert warned == (size == 40) == ("Neighbours have almost" in str(res.summary()))

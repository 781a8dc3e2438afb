"""Designs with a known truth, and dense textbook formulas to compare with."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, spatial

import spatialnl as snl

HERE = Path(__file__).parent


@cache
def reference(name="spatialreg"):
    return json.loads((HERE / "reference" / f"{name}.json").read_text())


def standardize(w):
    w = sparse.csr_array(w, dtype=float)
    return sparse.csr_array(
        sparse.diags_array(1 / np.maximum(w.sum(axis=1), 1e-300)) @ w
    )


def lattice(side, queen=False):
    line = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    w = sparse.kronsum(line, line)
    return standardize(w + sparse.kron(line, line) if queen else w)


def from_nearest(nearest):
    n, k = np.shape(nearest)
    rows = np.repeat(np.arange(n), k)
    return sparse.csr_array((np.full(n * k, 1 / k), (rows, np.ravel(nearest))), (n, n))


def knn(n, k=4, seed=0):
    points = np.random.default_rng(seed).random((n, 2))
    return from_nearest(spatial.KDTree(points).query(points, k + 1)[1][:, 1:])


def sample(w, lag=0.5, trend=lambda d: 1 + d.x1 - d.x2, seed=0, **errors):
    """Two normal regressors and a category, with y solved from the model."""
    rng, n = np.random.default_rng(seed), w.shape[0]
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x1", "x2"])
    data["g"] = rng.choice(["a", "b", "c"], n)
    return data.assign(y=snl.simulate(lag, w, trend(data), seed=seed, **errors))


def tanh_lag(u):
    return 1.6 * np.tanh(u / 2)


def dense_inverse(w, slope):
    w = w.toarray()
    return np.linalg.inv(np.eye(len(w)) - np.reshape(slope, (-1, 1)) * w)


def numeric_jacobian(function, x, step=1e-6):
    moves = np.diag(step * np.maximum(np.abs(x), 1))
    return np.array(
        [(function(x + h) - function(x - h)) / (2 * h.sum()) for h in moves]
    ).T


def binomial_range(rate, runs, sigmas=3.3):
    """Where a share lies in 999 of 1,000 studies, if its true value is `rate`."""
    spread = sigmas * np.sqrt(rate * (1 - rate) / runs)
    return rate - spread, rate + spread


def assert_same_fit(res, expected, tolerance=1e-6):
    """Estimates agree to `tolerance` standard errors, and so do the errors."""
    found = []
    for fit in (res, expected):
        # GWR has a row for each unit, and the units may be in another order.
        rows = np.argsort(fit.model.endog) if fit.params.ndim == 2 else slice(None)
        found.append([np.asarray(part)[rows] for part in (fit.params, fit.bse)])
    (params, bse), (other, other_bse) = found
    assert np.max(np.abs(params - other) / other_bse) < tolerance
    assert np.max(np.abs(bse / other_bse - 1)) < tolerance


def star(n):
    """A chain of branches, all linked to the head office, unit 0."""
    branches = np.arange(1, n)
    ends = np.append(0 * branches, branches[:-1]), np.append(branches, branches[1:])
    links = sparse.csr_array((np.ones(2 * n - 3), ends), (n, n))
    return standardize(links + links.T)


def network(n, names=2, mutual=True, seed=0):
    """Each person names others at random."""
    steps = np.random.default_rng(seed).integers(1, n, (n, names))
    w = from_nearest((np.arange(n)[:, None] + steps) % n)
    return standardize((w + w.T if mutual else w) > 0)

"""Linear truths that pass for a bend or a spillover, on maps and on panels.

On a map, y = 0.5 Wy + x1 - x2 + e with clustered regressors and unit noise. "Boston"
has its 506 tracts with their geometry. "points" are 500 random ones with 6 nearest
neighbours, drawn anew for every ten runs, and their frame has no coordinates.

A panel has 48 Delaunay points and 20 periods, with rho = 0.4, unit effects, and
regressors that are clustered and persistent.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse, spatial
from scipy.sparse.linalg import splu

import spatialnl as snl
from benchmarks.common.designs import standardize

FORMULA = "y ~ x1 + x2"
PANEL = {"panel": ("unit", "year"), "effects": "both", "align": "unit"}
UNITS, PERIODS, BURN_IN = 48, 20, 30


@dataclass(frozen=True)
class Draw:
    data: pd.DataFrame
    w: sparse.csr_array
    #: The true lag's matrix, if it is linear; and any second W.
    lag: sparse.csr_array | None = None
    other: sparse.csr_array | None = None


def nearest(xy, k):
    n, found = len(xy), spatial.KDTree(xy).query(xy, k + 1)[1][:, 1:]
    links = np.ones(n * k), (np.arange(n * k) // k, found.ravel())
    return standardize(sparse.csr_array(links, (n, n)))


def solve(lag, shift):
    return splu(sparse.csc_array(sparse.eye_array(lag.shape[0]) - lag)).solve(shift)


def clustered(w, rng, *shape):
    z = solve(0.6 * w, rng.normal(size=(w.shape[0], *shape)))
    return z / z.std()


def bent(w, shift):
    y = shift
    for _ in range(80):
        y = 1.6 * np.tanh(w @ y / 2) + shift
    return y


@cache
def boston():
    """Its geometry and W; and its places, evenly spread in the unit square."""
    data, w = snl.datasets.load_boston()
    xy = data.geometry.centroid.get_coordinates()
    return data[["geometry"]], sparse.csr_array(w.sparse), xy.rank(pct=True).to_numpy()


def on_a_map(place, truth, run):
    rng = np.random.default_rng([23, run])
    if place == "Boston":
        frame, w, xy = boston()
    else:
        xy = np.random.default_rng([25, run // 10]).random((500, 2))
        frame, w = pd.DataFrame(index=range(500)), nearest(xy, 6)
    n, (x1, x2), east = len(xy), clustered(w, rng, 2).T, xy[:, 0] > 0.5
    e = rng.normal(size=n)
    if truth == "regimes, unequal variances":
        e = e * np.where(east, 1.3, 0.65)
    shift, lag, other = x1 - x2 + e, 0.5 * w, None
    if truth.startswith("regimes"):
        lag, shift = sparse.diags_array(np.where(east, 0.7, 0.3)) @ w, shift + 1
    elif truth == "hot spot":
        shift += 3 * np.exp(-np.sum((xy - 0.5) ** 2, axis=1) / (2 * 0.12**2))
    elif truth == "trend":
        shift += np.sin(2 * np.pi * xy[:, 0]) + np.cos(2 * np.pi * xy[:, 1])
    elif truth == "20 neighbours":
        lag = 0.5 * nearest(xy, 20)
    elif truth == "two W":
        other = nearest(rng.random((n, 2)), 6)
        lag = 0.3 * w + 0.25 * other
    elif truth == "interaction":
        shift += 0.5 * x1 * x2
    y = bent(w, shift) if truth == "tanh" else solve(lag, shift)
    if truth == "outliers":
        y[rng.choice(n, n // 100, replace=False)] += 5 * y.std()
    elif truth == "binary":
        y = 1.0 * (y > 1.5)
    elif truth == "count":
        y = 1.0 * rng.poisson(np.exp(0.3 * solve(lag, x1 - x2)))
    return Draw(frame.assign(y=y, x1=x1, x2=x2, east=east), w, lag, other)


def _persistent(shocks):
    series = shocks.copy()
    for t in range(1, series.shape[1]):
        series[:, t] = 0.8 * series[:, t - 1] + 0.6 * shocks[:, t]
    return series


def in_a_panel(truth, run):
    rng, length = np.random.default_rng([24, run]), BURN_IN + PERIODS
    starts, others = spatial.Delaunay(
        xy := rng.random((UNITS, 2))
    ).vertex_neighbor_vertices
    w = standardize(sparse.csr_array((np.ones(len(others)), others, starts)))
    x1, x2 = (_persistent(clustered(w, rng, length)) for _ in range(2))
    effects, loadings = clustered(w, rng, 1), clustered(w, rng, 1)
    time = (np.arange(length) - BURN_IN) / PERIODS
    shift, rho = x1 - x2 + effects + rng.normal(size=x1.shape), np.full(x1.shape, 0.4)
    if truth == "unit trends":
        shift += (6 + 3 * loadings) * time
    elif truth == "convergence":
        shift += effects * (4 * np.exp(-1.5 * time) - 1) + 6 * time
    elif truth == "shock years":
        shift[:, BURN_IN + rng.choice(PERIODS, 2, replace=False)] -= 5 + 2.5 * loadings
    elif truth == "rho falls":
        rho += 0.2 - 0.4 * time.clip(0, 1)
    elif truth == "regimes":
        rho += np.where(xy[:, :1] > 0.5, 0.2, -0.1)
    tau = {"time lag": 0.5, "time lag alone": 0.8}.get(truth, 0)
    rho *= truth != "time lag alone"
    other = nearest(rng.random((UNITS, 2)), 4) if truth == "two W" else None
    y, dense = np.zeros(x1.shape), w.toarray()
    for t in range(length):
        lag = rho[:, [t]] * dense + (0 if other is None else 0.2 * other.toarray())
        y[:, t] = np.linalg.solve(np.eye(UNITS) - lag, shift[:, t] + tau * y[:, t - 1])
    y = bent(w, shift) if truth == "tanh" else y + 10 * time * (truth == "rho falls")
    year, unit = np.divmod(np.arange(UNITS * PERIODS), UNITS)
    series = {"y": y, "x1": x1, "x2": x2}
    data = pd.DataFrame({k: v[:, BURN_IN:].T.ravel() for k, v in series.items()})
    data = data.assign(unit=unit, year=year, east=xy[unit, 0] > 0.5)
    return Draw(data, w, sparse.csr_array(lag), other)

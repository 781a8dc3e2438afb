"""The simulation designs: the papers' own, lattices and nearest neighbours.

Power depends on the luck of the coordinates and regressors, so the runs of a cell
cycle through 20 draws of them.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse, spatial, special

import spatialnl as snl


def standardize(w):
    w = sparse.csr_array(w, dtype=float)
    sums = np.maximum(w.sum(axis=1), 1e-300)
    return sparse.csr_array(sparse.diags_array(1 / sums) @ w)


def lattice(side, queen=False):
    line = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    w = sparse.kronsum(line, line)
    return standardize(w + sparse.kron(line, line) if queen else w)


def nearest(points, k):
    n, columns = len(points), spatial.KDTree(points).query(points, k + 1)[1][:, 1:]
    starts = np.arange(0, n * k + 1, k)
    return standardize(
        sparse.csr_array((np.ones(n * k), columns.ravel(), starts), (n, n))
    )


def delaunay(points):
    starts, columns = spatial.Delaunay(points).vertex_neighbor_vertices
    shape = (len(points),) * 2
    return standardize(
        sparse.csr_array((np.ones(len(columns)), columns, starts), shape)
    )


def groups(n, size):
    """Everyone is a neighbour of all the others in a group."""
    block = (1 - np.eye(size)) / (size - 1)
    return sparse.csr_array(sparse.kron(sparse.eye_array(n // size), block, "csr"))


def varying(n, surface=lambda east, north: 1 + np.sin(6 * east) * np.sin(6 * north)):
    """A constant intercept, a plane as x1's coefficient, and a `surface` as x2's."""
    rng = np.random.default_rng(0)
    (east, north), (x1, x2, errors) = rng.random((2, n)), rng.normal(size=(3, n))
    y = 3 + (1 + east + north) * x1 + surface(east, north) * x2 + errors
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "east": east, "north": north})


def election(path):
    """The 3,107 counties that have a neighbour, with Wang and Andrews' variables."""
    data = pd.read_csv(path, dtype={"FIPS": str})
    links = pd.read_csv(str(path).replace(".csv", "_links.csv"))
    w = sparse.csr_array((np.ones(len(links)), links.to_numpy().T), (len(data),) * 2)
    linked = np.flatnonzero(w.sum(axis=1))
    data, w = (
        data.iloc[linked].reset_index(drop=True),
        standardize(w[linked][:, linked]),
    )
    inputs = [data.UNDER18 - 0.6 * (w @ data.UNDER18), data.WHITE, data.pctpoor]
    scaled = {f"x{i}": (x - x.mean()) / x.std() for i, x in enumerate(inputs, 1)}
    return data.assign(y=data.Kerry_pct / 8, **scaled), w


def election_network(data, w, neurons=1):
    """Wang and Andrews' model of the election."""
    options = {"hidden": "0 + x1 + x2 + x3", "dist": "t", "df": 8, "scale": 1}
    return snl.PSARANN.from_formula(
        "y ~ x1 + x2 + x3", data, w, neurons=neurons, **options
    )


def quadratic(u):
    """Debarsy and Verardi's quadratic on [-0.25, 2], continued by its tangents."""
    inside = np.clip(u, -0.25, 2)
    return 0.75 * inside - 0.4 * inside**2 + (0.75 - 0.8 * inside) * (u - inside)


LAGS = {
    "absent": 0.0,
    "linear": 0.75,
    "quadratic": quadratic,
    "sigmoid": lambda u: special.expit(2 * u) - 0.5,
    "tanh": lambda u: 1.6 * np.tanh(u / 2),
    "kink": lambda u: 0.8 * np.maximum(u, 0),
    "0.6": 0.6,
}


@dataclass(frozen=True)
class Design:
    w: sparse.csr_array
    data: pd.DataFrame
    noise: float = 1.0

    @property
    def formula(self):
        return "y ~ " + " + ".join(self.data)

    def errors(self, kind, run):
        """Variance `noise` on average. Unequal ones have an SD of exp(x / 2)."""
        rng, n = np.random.default_rng([7, run]), len(self.data)
        first = self.data.iloc[:, 0].to_numpy()
        spread = np.exp((first - first.mean()) / first.std() / 2)
        draw = {
            "normal": lambda: rng.normal(size=n),
            "t(4)": lambda: rng.standard_t(4, n) / np.sqrt(2),
            "Laplace": lambda: rng.laplace(size=n) / np.sqrt(2),
            "unequal": lambda: rng.normal(size=n) * spread / np.mean(spread**2) ** 0.5,
        }[kind]
        return np.sqrt(self.noise) * draw()

    def draw(self, lag, kind, run, trend=None):
        """The data with y. By default every coefficient is 1, with no intercept."""
        if trend is None:
            trend = self.data.sum(axis=1) + (lag is quadratic)
        return self.data.assign(
            y=snl.simulate(lag, self.w, trend, errors=self.errors(kind, run))
        )


def design(name, run):
    return _design(name, run % 20)


@cache
def _design(name, draw):
    rng = np.random.default_rng(draw)

    def normal(n, k, mean=0, sd=1):
        return pd.DataFrame(
            rng.normal(mean, sd, (n, k)), columns=["x1", "x2", "x3"][:k]
        )

    if name == "Debarsy-Verardi":
        points = rng.random((300, 2)) * [20, 50]
        return Design(
            standardize(snl.inverse_distance(points, 5).sparse),
            normal(300, 3, sd=2),
            0.1,
        )
    if name == "Ay et al.":
        data, w = snl.datasets.load_boston()
        columns = pd.DataFrame(data[["AGE", "DIS", "CRIM", "TAX", "INDUS"]])
        return Design(sparse.csr_array(w.sparse), columns, 25.249)
    kind, size = name.split()
    n = int(size)
    if kind == "Wang-Andrews":
        return Design(lattice(round(n**0.5), queen=True), normal(n, 1, 0.5, 3))
    w = lattice(round(n**0.5)) if kind == "rook" else nearest(rng.random((n, 2)), 4)
    return Design(w, normal(n, 2))

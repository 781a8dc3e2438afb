"""A known lag planted in real data: their W, their regressors and their residuals.

A linear SAR is fitted to the real response. A run keeps its trend and effects, gives
its residuals random signs, and solves for y under another lag, which pivots on the real
median of Wy. So Wy stays largely a function of place, as it is in real data.

- "Boston": 506 tracts, and their log house values.
- "counties": the 1,200 nearest to the middle of the eastern US, and Kerry's vote.
- "Lucas": the 1,200 house sales nearest to the middle of the county.
- "cigarettes": sales in 46 states over 30 years, with state and year effects.

Units without a neighbour in the sample are left out. The counties and the states do not
ship with the package: `DATA` names the variable that holds their folder.
"""

import os
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
from scipy import sparse, stats

import spatialnl as snl
from benchmarks.common.designs import standardize

DATA = "SPATIALNL_STUDY_DATA"
ROWS = 1200
CURVES = ["kink down", "kink up", "S"]
LINES = ["line", "smooth rho", "regimes", "hot spot", "sum of neighbours"]
#: The other rivals of the calibration, each beside a line: on a map, and in the panel.
RIVALS = ["spatial errors", "variance", "scale", "curvature", "durbin", "piling"]
RIVALS += ["trend", "omitted links", "interaction", "outliers", "binary", "count"]
PANEL_RIVALS = ["rho falls", "shock years", "two shocks", "unit trends"]
PANEL_RIVALS += ["convergence", "time lag", "time lag alone"]


@dataclass(frozen=True)
class Place:
    """Real data, whose response is the column y."""

    data: pd.DataFrame
    w: sparse.csr_array
    terms: str
    #: Each row's coordinates, as ranks between 0 and 1.
    xy: np.ndarray
    layout: dict = field(default_factory=dict)

    def model(self, y, kind=snl.SAR, terms=None, **options):
        formula, data = f"y ~ {terms or self.terms}", self.data.assign(y=y)
        return kind.from_formula(formula, data, self.w, **self.layout | options)

    @cached_property
    def real(self):
        return self.model(self.data.y).fit()

    @property
    def time(self):
        """Each row's year, as a rank between 0 and 1; on a map, 1."""
        return self.data.year.rank(pct=True).to_numpy() if self.layout else 1

    def regressor(self, position):
        """That one of the formula's, standardised."""
        x = self.real.model.exog
        x = x[:, np.ptp(x, axis=0) > 0][:, position]
        return (x - x.mean()) / x.std()

    def last_period(self, values):
        """In the panel, each unit's value of a year before; 0 in the first year."""
        units = self.data.unit.nunique()
        return np.append(np.zeros(units), values[:-units])


def read(name):
    """A data set that does not ship, and its binary links."""
    folder = Path(os.environ[DATA])
    data, links = (pd.read_csv(folder / f"{name}{end}.csv") for end in ("", "_links"))
    units = data.unit.nunique() if "unit" in data else len(data)
    return data, sparse.csr_array(
        (np.ones(len(links)), links.T.to_numpy()), (units,) * 2
    )


def _window(data, w, xy, centre, terms):
    """The rows nearest to `centre`, of those that have a neighbour among them."""
    rows = np.sort(np.argsort(np.hypot(*(xy - centre).T))[:ROWS])
    rows = rows[w[rows][:, rows].sum(axis=1) > 0]
    places = geopandas.points_from_xy(*xy[rows].T)
    frame = pd.DataFrame(data).iloc[rows].reset_index(drop=True)
    ranks = pd.DataFrame(xy[rows]).rank(pct=True).to_numpy()
    frame = geopandas.GeoDataFrame(frame.assign(geometry=places))
    return Place(frame, standardize(w[rows][:, rows] > 0), terms, ranks)


@cache
def place(name):
    if name == "Boston":
        data, w = snl.datasets.load_boston()
        xy = data[["x", "y"]].to_numpy()
        data, w = data.assign(y=np.log(data.CMEDV)), sparse.csr_array(w.sparse)
        return _window(data, w, xy, 0, "RM + np.log(LSTAT) + CRIM")
    if name == "Lucas":
        data, w = snl.datasets.load_lucas()
        xy = data[["long", "lat"]].to_numpy()
        data, w = data.assign(y=np.log(data.price)), sparse.csr_array(w.sparse)
        terms = "age + np.log(TLA) + np.log(lotsize)"
        return _window(data, w, xy, np.median(xy, axis=0), terms)
    if name == "counties":
        data, w = read("election2004")
        known = np.flatnonzero(
            (data[["WHITE", "Kerry_pct", "pctpoor"]] > 0).all(axis=1)
        )
        data, w = data.iloc[known], w[known][:, known]
        xy = data[["lon", "lat"]].to_numpy() * [np.cos(np.radians(38)), 1]
        data = data.assign(y=data.Kerry_pct)
        terms = "WHITE + pctcoled + pctpoor + UNDER18 + urbrural"
        return _window(data, w, xy, [-87 * np.cos(np.radians(38)), 38], terms)
    data, w = read("cigar")
    data = data.sort_values(["year", "unit"], ignore_index=True)
    data = data[["unit", "year", "logp", "logy"]].assign(y=data.logc)
    # The states have no coordinates, so their graph's two smoothest patterns stand in.
    patterns = np.linalg.eigh(sparse.csgraph.laplacian(w).toarray())[1][:, 1:3]
    patterns *= np.sign(patterns[0])
    ranks = pd.DataFrame(patterns).rank(pct=True).to_numpy()[data.unit]
    layout = {"panel": ("unit", "year"), "effects": "both", "align": "unit"}
    return Place(data, standardize(w), "logp + logy", ranks, layout)


def _lag(where, truth, spread):
    """The lag and its slope, as functions of Wy less its real median."""
    east, w = where.xy[:, 0], where.real.model.w
    if truth.startswith("kink"):
        slopes = (0.8, 0.1) if truth == "kink down" else (0.1, 0.8)
        return lambda u: np.where(u < 0, *slopes) * u, lambda u: np.where(
            u < 0, *slopes
        )
    if truth == "S":
        width = 0.8 * spread
        return (
            lambda u: 0.1 * u + 0.7 * width * np.tanh(u / width),
            lambda u: 0.1 + 0.7 / np.cosh(u / width) ** 2,
        )
    neighbours = np.diff(w.indptr)
    rho = {
        "smooth rho": 0.45 + 0.3 * np.tanh((east - 0.5) / east.std()),
        "regimes": np.where(east < 0.5, 0.25, 0.7),
        "sum of neighbours": 0.45 * neighbours / neighbours.mean(),
        "rho falls": 0.65 - 0.4 * where.time,
        "time lag alone": 0.0,
    }.get(truth, 0.45)
    return lambda u: rho * u, np.zeros_like


def _errors(where, truth, e):
    """The disturbances, from the real residuals `e` under their random signs."""
    if truth == "spatial errors":
        return np.asarray(snl.simulate(0.5, where.real.model.w, errors=e))
    if truth == "variance":
        spread = np.exp(where.regressor(0) / 2).clip(1 / 3, 3)
        return e * spread / np.mean(spread**2) ** 0.5
    return e


def _omitted(where, truth):
    """What the formula leaves out, in standard deviations of the residuals."""
    (east, north), first, second = where.xy.T, where.regressor(0), where.regressor(1)
    if truth == "hot spot":
        # In a panel it grows over time, since the effects would absorb a lasting one.
        distances = np.sum((where.xy - 0.5) ** 2, axis=1)
        return 3 * where.time * np.exp(-distances / (2 * 0.12**2))
    if truth in PANEL_RIVALS:
        return _omitted_in_time(where, truth)
    return {
        "curvature": 0.3 * first**2,
        "durbin": where.real.model.w @ first,
        "trend": np.sin(2 * np.pi * east) + np.cos(2 * np.pi * north),
        "interaction": 0.5 * first * second,
    }.get(truth, 0)


def _omitted_in_time(where, truth):
    """The same in the panel: series over time, on which the states' loadings differ."""
    (east, north), data = where.xy.T, where.data
    first, second = (data.year == year for year in data.year.unique()[[9, 20]])
    level = data.y.groupby(data.unit).transform("mean")
    return {
        "shock years": -(5 + 8 * east) * (first | second),
        "two shocks": -(5 + 8 * east) * first - (5 + 8 * north) * second,
        "unit trends": 10 * east * where.time,
        "convergence": 3 * stats.zscore(level) * np.exp(-1.5 * where.time),
    }.get(truth, 0)


def _operator(where, truth):
    """The W of the true lag."""
    w = where.real.model.w
    if truth == "omitted links":
        return standardize(sparse.triu(w @ w, 1) + sparse.tril(w @ w, -1) + w > 0)
    return w


def _as_recorded(y, truth, rng):
    """The response that the analyst sees."""
    if truth == "scale":
        return np.exp(0.4 * (y - y.mean()) / y.std())
    if truth == "piling":
        return y.clip(max=np.quantile(y, 0.97))
    if truth == "binary":
        return 1.0 * (y > np.quantile(y, 0.7))
    if truth == "count":
        return 1.0 * rng.poisson(np.exp(0.5 * stats.zscore(y)))
    if truth == "outliers":
        y[rng.choice(len(y), len(y) // 100, replace=False)] += 5 * y.std()
    return y


def draw(name, truth, run):
    """y, and the true slopes at the 10th, 50th and 90th percentile of its Wy.

    Those are the part of the slope that depends on Wy, which only `CURVES` have.
    """
    where = place(name)
    real, y = where.real, where.data.y.to_numpy()
    w, e, rho = real.model.w, real.resid.to_numpy(), real.params["rho"]
    middle, rng = np.median(w @ y), np.random.default_rng([34, run])
    errors = _errors(where, truth, rng.choice([-1, 1], len(y)) * e)
    shift = y - rho * (w @ y - middle) + (errors - e)
    shift += e.std() * np.asarray(_omitted(where, truth))
    lag, slope = _lag(where, truth, (w @ y).std())
    true_w = _operator(where, truth)
    tau = {"time lag": 0.4, "time lag alone": 0.8}.get(truth)
    for _ in range(150):
        past = tau * where.last_period(y - middle) if tau else 0
        y = shift + lag(true_w @ y - middle) + past
    slopes = slope(np.quantile(w @ y, [0.1, 0.5, 0.9]) - middle)
    return _as_recorded(y, truth, rng), slopes

"""Data on real maps whose lag is linear or bent, with one flaw of real data each.

The base is y = 0.5 Wy + 5 + x1 - x2 + e, with clustered regressors and unit noise.
"""

from dataclasses import dataclass
from functools import cache

import libpysal
import numpy as np
import pandas as pd
from scipy import sparse

import spatialnl as snl
from benchmarks.common.designs import standardize

FORMULA = "y ~ x1 + x2"
LUCAS = "np.log(price) ~ s(age) + np.log(TLA) + np.log(lotsize)"
LAGS = {"linear": 0.5, "tanh": lambda u: 5 + 2.4 * np.tanh((u - 10) / 3)}


@cache
def weights(name):
    if name == "Baltimore":
        path = libpysal.examples.get_path("baltim_q.gal")
        return standardize(libpysal.io.open(path).read().sparse)
    return sparse.csr_array(snl.datasets.load_boston().w.sparse)


@dataclass(frozen=True)
class Draw:
    data: pd.DataFrame
    w: sparse.csr_array
    formula: str = FORMULA


def draw(name, lag, flaw, run):
    """Runs cycle through 20 draws of the regressors."""
    w, rng = weights(name), np.random.default_rng([11, run])
    n, fixed = w.shape[0], np.random.default_rng([12, run % 20])
    x1, x2 = (snl.simulate(0.8, w, errors=fixed.normal(size=n)) for _ in range(2))
    x1, x2 = ((x - x.mean()) / x.std() for x in (x1, x2))
    trend, e = 5 + x1 - x2, rng.normal(size=n)
    if flaw == "spatial_errors":
        e = snl.simulate(0.5, w, errors=e)
    elif flaw == "variance":
        spread = np.exp((x1 - x2) / 2.5)
        e = e * spread / np.mean(spread**2) ** 0.5
    elif flaw == "curvature":
        trend = trend + 0.15 * (506 / n) ** 0.5 * x1**2
    elif flaw == "durbin":
        # The lag of a normal regressor is missed by the impacts, but fakes no bend.
        x2 = np.exp(x2) / np.exp(x2).std()
        trend = 5 + x1 - x2 + 1.5 * (w @ x2)
    elif flaw == "islands":
        linked = ~np.isin(np.arange(n), fixed.choice(n, 5, replace=False))
        w = standardize(w.multiply(np.outer(linked, linked)))
        w.eliminate_zeros()
        trend = trend + 5 * (w.sum(axis=1) == 0)
    y = snl.simulate(LAGS[lag], w, trend, errors=e)
    if flaw == "scale":
        y = np.exp(0.15 * y)
    elif flaw == "piling":
        y = y.clip(upper=y.nlargest(15).iloc[-1])
    return Draw(pd.DataFrame({"y": y, "x1": x1, "x2": x2}), w)


@cache
def lucas():
    """The linear fit to the manual's formula, which is the placebo's truth."""
    data, w = snl.datasets.load_lucas()
    return data, snl.SAR.from_formula(LUCAS, data, w).fit()


def placebo(run):
    """Lucas County with a linear lag, and its own residuals under random signs."""
    data, truth = lucas()
    signs = np.random.default_rng([13, run]).choice([-1, 1], len(data))
    y = snl.simulate(truth, errors=signs * truth.resid)
    return Draw(data.assign(price=np.exp(y)), truth.model.w, LUCAS)

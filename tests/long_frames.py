"""Panels with a known truth, and dense formulas for their effects."""

from contextlib import closing
from functools import cache

import libpysal
import numpy as np
import pandas as pd
from helpers import knn, standardize
from scipy import linalg, sparse

import spatialnl as snl

PANEL = ("unit", "year")
FORMULA = "y ~ x1 + x2"


def stacked(data, w):
    """The dense W of rows in any order, from which absent units have left."""
    same = np.equal.outer(*[data.year.to_numpy()] * 2)
    return standardize(w.toarray()[np.ix_(data.unit, data.unit)] * same).toarray()


def draw(w, periods=3, lag=0.4, missing=0.0, seed=0, trend=None, serial=0.0, scale=1.0):
    """Shuffled rows, with effects that the regressors are correlated with."""
    rng, n = np.random.default_rng(seed), w.shape[0]
    unit, year = np.tile(np.arange(n), periods), np.repeat(np.arange(periods), n)
    level, shock = rng.normal(size=n)[unit], rng.normal(size=periods)[year]
    memory = linalg.cholesky(linalg.toeplitz(serial ** np.arange(periods)), True)
    data = pd.DataFrame(
        {
            "unit": unit,
            "year": 2000 + year,
            "x1": rng.normal(size=len(unit)) + level / 2,
            "x2": rng.normal(size=len(unit)) + shock / 2,
            "steady": rng.normal(size=n)[unit],
            "g": rng.integers(9, size=len(unit)),
            "region": unit % 12,
            "size": rng.lognormal(0, 0.5, len(unit)),
            "effects": level + shock,
            "e": scale * (memory @ rng.normal(size=(periods, n))).ravel(),
        }
    ).sample(frac=1 - missing, random_state=seed)
    g = (trend(data) if trend else data.x1 - data.x2) + data.effects
    whole = sparse.kron(sparse.eye_array(periods), w, "csr")
    links = standardize(whole[data.index][:, data.index].sorted_indices())
    y = snl.simulate(lag, links, g.to_numpy(), errors=data.e.to_numpy())
    return data.assign(y=y.to_numpy())


def dummies(data, *names):
    return np.hstack([pd.get_dummies(data[name]).to_numpy(float) for name in names])


def annihilator(columns):
    basis = linalg.orth(columns)
    return np.eye(len(basis)) - basis @ basis.T


W = knn(40, 5)


@cache
def incomes():
    """The growth of income in 48 states by decade, from libpysal's examples."""
    wide = pd.read_csv(libpysal.examples.get_path("usjoin.csv"))
    logs = np.log(wide[[str(year) for year in range(1929, 2010, 10)]].to_numpy())
    data = pd.DataFrame(
        {
            "unit": np.tile(np.arange(48), 8),
            "year": np.repeat(np.arange(1929, 2000, 10), 48),
            "growth": np.diff(logs).T.ravel(),
            "start": logs[:, :-1].T.ravel(),
        }
    )
    with closing(libpysal.io.open(libpysal.examples.get_path("states48.gal"))) as file:
        w = file.read()
    w.transform = "r"
    return data, w


def real_panels():
    """Each of libpysal's two as (formula, data, w), by period and in W's order."""
    data, w = snl.datasets.load_st_louis()
    data = data.rename(columns={"county": "unit", "period": "year"})
    return {
        "st_louis": ("homicide_rate ~ deprivation + police", data, w),
        "incomes": ("growth ~ start", *incomes()),
    }


def state_incomes():
    """The yearly growth of income in 48 states; x1 is that of forty years before."""
    wide = pd.read_csv(libpysal.examples.get_path("usjoin.csv"))
    growth = np.log(wide.loc[:, "1929":]).diff(axis=1)
    years = np.arange(1975, 1990)
    y, x1 = (growth[span.astype(str)].to_numpy() for span in (years, years - 40))
    labels = {"unit": np.tile(np.arange(48), len(years)), "year": np.repeat(years, 48)}
    data = pd.DataFrame(labels | {"y": y.T.ravel(), "x1": x1.T.ravel()})
    return data, incomes()[1].sparse

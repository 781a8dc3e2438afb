"""One run of Hausman's test of the likelihood against instruments.

Regressors are clustered in space. The errors have a variance of 1 on average, and where
they are "spatial" they follow an autoregression that the likelihood lacks.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse

import spatialnl as snl
from benchmarks.common import designs
from spatialnl.jacobian import get_jacobian

RHO, LAMBDA, PERIODS = 0.4, 0.4, 5
#: Student's t allows for the number of draws, so the study can do with few.
REPS = 5


@cache
def weights(name):
    if name == "Boston":
        return designs.standardize(snl.datasets.load_boston().w.sparse)
    return designs.nearest(np.random.default_rng(0).random((int(name), 2)), 6)


def clustered(w, coefficient, values):
    return get_jacobian(w).at(coefficient).solve(values)


def innovations(kind, x, w, rng):
    if kind == "t(4)":
        return rng.standard_t(4, len(x)) / np.sqrt(2)
    e = rng.normal(size=len(x))
    if kind == "unequal":
        spread = np.exp(x / 3) * np.diff(w.indptr) ** -0.5
        return e * spread / np.sqrt(np.mean(spread**2))
    return clustered(w, LAMBDA, e) if kind == "spatial" else e


def draw(name, errors, run, lag=RHO, width=2, slope=1.0, lam=0.0):
    rng, w = np.random.default_rng([14, run]), weights(name)
    x = clustered(w, 0.5, rng.normal(size=(w.shape[0], width)))
    u = clustered(w, lam, innovations(errors, x[:, 0], w, rng))
    data = pd.DataFrame(x).add_prefix("x")
    formula = "y ~ " + " + ".join(data)
    trend = slope * (x[:, 0] - x[:, 1])
    return formula, data.assign(y=snl.simulate(lag, w, trend, errors=u)), w


def cov_type(errors):
    return "robust" if errors == "unequal" else "nonrobust"


def rejects(model, method, **options):
    fits = model.fit("ml", **options), model.fit(method, **options)
    return {"rejects": snl.hausman_test(*fits).pvalue <= 0.05}


def sar(name, errors, run):
    model = snl.SAR.from_formula(*draw(name, errors, run))
    return rejects(model, "2sls", cov_type=cov_type(errors))


def weak(name, errors, run):
    """Ten regressors, so twenty instruments, with a first-stage F under 10."""
    model = snl.SAR.from_formula(*draw(name, errors, run, width=10, slope=0.3))
    return rejects(model, "2sls", cov_type=cov_type(errors))


def smooth(name, errors, run):
    _, data, w = draw(name, errors, run)
    data["y"] += clustered(w, RHO, np.sin(2 * data.x0.to_numpy()))
    model = snl.SAR.from_formula("y ~ s(x0) + x1", data, w)
    return rejects(model, "2sls", cov_type=cov_type(errors))


def sac(name, errors, run):
    """lambda is -0.3. "Spatial" errors have the other autoregression as well."""
    model = snl.SAC.from_formula(*draw(name, errors, run, lam=-0.3))
    return rejects(model, "gmm", cov_type=cov_type(errors))


def panel(name, errors, run):
    """Two-way effects and case weights.

    Unequal errors are correlated over time too, and the fits cluster by unit.
    """
    rng, w = np.random.default_rng([15, run]), weights(name)
    n, whole = w.shape[0], sparse.block_diag([w] * PERIODS, "csr")
    period, unit = np.divmod(np.arange(n * PERIODS), n)
    x0, x1 = clustered(whole, 0.5, rng.normal(size=(len(unit), 2))).T
    size = rng.uniform(0.5, 2, n)[unit]
    e = innovations(errors, x0, whole, rng)
    if errors == "unequal":
        e = e.reshape(PERIODS, n).cumsum(axis=0).ravel()
    trend = x0 - x1 + rng.normal(size=n)[unit] + rng.normal(size=PERIODS)[period]
    y = clustered(whole, RHO, trend + e / np.sqrt(size))
    columns = {"unit": unit, "period": period, "x0": x0, "x1": x1, "size": size, "y": y}
    layout = {"panel": ("unit", "period"), "effects": "both", "weights": "size"}
    model = snl.SAR.from_formula("y ~ x0 + x1", pd.DataFrame(columns), w, **layout)
    kind = "cluster" if errors == "unequal" else "nonrobust"
    return rejects(model, "2sls", cov_type=kind)


def spline(name, errors, run):
    problem = draw(name, errors, run, lag=designs.LAGS["tanh"])
    fits = (
        kind.from_formula(*problem).fit(cov_type=cov_type(errors))
        for kind in (snl.NonlinearSAR, snl.YatchewSAR)
    )
    return {"rejects": snl.hausman_test(*fits, reps=REPS, seed=run).pvalue <= 0.05}

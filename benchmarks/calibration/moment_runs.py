"""One run of each experiment on moments, instruments and Conley errors.

Regressors are clustered in space. x2 shares a shock with the error where it is
endogenous, and z is its instrument.
"""

import numpy as np
import pandas as pd

import spatialnl as snl
from benchmarks.calibration.experiments import inside
from benchmarks.calibration.flaw_runs import impact_coverage
from benchmarks.common import designs
from spatialnl.jacobian import get_jacobian

RHO, LAMBDA = 0.4, 0.5
BOSTON = snl.datasets.load_boston()


def draw(name, run, lag, error, unequal=False, endogenous=False):
    rng = np.random.default_rng([13, run])
    if name == "Boston":
        xy, w = BOSTON.data[["x", "y"]].to_numpy(), designs.standardize(BOSTON.w.sparse)
    else:
        xy = np.random.default_rng(run % 10).random((int(name), 2)) * int(name) ** 0.5
        w = designs.delaunay(xy)
    x1, x2, z = get_jacobian(w).at(0.5).solve(rng.normal(size=(len(xy), 3))).T
    e = rng.standard_t(6, len(xy)) / np.sqrt(1.5)
    if endogenous:
        x2 = (x2 + z + e) / 1.5
    if unequal:
        # The variance follows a regressor, and the number of neighbours.
        spread = np.exp(x1 / 3) * np.diff(w.indptr) ** -0.5
        e *= spread / np.sqrt(np.mean(spread**2))
    u = get_jacobian(w).at(error).solve(e)
    data = pd.DataFrame(
        {"x1": x1, "x2": x2, "z": z, "east": xy[:, 0], "north": xy[:, 1]}
    )
    return data.assign(y=snl.simulate(lag, w, 1 + x1 - x2, errors=u)), w


def coverage(res, lag):
    truth, ends = {"x1": 1, "x2": -1, "rho": lag, "lambda": LAMBDA}, res.conf_int()
    found = {k: inside(v, *ends.loc[k]) for k, v in truth.items() if k in ends.index}
    return found | {"total": impact_coverage(res, "x1", lag, 1)["total"]}


def moments(name, model, x2, run):
    """The heteroskedastic form of GMM, under unequal variances."""
    lag, endogenous = RHO * (model == "SAC"), x2 == "endogenous"
    data, w = draw(name, run, lag, LAMBDA, True, endogenous)
    given = {"endogenous": "x2 ~ z"} if endogenous else {}
    built = getattr(snl, model).from_formula("y ~ x1 + x2", data, w, **given)
    res = built.fit("gmm", cov_type="robust")
    return coverage(res, lag) | (
        {"overid": res.overid_test().pvalue <= 0.05} if lag else {}
    )


def instruments(name, model, x2, run):
    """An endogenous x2, with independent errors of one variance."""
    data, w = draw(name, run, RHO, 0.0, endogenous=True)
    built = getattr(snl, model).from_formula(
        "y ~ x1 + x2", data, w, endogenous="x2 ~ z"
    )
    res = built.fit() if model == "YatchewSAR" else built.fit("2sls")
    return coverage(res, RHO) | {
        "overid": res.overid_test().pvalue <= 0.05,
        "AK": res.anselin_kelejian_test().pvalue <= 0.05,
    }


def conley(name, model, reach, run):
    """Spatial errors that the fit does not model."""
    lag = 0.0 if model == "SLX" else RHO
    data, w = draw(name, run, lag, LAMBDA)
    keywords = None
    if reach != "steps":
        key, value = reach.split()
        keywords = {"coords": ["east", "north"], key: int(value)}
    built = getattr(snl, model).from_formula("y ~ x1 + x2", data, w, durbin=False)
    method = {} if model == "YatchewSAR" else {"method": "2sls"}
    return coverage(built.fit(cov_type="conley", cov_kwds=keywords, **method), lag)

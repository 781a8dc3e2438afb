"""One run of each experiment on binary, censored and count responses.

x1 is clustered on the map, x2 is skewed, and d is a dummy. Exposures and trials differ
widely between units. The true impacts come from dense algebra.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special, stats

import spatialnl as snl
from benchmarks.common import designs
from spatialnl import thresholds

FORMULA, SLOPES = "y ~ x1 + x2 + d", np.array([0.6, -0.4, 0.5])
SIGMA = {"Probit": 1.0, "Tobit": 1.0, "Poisson": 0.5, "Binomial": 0.5}
OWN = {"Poisson": {"exposure": "size"}, "Binomial": {"trials": "size"}}
NODES, WEIGHTS = special.roots_hermitenorm(60)


@cache
def the_map(place):
    if place == "lattice":
        return designs.lattice(22)
    return sparse.csr_array(snl.datasets.load_boston().w.sparse)


@cache
def multiplier(place, rho):
    w = the_map(place).toarray()
    return np.linalg.inv(np.eye(len(w)) - rho * w)


def mean_of(family, mu, sd, size):
    """E[y] for a normal z; for a binomial, the probability."""
    if family == "Probit":
        return special.ndtr(mu / sd)
    if family == "Tobit":
        return mu * special.ndtr(mu / sd) + sd * stats.norm.pdf(mu / sd)
    if family == "Poisson":
        return size * np.exp(mu + sd**2 / 2)
    return special.expit(mu[:, None] + sd[:, None] * NODES) @ WEIGHTS / WEIGHTS.sum()


@cache
def problem(place, family, rho, variant, draw):
    """The regressors, the mean of z, and the true value of each figure."""
    rng, k = np.random.default_rng([25, draw]), multiplier(place, rho)
    n, lag = len(k), k if variant != "errors" else np.eye(len(k))
    data = pd.DataFrame(
        {
            "x1": stats.zscore(multiplier(place, 0.5) @ rng.normal(size=n)),
            "x2": stats.zscore(rng.gamma(4, size=n)),
            "d": (rng.random(n) < 0.4).astype(int),
            "size": np.ceil(rng.lognormal(1.2, 0.7, n)) + (family == "Binomial"),
        }
    )
    size, sd = data["size"].to_numpy(), SIGMA[family] * np.linalg.norm(k, axis=1)
    mu = lag @ (data[["x1", "x2", "d"]].to_numpy() @ SLOPES)
    share = 0.05 if variant == "5% events" else 0.5
    mu += optimize.brentq(lambda c: special.ndtr((mu + c) / sd).mean() - share, -30, 30)

    def mean(shift):
        return mean_of(family, mu + shift, sd, size)

    slope, own = (mean(1e-5) - mean(-1e-5)) / 2e-5, np.diag(lag)
    d = SLOPES[2] * data.d.to_numpy()
    truth = {"rho": rho, "x1": SLOPES[0], "d": SLOPES[2]}
    truth["direct"] = SLOPES[0] * np.mean(slope * own)
    truth["total"] = SLOPES[0] * np.mean(slope * lag.sum(axis=1))
    truth["indirect"] = truth["total"] - truth["direct"]
    truth["total of d"] = np.mean(mean(lag @ (SLOPES[2] - d)) - mean(-lag @ d))
    return data, mu, truth


def observed(family, z, size, rng):
    if family in ("Probit", "Tobit"):
        return 1.0 * (z > 0) if family == "Probit" else np.maximum(z, 0)
    if family == "Poisson":
        return rng.poisson(size * np.exp(z))
    return rng.binomial(size.astype(int), special.expit(z))


def fit(place, family, data, **options):
    # Sparse factors give the same numbers sooner, once they are compiled.
    thresholds.DENSE_DEFINITE_ROWS = 0
    kind, own = getattr(snl, "Spatial" + family), OWN.get(family, {})
    return kind.from_formula(FORMULA, data, the_map(place), **own, **options).fit(
        logdet="sparse"
    )


def latent(place, family, rho, variant, run):
    data, mu, truth = problem(place, family, float(rho), variant, run % 20)
    rng = np.random.default_rng([26, run])
    z = mu + SIGMA[family] * multiplier(place, float(rho)) @ rng.normal(size=len(mu))
    data = data.assign(y=observed(family, z, data["size"].to_numpy(), rng))
    form = {"lag": False, "spatial_errors": True} if variant == "errors" else {}
    try:
        res = fit(place, family, data, **form)
    except snl.InputError:
        # With few events, the dummy can separate them.
        return dict.fromkeys([*truth, "linearity test"], np.nan) | {"warned": 1}
    ends = res.conf_int().rename({"lambda": "rho"}).T.to_dict("list")
    impacts = res.impacts().summary_frame()[["lower", "upper"]]
    ends |= impacts.loc["x1"].T.to_dict("list")
    ends["total of d"] = impacts.loc[("d", "total")].tolist()
    found = {name: ends[name][0] <= x <= ends[name][1] for name, x in truth.items()}
    if form:
        del found["indirect"]
    else:
        found["linearity test"] = res.linearity_test().pvalue <= 0.05
    return found | {"warned": bool(res.warnings)}


def latent_power(place, family, run):
    """Under the lag 0.8 max(Wz, 0)."""
    data, rng = (
        problem(place, family, 0.3, "lag", run % 20)[0],
        np.random.default_rng([27, run]),
    )
    trend = data[["x1", "x2", "d"]].to_numpy() @ SLOPES - 0.6
    errors = SIGMA[family] * rng.normal(size=len(data))
    z = snl.simulate(designs.LAGS["kink"], the_map(place), trend, errors=errors)
    data = data.assign(y=observed(family, z.to_numpy(), data["size"].to_numpy(), rng))
    return {"power": fit(place, family, data).linearity_test().pvalue <= 0.05}

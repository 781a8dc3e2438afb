"""One run of each experiment on a panel in time, with two-way effects.

The map is the 78 counties around St Louis. The regressor is
clustered in space, persistent, and correlated with the effects. Errors are t with 6
degrees of freedom. "rising" ones have a scale for each unit, and a variance that
triples from the first fitted period to the last. The series start 30 periods before the
data.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse

import spatialnl as snl
from benchmarks.calibration.experiments import inside
from spatialnl.jacobian import get_jacobian
from spatialnl.parts.lags import CallableLag

RHO, ETAS, BURN_IN = 0.3, {0.0: 0.0, 0.4: -0.1, 0.8: -0.2}, 30
#: A test at the 5% level is exact with this many draws.
REPS = 19
#: Each rival of a spatial lag, and the option that allows for it.
OPTIONS = {
    "common factor": {"factors": True},
    "common factor, loadings of mean 0": {"factors": True},
    "unit trends": {"absorb": "unit[year]"},
    "y unobserved": {"missing": "fill"},
    "y and x unobserved": {"missing": "fill"},
}


def tanh(u):
    return 1.2 * np.tanh(u / 2)


@cache
def weights(place):
    load = {"St Louis": snl.datasets.load_st_louis}[place]
    w = sparse.csr_array(load().w.sparse)
    return w, *(np.linalg.inv(np.eye(w.shape[0]) - r * w.toarray()) for r in (0.5, RHO))


def draw(place, periods, tau, errors, run, lag=RHO, rival=None):
    """`periods` counts those after the first."""
    w, smooth, multiplier = weights(place)
    rng, n = np.random.default_rng([22, run]), w.shape[0]
    effects, loadings = (
        smooth @ rng.normal(size=n),
        smooth @ smooth @ rng.normal(size=n),
    )
    scales = rng.lognormal(-0.09, 0.3, n) if errors == "rising" else 1
    x, y, xs, ys = np.zeros(n), np.zeros(n), [], []
    for t in range(-BURN_IN, periods + 1):
        factor, spread = rng.normal(), loadings / loadings.std()
        common = {
            "common factor": (1 + spread / 2) * factor,
            "common factor, loadings of mean 0": spread * factor,
            "unit trends": spread * 2 * t / periods,
        }.get(rival, 0)
        x = 0.5 * x + smooth @ rng.normal(0, 0.8, n)
        seen = x + 0.3 * effects + common / 2
        e = scales * rng.standard_t(6, n) / np.sqrt(1.5)
        if errors == "rising":
            e *= np.sqrt(0.5 + max(t - 1, 0) / (periods - 1))
        shift = tau * y + ETAS[tau] * (w @ y) + seen + common + e
        shift += (1 - tau) * effects + rng.normal(0, 0.5)
        if callable(lag):
            for _ in range(30):
                y = lag(w @ y) + shift
        else:
            y = multiplier @ shift
        xs.append(seen)
        ys.append(y)
    year, unit = np.divmod(np.arange(n * (periods + 1)), n)
    data = pd.DataFrame({"unit": unit, "year": year})
    data = data.assign(x=np.ravel(xs[BURN_IN:]), y=np.ravel(ys[BURN_IN:]))
    if rival and rival.endswith("unobserved"):
        names = ["y", "x"] if "and x" in rival else ["y"]
        data.loc[rng.random(len(data)) < 0.1, names] = np.nan
    return data, w


def fit(kind, data, w, errors="constant", **options):
    options = {"panel": ("unit", "year"), "effects": "both", "align": "unit"} | options
    model = kind.from_formula("y ~ x", data, w, **options)
    return model.fit(cov_type="robust" if errors == "rising" else "nonrobust")


def long_run(w, slope, tau):
    """The true average impacts, for a `slope` at each row of the stacked `w`."""
    multiplier = get_jacobian(w).at((slope + ETAS[tau]) / (1 - tau))
    direct = multiplier.inverse_diagonal().mean() / (1 - tau)
    total = multiplier.solve(np.ones(w.shape[0])).mean() / (1 - tau)
    return np.array([direct, total - direct, total])


def coverage(model, place, periods, tau, errors, run):
    """Of the coefficients and long-run impacts; where the fit does not warn."""
    tau, lag = float(tau), tanh if model == "NonlinearSAR" else RHO
    data, w = draw(place, int(periods), tau, errors, run, lag)
    res = fit(getattr(snl, model), data, w, errors, dynamic=True)
    if res.warnings:
        return {"warned": True}
    wy, ends = res.structure.wy, res.conf_int()
    slope = CallableLag(lag).slope if callable(lag) else lambda u: lag
    grid = np.quantile(wy, [0.1, 0.3, 0.5, 0.7, 0.9])
    curve = res.lag_function(grid)
    table = res.impacts(horizon="long").summary_frame().loc["x"]
    truth = long_run(res.model.sample.w, slope(wy), tau)
    return {
        "warned": False,
        "tau": inside(tau, *ends.loc["tau"]),
        "rho": inside(slope(grid), curve.slope_lower, curve.slope_upper).mean(),
        "eta": inside(ETAS[tau], *ends.loc["eta"]),
    } | inside(truth, table.lower, table.upper).to_dict()


def sizes(periods, tau, errors, run):
    """Whether each test rejects a true linear dynamic model."""
    data, w = draw("St Louis", int(periods), float(tau), errors, run)
    res = fit(snl.SAR, data, w, errors, dynamic=True)
    tests = {
        "v_test": res.v_test(reps=REPS, seed=run),
        "linearity_test": res.linearity_test(REPS, run),
        "serial correlation": res.serial_correlation_test(),
        "autocorrelation": res.autocorrelation_test(),
    }
    return {name: test.pvalue <= 0.05 for name, test in tests.items()}


def rivals(rival, place, periods, tau, run):
    """Whether rho's interval covers, without and with the matching option."""
    data, w = draw(place, int(periods), float(tau), "constant", run, rival=rival)
    dynamic = {"dynamic": float(tau) > 0}
    fits = {"without": dynamic, "with": dynamic | OPTIONS[rival]}
    return {
        name: inside(RHO, *fit(snl.SAR, data, w, **options).conf_int().loc["rho"])
        for name, options in fits.items()
    }

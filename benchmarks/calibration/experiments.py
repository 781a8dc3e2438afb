"""One simulation run of each kind. Each returns its measures in a dict."""

from functools import cache

import numpy as np
from scipy import special

import spatialnl as snl
from benchmarks.common.designs import LAGS, design
from spatialnl.jacobian import get_jacobian
from spatialnl.parts.lags import CallableLag
from spatialnl.weights.intake import read_weights

#: The answers equal those of "auto"; for many small fits this is quicker.
EXACT = {"logdet": "sparse"}
SPLINE_FORMULA = "y ~ bs(DIS, df=3) + CRIM + TAX + AGE + INDUS"


def tests(name, lag, errors, run):
    """Whether each test rejects at 5%, with its default settings."""
    setup = design(name, run)
    data = setup.draw(LAGS[lag], errors, run)
    sar = snl.SAR.from_formula(setup.formula, data, setup.w).fit(**EXACT)
    found = {"v_test": sar.v_test(seed=run)}
    found["linearity_test"] = sar.linearity_test(seed=run)
    if not callable(LAGS[lag]):
        dist = "t" if errors == "t(4)" else "normal"
        null = snl.PSARANN.from_formula(
            setup.formula, data, setup.w, neurons=0, dist=dist
        )
        found["neuron_test"] = null.fit(**EXACT).neuron_test()
    if errors == "normal":
        found |= {f"published, order {m}": sar.v_test("published", m) for m in (1, 10)}
    return {key: test.pvalue <= 0.05 for key, test in found.items()}


def first_differences(name, lag, errors, run):
    """Debarsy and Verardi's estimator as in their draft: order 1, no control."""
    setup = design(name, run)
    data = setup.draw(LAGS[lag], errors, run)
    model = snl.YatchewSAR.from_formula(
        setup.formula, data, setup.w, order=1, control_function=False
    )
    miss = model.fit(**EXACT).params - 1
    return {"bias": miss.mean(), "MSE": (miss**2).mean()}


def inside(truth, lower, upper):
    return (lower <= truth) & (truth <= upper)


def central(values):
    return inside(values, *np.quantile(values, [0.05, 0.95]))


def _coverage(res, truth, variable, lag_slope, own_slope, along):
    """Of coefficients, average impacts, and individual ones over the central 90%."""
    ends = res.conf_int()
    found = {
        key: inside(value, *ends.loc[name]) for key, (name, value) in truth.items()
    }
    operator = get_jacobian(read_weights(res.model.w).matrix, "sparse").at(lag_slope)
    own_slope = own_slope + np.zeros(res.nobs)
    true = {
        "direct": operator.inverse_diagonal() * own_slope,
        "total": operator.solve(own_slope),
    }
    true["indirect"] = true["total"] - true["direct"]
    impacts = res.impacts()
    averages, units = (
        impacts.summary_frame().loc[variable],
        impacts.individual(variable),
    )
    for kind, values in true.items():
        found[kind] = inside(values.mean(), *averages.loc[kind, ["lower", "upper"]])
        covered = inside(values, units[f"{kind}_lower"], units[f"{kind}_upper"])
        found[f"unit {kind}"] = covered[central(along)].mean()
    return found | {"warned": bool(res.warnings)}


def _covariance(errors):
    return {"cov_type": "robust" if errors == "unequal" else "nonrobust"}


def _lag_coverage(res, setup, lag, level):
    f, wy = CallableLag(LAGS[lag]), res.structure.wy
    found = _coverage(res, {"coefficient": ("x1", 1)}, "x1", f.slope(wy), 1, wy)
    grid = wy[central(wy)]
    curve, truth = res.lag_function(grid), f.value(grid) - level
    found["f"] = inside(truth, curve["lower"], curve["upper"]).mean()
    found["curve error"] = np.std(curve["fit"] - truth)
    band = res.lag_function(grid, simultaneous=True)
    return found | {"f at once": inside(truth, band["lower"], band["upper"]).all()}


def yatchew(name, lag, errors, run):
    setup = design(name, run)
    model = snl.YatchewSAR.from_formula(
        setup.formula, setup.draw(LAGS[lag], errors, run), setup.w
    )
    return _lag_coverage(model.fit(**EXACT, **_covariance(errors)), setup, lag, 0)


def nonlinear(name, lag, errors, run):
    setup = design(name, run)
    model = snl.NonlinearSAR.from_formula(
        setup.formula, setup.draw(LAGS[lag], errors, run), setup.w
    )
    res = model.fit(**EXACT, **_covariance(errors))
    # Its band is for f plus the mean of g.
    level = res.predict(kind="trend").mean() - setup.data.sum(axis=1).mean()
    return _lag_coverage(res, setup, lag, level)


@cache
def _boston_truth():
    data, w = snl.datasets.load_boston()
    res = snl.SplineSAR.from_formula(SPLINE_FORMULA, data.assign(y=data.CMEDV), w).fit()
    return (
        res.params,
        res.predict(kind="trend"),
        res.impacts().individual("DIS").aspatial,
    )


def spline(name, lag, errors, run):
    setup = design(name, run)
    if name == "Ay et al.":
        params, trend, slope = _boston_truth()
        formula, variable, rho = SPLINE_FORMULA, "DIS", params["rho"]
        truth = {"coefficient": ("CRIM", params["CRIM"])}
    else:
        x1, x2 = setup.data.x1, setup.data.x2
        trend, slope = x1 + 1.5 * np.sin(1.5 * x2), 2.25 * np.cos(1.5 * x2)
        formula, variable, rho = "y ~ x1 + s(x2)", "x2", LAGS[lag]
        truth = {"coefficient": ("x1", 1)}
    model = snl.SplineSAR.from_formula(
        formula, setup.draw(rho, errors, run, trend), setup.w
    )
    res, along = model.fit(**EXACT, **_covariance(errors)), setup.data[variable]
    return _coverage(
        res, truth | {"rho": ("rho", rho)}, variable, rho, slope.to_numpy(), along
    )


def psarann(name, lag, errors, run, sandwich=False):
    setup, rho = design(name, run), LAGS[lag]
    options = {"dist": {"t(4)": "t", "Laplace": "laplace"}.get(errors, "normal")}
    if name.startswith("Wang"):
        formula, variable, linear, (weight, bias, gamma) = (
            "y ~ 0",
            "x1",
            0,
            (5, -0.5, 1),
        )
        if errors != "unequal":
            options |= {"scale": 1, "df": 4 if errors == "t(4)" else None}
    else:
        formula, variable, linear, (weight, bias, gamma) = "y ~ x1", "x2", 1, (4, 0, 2)
    x = setup.data[variable].to_numpy()
    active = special.expit(bias + gamma * x)
    data = setup.draw(rho, errors, run, linear * setup.data.x1 + weight * active)
    model = snl.PSARANN.from_formula(formula, data, setup.w, hidden=variable, **options)
    res = model.fit(**EXACT, **_covariance("unequal" if sandwich else errors))
    slope_name, p = f"neuron1.{variable}", res.params
    truth = {"rho": ("rho", rho), "coefficient": (slope_name, gamma)}
    found = _coverage(
        res, truth, variable, rho, weight * gamma * active * (1 - active), x
    )
    estimates = (
        p["rho"],
        p["neuron1.weight"],
        -p["neuron1.Intercept"] / p[slope_name],
        p[slope_name],
    )
    named = dict(zip(["rho hat", "lambda", "gamma0", "gamma1"], estimates, strict=True))
    return found | named | {"rho se": res.bse["rho"]}


def psarann_sandwich(name, lag, errors, run):
    return psarann(name, lag, errors, run, sandwich=True)

"""One run of each experiment on a panel with two-way effects.

The units are 120 Delaunay points, redrawn with the regressors in each run. Regressors
are clustered in space, persistent, and correlated with the effects. Errors are t with 6
degrees of freedom; "serial" ones follow an AR(1) of 0.6, with a scale for each unit.
"""

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special

import spatialnl as snl
from benchmarks.calibration.experiments import inside
from benchmarks.common import designs
from spatialnl.jacobian import get_jacobian
from spatialnl.parts.lags import CallableLag

UNITS, RHO = 120, 0.5
#: A test at the 5% level is exact with this many draws.
REPS = 59
#: Each model's term in x2, the true curve in it, and the true lag.
MODELS = {
    "YatchewSAR": ("x2", np.negative, designs.LAGS["tanh"]),
    "SplineSAR": ("s(x2)", lambda x: np.sin(1.5 * x), RHO),
    "NonlinearSAR": ("x2", np.negative, designs.LAGS["tanh"]),
    "PSARANN": ("x2", lambda x: 5 * special.expit(3 * x) - 2.5, RHO),
}


def draw(periods, missing, errors, curve, lag, run):
    rng = np.random.default_rng([11, run])
    w, shape = designs.delaunay(rng.random((UNITS, 2))), (UNITS, periods)
    smooth = get_jacobian(w).at(0.5).solve

    def series(values, memory):
        return values @ linalg.cholesky(linalg.toeplitz(memory ** np.arange(periods)))

    effects = smooth(rng.normal(0, 0.6, (UNITS, 1))) + rng.normal(0, 0.5, periods)
    x1, x2 = (
        smooth(series(rng.normal(size=shape), 0.3)) + sign * 0.3 * effects
        for sign in (1, -1)
    )
    e = rng.standard_t(6, shape) / np.sqrt(1.5)
    if errors == "serial":
        e = series(e, 0.6) * rng.lognormal(-0.09, 0.3, (UNITS, 1))
    columns = {"x1": x1, "x2": x2, "trend": x1 + curve(x2) + effects, "e": e}
    year, unit = np.divmod(np.arange(UNITS * periods), UNITS)
    data = pd.DataFrame({"unit": unit, "year": year})
    data = data.assign(**{name: table.T.ravel() for name, table in columns.items()})
    data = data[rng.random(len(data)) >= missing].reset_index(drop=True)
    parts = [w[rows.unit][:, rows.unit] for _, rows in data.groupby("year")]
    whole = designs.standardize(sparse.block_diag(parts))
    y = snl.simulate(lag, whole, data.trend.to_numpy(), errors=data.e.to_numpy())
    return data.assign(y=y), w


def fit(model, periods, missing, errors, lag, run):
    term, curve, _ = MODELS[model]
    data, w = draw(int(periods), float(missing), errors, curve, lag, run)
    options = {"hidden": "x2"} if model == "PSARANN" else {}
    built = getattr(snl, model).from_formula(
        f"y ~ x1 + {term}",
        data,
        w,
        panel=("unit", "year"),
        effects="both",
        align="unit",
        **options,
    )
    return built.fit(cov_type="cluster" if errors == "serial" else "nonrobust")


def panel(model, periods, missing, errors, run):
    """Coverage for x1 and the lag."""
    lag = MODELS[model][2]
    res = fit(model, periods, missing, errors, lag, run)
    wy, bent = res.structure.wy, callable(lag)
    slope = CallableLag(lag).slope if bent else lambda u: lag + 0 * u
    operator = get_jacobian(res.model.w).at(slope(wy))
    direct = operator.inverse_diagonal().mean()
    total = operator.solve(np.ones(len(wy))).mean()
    table = res.impacts().summary_frame().loc["x1"]
    truth = np.array([direct, total - direct, total])
    grid = np.quantile(wy, [0.1, 0.3, 0.5, 0.7, 0.9])
    curve = res.lag_function(grid)
    return (
        {"coefficient": inside(1, *res.conf_int().loc["x1"])}
        | {"lag": inside(slope(grid), curve.slope_lower, curve.slope_upper).mean()}
        | inside(truth, table.lower, table.upper).to_dict()
        | {"converged": res.converged}
    )


def panel_sizes(model, periods, missing, errors, run):
    """Whether each test rejects a true linear lag."""
    res = fit(model, periods, missing, errors, RHO, run)
    return {
        "v_test": res.v_test(reps=REPS, seed=run).pvalue <= 0.05,
        "linearity_test": res.linearity_test(REPS, run).pvalue <= 0.05,
    }

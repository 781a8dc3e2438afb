"""One run of each experiment on the rivals of a nonlinear lag."""

import numpy as np
from scipy import sparse

import spatialnl as snl
from benchmarks.calibration.experiments import inside
from benchmarks.common import rivals

#: A test at the 5% level is exact with this many draws.
REPS = 39
#: The row of ``diagnose()`` for each truth.
ROWS = {
    "regimes": "varying_rho",
    "hot spot": "spatial_trend",
    "trend": "spatial_trend",
    "20 neighbours": "wider_w",
    "interaction": "interactions",
    "outliers": "outliers",
    "binary": "piling",
    "count": "piling",
    "rho falls": "varying_rho",
    "convergence": "factors",
    "shock years": "factors",
    "unit trends": "factors",
    "time lag": "persistence",
    "time lag alone": "persistence",
}


def draw(place, truth, run):
    if place == "panel":
        return rivals.in_a_panel(truth, run), rivals.PANEL
    return rivals.on_a_map(place, truth, run), {}


def diagnose(place, truth, run):
    drawn, layout = draw(place, truth, run)
    model = snl.SAR.from_formula(rivals.FORMULA, drawn.data, drawn.w, **layout)
    res = model.fit(cov_type="cluster") if layout else model.fit(logdet="sparse")
    found = res.diagnose(REPS, run)
    others = [flaw for flaw in found.flaws if flaw != ROWS.get(truth)]
    return {
        "named": ROWS.get(truth) in found.flaws,
        "another named": bool(others),
        "looks bent": found.linearity_pvalue <= 0.05,
        "survives": found.survives,
    }


def true_impacts(lag):
    """Those of x1, whose coefficient is 1."""
    k = np.linalg.inv(np.eye(lag.shape[0]) - sparse.csr_array(lag).toarray())
    return np.array([np.trace(k), k.sum() - np.trace(k), k.sum()]) / len(k)


def coverage(place, truth, method, run):
    """Of each of the two rhos, and of the average impacts."""
    drawn, layout = draw(place, truth, run)
    formula, east = rivals.FORMULA, drawn.data.east.to_numpy()
    if truth == "two W":
        layout, rhos = layout | {"w_extra": {"other": drawn.other}}, [0.3, 0.25]
        rhos = [0.4, 0.2] if place == "panel" else rhos
    else:
        formula += "" if layout else " + east"
        layout, rhos = layout | {"rho_by": "east"}, [0.3, 0.6 if layout else 0.7]
    options = {"cov_type": "robust"} if method == "robust" else {"method": method}
    model = snl.SAR.from_formula(formula, drawn.data, drawn.w, **layout)
    res = model.fit(logdet="sparse", **options)
    if truth == "two W":
        ends = res.conf_int().iloc[-2:].to_numpy()
    else:
        ends = res.local_rho[["lower", "upper"]].to_numpy()[
            [east.argmin(), east.argmax()]
        ]
    table = res.impacts().summary_frame().loc["x1"]
    found = dict(
        zip(["first rho", "second rho"], inside(np.array(rhos), *ends.T), strict=True)
    )
    found |= inside(true_impacts(drawn.lag), table.lower, table.upper).to_dict()
    return found | {"warned": bool(res.warnings)}


def constant_rho(place, truth, rho_by, method, run):
    """Whether the tests reject a rho that is constant, and a lag that is linear."""
    drawn, layout = draw(place, truth, run)
    data, formula = drawn.data, rivals.FORMULA
    if place == "Boston":
        data = data.assign(u=rivals.boston()[2][:, 0], v=rivals.boston()[2][:, 1])
        formula += f" + {rho_by}"
    options = {"cov_type": "robust"} if method == "robust" else {"method": method}
    model = snl.SAR.from_formula(formula, data, drawn.w, rho_by=rho_by, **layout)
    res = model.fit(logdet="sparse", **options)
    found = {"constant_rho_test": res.constant_rho_test().pvalue <= 0.05}
    if not rho_by.startswith("s("):
        found["linearity_test"] = res.linearity_test(19, run).pvalue <= 0.05
    return found

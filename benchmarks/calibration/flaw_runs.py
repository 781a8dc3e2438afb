"""One run of each experiment on flawed data. Each returns its measures in a dict."""

import numpy as np
from scipy import special

import spatialnl as snl
from benchmarks.calibration.experiments import EXACT, central, inside
from benchmarks.common import flawed
from spatialnl.jacobian import get_jacobian

#: For speed. A test at the 5% level is exact with this many draws.
REPS = 99


def fit(kind, drawn, cov_type="nonrobust", **options):
    model = kind.from_formula(drawn.formula, drawn.data, drawn.w, **options)
    return model.fit(cov_type=cov_type, **EXACT)


def band_coverage(res, rho, mean_trend):
    """Of the bands for f and for its slope, over the central 90% of Wy."""
    grid = res.structure.wy[central(res.structure.wy)][::5]
    curve = res.lag_function(grid)
    # The band is for f plus the mean of g.
    f = rho * grid + mean_trend - res.structure.process.trend.mean()
    return (
        inside(f, curve.lower, curve.upper).mean(),
        inside(rho, curve.slope_lower, curve.slope_upper).mean(),
    )


def variances(name, lag, flaw, run):
    """NonlinearSAR's bands for a slope that is constant, and its warning."""
    if name == "Lucas":
        drawn, truth = flawed.placebo(run), flawed.lucas()[1]
        line = truth.params["rho"], truth.predict(kind="trend").mean()
    else:
        drawn, line = flawed.draw(name, lag, flaw, run), (flawed.LAGS[lag], 5)
    plain, robust = (fit(snl.NonlinearSAR, drawn, c) for c in ("nonrobust", "robust"))
    names = "default f", "default slope", "robust f", "robust slope"
    covered = *band_coverage(plain, *line), *band_coverage(robust, *line)
    return dict(zip(names, covered, strict=True)) | {
        "default fails": min(covered[:2]) < 0.8,
        "warned": any("variance changes" in text for text in plain.warnings),
        "converged": robust.converged,
    }


def false_alarms(name, lag, flaw, run):
    """The warnings about variances and about lambda, on data without a flaw."""
    drawn = flawed.draw(name, lag, flaw, run)
    plain = fit(snl.NonlinearSAR, drawn)
    texts = plain.warnings + fit(snl.SplineSAR, drawn, spatial_errors=True).warnings
    return {
        "warned": any("variance changes" in t or "told apart" in t for t in texts),
        "leftover": plain.autocorrelation_test().pvalue <= 0.05,
    }


def _tests(res, run):
    tests = res.v_test(reps=REPS, seed=run), res.linearity_test(REPS, run)
    return {
        "v_test": tests[0].pvalue <= 0.05,
        "linearity_test": tests[1].pvalue <= 0.05,
    }


def islands(name, lag, flaw, run):
    return _tests(fit(snl.SAR, flawed.draw(name, lag, flaw, run)), run)


def impact_coverage(res, variable, rho, slopes):
    """Of the three average impacts, under a linear lag."""
    operator = get_jacobian(res.model.w, "sparse").at(rho)
    slopes = slopes + np.zeros(res.nobs)
    direct, total = operator.inverse_diagonal() * slopes, operator.solve(slopes)
    table = res.impacts().summary_frame().loc[variable]
    truth = [direct.mean(), (total - direct).mean(), total.mean()]
    return inside(np.array(truth), table.lower, table.upper).to_dict()


def spatial_errors(name, model, flaw, run):
    """A linear lag with spatial errors, fitted with them. PSARANN's has a neuron."""
    drawn = flawed.draw(name, "linear", flaw, run)
    if model == "YatchewSAR":
        res = fit(snl.YatchewSAR, drawn, "conley")
    elif model == "PSARANN":
        neuron = 3 * special.expit(2 * drawn.data.x2)
        drawn.data["y"] += snl.simulate(0.5, drawn.w, neuron, errors=0 * neuron)
        res = fit(snl.PSARANN, drawn, spatial_errors=True, hidden="x2")
    else:
        formula = "y ~ x1 + s(x2)" if model == "SplineSAR" else drawn.formula
        drawn = flawed.Draw(drawn.data, drawn.w, formula)
        res = fit(getattr(snl, model), drawn, spatial_errors=True)
    found = {"coefficient": inside(1, *res.conf_int().loc["x1"])}
    found |= impact_coverage(res, "x1", 0.5, 1) | {"converged": res.converged}
    return found | _tests(res, run)


def diagnose(name, lag, flaw, run):
    found = fit(snl.SAR, flawed.draw(name, lag, flaw, run)).diagnose(REPS, run)
    after = found.summary_frame().linearity_pvalue
    return {"plain": found.linearity_pvalue <= 0.05, "after": after[flaw] <= 0.05}


def network(name, truth, neurons, run):
    """PSARANN's impacts where the trend is a line, a neuron, or other curves."""
    drawn = flawed.draw(name, "linear", "none", run)
    x1, x2 = drawn.data.x1.to_numpy(), drawn.data.x2.to_numpy()
    active = special.expit(2 * x1 + x2)
    extra, slopes = {
        "line": (0 * x1, 1),
        "neuron": (4 * active, 1 + 8 * active * (1 - active)),
        "curves": (
            np.sin(1.5 * x1) + 0.3 * x1 * x2,
            1 + 1.5 * np.cos(1.5 * x1) + 0.3 * x2,
        ),
    }[truth]
    drawn.data["y"] += snl.simulate(0.5, drawn.w, extra, errors=0 * extra)
    res = fit(snl.PSARANN, drawn, neurons=int(neurons))
    found = {"converged": res.converged, "prior": res.decay > 0}
    return impact_coverage(res, "x1", 0.5, slopes) | found


def held_out(model, lag, flaw, run):
    """Intervals for a tenth of the units, whose response the fit does not see."""
    drawn = flawed.draw("Boston", lag, flaw, run)
    y = drawn.data.y
    new = np.random.default_rng([14, run]).permutation(len(y)) % 10 == 0
    gaps = drawn.data.assign(y=y.mask(new))
    res = fit(getattr(snl, model), flawed.Draw(gaps, drawn.w))
    try:
        frame = res.get_prediction(gaps, drawn.w, "blup").summary_frame()[new]
    except snl.EquilibriumError:
        return dict.fromkeys(["all", "lowest fifth", "highest fifth"], 0)
    covered = y[new].between(frame.obs_ci_lower, frame.obs_ci_upper)
    covered = covered.to_numpy()[np.argsort(frame["mean"].to_numpy())]
    return {
        "all": covered.mean(),
        "lowest fifth": covered[:10].mean(),
        "highest fifth": covered[-10:].mean(),
    }

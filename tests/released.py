"""What a release promises: its public signatures, and the numbers of some fits.

`reference/make_released.py` runs these on a release, and the tests run them on today's
code.
"""

import inspect
from functools import partial

import numpy as np
import pandas as pd
from long_frames import PANEL, incomes

import spatialnl as snl

#: Released outside the top level, as (module, name).
INNER = [
    ("spatialnl.base.estimate", "Estimate"),
    ("spatialnl.base.formula_model", "as_sample"),
    ("spatialnl.base.model", "SpatialModel"),
    ("spatialnl.base.model", "as_sample"),
    ("spatialnl.base.storage", "restore"),
    ("spatialnl.design.regressors", "Regressors"),
    *(("spatialnl.datasets", name) for name in snl.datasets.__all__),
]


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def is_ours(value):
    return str(getattr(value, "__module__", "")).startswith("spatialnl")


def signatures(name, value):
    """Those of a function, or of a class and its methods. A property has None."""
    if not inspect.isclass(value):
        return {name: parameters(value)} if callable(value) else {}
    found = {name: parameters(value) if is_ours(value.__init__) else None}
    for base in filter(is_ours, value.__mro__):
        for member in vars(base):
            if not member.startswith("_"):
                method = getattr(value, member)
                ours = inspect.isfunction(method) or inspect.ismethod(method)
                found[f"{name}.{member}"] = parameters(method) if ours else None
    return found


def fits():
    """A fit for each estimator and covariance, as functions by name."""
    data, w = snl.datasets.load_boston()
    plain = "CMEDV ~ RM + np.log(LSTAT) + C(CHAS) + RAD"
    smooth = "CMEDV ~ RM + s(LSTAT) + RAD"
    second = snl.inverse_distance(data, 6)

    def fit(kind, formula=plain, model=(), **options):
        return lambda: kind.from_formula(formula, data, w, **dict(model)).fit(**options)

    linear = snl.SAR, snl.SDM, snl.SLX, snl.SEM, snl.SDEM, snl.SAC, snl.SARMA
    two = {"w_error": second, "transform": "r"}
    by_town = {"cov_type": "cluster", "cov_kwds": {"groups": "TOWN"}}
    by_distance = {"cov_type": "conley", "cov_kwds": {"cutoff": 3}}
    instrumented = {"endogenous": "RM ~ AGE + INDUS"}
    return {kind.__name__: fit(kind) for kind in linear} | {
        "SAR robust": fit(snl.SAR, cov_type="robust"),
        "SAR 2sls": fit(snl.SAR, method="2sls"),
        "SDM 2sls robust": fit(snl.SDM, method="2sls", cov_type="robust"),
        "SLX robust": fit(snl.SLX, cov_type="robust"),
        "SAC two": fit(snl.SAC, model=two, logdet="sparse"),
        "SplineSAR": fit(snl.SplineSAR, smooth),
        "SplineSAR robust": fit(snl.SplineSAR, smooth, cov_type="robust"),
        "SplineSAR mcmc": fit(snl.SplineSAR, smooth, method="mcmc", draws=200),
        "YatchewSAR": fit(snl.YatchewSAR),
        "YatchewSAR kernel": fit(snl.YatchewSAR, smoother="kernel", cov_type="robust"),
        "NonlinearSAR": fit(snl.NonlinearSAR, smooth),
        "NonlinearSAR robust": fit(snl.NonlinearSAR, cov_type="robust"),
        "PSARANN": fit(snl.PSARANN, model={"hidden": "RM", "dist": "t"}),
        "PSARANN robust": fit(snl.PSARANN, model={"hidden": "RM"}, cov_type="robust"),
        "PSARANN laplace": fit(snl.PSARANN, model={"neurons": 0, "dist": "laplace"}),
        "SAR 2sls cluster": fit(snl.SAR, method="2sls", **by_town),
        "SAR 2sls steps": fit(snl.SAR, method="2sls", cov_type="conley"),
        "SEM distance": fit(snl.SEM, **by_distance),
        "SAC gmm": fit(snl.SAC, model=instrumented, method="gmm"),
        "SEM gmm robust": fit(snl.SEM, method="gmm", cov_type="robust"),
        "SAR weighted": fit(snl.SAR, model={"weights": "TAX"}),
        "SAR approx": fit(snl.SAR, logdet="approx"),
        "YatchewSAR endogenous": fit(snl.YatchewSAR, model=instrumented, **by_town),
        "NonlinearSAR errors": fit(snl.NonlinearSAR, model={"spatial_errors": True}),
        "SAR varying": fit(snl.SAR, model={"rho_by": "C(CHAS)"}, cov_type="robust"),
        "SAR two W": fit(snl.SAR, model={"w_extra": {"far": snl.second_order(w)}}),
        "SAC two W": fit(snl.SAC, model={"w_extra": {"far": snl.second_order(w)}}),
        "SplineSAR varying": fit(snl.SplineSAR, smooth, {"rho_by": "s(DIS, k=5)"}),
        "SAR varying slope": fit(snl.SAR, "CMEDV ~ RAD + s(DIS, by=RM)"),
        "Probit": fit(snl.SpatialProbit, "I(1 * (CMEDV > 22)) ~ RM + C(CHAS)"),
        "Tobit": fit(snl.SpatialTobit, model={"limits": (None, 50)}),
        "Poisson": fit(snl.SpatialPoisson, "RAD ~ NOX", {"exposure": "PTRATIO"}),
        "Binomial": fit(snl.SpatialBinomial, "RAD ~ NOX", {"trials": 30}),
        "SAR softmax": fit(snl.SAR, model={"aggregate": "softmax"}),
        "SAR quantiles": fit(snl.SAR, model={"aggregate": [0, 0.5, 1]}),
        "NonlinearSAR varying": fit(snl.NonlinearSAR, model={"rho_by": "C(CHAS)"}),
        **panel_fits(),
        **dynamic_fits(),
    }


def dynamic_fits():
    """The same for panels in time."""
    data, w = snl.datasets.load_us_incomes()
    data = data[data.year >= 1995].assign(x=lambda d: np.sin(d.index))

    def fit(formula, kind=snl.SAR, cov_type="nonrobust", **model):
        model |= {"panel": ("state", "year"), "effects": "both"}
        built = partial(kind.from_formula, formula, data, w, **model)
        return lambda: built().fit(cov_type=cov_type)

    return {
        "dynamic SAR": fit("growth ~ x + tlag(x)", dynamic=True),
        "dynamic SDM cluster": fit("growth ~ x", snl.SDM, "cluster", dynamic="time"),
        "dynamic SplineSAR": fit("growth ~ s(x, k=5)", snl.SplineSAR, dynamic=True),
        "dynamic NonlinearSAR": fit("growth ~ x", snl.NonlinearSAR, dynamic=True),
        "dynamic SLX": fit("growth ~ x", snl.SLX, dynamic="time"),
        "factors": fit("growth ~ x", factors=True),
    }


def panel_fits():
    """The same for panels, of which one has gaps."""
    whole, w = snl.datasets.load_st_louis()
    gappy = whole.assign(police=whole.police.mask(whole.index % 23 == 7))
    formula = "np.sqrt(homicide_rate) ~ deprivation + police"

    def fit(kind, data=whole, options=(), **model):
        model["panel"] = "county", "period"
        return lambda: kind.from_formula(formula, data, w, **model).fit(**dict(options))

    clustered = {"cov_type": "cluster"}
    return {
        "panel SAR": fit(snl.SAR, effects="both"),
        "panel SAR gaps": fit(snl.SAR, gappy, clustered, effects="both"),
        "panel SAR dummies": fit(snl.SAR, options={"bias_correction": False}),
        "panel SDM random": fit(snl.SDM, effects="random"),
        "panel SEM random": fit(snl.SEM, effects="random"),
        "panel SAC gaps": fit(snl.SAC, gappy, weights="person_years"),
        "panel SEM absorbed": fit(snl.SEM, absorb="state:period"),
        "panel YatchewSAR": lambda: snl.YatchewSAR.from_formula(
            "growth ~ start", *incomes(), panel=PANEL, effects="both"
        ).fit(),
        "panel NonlinearSAR": fit(snl.NonlinearSAR, effects="both"),
        "panel NonlinearSAR gaps": fit(snl.NonlinearSAR, gappy, clustered),
        "panel PSARANN": fit(snl.PSARANN, neurons=0),
    }


def numbers(res):
    """The figures that a user would publish from a fit."""
    impacts = res.impacts().summary_frame()
    found = {
        "names": [*res.params.index, *impacts.index.get_level_values(0)[::3]],
        "params": res.params,
        "bse": res.bse,
        "scale": res.scale,
        "aic": getattr(res, "aic", 0),
        "terms": res.term_tests()[["edf", "df", "statistic"]],
        "impacts": impacts["estimate"],
        "impact intervals": impacts[["lower", "upper"]],
        "prediction": res.predict()[::50],
    }
    is_latent = isinstance(res, snl.LatentResults)
    if not is_latent:
        found["moran"] = res.moran_test(reps=5).statistic
    if not is_latent and res.structure.lag_terms.current.terms:
        test = res.v_test(reps=19)
        found["v_test"] = [test.statistic, test.pvalue]
    return {key: np.ravel(value).tolist() for key, value in found.items()}


def odd_frame():
    """Columbus with the kinds of column that have no NumPy type."""
    data = snl.datasets.load_columbus().data
    days = pd.date_range("2020-03-27", periods=49, freq="2h")
    return data.assign(
        band=pd.cut(data.HOVAL, 3),
        month=pd.PeriodIndex(np.resize(["2020-01", "2020-02"], 49), freq="M"),
        zoned=days.normalize().tz_localize("Europe/Paris"),
        day=days.date,
        code=np.resize([1001, 10001, 25001], 49),
    )

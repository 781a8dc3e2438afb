"""Why the table of combinations refuses what it does.

A reason names the assumption that would fail, or the class that has the option. Failing
both, it says that the estimator is not built, and names the piece that is missing. It
applies only while the table lacks the combination, so a new row retires it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

from spatialnl.parts.combinations import SPELLING, Row, rows_of

NOT_BUILT = "Its estimator is not built."


def not_built(missing: str) -> str:
    """The reason for a combination that is well defined, and lacks only that piece."""
    return f"{NOT_BUILT} It would need {missing}."


@dataclass(frozen=True)
class Reason:
    """Why the `options` do not go together, for an estimator with all the `traits`."""

    options: frozenset[str]
    #: From those that `_traits` lists.
    traits: frozenset[str]
    text: str


def _each(options: str, text: str, beside: str = "", under: str = "") -> list[Reason]:
    """One for each of `options` with each of `beside`, `under` all those traits."""
    traits = frozenset(filter(None, under.split(", ")))
    pairs = product(options.split(", "), beside.split(", "))
    return [Reason(frozenset(filter(None, pair)), traits, text) for pair in pairs]


_TERMS = "varying, several W"
_SWEPT = "fixed, absorbed, slopes, factors, filled"
_HAC = "Conley, Driscoll-Kraay"
_FACTORS_NEED_LEVELS = (
    "The period means stand for the factors only up to a constant, so each unit needs "
    "a fixed level beside its loadings."
)
_BEYOND_GRID = not_built(
    "a Markov chain, or a grid of more dimensions. The draws are exact, from a grid in "
    "one rho and the error variance, and a further parameter of the lag or the errors "
    "does not integrate out"
)
_RANDOM_BESIDE_TERMS = not_built(
    "the score and the information of the effects' variance beside a lag of several "
    "coefficients. The search for that variance concentrates out one rho"
)
_RANDOM_SANDWICH = not_built(
    "the units' scores for lambda, and their covariances. Whitening spreads a unit's "
    "random effect to its neighbours, so their scores are not independent"
)
_NICKELL_UNDER_ERRORS = not_built(
    "the mean and the variance of the score when neighbours' errors are correlated. "
    "The correction for Nickell bias takes them to be uncorrelated"
)
_NEEDS_INSTRUMENTS = "An endogenous regressor needs a fit by instruments."
#: Why a fit by instruments or moments lacks each option. That on s() is for those with
#: spatial errors.
_BY_MOMENTS = {
    "dynamic": "Sweeping out the effects makes last period's y endogenous (Nickell "
    "bias), and the instruments take it as exogenous. Instruments from earlier periods "
    "would mend that, but are not built.",
    "aggregate": not_built(
        "instruments that tell the aggregate from the mean. The lags of X are made to "
        "predict the neighbours' mean, and not their spread"
    ),
    "random": not_built(
        "moments for the effects' variance, by which to weight the variation within "
        "and between units"
    ),
    "s()": not_built(
        "moments for lambda that allow for a penalty. Smoothing leaves part of the "
        "trend in the residuals, where it can pass for spatial errors"
    ),
}
#: The first that applies to an option is given.
REASONS = [
    *_each(
        "dynamic",
        "A unit's random effect is part of its last period's y, so it is not "
        "independent of the regressors, as a random effect must be.",
        beside="random",
    ),
    *_each("factors", _FACTORS_NEED_LEVELS, beside="random"),
    *_each(
        _HAC,
        "That covariance is for errors that neighbours share in ways that the model "
        "leaves out, and under those the likelihood of a lag is inconsistent.",
        under="likelihood, lag",
    ),
    *_each(
        _HAC,
        "The moments for lambda assume that neighbours' innovations are uncorrelated, "
        "and that covariance is for the case that they are not.",
        under="gmm, autoregressive",
    ),
    *_each(
        "endogenous",
        "The likelihood takes the regressors as exogenous, and is inconsistent if one "
        "is not.",
        under="likelihood",
    ),
    *_each(
        "robust, cluster",
        "A posterior takes its spread from the likelihood, with independent errors of "
        "one variance, and has no sandwich.",
        under="mcmc",
    ),
    *_each(
        "t, Laplace",
        "Effects are swept out by least squares, which fits them only under normal "
        "errors, and to estimate each one raises the incidental parameters problem.",
        beside=_SWEPT,
        under="PSARANN",
    ),
    *_each(
        "t, Laplace",
        "An estimator by instruments or moments assumes no density for the errors.",
        under="moments",
    ),
    *_each("dynamic", _BY_MOMENTS["dynamic"], under="moments"),
    *_each(
        "dynamic",
        "With an effect for each unit the likelihood has Nickell bias. The function "
        "that corrects it grows without bound in tau, so under a flat prior it gives "
        "no posterior.",
        under="mcmc",
    ),
    *_each(
        "dynamic",
        "That covariance is for errors that units share, or that persist over time. "
        "The correction for Nickell bias takes units' errors to be uncorrelated; and "
        "if they persist, last period's y is endogenous and tau inconsistent.",
        beside="Driscoll-Kraay",
    ),
    *_each(
        _TERMS,
        "That adds a term to the lag of y, and this model has no lag.",
        under="no lag",
    ),
    *_each(
        _TERMS,
        "Differencing removes only a function of Wy alone, so any other term of the "
        "lag would stay, and is endogenous.",
        under="YatchewSAR",
    ),
    *_each(
        "autoregressive",
        "Whitening such errors mixes each row's f with its neighbours', and then "
        "differencing no longer removes f.",
        under="YatchewSAR",
    ),
    *_each(
        "aggregate",
        "That says how the neighbours' y are combined, and this model has no lag.",
        under="no lag",
    ),
    *_each(
        "aggregate",
        "A filled y is an expected one, without the spread that sets the neighbours' "
        "highest or lowest apart, so their aggregate would be biased.",
        beside="filled",
    ),
    *_each(
        "aggregate",
        "Differencing removes only a function of Wy, the neighbours' mean.",
        under="YatchewSAR",
    ),
    # These are well defined, and another class has them.
    *(
        reason
        for model in ("SAR", "SDM", "SLX")
        for reason in _each(
            "autoregressive",
            "With spatial errors it is another model, which has its own class.",
            under=model,
        )
    ),
    *_each(
        "neurons",
        "This estimator solves for a trend that is linear in its coefficients. A "
        "neuron's weights are not, and need the search that only PSARANN has.",
    ),
    *_each(
        "t, Laplace",
        "This estimator removes the coefficients by least squares, which is the "
        "likelihood only under normal errors. PSARANN alone has other densities.",
    ),
    # These are well defined, and not built. First by the estimator that lacks them.
    *_each(f"{_TERMS}, aggregate, autoregressive, random", _BEYOND_GRID, under="mcmc"),
    *_each(
        f"{_TERMS}, aggregate",
        not_built(
            "the log-determinant's derivatives in several coefficients, inside the "
            "search over the neurons, which has them for one rho"
        ),
        under="PSARANN",
    ),
    *_each(
        "random",
        not_built(
            "the effects' variance inside the search over the neurons, and under t or "
            "Laplace errors an integral over the effects that has no closed form"
        ),
        under="PSARANN",
    ),
    *_each(
        "dynamic",
        not_built(
            "a way to choose among the neurons' optima under the correction for "
            "Nickell bias, which is an estimating equation and has no likelihood"
        ),
        under="PSARANN",
    ),
    *_each(
        f"{_TERMS}, aggregate",
        not_built(
            "the score and the information of theta beside a lag of several "
            "coefficients, and a search that avoids theta's bound, where the "
            "likelihood can be infinite"
        ),
        under="SARMA",
    ),
    *_each(
        f"{_SWEPT}, random",
        not_built(
            "the likelihood with the effects taken out after whitening. Under a moving "
            "average that spreads each effect over the whole map, by an amount that "
            "changes with theta"
        ),
        under="SARMA",
    ),
    *_each(
        "autoregressive",
        not_built(
            "a likelihood with two coefficients of the errors. On one W they cancel "
            "wherever lambda equals theta, and there neither is identified"
        ),
        under="SARMA",
    ),
    *_each("dynamic", _NICKELL_UNDER_ERRORS, under="SARMA"),
    *_each(
        "aggregate",
        not_built(
            "an estimating equation for a spline of the aggregate, whose argument "
            "would move with the aggregate's own coefficients"
        ),
        under="NonlinearSAR",
    ),
    *_each("random", _RANDOM_BESIDE_TERMS, under="NonlinearSAR"),
    *_each(
        "random",
        not_built(
            "the covariance of the differenced errors when a unit's rows share an "
            "effect. Differencing's weights are for independent errors"
        ),
        under="YatchewSAR",
    ),
    *_each("s()", _BY_MOMENTS["s()"], under="gmm, autoregressive"),
    *_each("aggregate", _BY_MOMENTS["aggregate"], under="moments"),
    *_each("random", _BY_MOMENTS["random"], under="moments"),
    # Then by the options that do not meet.
    *_each("random", _RANDOM_BESIDE_TERMS, beside=f"{_TERMS}, aggregate"),
    *_each(
        "random",
        not_built(
            "a likelihood for the effects' variance in what is left once dummies are "
            "swept out, as those of absorbed levels and of filled rows are. Dummies "
            "for the units themselves would leave nothing of it"
        ),
        beside=_SWEPT,
    ),
    *_each(
        "random",
        not_built(
            "the covariance between different units' scores, which the sandwich for "
            "random effects takes to be independent"
        ),
        beside=_HAC,
    ),
    *_each("random", _RANDOM_SANDWICH, beside="robust, cluster"),
    *(
        Reason(
            frozenset(["random", "autoregressive", sandwich]),
            frozenset(),
            _RANDOM_SANDWICH,
        )
        for sandwich in ("robust", "cluster")
    ),
    *_each("dynamic", _NICKELL_UNDER_ERRORS, under="autoregressive"),
    *_each("dynamic", _NICKELL_UNDER_ERRORS, beside="autoregressive, Conley"),
    *_each(
        "dynamic",
        not_built(
            "the correction for Nickell bias, and the long run, for a lag whose slope "
            "differs on each link in each period"
        ),
        beside="aggregate",
    ),
    # Before `fit` names a method, an endogenous regressor stands for one by moments.
    *(
        reason
        for option, why in _BY_MOMENTS.items()
        for reason in _each("endogenous", f"{_NEEDS_INSTRUMENTS} {why}", beside=option)
    ),
]
#: Why each option of `NEEDED_EFFECTS` needs them.
WHY_EFFECTS: Mapping[str, str] = {
    "dynamic": "Otherwise any lasting difference between units passes for persistence.",
    "factors": _FACTORS_NEED_LEVELS,
    "filled": "A row without y leaves the fit by a dummy of its own, which is swept "
    "out with the effects. A fit that fills rows without effects is not built.",
}


def why_refused(model: str, method: str | None, wanted: frozenset[str]) -> str:
    """The reasons, as sentences, for a refusal that `combinations.fault` has given."""
    own = rows_of(model)
    rows = [row for row in own if method in (None, row.method)]
    if not rows:
        return _why_no_method(own[0], method)
    found = (reason.text for reason in reasons_for(rows, wanted) if reason)
    texts = list(dict.fromkeys(found)) or [NOT_BUILT]
    # Where there is a cause, it is no news that something else is not built.
    return " ".join([text for text in texts if NOT_BUILT not in text] or texts[:1])


def reasons_for(rows: list[Row], wanted: frozenset[str]) -> list[Reason | None]:
    """One for each option that the nearest of `rows` lacks; None if none is listed."""
    traits = frozenset.intersection(*map(_traits, rows))
    applying = [
        reason
        for reason in REASONS
        if reason.options <= wanted
        and reason.traits <= traits
        and not any(reason.options <= row.options for row in rows)
    ]
    lacking = min((wanted - row.options for row in rows), key=len)
    return [
        next((reason for reason in applying if option in reason.options), None)
        for option in SPELLING
        if option in lacking
    ]


def _traits(row: Row) -> frozenset[str]:
    """Its model, method and fixed options, any "lag", and "likelihood" or "moments"."""
    by_moments = row.method in ("2sls", "gmm") or row.model == "YatchewSAR"
    found = {row.model, row.method, "moments" if by_moments else "likelihood"}
    found.add(None if "no lag" in row.fixed else "lag")
    return row.fixed | frozenset(filter(None, found))


def _why_no_method(default: Row, method: str | None) -> str:
    """Why the model of the row `default` has no estimator by `method`."""
    has_spatial_errors = bool(default.fixed & {"autoregressive", "moving average"})
    if method == "mcmc":
        if has_spatial_errors and "no lag" in default.fixed:
            return not_built(
                "a grid in lambda, with the regressors whitened afresh at each point. "
                "The grid here is in rho, which moves only the response"
            )
        if has_spatial_errors or "spline" in default.fixed:
            return _BEYOND_GRID
        if "no lag" in default.fixed:
            return (
                "The draws are made from a grid in rho, and this model has no lag. "
                "Under flat priors its posterior intervals are those of least squares."
            )
        return "SplineSAR is this model with posterior draws, and needs no s() term."
    if method == "2sls" and has_spatial_errors:
        return "Two-stage least squares has no equation for the errors' coefficient."
    if "moving average" in default.fixed:
        return not_built("moments for theta, as those here are for an autoregression")
    if "spline" in default.fixed:
        return not_built(
            "instruments for each column of the spline in Wy. YatchewSAR fits such a "
            "lag by a control function instead"
        )
    if "no lag" in default.fixed:
        return 'With no lag and no spatial errors, its moments are those of "2sls".'
    return "SAR takes the same s() terms, and has that estimator."

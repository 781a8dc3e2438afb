"""Which choices combine: the one table behind the checks, the errors and the manual.

A fit is y = f(Wy) + g(X) + effects + u with a covariance. Each row is a model's
estimator, and lists the options of each choice that it is valid for.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from spatialnl.utils.arguments import check_choice

#: The options of each choice, and how a user asks for them; "" is the default.
CHOICES = {
    "lag": {"no lag": "", "linear": "", "spline": ""},
    "rho": {
        "one": "",
        "varying": 'rho_by="region"',
        "several W": "w_extra=w_extra",
    },
    "neighbours": {"mean": "", "aggregate": 'aggregate="softmax"'},
    "trend": {
        "columns": "",
        "Durbin terms": "durbin=True",
        "s()": "s() terms",
        "neurons": "neurons=1",
        "endogenous": 'endogenous="x ~ z"',
    },
    "effects": {
        "none": "",
        "fixed": 'effects="unit"',
        "absorbed": 'absorb="group"',
        "slopes": 'absorb="unit[year]"',
        "factors": "factors=True",
        "random": 'effects="random"',
    },
    "time": {"static": "", "dynamic": "dynamic=True", "filled": 'missing="fill"'},
    "errors": {
        "normal": "",
        "t": 'dist="t"',
        "Laplace": 'dist="laplace"',
        "autoregressive": "spatial_errors=True",
        "moving average": "",
        "case weights": 'weights="size"',
    },
    "covariance": {
        "information": "",
        "robust": 'cov_type="robust"',
        "cluster": 'cov_type="cluster"',
        "Conley": 'cov_type="conley"',
        "Driscoll-Kraay": 'cov_type="driscoll-kraay"',
    },
}
SPELLING = {
    option: how for choice in CHOICES.values() for option, how in choice.items()
}
_IN_WORDS = {
    "linear": "a linear lag",
    "spline": "a nonlinear lag",
    "moving average": "moving-average errors",
}
#: The covariance that each value of `cov_type` asks for.
COVARIANCES = {
    "nonrobust": "information",
    "robust": "robust",
    "sandwich": "robust",
    "HC0": "robust",
    "cluster": "cluster",
    "conley": "Conley",
    "driscoll-kraay": "Driscoll-Kraay",
    "hac-groupsum": "Driscoll-Kraay",
}
#: Options that take only these values of `effects`.
NEEDED_EFFECTS = {
    "dynamic": ("auto", "unit", "both"),
    "factors": ("auto", "unit", "time", "both"),
    "filled": ("auto", "unit", "time", "both"),
}
_EVERYWHERE = frozenset(
    ["columns", "Durbin terms", "s()", "none", "static", "one", "mean"]
    + ["normal", "case weights", "information"]
)


@dataclass(frozen=True)
class Row:
    """An estimator of a model."""

    model: str
    #: The value of `method` in ``fit``; None where the model has only one.
    method: str | None
    #: What the model is: its lag, and any spatial errors that it always has.
    fixed: frozenset[str]
    offered: frozenset[str]

    @property
    def options(self) -> frozenset[str]:
        """All that it is valid for."""
        return self.fixed | self.offered


def _rows(
    models: str, method: str | None, fixed: str, offered: str, lacking: str = ""
) -> list[Row]:
    always, optional, absent = (
        frozenset(filter(None, text.split(", "))) for text in (fixed, offered, lacking)
    )
    offers = optional | _EVERYWHERE - absent
    return [Row(model, method, always, offers) for model in models.split()]


_FIXED = "fixed, absorbed, slopes, factors, filled"
_USUAL = f"{_FIXED}, robust, cluster"
_TERMS = "varying, several W"
_DYNAMIC = f"{_USUAL}, dynamic, {_TERMS}"
_AGGREGATE = f"fixed, absorbed, slopes, factors, robust, cluster, {_TERMS}, aggregate"
_HAC = "Conley, Driscoll-Kraay"
_STAGED = f"{_USUAL}, endogenous, {_HAC}"
_MOMENTS = f"{_USUAL}, endogenous"
TABLE = [
    *_rows("SAR SDM", "ml", "linear", f"{_USUAL}, {_TERMS}"),
    *_rows("SAR SDM", "ml", "linear", "random, robust, cluster"),
    *_rows("SAR SDM", "ml", "linear", _DYNAMIC),
    *_rows("SAR SDM", "ml", "linear", _AGGREGATE),
    *_rows("SAR SDM", "2sls", "linear", f"{_STAGED}, {_TERMS}"),
    *_rows("SAR SDM", "gmm", "linear", f"{_STAGED}, {_TERMS}"),
    *_rows("SLX", "ml", "no lag", f"{_USUAL}, {_HAC}"),
    *_rows("SLX", "ml", "no lag", "random, robust, cluster"),
    *_rows("SLX", "ml", "no lag", f"{_USUAL}, dynamic"),
    *_rows("SLX", "2sls", "no lag", _STAGED),
    *_rows("SEM SDEM", "ml", "no lag, autoregressive", f"{_USUAL}, {_HAC}"),
    *_rows("SEM SDEM", "ml", "no lag, autoregressive", "random"),
    *_rows("SEM SDEM", "gmm", "no lag, autoregressive", _MOMENTS, "s()"),
    *_rows("SAC", "ml", "linear, autoregressive", f"{_USUAL}, {_TERMS}"),
    *_rows("SAC", "ml", "linear, autoregressive", "random"),
    *_rows("SAC", "ml", "linear, autoregressive", _AGGREGATE),
    *_rows("SAC", "gmm", "linear, autoregressive", f"{_MOMENTS}, {_TERMS}", "s()"),
    *_rows("SARMA", "ml", "linear, moving average", "robust, cluster"),
    *_rows("SplineSAR", "ml", "linear", f"{_USUAL}, autoregressive, {_TERMS}"),
    *_rows("SplineSAR", "ml", "linear", "random, robust, cluster"),
    *_rows("SplineSAR", "ml", "linear", "random, autoregressive"),
    *_rows("SplineSAR", "ml", "linear", _DYNAMIC),
    *_rows("SplineSAR", "ml", "linear", f"{_AGGREGATE}, autoregressive"),
    *_rows("SplineSAR", "mcmc", "linear", _FIXED),
    *_rows("PSARANN", None, "linear", f"{_USUAL}, neurons, autoregressive"),
    *_rows(
        "PSARANN",
        None,
        "linear",
        "neurons, t, Laplace, autoregressive, robust, cluster",
    ),
    *_rows("NonlinearSAR", "ml", "spline", f"{_USUAL}, autoregressive, {_TERMS}"),
    *_rows("NonlinearSAR", "ml", "spline", _DYNAMIC),
    *_rows("YatchewSAR", None, "spline", _STAGED),
]
_LATENT = "SpatialProbit SpatialTobit SpatialPoisson SpatialBinomial"
_GROUPED = "fixed, absorbed, cluster"
#: No advice leads between these and `TABLE`, since they fit another kind of response.
LATENT_TABLE = [
    *_rows(_LATENT, "ml", "linear", _GROUPED, "case weights"),
    *_rows(_LATENT, "ml", "no lag", f"{_GROUPED}, autoregressive", "case weights"),
]


def is_sandwich(cov_type: str) -> bool:
    """Whether that covariance allows for heteroskedasticity."""
    return COVARIANCES.get(cov_type, "information") != "information"


def is_spatial_hac(cov_type: str) -> bool:
    """Whether that covariance lets neighbours' errors be correlated."""
    return COVARIANCES.get(cov_type) in ("Conley", "Driscoll-Kraay")


def rows_of(model: str) -> list[Row]:
    """A model's estimators, with the default first."""
    return [row for row in TABLE if row.model == model]


def fault(
    model: str, method: str | None, wanted: frozenset[str], spelling: Mapping[str, str]
) -> str | None:
    """Why the model cannot do `wanted` by `method`, or by any if that is None."""
    own = rows_of(model)
    if method is not None and method not in [row.method for row in TABLE]:
        check_choice("method", method, dict.fromkeys(row.method for row in own))
    candidates = [row for row in own if method is None or method == row.method]
    if any(wanted <= row.options for row in candidates):
        return None
    if not candidates:
        return f'{model} has no method "{method}"'
    subject = f'{model}.fit("{method}")' if method else model
    extra = min((wanted - row.options for row in candidates), key=len)
    text = f"{subject} does not combine with {spell(extra, spelling)}"
    if others := [row for row in candidates if extra <= row.options]:
        text += f" beside {spell(wanted - others[0].options, spelling)}"
    return text


def nearest(
    model: str, method: str | None, wanted: frozenset[str], rows: Iterable[Row] = TABLE
) -> Row:
    """The row that changes the least of the model, and then of how it is fitted."""

    def distance(row: Row) -> tuple[int, ...]:
        changed = (wanted - row.options) | (row.fixed - wanted)
        lag = changed & {*CHOICES["lag"], *CHOICES["effects"]}
        fit = changed & {*CHOICES["covariance"]}
        other_method = method is not None and row.method != method
        form = "dynamic" in changed, len(lag), len(changed - fit)
        return *form, len(fit), row.model != model, other_method

    return min(rows, key=distance)


def spell(options: Collection[str], spelling: Mapping[str, str]) -> str:
    """The options as the user typed them; or in words, if no argument asks for one."""
    return " and ".join(
        spelling[o] or _IN_WORDS.get(o, o) for o in SPELLING if o in options
    )


def allowing_spatial_errors(model: str) -> str:
    """How a model with a lag allows for them: by an argument, or by becoming SAC."""
    offered = rows_of(model)[0].offered & {"autoregressive", "Conley"}
    return SPELLING[min(offered, key=str.lower)] if offered else "SAC"

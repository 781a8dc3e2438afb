"""What the package's functions may ask of a model and of its results.

The classes stand above the functions that serve them, so those name these protocols
instead, and mypy checks each use. `AnyModel` and `AnyResults` hold for every model,
`Tabulated` for all but GWR and MGWR, and `Model` and `Results` for those of

    y = lag(y) + g(X) + effects + u.

A member with a leading underscore is a hook that some class overrides, and only the
class's own methods read it. The classes document the other members. Those that the API
reference leaves out serve the package, and are no promise to users.
"""

from typing import Any, Protocol, TypeGuard

import pandas as pd

from spatialnl.base.estimate import Estimate
from spatialnl.base.settings import Settings
from spatialnl.design.endogenous import Endogenous
from spatialnl.design.regressors import Regressors
from spatialnl.design.sample import Sample
from spatialnl.diagnostics.hypothesis import HypothesisTest
from spatialnl.diagnostics.instruments import Instrumented
from spatialnl.estimation.equations.dynamic.covariance import DynamicCovariance
from spatialnl.parts.dynamics import Timeline
from spatialnl.parts.form import LagForm
from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.structure import Structure
from spatialnl.postestimation.impacts import Impacts
from spatialnl.postestimation.slopes import Slopes
from spatialnl.report.tables import Summary, Table
from spatialnl.utils.types import Array, Options, Values


class AnyModel(Protocol):
    """A checked sample, its regressors, and the names of the parameters."""

    sample: Sample
    regressors: Regressors
    #: With `sample`, they rebuild it: ``type(model)(sample, **options)``.
    options: Options
    formula: str
    #: y and X, of shapes (n,) and (n, k). They have a row for each row of W.
    endog: Array
    exog: Array
    endog_names: str
    param_names: list[str]
    exog_names: list[str]
    #: The number of parameters.
    rank: int
    #: The rows that have an equation, which may be fewer than n.
    nobs: int
    k_constant: int

    def __init__(self, sample: Sample, /, **options: Any) -> None: ...

    @property
    def index(self) -> pd.Index: ...

    def fit(self, *args: Any, **kwargs: Any) -> Any:
        """The results. Each class has its own arguments."""


class Model(AnyModel, Protocol):
    """A `SpatialModel`: it turns an estimate into a `Structure`, and refits any y."""

    error_name: str | None
    rho_by: Regressors | None
    endogenous: Endogenous
    bootstrap_rows: int

    @property
    def listed_as(self) -> str | None: ...

    @property
    def timeline(self) -> Timeline | None: ...

    @property
    def linear_terms(self) -> LagForm | None: ...

    def structure(self, y: Array, estimate: Estimate) -> Structure: ...

    def reestimate(self, y: Array, first: Estimate) -> Estimate: ...

    def residuals_for(self, first: Estimate, responses: Array) -> Array: ...

    def loglike(self, params: Values) -> float: ...

    def estimate_like(self, first: Estimate, rows: Array) -> Estimate:
        """A whole fit with the settings of `first`, whose `rows` this model holds."""

    def start_near(self, params: Array) -> None: ...

    def lag_basis(self, estimate: Estimate) -> list[int]: ...

    def gls(self, how: Settings) -> GLSTransform:
        """M F, before any coefficient of the errors is known."""

    def dynamic_covariance(self, estimate: Estimate) -> DynamicCovariance:
        """The parts of the covariance. Only a model with a `timeline` has this."""

    def instrumented(self, estimate: Estimate) -> Instrumented | None:
        """What the tests of instruments need, if the fit used any."""


class AnyResults(Protocol):
    """A model and its estimate, with the figures that head every summary."""

    estimate: Estimate
    nobs: int
    scale: float
    df_resid: float
    df_resid_inference: float
    use_t: bool
    cov_type: str
    cov_kwds: Options
    converged: bool
    version: str
    warnings: list[str]

    def __init__(self, model: AnyModel, estimate: Estimate) -> None: ...

    @property
    def model(self) -> AnyModel: ...

    @property
    def resid(self) -> pd.Series: ...

    @property
    def fittedvalues(self) -> pd.Series: ...

    @property
    def pseudo_rsquared(self) -> float: ...

    @property
    def llf(self) -> float:
        """With `aic` and `bic`, an AttributeError if ``estimate.llf`` is None."""

    @property
    def aic(self) -> float: ...

    @property
    def bic(self) -> float: ...

    def _held_out(self, test: Array) -> tuple[Any, ...]:
        """Predictions of a mask's rows by a refit, whether it warned, any log score."""


class Tabulated(AnyResults, Protocol):
    """Results with one vector of coefficients, and impacts: latent ones included."""

    params: pd.Series

    @property
    def bse(self) -> pd.Series: ...

    @property
    def tvalues(self) -> pd.Series: ...

    @property
    def pvalues(self) -> pd.Series: ...

    @property
    def logdet(self) -> str | None: ...

    def cov_params(self) -> pd.DataFrame: ...

    def conf_int(self, alpha: float = ...) -> pd.DataFrame: ...

    def wald_test(self, r_matrix: Any, **kwargs: Any) -> Any: ...

    def term_tests(self) -> pd.DataFrame: ...

    def impacts(self, *args: Any, **kwargs: Any) -> Impacts: ...

    def summary(self, *args: Any, **kwargs: Any) -> Summary: ...


class Results(Tabulated, Protocol):
    """A `SpatialResults`: the fit of a `Model`."""

    @property
    def model(self) -> Model: ...

    @property
    def structure(self) -> Structure: ...

    @property
    def effects_variance(self) -> float:
        """An AttributeError without random effects."""

    @property
    def first_stages(self) -> pd.DataFrame:
        """An AttributeError without instruments."""

    def lag_function(self, grid: Values = ..., alpha: float = ...) -> pd.DataFrame: ...

    @property
    def _slopes(self) -> Slopes:
        """The slope of f; for a linear lag, that of a curve in its place."""

    def neighbour_weights(
        self, neighbours: int | None = ..., alpha: float = ...
    ) -> pd.DataFrame: ...

    def diagnose(self) -> Any: ...

    def overid_test(self) -> HypothesisTest: ...

    def kleibergen_paap_test(self) -> HypothesisTest: ...

    @property
    def _instruments(self) -> Instrumented | None:
        """The model's `instrumented` at this estimate."""

    @property
    def _leftover_ratio(self) -> float:
        """e'We over its standard deviation."""

    @property
    def _shares_level(self) -> bool:
        """Whether the level of f cannot be told from that of g."""

    def _lag_noise(self) -> Any:
        """The scatter around f that `plot_lag` shows."""

    def _linear_reference(self) -> tuple[float, str]:
        """The rho that `plot_slope` draws, and the fit that it is from."""

    def _facts(self) -> dict[str, object]:
        """The model's own lines for the head of the summary."""

    def _leading_tables(self, alpha: float) -> list[Table]:
        """The model's own tables, which come before the coefficients."""

    def _coefficient_table(self, table: pd.DataFrame, alpha: float) -> Table:
        """The coefficients as the summary prints them."""


def has_structure(fit: object) -> TypeGuard[Results]:
    """Whether `fit` is a `Results`: neither latent, nor GWR, nor statsmodels' own."""
    return hasattr(fit, "structure")

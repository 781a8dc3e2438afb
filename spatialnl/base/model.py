"""The base of every model with weights: it turns an estimate into a `Structure`.

Its other methods hand their work on. `arguments.py` reads what the user passed,
`remarks.py` adds warnings and notes, and `curvature.py` differentiates the likelihood.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from spatialnl.base import filling, lag_checks, remarks, storage
from spatialnl.base.aggregate import aggregate_of, require_estimable
from spatialnl.base.arguments import (
    check_combination,
    read_settings,
    read_shared,
    show_shared,
)
from spatialnl.base.calls import Call
from spatialnl.base.clusters import refuse_linked_clusters
from spatialnl.base.curvature import curvature_at
from spatialnl.base.estimate import Estimate
from spatialnl.base.formula_model import FormulaModel, as_sample
from spatialnl.base.settings import Settings, for_refits
from spatialnl.design.endogenous import read_endogenous
from spatialnl.design.regressors import Regressors
from spatialnl.design.rho_by import rho_design
from spatialnl.design.sample import Sample
from spatialnl.diagnostics.instruments import Instrumented
from spatialnl.estimation.concentrated import gaussian_loglike
from spatialnl.estimation.correction import process_logdet
from spatialnl.estimation.dependence import Dependence
from spatialnl.exceptions import (
    InputError,
)
from spatialnl.jacobian import get_jacobian
from spatialnl.parts import combinations
from spatialnl.parts.dynamics import Timeline
from spatialnl.parts.errors import SpatialErrors
from spatialnl.parts.form import LagForm
from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.lags import FittedLag, LinearLag, SplineLag
from spatialnl.parts.process import Process
from spatialnl.parts.structure import Structure
from spatialnl.parts.terms import LagTerms, Term
from spatialnl.parts.trends import LinearTrend
from spatialnl.postestimation import prediction
from spatialnl.postestimation.targets import read_target
from spatialnl.utils.arguments import unnamed
from spatialnl.utils.linalg import columns
from spatialnl.utils.types import (
    Array,
    Options,
    Sparse,
    Terms,
    Values,
    WeightsLike,
)

#: Models from outside the package import `as_sample` from here too.
__all__ = ["SpatialModel", "as_sample"]


@unnamed
class SpatialModel(FormulaModel):
    """A model with weights: y = lag(y) + g(X) + error.

    ``options["spatial_errors"]`` adds lambda as the last parameter.
    """

    #: "lambda" for autoregressive errors, "theta" for a moving average.
    error_name: str | None = None
    #: The model's name in the table of combinations, if it or a parent is there.
    listed_as: ClassVar[str | None] = None
    #: Above this many rows, Moran's test does without refits.
    bootstrap_rows: int = 5000
    #: Z, where rho varies.
    rho_by: Regressors | None = None
    #: Parameters close to the estimates, if a fit to almost the same y has given some.
    _near: Array | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls):
            show_shared(cls.__init__)
        if storage.MODELS.get(cls.__name__) is cls and combinations.rows_of(
            cls.__name__
        ):
            cls.listed_as, cls.smooths = cls.__name__, True

    def __init__(
        self,
        sample: Sample,
        regressors: Regressors,
        own_names: list[str],
        options: Options,
    ) -> None:
        if options.get("spatial_errors"):
            self.error_name = "lambda"
        self._aggregate = aggregate_of(options.get("aggregate"))
        if self._aggregate:
            own_names = self._aggregate.names
        if side := options.get("rho_by"):
            self.rho_by = rho_design(sample, side)
            own_names = [*own_names, *(f"rho:{n}" for n in self.rho_by.names[1:])]
        own_names = [*own_names, *(f"rho_{name}" for name in sample.extra_weights)]
        names = [*own_names, self.error_name] if self.error_name else own_names
        if sample.start:
            names = (
                [*names, "tau"] if sample.start.wy is None else [*names, "tau", "eta"]
            )
        super().__init__(sample, regressors, names, options)
        self.endogenous = read_endogenous(sample, regressors)
        if self._aggregate:
            require_estimable(self._aggregate, sample, self.endog)
        if not self._form.is_f_alone:
            table = columns(self.exog, self._form.regressors(self.endog))
            lag_checks.require_distinct(sample, table, self.param_names)

    @classmethod
    def _check_arguments(cls, source: Any, arguments: Options) -> None:
        check_combination(cls.listed_as, source, arguments)
        super()._check_arguments(source, arguments)

    def _read(
        self,
        endog: Values,
        exog: Values,
        w: WeightsLike,
        shared: Options,
        durbin: Terms,
        *sides: str | None,
    ) -> tuple[Sample, Options]:
        """The sample, and the options that all models have."""
        return read_shared(self, endog, exog, w, shared, durbin, sides)

    def _settings(
        self,
        method: str | None,
        cov_type: str,
        cov_kwds: Options | None,
        logdet: str,
        bias_correction: bool,
    ) -> Options:
        """The fields of `Settings`, if they combine with this model and `method`."""
        call = replace(self._call, method=method) if self.listed_as else None
        given = Settings(logdet, cov_type, cov_kwds, bias_correction)
        how = read_settings(given, self.sample, call, self._is_least_squares(method))
        return vars(how).copy()

    def _is_least_squares(self, method: str | None) -> bool:
        return method == "2sls"

    def _dependence(self, how: Settings, gls: GLSTransform) -> Dependence:
        return how.dependence(self.sample, gls, len(self.param_names))

    def _likelihood_dependence(self, how: Settings, gls: GLSTransform) -> Dependence:
        """The same for the likelihood of a lag, if that stays consistent under it."""
        dependence = self._dependence(how, gls)
        refuse_linked_clusters(dependence, self.sample, self._call, how)
        return dependence

    @property
    def _call(self) -> Call:
        return Call.of(self.listed_as or "SAR", self.sample, self.options)

    @cached_property
    def w(self) -> Sparse:
        """A copy of the weights as used: a SciPy CSR array in the order of the rows."""
        return sparse.csr_array(self.sample.w, copy=True)

    @cached_property
    def w_error(self) -> Sparse:
        """A copy of the weights of the errors."""
        return sparse.csr_array(self.sample.w_error, copy=True)

    @cached_property
    def timeline(self) -> Timeline | None:
        """How the rows of a dynamic model follow each other."""
        sample = self.sample
        if not (sample.start and sample.cells):
            return None
        return Timeline(sample.w, sample.cells.period, sample.start)

    @cached_property
    def _form(self) -> LagForm:
        """The terms of the lag, before their coefficients are known."""
        modifiers = self.rho_by.matrix if self.rho_by else None
        sample, f = self.sample, self._form_of_f()
        return LagForm(
            sample.w, f, modifiers, sample.further, self.timeline, self._aggregate
        )

    def _form_of_f(self) -> LinearLag | SplineLag:
        """The basis of f: by default rho times Wy, or nothing."""
        return LinearLag(0.0, np.arange(int("rho" in self.param_names)))

    @property
    def linear_terms(self) -> LagForm | None:
        """The form of the lag, if ``rho_by`` or ``w_extra`` add terms to it."""
        return self._form if self._form.has_other_terms else None

    def _penalties(self) -> list[Array]:
        """For each smoothing parameter, the positions that it penalises."""
        of_rho = self.rho_by.penalties() if self.rho_by else []
        # Z's intercept has no parameter of its own, and stands at the last of f's.
        first = self.exog.shape[1] + self._form.f_size - 1
        return self.regressors.penalties() + [first + group for group in of_rho]

    def _error_form(self, logdet: str) -> SpatialErrors | None:
        """The errors' dependence on this back end, before its coefficient is known."""
        if not self.error_name:
            return None
        backend = get_jacobian(self.sample.w_error, logdet).name
        return SpatialErrors(
            self.sample.w_error, backend, 0.0, self.error_name == "theta"
        )

    def gls(self, how: Settings, errors: SpatialErrors | None = None) -> GLSTransform:
        """With `errors`, or else with the form that the model's have."""
        sample, errors = self.sample, errors or self._error_form(how.logdet)
        corrected = how.bias_correction or sample.layout.effects == "random"
        return GLSTransform(
            len(sample.frame), errors, sample.root, sample.effects, corrected
        )

    def _fit_with(self, fit: Callable[[Any], Any]) -> Any:
        if self.sample.unobserved is None:
            return fit(self)
        return filling.fit_until_settled(self, fit)

    def _finish(self, estimate: Estimate) -> Any:
        estimate.problems += remarks.edited_weights(self)
        # An idle row and its dummy count neither as an observation nor as a parameter.
        estimate.size -= len(self.endog) - self.nobs
        remarks.add_to(estimate, self)
        return super()._finish(estimate)

    def reestimate(self, y: Array, first: Estimate) -> Estimate:
        """Estimates for another response, near `first`. The covariance may be void."""
        return self._estimate(y, **for_refits(first.options))

    def estimate_like(self, first: Estimate, rows: Array) -> Estimate:
        """A whole fit with the settings of `first`, whose `rows` this model holds."""
        return self._estimate(self.endog, **for_refits(first.options))

    def start_near(self, params: Array) -> None:
        """Let searches start at `params`, those of a fit to almost the same y."""
        self._near = params

    def _estimate(self, y: Array, *args: Any, **kwargs: Any) -> Estimate:
        raise NotImplementedError

    def _terms(self, estimate: Estimate) -> list[Term]:
        """The lag at `estimate`: by default f(Wy), if f has coefficients."""
        function = self._lag(estimate)
        return [Term(self.sample.w, function)] if function.index.size else []

    def _lag_terms(self, estimate: Estimate) -> LagTerms:
        backend = estimate.backends.get("w", "auto")
        form, k = self._form, self.exog.shape[1]
        if form.is_f_alone and not form.timeline:
            return LagTerms(self.sample.w, backend, tuple(self._terms(estimate)))
        if isinstance(f := self._lag(estimate), SplineLag):
            form = replace(form, f=f)
        return form.at(estimate.params[k : k + form.size], k, backend)

    def _lag(self, estimate: Estimate) -> FittedLag:
        """f at `estimate`: by default rho times Wy, or nothing."""
        if "rho" not in self.param_names:
            return LinearLag()
        position = self.param_names.index("rho")
        return LinearLag(float(estimate.params[position]), np.array([position]))

    def lag_basis(self, estimate: Estimate) -> list[int]:
        """The positions of f's coefficients, if they mean nothing one by one."""
        return []

    def _trend(self, estimate: Estimate) -> LinearTrend:
        """g at `estimate`."""
        return LinearTrend(self.regressors, estimate.params)

    def _errors(self, estimate: Estimate) -> SpatialErrors | None:
        """The errors' own spatial dependence, if they have any."""
        form = self._error_form(estimate.backends.get("w_error", "auto"))
        return form and form.at(estimate.params[-1])

    def instrumented(self, estimate: Estimate) -> Instrumented | None:
        """What the tests of instruments need, if the fit used any."""
        return None

    def _draws(self, estimate: Estimate) -> Array | None:
        """Posterior draws of the parameters, if the fit made some."""
        return None

    def _effects(self, estimate: Estimate, gls: GLSTransform, u: Array) -> Array:
        """The value of each level, from the disturbances that still hold them."""
        return gls.annihilator.coefficients(u)

    def structure(self, y: Array, estimate: Estimate) -> Structure:
        """f, g, any effects and the errors at `estimate`."""
        how, sample = Settings.of(estimate.options), self.sample
        lag, trend = self._lag_terms(estimate), self._trend(estimate)
        gls = self.gls(how, self._errors(estimate))
        level, effects = trend.value(), None
        if sample.effects:
            effects = self._effects(estimate, gls, y - lag.value(y) - level)
            level = level + sample.effects.own_design @ effects
        return Structure(
            sample,
            y,
            trend,
            Process(lag, level, gls.errors),
            estimate.cov,
            gls,
            self.endogenous.controls,
            self._draws(estimate),
            effects,
            how.groups(sample),
            estimate.converged,
            self.rho_by,
            estimate.faults,
            tuple(estimate.remedy_columns),
            (how.cov_kwds or {}).get("groups"),
        )

    def residuals_for(self, first: Estimate, responses: Array) -> Array:
        """The residuals of a refit to each column of `responses`."""
        fits = (self.structure(y, self.reestimate(y, first)) for y in responses.T)
        return np.column_stack([fit.standardized for fit in fits])

    def loglike(self, params: Any) -> float:
        """The log-likelihood at `params`, with the error variance at its best.

        It has no penalty, is corrected for any fixed effects, and is minus infinity
        where the model is not stable.

        Examples
        --------
        >>> round(sar.model.loglike(sar.params), 3)
        -183.168
        """
        if self.timeline:
            raise InputError(
                "A dynamic fit solves a corrected score, and has no likelihood. Use "
                "wald_test() on its results, or cross_validate()."
            )
        fit = self._at(params)
        plain = gaussian_loglike(fit.standardized @ fit.standardized, fit.gls)
        return plain + process_logdet(fit.process, fit.y, fit.gls)

    def _at(self, params: Any) -> Structure:
        trial = Estimate(self._read_params(params), np.empty(0), 1, "", {})
        return self.structure(self.endog, trial)

    def predict(self, params: Values, exog: Values = None, **options: Any) -> Array:
        """The results' ``predict`` at other `params`. `exog` is a design matrix.

        Examples
        --------
        >>> bool(np.allclose(sar.model.predict(sar.params), sar.predict()))
        True
        """
        given: Options = {"w": None, "kind": "reduced", "w_error": None, "align": None}
        given |= {"transform": False} | options
        s = self._at(params)
        return prediction.predict(s, read_target(s, exog, **given))

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`, by differences. The fit does not use it.

        Examples
        --------
        >>> bool(np.abs(sar.model.score(sar.params)).max() < 1e-4)
        True
        """
        around = curvature_at(self, self._read_params(params), self._at)
        return around.score() if around else np.full(self.rank, np.nan)

    def hessian(self, params: Any) -> Array:
        """The Hessian of `loglike`, by differences. The fit does not use it.

        Examples
        --------
        >>> sar.model.hessian(sar.params).shape
        (4, 4)
        """
        around = curvature_at(self, self._read_params(params), self._at)
        return around.hessian() if around else np.full((self.rank, self.rank), np.nan)

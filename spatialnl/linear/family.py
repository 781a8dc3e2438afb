"""The model and results classes that the whole linear family shares."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.base.model import SpatialModel
from spatialnl.base.optimizer import takes_optimizer_arguments
from spatialnl.base.results import SpatialResults
from spatialnl.design.regressors import Regressors
from spatialnl.diagnostics.outcome import HypothesisTest, first_stage_test
from spatialnl.estimation.gaussian import GaussianLikelihood, Ridge
from spatialnl.estimation.gaussian_covariance import GaussianCovariance
from spatialnl.exceptions import InputError
from spatialnl.jacobian.choice import METHODS, get_jacobian
from spatialnl.linear.twostage import TwoStageDetails
from spatialnl.parts.combinations import is_robust
from spatialnl.utils.arguments import check_choice, unnamed
from spatialnl.utils.types import Array, Terms, Values, WeightsLike


class LinearResults(SpatialResults):
    """The results of SAR, SEM, SDM, SLX, SDEM, SAC and SARMA.

    See :class:`SpatialResults` for all that they offer.

    Examples
    --------
    >>> sar.params.round(4).to_dict()
    {'Intercept': 46.8514, 'INC': -1.0735, 'HOVAL': -0.27, 'rho': 0.4039}
    """

    @property
    def first_stage(self) -> HypothesisTest | None:
        """The F test of the instruments, after two-stage least squares."""
        details = self.estimate.details
        staged = isinstance(details, TwoStageDetails)
        return first_stage_test(details.first_stage) if staged else None

    def _facts(self) -> dict[str, object]:
        test = self.first_stage
        return {"First-stage F": f"{test.statistic:.4g}"} if test else {}


@unnamed
class GaussianModel(SpatialModel):
    """y = rho W y + X b + W X c + u, with any of the spatial parts absent."""

    results_class: ClassVar[Any] = LinearResults
    details_class: ClassVar[type | None] = TwoStageDetails
    has_lag: ClassVar[bool] = False
    durbin_by_default: ClassVar[bool] = False

    def __init__(
        self,
        endog: Values,
        exog: Values = None,
        w: WeightsLike = None,
        *,
        durbin: Terms = None,
        **shared: Any,
    ) -> None:
        durbin = self.durbin_by_default if durbin is None else durbin
        sample, options = self._read(endog, exog, w, shared, durbin)
        regressors = Regressors(sample, options["durbin"])
        super().__init__(sample, regressors, ["rho"] * self.has_lag, options)
        if not self.param_names:
            raise InputError("The model has no parameters. Add a term to the formula.")

    @takes_optimizer_arguments
    def fit(
        self, method: str = "ml", *, logdet: str = "auto", cov_type: str = "nonrobust"
    ) -> LinearResults:
        """Estimate by maximum likelihood, with any ``s()`` terms smoothed by REML.

        Parameters
        ----------
        method : {"ml"}
        logdet : {"auto", "eigen", "sparse", "approx"}
            How to find log det(I - rho W). "auto" chooses by predicted cost.
        cov_type : {"nonrobust", "robust"}
            "robust" allows innovations of unequal variance.
        start_params, maxiter, disp
            As in statsmodels. The search covers the whole range of the spatial
            parameters, so the first two have no effect.

        Examples
        --------
        >>> res = snl.SEM.from_formula("CRIME ~ INC", *columbus).fit()
        """
        self._check_fit(method, cov_type)
        return self._finish(self._estimate(self.endog, logdet, cov_type))

    def _likelihood(self, y: Array, logdet: str) -> GaussianLikelihood:
        check_choice("logdet", logdet, METHODS)
        lag = get_jacobian(self.w, logdet) if self.has_lag else None
        errors = self._error_form(logdet)
        return GaussianLikelihood(y, self.exog, self.endog_names, lag, errors)

    def _estimate(
        self, y: Array, logdet: str = "auto", cov_type: str = "nonrobust"
    ) -> Estimate:
        likelihood, groups = self._likelihood(y, logdet), self.regressors.penalties()
        at = likelihood.fit(groups)
        spread, robust = GaussianCovariance(likelihood, at), is_robust(cov_type)
        estimate = Estimate(
            at.params,
            spread.robust() if robust else spread.information(),
            at.scale,
            "REML" if groups else "ML" if spread.spatial else "OLS",
            {"logdet": logdet, "cov_type": cov_type},
            likelihood.loglike(at),
            size=len(at.params) + 1,
        )
        if at.lag_curve:
            estimate.record("rho", likelihood.k, at.lag_curve)
        if at.error_curve and self.error_name:
            estimate.record(self.error_name, -1, at.error_curve)
        if groups:
            plain = spread.information() if robust else estimate.cov
            estimate.record_smoothing(plain, spread.precision, at.ridge.converged)
        return estimate

    def _estimate_like(self, first: Estimate, rows: Array) -> Estimate:
        return self._estimate(self.endog, first.options.get("logdet", "auto"))

    def reestimate(self, y: Array, first: Estimate) -> Estimate:
        likelihood = self._likelihood(y, first.options.get("logdet", "auto"))
        groups, k = self.regressors.penalties(), likelihood.k
        if self.error_name:
            # The search over the errors' parameter is not repeated, nor is REML's.
            penalty = first.smoothing.penalty if first.smoothing else None
            ridge = Ridge(np.zeros(k), len(y))
            if penalty is not None:
                ridge = Ridge(penalty[:k], len(y) - k + sum(map(len, groups)))
            rho = float(first.params[k]) if self.has_lag else 0.0
            at = likelihood.maximise(ridge, (rho, first.params[-1]))
        else:
            at = likelihood.fit(groups)
        return replace(first, params=at.params, scale=at.scale, details=None)

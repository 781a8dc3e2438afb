"""The model and results classes that the whole linear family shares."""

from typing import Any, ClassVar

import numpy as np

from spatialnl.base.estimate import Estimate, Smoothing
from spatialnl.base.model import SpatialModel, as_sample
from spatialnl.base.results import SpatialResults
from spatialnl.design.regressors import Regressors, read_durbin
from spatialnl.diagnostics.outcome import HypothesisTest, first_stage_test
from spatialnl.estimation.gaussian import Likelihood
from spatialnl.estimation.smoothness import effective_df
from spatialnl.exceptions import ConvergenceWarning, InputError
from spatialnl.jacobian.choice import METHODS, get_jacobian
from spatialnl.linear.twostage import TwoStageDetails
from spatialnl.parts.process import SpatialErrors
from spatialnl.utils.arguments import check_choice, is_robust, unnamed
from spatialnl.utils.types import Align, Array, Sparse, Terms, Values, WeightsLike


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
    #: "lambda" for autoregressive errors, "theta" for a moving average.
    error_name: ClassVar[str | None] = None
    durbin_by_default: ClassVar[bool] = False

    def __init__(
        self,
        endog: Values,
        exog: Values = None,
        w: WeightsLike = None,
        *,
        durbin: Terms = None,
        w_error: WeightsLike = None,
        align: Align = "auto",
        missing: str = "drop",
        transform: str | None = None,
    ) -> None:
        if w_error is not None and not self.error_name:
            raise InputError(
                f"{type(self).__name__} has no spatial errors, so w_error does not "
                "apply. SEM, SDEM, SAC and SARMA take it."
            )
        durbin = read_durbin(self.durbin_by_default if durbin is None else durbin)
        weights = {"w": w_error if w is None else w, "w_error": w_error}
        sample = as_sample(endog, exog, weights, [durbin], align, missing, transform)
        names = ["rho"] * self.has_lag + [self.error_name or ""] * bool(self.error_name)
        super().__init__(sample, Regressors(sample, durbin), names, {"durbin": durbin})
        if not self.param_names:
            raise InputError("The model has no parameters. Add a term to the formula.")

    @property
    def w_error(self) -> Sparse:
        """The weights of the errors."""
        own = self.sample.error_weights
        return self.w if own is None else own.matrix

    def fit(self, method: str = "ml", *, logdet: str = "auto") -> LinearResults:
        """Estimate by maximum likelihood.

        Parameters
        ----------
        method : {"ml"}
        logdet : {"auto", "eigen", "sparse", "approx"}
            How to find log det(I - rho W). "auto" chooses by predicted cost.

        Examples
        --------
        >>> res = snl.SEM.from_formula("CRIME ~ INC", *columbus).fit()
        """
        check_choice("method", method, ["ml"])
        return self._finish(self._estimate(self.endog, logdet=logdet))

    def _likelihood(self, y: Array, logdet: str) -> Likelihood:
        check_choice("logdet", logdet, METHODS)
        lag = get_jacobian(self.w, logdet) if self.has_lag else None
        error = get_jacobian(self.w_error, logdet) if self.error_name else None
        moving = self.error_name == "theta"
        return Likelihood(y, self.exog, self.endog_names, lag, error, moving)

    def _estimate(
        self,
        y: Array,
        logdet: str = "auto",
        cov_type: str = "nonrobust",
        near: Estimate | None = None,
    ) -> Estimate:
        """With `near`, a refit that starts there and skips the covariance."""
        robust = is_robust(cov_type, *["HC0"] * (not self.has_lag))
        likelihood = self._likelihood(y, logdet)
        n, k = self.exog.shape
        groups, spatial = self.regressors.penalties(), self.has_lag or self.error_name
        if groups:
            at, penalty, df, converged = likelihood.smooth(groups)
        else:
            start: Any = None
            if near and self.error_name:
                start = near.params[-1], near.params[k] if self.has_lag else 0.0
            at, penalty = likelihood.maximise(start), np.zeros(k)
            df, converged = n if spatial else n - k, True
        own = [value for value in (at.rho, at.error) if value is not None]
        params, scale = np.append(-at.combination[:k], own), at.sse / df
        find = likelihood.robust_covariance if robust else likelihood.covariance
        estimate = Estimate(
            params,
            np.eye(len(params)) if near else find(at, scale, penalty),
            scale,
            "REML" if groups else "ML" if spatial else "OLS",
            {"logdet": logdet, "cov_type": cov_type},
            likelihood.height(at, at.sse - penalty @ params[:k] ** 2),
            len(params) + 1,
        )
        if at.lag_curve:
            estimate.record("rho", k, at.lag_curve)
        if at.error_curve:
            estimate.record(self.error_name or "", -1, at.error_curve)
        if groups and not near:
            plain = (
                likelihood.covariance(at, scale, penalty) if robust else estimate.cov
            )
            edf, spent = effective_df(plain, np.append(penalty / scale, 0))
            estimate.size = edf.sum() + 1
            estimate.smoothing = Smoothing(edf, spent, penalty)
        if not converged:
            message = "The search for the smoothness did not converge. Lower k in s()."
            estimate.problems.append(ConvergenceWarning(message))
        return estimate

    def reestimate(self, y: Array, first: Estimate) -> Estimate:
        return self._estimate(y, first.options.get("logdet", "auto"), near=first)

    def _errors(self, estimate: Estimate) -> SpatialErrors | None:
        if not self.error_name:
            return None
        backend, value = (
            estimate.backends.get("w_error", "auto"),
            float(estimate.params[-1]),
        )
        return SpatialErrors(self.w_error, backend, value, self.error_name == "theta")

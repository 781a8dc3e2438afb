"""The model and results classes that the whole linear family shares."""

from dataclasses import replace
from typing import Any, ClassVar

from spatialnl.base.estimate import Estimate
from spatialnl.base.model import SpatialModel
from spatialnl.base.optimizer import takes_optimizer_arguments
from spatialnl.base.settings import Settings
from spatialnl.design.regressors import Regressors
from spatialnl.diagnostics.hypothesis import HypothesisTest, first_stage_test
from spatialnl.estimation.gaussian import GaussianLikelihood
from spatialnl.estimation.shrinkage import predicted_effects
from spatialnl.estimators.concentrated import ConcentratedEstimator
from spatialnl.estimators.model import LikelihoodModel
from spatialnl.exceptions import InputError
from spatialnl.linear.twostage import TwoStageDetails
from spatialnl.parts.gls import GLSTransform
from spatialnl.results.instruments import has_several_stages
from spatialnl.results.spatial import SpatialResults
from spatialnl.utils.arguments import unnamed
from spatialnl.utils.types import Array, Options, Terms, Values, WeightsLike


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
        """The instruments' F test for Wy, or else for the last endogenous column."""
        if not isinstance(details := self.estimate.details, TwoStageDetails):
            return None
        one_lag = self.model.has_lag and not self.model.linear_terms
        name = "Wy" if one_lag else self.first_stages.index[-1]
        return first_stage_test(details.first_stage, name)

    def _facts(self) -> dict[str, object]:
        test = None if has_several_stages(self.model) else self.first_stage
        return {"First-stage F": f"{test.statistic:.4g}"} if test else {}


@unnamed
class GaussianModel(LikelihoodModel):
    """y = rho W y + X b + W X c + u, with any of the spatial parts absent."""

    results_class: ClassVar[Any] = LinearResults
    details_class: ClassVar[type | None] = TwoStageDetails
    bootstrap_rows = 30_000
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
        super().__init__(sample, regressors, ["rho"] if self.has_lag else [], options)
        if self.linear_terms:
            self.bootstrap_rows = SpatialModel.bootstrap_rows
        if self._aggregate:
            # Each refit is slow, and a draw may leave the positive y that CES needs.
            self.bootstrap_rows = 0
        if not self.param_names:
            raise InputError("The model has no parameters. Add a term to the formula.")

    @takes_optimizer_arguments
    def fit(
        self,
        method: str = "ml",
        *,
        logdet: str = "auto",
        cov_type: str = "nonrobust",
        cov_kwds: Options | None = None,
        bias_correction: bool = True,
        start_params: Values = None,
        maxiter: int | None = None,
        disp: bool = False,
    ) -> LinearResults:
        """Estimate the model. Any ``s()`` terms are smoothed by REML.

        Parameters
        ----------
        method : {"ml", "gmm"}
            Maximum likelihood; or for SEM and SDEM, generalised moments, whose form
            is the heteroskedastic one with ``cov_type="robust"``.
        logdet : {"auto", "eigen", "sparse", "approx"}
            How to find log det(I - rho W). "auto" chooses by predicted cost.
        cov_type, cov_kwds, bias_correction
            As for :meth:`SAR.fit`.
        start_params, maxiter, disp
            As in statsmodels. The search covers the whole range of the spatial
            parameters, so the first two have no effect.

        Examples
        --------
        >>> res = snl.SEM.from_formula("CRIME ~ INC", *columbus).fit()
        """
        settings = self._settings(method, cov_type, cov_kwds, logdet, bias_correction)
        return self._fit_by(method, settings)

    def _fit_by(self, method: str, settings: Options) -> Any:
        return self._finish(self._estimate(self.endog, **settings))

    def _likelihood(self, y: Array, how: Settings) -> GaussianLikelihood:
        return ConcentratedEstimator(self._setup(how)).likelihood(y)

    def _estimate(self, y: Array, **settings: Any) -> Estimate:
        return self.estimator(Settings(**settings)).estimate(y)

    def _effects(self, estimate: Estimate, gls: GLSTransform, u: Array) -> Array:
        if self.sample.layout.effects != "random":
            return super()._effects(estimate, gls, u)
        if estimate.variance_ratio is None:
            raise InputError(
                "The params of a random-effects model leave out the effects' variance. "
                "Use the results' llf and predict()."
            )
        return predicted_effects(gls, estimate.variance_ratio, u)[0]

    def estimate_like(self, first: Estimate, rows: Array) -> Estimate:
        how = Settings.of(first.options)
        if self.estimator(how).robust_moves_estimates:
            return super().estimate_like(first, rows)
        plain = replace(how, cov_type="nonrobust", cov_kwds=None)
        return self._estimate(self.endog, **vars(plain))

    def reestimate(self, y: Array, first: Estimate) -> Estimate:
        return self.estimator(Settings.of(first.options)).reestimate(y, first)

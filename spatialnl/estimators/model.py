"""The base of the models that these estimators fit."""

from functools import partial

from spatialnl.base.estimate import Estimate
from spatialnl.base.model import SpatialModel
from spatialnl.base.settings import Settings
from spatialnl.estimation.equations.dynamic.covariance import DynamicCovariance
from spatialnl.estimation.newton import MAXITER
from spatialnl.estimators.choice import estimator_for
from spatialnl.estimators.dynamic import DynamicEstimator
from spatialnl.estimators.protocol import Estimator, Setup
from spatialnl.utils.arguments import unnamed
from spatialnl.utils.types import Array


@unnamed
class LikelihoodModel(SpatialModel):
    """A model whose trend is linear in its coefficients, with normal errors."""

    def _setup(
        self, how: Settings, maxiter: int = MAXITER, start: Array | None = None
    ) -> Setup:
        """All that an estimator needs to know of the model."""
        # A shock that neighbours share biases a likelihood only through a lag on W.
        has_lag = self._form.f_size > 0 or "eta" in self.param_names
        dependence = self._likelihood_dependence if has_lag else self._dependence
        if start is None and self.timeline:
            start = self._near
        return Setup(
            self.sample,
            self.endog_names,
            self.exog,
            self._form,
            self.gls(how),
            self._penalties(),
            how,
            partial(dependence, how),
            maxiter,
            start,
        )

    def estimator(
        self, how: Settings, maxiter: int = MAXITER, start: Array | None = None
    ) -> Estimator:
        """The estimator that suits the model's lag and effects."""
        return estimator_for(self._setup(how, maxiter, start))

    def dynamic_covariance(self, estimate: Estimate) -> DynamicCovariance:
        """The parts of a dynamic fit's covariance, which its residuals' tests need."""
        estimator = DynamicEstimator(self._setup(Settings.of(estimate.options)))
        return estimator.covariance_at(self.endog, estimate)

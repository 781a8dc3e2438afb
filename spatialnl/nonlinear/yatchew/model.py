"""YatchewSAR: an unknown f(Wy), removed by differencing and then smoothed."""

from typing import Any

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.base.model import SpatialModel
from spatialnl.design.regressors import Regressors
from spatialnl.estimation.concentrated import check_identified
from spatialnl.estimation.differencing import check_order
from spatialnl.estimation.instruments import (
    FirstStage,
    spatial_instruments,
)
from spatialnl.exceptions import InputError, StabilityWarning, WeakInstrumentWarning
from spatialnl.jacobian import get_jacobian
from spatialnl.nonlinear.yatchew import smoothers
from spatialnl.nonlinear.yatchew.estimator import (
    PartiallyLinear,
    difference,
    spline_lag,
)
from spatialnl.nonlinear.yatchew.results import YatchewDetails, YatchewResults
from spatialnl.parts.combinations import COVARIANCES
from spatialnl.parts.lags import SplineLag
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.linalg import columns, independent_columns, triangle
from spatialnl.utils.types import Array, Terms, Values, WeightsLike

_SMOOTHERS = {"spline": smoothers.smoothing_spline, "kernel": smoothers.nadaraya_watson}


class YatchewSAR(SpatialModel):
    """y = f(Wy) + X b + e with f unknown, by Debarsy and Verardi's differencing.

    f absorbs the intercept. The other arguments are those of :class:`SAR`.

    Parameters
    ----------
    order : int, optional
        The order of differencing. By default about sqrt(n) / 2, at most 25, and
        lower where so high an order would leave much of f in the differences.
    control_function : bool
        Whether to add the residual of Wy on X, WX and W^2 X, which allows for the
        endogeneity of Wy. Without it the estimates are biased.

    Examples
    --------
    >>> data, w = snl.datasets.load_boston()
    >>> res = snl.YatchewSAR.from_formula("CMEDV ~ RM + LSTAT", data, w=w).fit()
    >>> list(res.params.index)
    ['RM', 'LSTAT', 'control']
    """

    results_class = YatchewResults
    details_class = YatchewDetails

    def __init__(
        self,
        endog: Values,
        exog: Values = None,
        w: WeightsLike = None,
        *,
        order: int | None = None,
        control_function: bool = True,
        durbin: Terms = False,
        **shared: Any,
    ) -> None:
        check_choice("control_function", control_function, [True, False])
        sample, options = self._read(endog, exog, w, shared, durbin)
        regressors = Regressors(sample, options["durbin"], absorbed=True)
        n, k = regressors.matrix.shape
        self._highest = check_order(order, n, k + 3, min(np.sqrt(n) / 2, 25))
        assert sample.weights is not None
        self._included = columns(np.ones(n), regressors.matrix)
        self._excluded = np.empty((n, 0))
        if control_function:
            self._excluded = spatial_instruments(self._included, sample.weights, 2)
        rank = independent_columns(triangle(self._included, self._excluded)).sum()
        self._controlled = bool(k + 1 < rank < n - 1)
        options |= {"order": order, "control_function": control_function}
        super().__init__(sample, regressors, ["control"] * self._controlled, options)

    def fit(
        self,
        smoother: str = "spline",
        *,
        cov_type: str = "nonrobust",
        logdet: str = "auto",
    ) -> YatchewResults:
        """Estimate b by differencing, and then f by smoothing.

        Parameters
        ----------
        smoother : {"spline", "kernel"}
            A cubic smoothing spline guided by REML, or Nadaraya-Watson with a
            bandwidth chosen by generalised cross-validation.
        cov_type : {"nonrobust", "robust"}
            Both allow for the differencing and the estimated control; "robust"
            also for errors of unequal variance.
        logdet : {"auto", "eigen", "sparse", "approx"}
            The back end for impacts and tests. The fit needs no determinant.

        Examples
        --------
        >>> model = snl.YatchewSAR.from_formula("CMEDV ~ RM", *boston)
        >>> res = model.fit(smoother="kernel", cov_type="robust")
        """
        check_choice("smoother", smoother, _SMOOTHERS)
        self._check_fit(None, cov_type)
        estimate = self._estimate(self.endog, smoother, cov_type, logdet)
        fitted = self.structure(self.endog, estimate)
        if cause := fitted.process.instability(fitted.wy):
            message = (
                f"The fitted f has no stable equilibrium: {cause}. Impacts and "
                "predictions are not reliable; NonlinearSAR keeps f stable."
            )
            estimate.problems.append(StabilityWarning(message))
        if self.options["control_function"] and not self._controlled:
            message = (
                "There are no usable instruments for Wy, so the control function was "
                "left out and f is biased. NonlinearSAR needs no instruments."
            )
            estimate.problems.append(WeakInstrumentWarning(message))
        return self._finish(estimate)

    def _first_stage(self, wy: Array) -> FirstStage | None:
        first = FirstStage.fit(self._included, self._excluded, wy)
        if first and not first.resid.std() > 1e-9 * wy.std():
            raise InputError(
                "The instruments fit Wy exactly. Pass control_function=False."
            )
        return first

    def _estimate(
        self, y: Array, smoother: str, cov_type: str, logdet: str
    ) -> Estimate:
        wy = self.w @ y
        check_identified(triangle(self._included, wy, y), self.endog_names, True)
        first, groups = self._first_stage(wy), self.regressors.penalties()
        z = columns(self.exog, first.resid) if first else self.exog
        orders = [self._highest]
        while self.options["order"] is None and orders[-1] > 1:
            orders.append(orders[-1] // 2)
        linear = difference(y, z, wy, orders, groups, self.param_names)
        fit = PartiallyLinear(y, z, wy, linear, _SMOOTHERS[smoother], first)
        estimate = Estimate(
            fit.params,
            fit.covariance(COVARIANCES[cov_type]),
            float(np.mean(fit.errors**2)),
            "differencing",
            {"smoother": smoother, "cov_type": cov_type, "logdet": logdet},
            size=z.shape[1] + fit.smoother.edf + 1,
            backends={"w": get_jacobian(self.w, logdet).name},
            problems=first.problems() if first else [],
            details=YatchewDetails(
                knots=fit.smoother.knots,
                order=len(linear.differencing.weights) - 1,
                first_stage=first.record() if first else None,
                lag_edf=float(fit.smoother.edf),
                bandwidth=fit.smoother.bandwidth,
                noise=fit.scatter,
            ),
        )
        if groups:
            scale, chosen = estimate.scale, linear.smoothness
            estimate.record_smoothing(
                scale * linear.bread, chosen.penalty / scale, chosen.converged
            )
        return estimate

    def loglike(self, params: Any) -> float:
        """Does not apply: the estimator has no likelihood."""
        raise InputError("YatchewSAR has no likelihood. NonlinearSAR has one.")

    def _lag(self, estimate: Estimate) -> SplineLag:
        k = len(self.param_names)
        return spline_lag(estimate.details.knots, estimate.params[k:], k)

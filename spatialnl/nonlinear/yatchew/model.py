"""YatchewSAR: an unknown f(Wy), removed by differencing and then smoothed."""

from typing import Any, NoReturn

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.base.model import SpatialModel
from spatialnl.base.optimizer import takes_optimizer_arguments
from spatialnl.design.regressors import Regressors
from spatialnl.estimation.concentrated import check_identified
from spatialnl.estimation.conley import Overlap
from spatialnl.estimation.differencing import check_order
from spatialnl.estimation.instruments import (
    FirstStage,
    spatial_instruments,
)
from spatialnl.exceptions import (
    AccuracyWarning,
    InputError,
    StabilityWarning,
    WeakInstrumentWarning,
)
from spatialnl.jacobian import get_jacobian
from spatialnl.nonlinear.yatchew import smoothers
from spatialnl.nonlinear.yatchew.estimator import (
    PartiallyLinear,
    difference,
    spline_lag,
)
from spatialnl.nonlinear.yatchew.results import YatchewDetails, YatchewResults
from spatialnl.parts.combinations import is_robust
from spatialnl.parts.lags import SplineLag
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.linalg import columns, independent_columns, regress, triangle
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
    island_level : bool
        Whether islands get a level of their own, ``Island``, and so no say in f.

    Examples
    --------
    >>> data, w = snl.datasets.load_boston()
    >>> res = snl.YatchewSAR.from_formula("CMEDV ~ RM + LSTAT", data, w=w).fit()
    >>> list(res.params.index)
    ['RM', 'LSTAT', 'control']
    """

    results_class = YatchewResults
    details_class = YatchewDetails
    format_1_options = {"island_level": False}

    def __init__(
        self,
        endog: Values,
        exog: Values = None,
        w: WeightsLike = None,
        *,
        order: int | None = None,
        control_function: bool = True,
        durbin: Terms = False,
        island_level: bool = True,
        **shared: Any,
    ) -> None:
        check_choice("control_function", control_function, [True, False])
        sample, options = self._read(endog, exog, w, shared, durbin)
        regressors = Regressors(
            sample, options["durbin"], absorbed=True, islands=island_level
        )
        n, k = regressors.matrix.shape
        self._highest = check_order(order, n, k + 3, min(np.sqrt(n) / 2, 25))
        assert sample.weights is not None
        self._included = columns(np.ones(n), regressors.matrix)
        self._excluded = np.empty((n, 0))
        if control_function:
            self._excluded = spatial_instruments(self._included, sample.weights, 2)
        # An island's lag is no outcome, so the first stage leaves it no residual.
        self._included[regressors.islands] = 0
        new = independent_columns(triangle(self._included, self._excluded))
        self._controlled = bool(new[k + 1 :].any() and new.sum() < n - 1)
        options |= {"order": order, "control_function": control_function}
        options |= {"island_level": island_level}
        super().__init__(sample, regressors, ["control"] * self._controlled, options)

    @takes_optimizer_arguments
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
        cov_type : {"nonrobust", "robust", "conley"}
            All allow for the differencing and the estimated control; "robust" also
            for unequal variances, and "conley" for spatial errors too.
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
        check_identified(
            triangle(np.ones(len(y)), self.exog, wy, y), self.endog_names, True
        )
        first, groups = self._first_stage(wy), self.regressors.penalties()
        z = columns(self.exog, first.resid) if first else self.exog
        orders = [self._highest]
        while self.options["order"] is None and orders[-1] > 1:
            orders.append(orders[-1] // 2)
        # Amid the others, islands' differences give their level and leave f alone.
        islands = self.regressors.islands
        placed = np.where(islands, np.median(wy[~islands]), wy)
        linear = difference(y, z, placed, orders, groups, self.param_names)
        fit = PartiallyLinear(y, z, placed, linear, _SMOOTHERS[smoother], first)
        kernel = (
            Overlap.of(get_jacobian(self.w, logdet)) if cov_type == "conley" else None
        )
        outward = self._back_to_zero(fit, placed)
        estimate = Estimate(
            outward @ fit.params,
            outward @ fit.covariance(is_robust(cov_type), kernel) @ outward.T,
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
        if kernel:
            self._describe_kernel(kernel, estimate)
        return estimate

    def _back_to_zero(self, fit: PartiallyLinear, placed: Array) -> Array:
        """The map that makes the islands' level one beside f(0), where they are."""
        outward, islands = np.eye(len(fit.params)), self.regressors.islands
        if islands.any():
            k, size = self.exog.shape[1], len(self.param_names)
            lag = spline_lag(fit.smoother.knots, fit.params[size:], size)
            there, zero = lag.value_gradient(np.array([placed[islands][0], 0]))
            # The formula may mark them itself, even as all but the other units.
            level, *marks = regress(
                columns(np.ones(len(placed)), self.exog), islands * 1.0
            )
            outward[:k, size:] += np.outer(marks, there - zero)
            outward[size:, size:] += level * (there - zero)
        return outward

    def _describe_kernel(self, kernel: Overlap, estimate: Estimate) -> None:
        estimate.notes.append(
            f"Conley errors, over neighbourhoods of {kernel.steps} steps in W "
            f"({kernel.size:.0f} units on average)."
        )
        if kernel.too_wide:
            message = (
                "Each unit's neighbours are over a tenth of all, so Conley errors rest "
                "on few independent regions and may be far too small. Use a sparser W."
            )
            estimate.problems.append(AccuracyWarning(message))

    def loglike(self, params: Any) -> float:
        """Does not apply: the estimator has no likelihood."""
        raise InputError("YatchewSAR has no likelihood. NonlinearSAR has one.")

    def _at(self, params: Any) -> NoReturn:
        raise InputError(
            "The params of YatchewSAR leave out f. Call the results' predict()."
        )

    def _lag(self, estimate: Estimate) -> SplineLag:
        k = len(self.param_names)
        return spline_lag(estimate.details.knots, estimate.params[k:], k)

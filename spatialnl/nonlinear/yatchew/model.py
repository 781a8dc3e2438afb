"""YatchewSAR: an unknown f(Wy), removed by differencing and then smoothed."""

from typing import Any

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.base.model import SpatialModel, as_sample
from spatialnl.design.regressors import Regressors, read_durbin, refuse_collinear
from spatialnl.estimation.concentrated import check_identified
from spatialnl.estimation.differencing import Differencing, check_order
from spatialnl.estimation.information import covariance, leave_one_out
from spatialnl.estimation.instruments import (
    FirstStage,
    spatial_instruments,
)
from spatialnl.exceptions import InputError, StabilityWarning, WeakInstrumentWarning
from spatialnl.jacobian import get_jacobian
from spatialnl.nonlinear.yatchew import smoothers
from spatialnl.nonlinear.yatchew.results import YatchewDetails, YatchewResults
from spatialnl.parts.lags import SplineLag
from spatialnl.utils.arguments import check_choice, is_robust
from spatialnl.utils.linalg import columns, independent_columns, solve_upper, triangle
from spatialnl.utils.types import Align, Array, Terms, Values, WeightsLike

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
        align: Align = "auto",
        missing: str = "drop",
        transform: str | None = None,
    ) -> None:
        check_choice("control_function", control_function, [True, False])
        durbin = read_durbin(durbin)
        sample = as_sample(endog, exog, {"w": w}, [durbin], align, missing, transform)
        regressors = Regressors(sample, durbin, absorbed=True)
        n, k = regressors.matrix.shape
        self._highest = check_order(order, n, k + 3, min(np.sqrt(n) / 2, 25))
        assert sample.weights is not None
        self._included = columns(np.ones(n), regressors.matrix)
        self._excluded = np.empty((n, 0))
        if control_function:
            self._excluded = spatial_instruments(self._included, sample.weights, 2)
        rank = independent_columns(triangle(self._included, self._excluded)).sum()
        self._controlled = bool(k + 1 < rank < n - 1)
        options = {
            "order": order,
            "control_function": control_function,
            "durbin": durbin,
        }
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

    def _difference(self, wy: Array, z: Array, y: Array) -> tuple[Differencing, Array]:
        """The differencing of least variance (equation 5), and its triangle."""
        orders = [self._highest]
        while self.options["order"] is None and orders[-1] > 1:
            orders.append(orders[-1] // 2)
        best: tuple[float, Differencing, Array] | None = None
        for order in orders:
            differencing = Differencing(wy, order)
            r = triangle(differencing.root(columns(z, y)))
            variance = (1 + 0.5 / order) * r[-1, -1] ** 2 / differencing.rows
            if best and variance > best[0]:
                break
            best = variance, differencing, r
        assert best is not None
        if not (kept := independent_columns(best[2][:-1, :-1])).all():
            refuse_collinear(best[2], self.param_names, int(kept.argmin()))
        return best[1:]

    def _estimate(
        self, y: Array, smoother: str, cov_type: str, logdet: str
    ) -> Estimate:
        wy, n = self.w @ y, len(y)
        check_identified(triangle(self._included, wy, y), self.endog_names, True)
        first = FirstStage.fit(self._included, self._excluded, wy)
        if first and not first.resid.std() > 1e-9 * wy.std():
            raise InputError(
                "The instruments fit Wy exactly. Pass control_function=False."
            )
        z = columns(self.exog, first.resid) if first else self.exog
        differencing, r = self._difference(wy, z, y)
        delta = solve_upper(r[:-1, :-1], r[:-1, -1])
        remainder = y - z @ delta
        fitted = _SMOOTHERS[smoother](wy, remainder)
        coefficients = fitted.weights.T @ remainder
        lag = _spline(fitted.knots, coefficients, len(delta))
        f, size = lag.value(wy), len(delta) + fitted.edf
        if size > n - 2:
            raise InputError(f"{n} rows are too few to estimate f. Fit SAR instead.")
        noise = (remainder - f) * np.sqrt(n / (n - size))
        errors = noise + delta[-1] * first.resid if first else noise

        # Each estimate is influence' y. Its part along the instruments meets the whole
        # error, since the control is estimated, and the rest meets only the noise.
        own = differencing.apply(z) @ covariance(r[:-1, :-1], np.empty((0, 0)))
        passed = np.hstack([np.eye(len(delta)), -z.T @ fitted.weights])
        influence = own @ passed
        influence[:, len(delta) :] += fitted.weights
        leverage = (
            np.einsum("ij,ij->i", own, z - z.mean(axis=0))
            if is_robust(cov_type)
            else None
        )
        cov = _covariance(influence, first, noise, errors, leverage)
        leftover = f @ own @ passed
        cov += np.outer(leftover, leftover)
        return Estimate(
            np.append(delta, coefficients),
            cov,
            float(np.mean(errors**2)),
            "differencing",
            {"smoother": smoother, "cov_type": cov_type, "logdet": logdet},
            size=size + 1,
            backends={"w": get_jacobian(self.w, logdet).name},
            problems=first.problems() if first else [],
            details=YatchewDetails(
                knots=fitted.knots,
                order=len(differencing.weights) - 1,
                first_stage=first.record() if first else None,
                lag_edf=float(fitted.edf),
                bandwidth=fitted.bandwidth,
                noise=remainder - f,
            ),
        )

    def loglike(self, params: Any) -> float:
        """Does not apply: the estimator has no likelihood."""
        raise InputError("YatchewSAR has no likelihood. NonlinearSAR has one.")

    def _lag(self, estimate: Estimate) -> SplineLag:
        k = len(self.param_names)
        return _spline(estimate.details.knots, estimate.params[k:], k)


def _spline(knots: Array, coefficients: Array, first: int) -> SplineLag:
    size = len(coefficients)
    return SplineLag(knots, np.eye(size), coefficients, first + np.arange(size))


def _covariance(
    influence: Array,
    first: FirstStage | None,
    noise: Array,
    errors: Array,
    leverage: Array | None,
) -> Array:
    """Given `leverage`, the form for errors of unequal variance."""
    basis = first.basis if first else np.empty((len(noise), 0))
    along = basis.T @ influence
    if leverage is not None:
        noise, errors = leave_one_out(noise, leverage), leave_one_out(errors, leverage)
        rows = influence * noise[:, None] + (basis * (errors - noise)[:, None]) @ along
        return rows.T @ rows
    extra = np.mean(errors**2) - np.mean(noise**2)
    return np.mean(noise**2) * (influence.T @ influence) + extra * (along.T @ along)

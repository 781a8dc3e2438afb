"""YatchewSAR: an unknown f(Wy), removed by differencing and then smoothed."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.base.model import SpatialModel
from spatialnl.base.optimizer import takes_optimizer_arguments
from spatialnl.base.settings import Settings
from spatialnl.design.endogenous import read_endogenous
from spatialnl.design.regressors import Regressors
from spatialnl.diagnostics.instruments import Instrumented
from spatialnl.estimation.concentrated import check_identified
from spatialnl.estimation.differencing import check_order
from spatialnl.estimation.instruments import (
    LAG,
    FirstStage,
    spatial_instruments,
)
from spatialnl.estimation.smoothness import penalize
from spatialnl.exceptions import (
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
from spatialnl.nonlinear.yatchew.shared_lags import SharedLags
from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.lags import SplineLag
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.linalg import columns, independent_columns, r_factor, regress
from spatialnl.utils.types import Array, Options, Terms, Values, WeightsLike

_SMOOTHERS: dict[str, Callable[..., smoothers.Smoother]] = {
    "spline": smoothers.smoothing_spline,
    "kernel": smoothers.nadaraya_watson,
}


class YatchewSAR(SpatialModel):
    """y = f(Wy) + X b + e with f unknown, by Debarsy and Verardi's differencing.

    f absorbs the intercept. The other arguments are those of :class:`SAR`.

    Parameters
    ----------
    order : int, optional
        The order of differencing. By default about sqrt(n) / 2, at most 25, and
        lower where so high an order would leave much of f in the differences. It is
        higher where neighbours have almost the same Wy, as in large groups.
    control_function : bool
        Whether to add the residual of Wy on X, WX and W^2 X, which allows for the
        endogeneity of Wy. Without it the estimates are biased. Each column that is
        `endogenous` gets a control of its own, such as ``control.x2``.
    island_level : bool
        Whether islands get a level of their own, ``Island``, and so no say in f.

    References
    ----------
    The estimator is adapted from these, as the manual's page of methods says:

    - Debarsy and Verardi (2010), "Estimating nonlinearities in spatial autoregressive
      models".
    - Yatchew (1997), "An elementary estimator of the partial linear model".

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
        swept = sample.effects.sweep.rank if sample.effects else 0
        self._highest = check_order(order, n, k + swept + 3, min(np.sqrt(n) / 2, 25))
        self._most = check_order(None, n, k + swept + 3, n)
        assert sample.weights is not None
        endogenous = read_endogenous(sample, regressors)
        included = columns(np.ones(n), regressors.matrix[:, ~endogenous.mask])
        excluded = endogenous.instruments
        if control_function:
            lags = spatial_instruments(columns(included, excluded), sample.weights, 2)
            excluded = columns(excluded, lags)
        names = np.array(regressors.names, str)[endogenous.mask].tolist()
        if not (sample.effects or names):
            # An island's lag is no outcome, so the first stage leaves it no residual.
            included[regressors.islands] = 0
        gls = GLSTransform(n, None, sample.root, sample.effects)
        self._included, self._excluded = gls(included), gls(excluded)
        new = independent_columns(r_factor(self._included, self._excluded))
        enough = new[included.shape[1] :].sum() > len(names)
        self._controlled = bool(
            control_function and enough and new.sum() < n - swept - 1
        )
        self.instrumented_names = list(names)
        controls = [f"control.{name}" for name in names]
        if self._controlled:
            self.instrumented_names.append(LAG)
            controls.append("control")
        options |= {"order": order, "control_function": control_function}
        options |= {"island_level": island_level}
        super().__init__(sample, regressors, controls, options)

    @takes_optimizer_arguments
    def fit(
        self,
        smoother: str = "spline",
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Options | None = None,
        bias_correction: bool = True,
        logdet: str = "auto",
        start_params: Values = None,
        maxiter: int | None = None,
        disp: bool = False,
    ) -> YatchewResults:
        """Estimate b by differencing, and then f by smoothing.

        Parameters
        ----------
        smoother : {"spline", "kernel"}
            A cubic smoothing spline guided by REML, or Nadaraya-Watson with a
            bandwidth chosen by generalised cross-validation.
        cov_type : {"nonrobust", "robust", "cluster", "conley", "driscoll-kraay"}
            All allow for the differencing and the estimated control; "robust" also
            for heteroskedasticity, and the last three for correlated errors too.
        cov_kwds, bias_correction
            As for :meth:`SAR.fit`. Instruments leave no bias for the second to correct.
        logdet : {"auto", "eigen", "sparse", "approx"}
            The back end for impacts and tests. The fit needs no determinant.

        Examples
        --------
        >>> model = snl.YatchewSAR.from_formula("CMEDV ~ RM", *boston)
        >>> res = model.fit(smoother="kernel", cov_type="robust")
        """
        check_choice("smoother", smoother, _SMOOTHERS)
        settings = self._settings(None, cov_type, cov_kwds, logdet, bias_correction)
        estimate = self._estimate(self.endog, smoother, **settings)
        fitted = self.structure(self.endog, estimate)
        if cause := fitted.lag_terms.instability(fitted.y):
            message = (
                f"The fitted f has no stable equilibrium: {cause}. Impacts and "
                "predictions are not reliable; NonlinearSAR keeps f stable."
            )
            estimate.problems.append(StabilityWarning(message))
        w, gls = self.sample.w, fitted.gls
        if shared := SharedLags.of(w, fitted.wy, estimate.scale, self.sample.root):
            within = gls.annihilator.remove_effects(fitted.wy) if gls.effects else None
            estimate.problems += shared.problems(smoother, within)
        if self.options["control_function"] and not self._controlled:
            message = (
                "There are no usable instruments for Wy, so the control function was "
                "left out and f is biased. NonlinearSAR needs no instruments."
            )
            estimate.problems.append(WeakInstrumentWarning(message))
        return self._finish(estimate)

    def _first_stage(self, wy: Array, gls: GLSTransform) -> FirstStage | None:
        if not (names := self.instrumented_names):
            return None
        lag = [wy] if self._controlled else []
        targets = gls(columns(self.exog[:, self.endogenous.mask], *lag))
        first = FirstStage.fit(
            self._included, self._excluded, targets, names, gls.annihilator.rank
        )
        if (
            first is None
            or (exact := first.resid.std(axis=0) <= 1e-9 * targets.std(axis=0)).any()
        ):
            name = names[-1] if first is None else names[exact.argmax()]
            mend = "Pass control_function=False" if name == LAG else "Use fewer"
            raise InputError(f"The instruments fit {name} exactly. {mend}.")
        return first

    def _fit(self, y: Array, smoother: str) -> PartiallyLinear:
        gls, wy = self.gls(Settings()), self.sample.w @ y
        level = np.ones((len(y), int(not gls.effects)))
        r = r_factor(*map(gls, (level, self.exog, wy, y)))
        check_identified(r, self.endog_names, True)
        smooth, shared = _SMOOTHERS[smoother], None
        if smoother == "spline":
            scale = r[-1, -1] ** 2 / (len(y) - gls.annihilator.rank - len(r) + 1)
            shared = SharedLags.of(self.sample.w, wy, scale, self.sample.root)
            smooth = partial(smoothers.smoothing_spline, shared=shared)
        first, groups = self._first_stage(wy, gls), self.regressors.penalties()
        z = (
            columns(self.exog, gls.whitening.weigh(first.resid, True))
            if first
            else self.exog
        )
        orders = self._orders(shared)
        # Amid the others, islands' differences give their level and leave f alone.
        islands = self.regressors.islands
        placed = np.where(islands, np.median(wy[~islands]), wy) if islands.any() else wy
        linear = difference(y, z, placed, orders, groups, self.param_names, gls)
        return PartiallyLinear(y, z, placed, linear, smooth, first, gls, shared)

    def _orders(self, shared: SharedLags | None) -> list[int]:
        """The orders of differencing to try, from the highest down."""
        orders = [self._highest]
        if self.options["order"] is not None:
            return orders
        if shared:
            return [min(shared.order(self._highest), self._most)]
        while orders[-1] > 1:
            orders.append(orders[-1] // 2)
        return orders

    def linear_reference(self, estimate: Estimate) -> tuple[float, str]:
        """The rho that ``plot_slope()`` draws, and the fit that it is from."""
        method = "2SLS" if self.instrumented_names else "OLS"
        if self.instrumented_names and not self._controlled:
            method += ", with Wy exogenous"
        return self._linear_rho(estimate), f"linear lag by {method}"

    def _linear_rho(self, estimate: Estimate) -> float:
        """The slope of a straight f beside the same terms, penalties and controls."""
        gls, y = self.gls(Settings()), self.endog
        wy, level = self.sample.w @ y, np.ones((len(y), int(not gls.effects)))
        first = self._first_stage(wy, gls)
        controls = [first.resid] if first else []
        r = r_factor(gls(self.exog), *controls, *map(gls, (level, wy, y)))
        if estimate.smoothing and estimate.smoothing.penalty is not None:
            r = penalize(r, estimate.smoothing.penalty)
        return float(r[-2, -1] / r[-2, -2])

    def instrumented(self, estimate: Estimate) -> Instrumented | None:
        fit = self._fit(self.endog, estimate.options["smoother"])
        if not (first := fit.first):
            return None
        how, gls, k = Settings.of(estimate.options), fit.gls, self.exog.shape[1]
        lag = spline_lag(fit.smoother.knots, fit.params[fit.z.shape[1] :], 0)
        tangent, influence = (
            gls(columns(fit.z, lag.value_gradient(fit.wy))),
            fit.influence(),
        )
        spare = first.spare(columns(self._included, first.basis @ first.scores))
        dependence = self._dependence(how, gls) if how.sandwich else None
        moments = spare - influence @ (tangent.T @ spare)
        cov = fit.covariance_of(moments, dependence if spare.size else None)
        first = first.under(dependence)
        used = np.delete(np.arange(len(fit.params)), k + np.arange(len(first.names)))
        e, plain = (
            gls(self.endog) - tangent[:, used] @ fit.params[used],
            fit.covariance_of(influence[:, used], None),
        )
        return Instrumented(
            first, spare.T @ e, cov, e, tangent[:, used], plain, gls, self.sample.w
        )

    def _estimate(self, y: Array, smoother: str, **settings: Any) -> Estimate:
        how, fit = Settings(**settings), self._fit(y, smoother)
        z, linear, first, gls = fit.z, fit.linear, fit.first, fit.gls
        dependence = self._dependence(how, gls) if how.sandwich else None
        first = first and first.under(dependence)
        outward = self._back_to_zero(fit, fit.wy)
        estimate = Estimate(
            outward @ fit.params,
            outward @ fit.covariance(dependence) @ outward.T,
            float(fit.scale),
            "differencing",
            {"smoother": smoother} | vars(how),
            size=z.shape[1] + fit.smoother.edf + max(gls.annihilator.rank, 1),
            backends={"w": get_jacobian(self.sample.w, how.logdet).name},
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
        if self.regressors.penalties():
            scale, chosen = estimate.scale, linear.smoothness
            estimate.record_smoothing(
                scale * linear.bread, chosen.penalty / scale, chosen.converged
            )
        estimate.record_dependence(dependence)
        return estimate

    def _back_to_zero(self, fit: PartiallyLinear, placed: Array) -> Array:
        """The map that makes the islands' level one beside f(0), where they are."""
        outward, islands = np.eye(len(fit.params)), self.regressors.islands
        if islands.any():
            k, size = self.exog.shape[1], len(self.param_names)
            lag = spline_lag(fit.smoother.knots, fit.params[size:], size)
            there, zero = lag.value_gradient(np.array([placed[islands][0], 0]))
            # The formula may mark them itself, even as all but the other units.
            x, gls = columns(np.ones(len(placed)), self.exog), fit.gls
            marks = regress(gls(x), gls(islands * 1.0))[1:]
            level = np.average(
                islands - self.exog @ marks, weights=gls.whitening.weigh(x[:, 0]) ** 2
            )
            outward[:k, size:] += np.outer(marks, there - zero)
            outward[size:, size:] += level * (there - zero)
        return outward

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

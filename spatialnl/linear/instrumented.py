"""The linear family by instruments and moments, which need no likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np

from spatialnl.base.clusters import advice_for_clusters
from spatialnl.base.estimate import Estimate
from spatialnl.base.settings import Settings, for_refits
from spatialnl.diagnostics.instruments import Instrumented
from spatialnl.estimation.concentrated import check_identified
from spatialnl.estimation.dependence import Clusters, Dependence
from spatialnl.estimation.instruments import LAG, FirstStage, spatial_instruments
from spatialnl.estimation.moments import Moments
from spatialnl.exceptions import (
    BoundaryWarning,
    CombinationError,
    ConvergenceWarning,
    InputError,
    WeakInstrumentWarning,
)
from spatialnl.linear.family import GaussianModel
from spatialnl.linear.twostage import Staged, TwoStageDetails, two_stage
from spatialnl.parts.combinations import is_spatial_hac
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.arguments import check_choice, check_count, unnamed
from spatialnl.utils.linalg import (
    columns,
    independent_columns,
    invert_information,
    r_factor,
    regress,
)
from spatialnl.utils.types import Array, Options


@unnamed
class InstrumentedModel(GaussianModel):
    """A linear model that also has two-stage least squares, or generalised moments."""

    def _fit_by(self, method: str, settings: Options, instruments: Any = None) -> Any:
        staged = method != "ml" and (self.has_lag or self.endogenous.mask.any())
        if instruments is not None and not (staged and self.has_lag):
            raise InputError('instruments applies to method="2sls" or "gmm", for Wy.')
        if not staged and method != "gmm":
            return self._finish(self._estimate(self.endog, **settings))
        if not isinstance(instruments, str) and hasattr(instruments, "__len__"):
            instruments = self.sample.align_extra("instruments", instruments)
        instruments = 2 if instruments is None else instruments
        return self._finish(
            self._by_instruments(self.endog, method, instruments, **settings)
        )

    def _plain_gls(self) -> GLSTransform:
        return GLSTransform(
            len(self.endog), None, self.sample.root, self.sample.effects
        )

    def _regressors(self, y: Array) -> Array:
        if self.linear_terms:
            return columns(self.exog, self.linear_terms.regressors(y))
        lag = [self.sample.w @ y] if self.has_lag else []
        return columns(self.exog, *lag)

    def _lag_names(self) -> list[str]:
        """Those of the lag's regressors."""
        varying = self.rho_by.names[1:] if self.rho_by else []
        return [
            *([LAG] if self.has_lag else []),
            *(f"{LAG}:{name}" for name in varying),
            *(f"{LAG}_{name}" for name in self.sample.extra_weights),
        ]

    def _excluded(self, y: Array, instruments: Any, gls: GLSTransform) -> Array:
        """The outside instruments, and those for any lag.

        Where rho varies, Z and Z times the first stage's fit of Wy are among them.
        """
        excluded = self._for_constant_rho(y, instruments, gls)
        if self.rho_by is None or not excluded.size:
            return excluded
        z = self.rho_by.matrix[:, 1:]
        exogenous = columns(self.exog[:, ~self.endogenous.mask], z, excluded)
        # What the effects absorb has no coefficient, and would only add noise.
        kept = independent_columns(r_factor(within := gls(exogenous)))
        fitted = exogenous[:, kept] @ regress(within[:, kept], gls(self.sample.w @ y))
        return columns(excluded, z, z * (fitted - fitted.mean())[:, None])

    def _for_constant_rho(self, y: Array, instruments: Any, gls: GLSTransform) -> Array:
        outside, weights = self.endogenous.instruments, self.sample.weights
        x = columns(self.exog[:, ~self.endogenous.mask], outside)
        further = list(self.sample.extra_weights.values())
        assert weights is not None
        if not self.has_lag:
            return outside
        if isinstance(instruments, str):
            check_choice("instruments", instruments, ["fitted"])
            fitted = x @ regress(gls(x), gls(y))
            return columns(outside, *(w.matrix @ fitted for w in [weights, *further]))
        if np.ndim(instruments):
            return columns(outside, instruments)
        order = check_count("instruments", instruments)
        lags = spatial_instruments(x, weights, order, further)
        own = self.sample.error_weights
        second = [spatial_instruments(columns(x, lags), own, 1)] if own else []
        return columns(outside, lags, *second)

    def _staged(self, y: Array, instruments: Any) -> Staged | None:
        """None if nothing needs a first stage, or if the lag has no instrument."""
        gls, mask = self._plain_gls(), self.endogenous.mask
        z, response = gls(self._regressors(y)), gls(y)
        check_identified(r_factor(z, response), self.endog_names, self.has_lag)
        names = np.array(self.param_names[: len(mask)])[mask].tolist()
        names += self._lag_names()
        marked = np.append(mask, np.ones(z.shape[1] - len(mask), bool))
        excluded = gls(self._excluded(y, instruments, gls))
        first = FirstStage.fit(
            z[:, ~marked], excluded, z[:, marked], names, gls.annihilator.rank
        )
        return Staged(response, z, marked, first, gls) if first else None

    def _by_instruments(
        self, y: Array, method: str, instruments: Any, **settings: Any
    ) -> Estimate:
        how, staged = Settings(**settings), self._staged(y, instruments)
        if staged is None and (self.has_lag or self.endogenous.mask.any()):
            return self._without_instruments(y, method, how)
        gls = self.gls(replace(how, bias_correction=True))
        dependence = self._dependence(how, gls) if how.sandwich else None
        if not self.error_name:
            assert staged is not None
            estimate = self._two_stage(y, staged, dependence, method == "2sls")
        elif isinstance(dependence, Clusters) and dependence.hold_neighbours(
            self.sample.w_error
        ):
            raise CombinationError(
                "These clusters hold neighbours, whose shared errors the moments would "
                f"read as lambda. {advice_for_clusters(self._call, how)}"
            )
        else:
            basis = staged.first.basis if staged else None
            estimate = self._moments(
                Moments(y, self._regressors(y), basis, gls, dependence), staged
            )
        estimate.options = {"instruments": instruments} | vars(how)
        estimate.record_dependence(dependence)
        if self.has_lag and (cause := self._instability(estimate)):
            message = (
                f"The estimate {cause}, so there is no equilibrium and the impacts "
                'mean nothing. method="ml" keeps rho inside.'
            )
            estimate.problems.append(BoundaryWarning(message))
        return estimate

    def _two_stage(
        self, y: Array, staged: Staged, dependence: Dependence | None, spend: bool
    ) -> Estimate:
        groups = self._penalties()
        if not (groups and self.linear_terms):
            return two_stage(staged, groups, dependence, spend)
        centring = self.linear_terms.centring(y, self.exog, staged.gls)
        centred = replace(staged, z=staged.z @ centring)
        estimate = two_stage(centred, groups, dependence, spend)
        estimate.params = centring @ estimate.params
        estimate.cov = centring @ estimate.cov @ centring.T
        return estimate

    def _instability(self, estimate: Estimate) -> str | None:
        fitted = self.structure(self.endog, estimate)
        return fitted.lag_terms.instability(fitted.y)

    def _without_instruments(self, y: Array, method: str, how: Settings) -> Estimate:
        dependent = how.cov_type == "cluster" or is_spatial_hac(how.cov_type)
        simple = method == "2sls" and not dependent
        if self.endogenous.mask.any() or not simple:
            raise InputError(
                "There are too few usable instruments for Wy. Add a regressor that "
                "varies in space, or pass instruments=."
            )
        how = replace(how, cov_type=how.cov_type.replace("HC0", "robust"))
        estimate = self._estimate(y, **vars(how))
        message = (
            "There are no usable instruments for Wy, so the model was fitted by "
            "maximum likelihood instead. Add a regressor that varies in space."
        )
        estimate.problems.append(WeakInstrumentWarning(message))
        return estimate

    def _moments(self, moments: Moments, staged: Staged | None) -> Estimate:
        fit = moments.fit()
        size = len(fit.params) + moments.gls.annihilator.rank + 1
        estimate = Estimate(fit.params, fit.cov, fit.scale, "GMM", {}, size=size)
        if staged:
            first = staged.first.under(moments.dependence)
            estimate.problems += first.problems()
            estimate.details = TwoStageDetails(first.record())
        if fit.at_bound:
            message = (
                f"lambda = {fit.params[-1]:.4g} is at a bound of its range, so "
                "standard errors are not valid. Look for a missing spatial trend."
            )
            estimate.problems.append(BoundaryWarning(message))
        if not fit.converged:
            message = 'lambda and the effects did not settle together. Use fit("ml").'
            estimate.problems.append(ConvergenceWarning(message))
        return estimate

    def instrumented(self, estimate: Estimate) -> Instrumented | None:
        if not estimate.moment_method:
            return None
        if not (staged := self._staged(self.endog, estimate.options["instruments"])):
            return None
        how, raw = Settings.of(estimate.options), self._regressors(self.endog)
        gls = self.gls(replace(how, bias_correction=True), self._errors(estimate))
        basis = staged.first.basis
        spare = staged.first.spare(basis @ (basis.T @ gls(raw)))
        e = gls(self.endog - raw @ estimate.params[: raw.shape[1]])
        cov = e @ e / gls.df * np.eye(spare.shape[1])
        dependence = self._dependence(how, gls) if how.sandwich else None
        if dependence and spare.size:
            cov = dependence.meat(dependence.rows(spare, e))
        plain = estimate if not self.error_name else two_stage(staged, [], None, False)
        left = staged.y - staged.z @ plain.params
        covariance = left @ left / gls.df * invert_information(root=staged.fitted)[0]
        return Instrumented(
            staged.first.under(dependence),
            spare.T @ e,
            cov,
            left,
            staged.z,
            covariance,
            staged.gls,
            self.sample.w_error,
        )

    def estimate_like(self, first: Estimate, rows: Array) -> Estimate:
        if not first.moment_method:
            return super().estimate_like(first, rows)
        own = first.options["instruments"]
        options = for_refits(first.options) | {
            "instruments": own[rows] if np.ndim(own) else own
        }
        return self._by_instruments(self.endog, first.moment_method, **options)

    def reestimate(self, y: Array, first: Estimate) -> Estimate:
        if not first.moment_method:
            return super().reestimate(y, first)
        return self._by_instruments(y, first.moment_method, **for_refits(first.options))

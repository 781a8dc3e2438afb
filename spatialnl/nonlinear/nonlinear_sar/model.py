"""NonlinearSAR: a penalised spline in Wy, by the exact likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.base.optimizer import takes_optimizer_arguments
from spatialnl.base.settings import Settings
from spatialnl.design.regressors import Regressors
from spatialnl.estimation.concentrated import check_identified
from spatialnl.estimators.model import LikelihoodModel
from spatialnl.estimators.spline import SplineLagDetails
from spatialnl.nonlinear.nonlinear_sar.basis import slope_basis
from spatialnl.nonlinear.nonlinear_sar.results import NonlinearResults
from spatialnl.parts.lags import SplineLag
from spatialnl.postestimation.shapes import PilotedLag
from spatialnl.utils.arguments import check_count
from spatialnl.utils.linalg import constant_combination, r_factor
from spatialnl.utils.types import Array, Options, Terms, Values, WeightsLike


class NonlinearSAR(LikelihoodModel):
    """y = f(Wy) + g(X) + e with f a penalised spline, by the exact likelihood.

    The Jacobian is det(I - diag(f'(Wy)) W), so no instruments are needed. The
    smoothness is chosen from the data, and f is kept where the equilibrium is unique
    and stable. Terms are as for :class:`SplineSAR`, and the other arguments are those
    of :class:`SAR`.

    Parameters
    ----------
    k : int, optional
        The most coefficients that f may have: 10, or fewer for few rows. They are
        the B-spline weights of its slope, named ``lag.slope1`` and so on.
    island_level : bool
        Whether islands get a level of their own, ``Island``, and so no say in f.

    References
    ----------
    The estimator is our own, and the manual's page of methods has its equations. It
    builds on:

    - Eilers and Marx (1996), "Flexible smoothing with B-splines and penalties".
    - Wood (2011), "Fast stable restricted maximum likelihood and marginal likelihood
      estimation of semiparametric generalized linear models".

    Examples
    --------
    >>> data, w = snl.datasets.load_boston()
    >>> model = snl.NonlinearSAR.from_formula("CMEDV ~ RM + s(LSTAT)", data, w=w)
    >>> res = model.fit(cov_type="robust")
    >>> list(res.lag_function())
    ['fit', 'slope', 'lower', 'upper', 'slope_lower', 'slope_upper']
    """

    results_class = NonlinearResults
    details_class = SplineLagDetails
    format_1_options = {"island_level": False}

    def __init__(
        self,
        endog: Values,
        exog: Values = None,
        w: WeightsLike = None,
        *,
        k: int | None = None,
        durbin: Terms = False,
        island_level: bool = True,
        **shared: Any,
    ) -> None:
        sample, options = self._read(endog, exog, w, shared, durbin)
        regressors = Regressors(sample, options["durbin"], islands=island_level)
        assert sample.weights is not None
        y = sample.response().fitted.ravel().astype(float)
        wy = sample.weights.matrix @ y
        check_identified(
            r_factor(regressors.matrix, wy, y), sample.response().name, True
        )
        k = int(np.clip(len(y) // 10, 3, 10)) if k is None else check_count("k", k, 3)
        level = constant_combination(regressors.matrix)
        self._centred = bool(sample.effects) or level is not None
        if "lag" not in sample.bases:
            sample.bases["lag"] = slope_basis(wy[~regressors.islands], k, self._centred)
        names = [f"lag.slope{j + 1}" for j in range(sample.bases["lag"][1].shape[1])]
        super().__init__(
            sample, regressors, names, options | {"k": k, "island_level": island_level}
        )

    @takes_optimizer_arguments
    def fit(
        self,
        method: str = "ml",
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Options | None = None,
        bias_correction: bool = True,
        logdet: str = "auto",
        maxiter: int = 100,
        start_params: Values = None,
        disp: bool = False,
    ) -> NonlinearResults:
        """Estimate by penalised maximum likelihood.

        Parameters
        ----------
        method : {"ml"}
        cov_type : {"nonrobust", "robust", "cluster"}
            Heteroskedasticity biases the likelihood's f, so the last two solve another
            equation, and change the estimates as well as their errors.
        cov_kwds, bias_correction
            As for :meth:`SAR.fit`.
        logdet : {"auto", "eigen", "sparse", "approx"}
        maxiter : int
            The most Newton steps.
        start_params : array_like, optional
            Where they start, with any slopes brought within the stable range. By
            default at the linear fit.

        Examples
        --------
        >>> res = snl.NonlinearSAR.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
        """
        settings = self._settings(method, cov_type, cov_kwds, logdet, bias_correction)
        if start_params is not None:
            start_params = self._read_params(start_params, "start_params")
        maxiter = check_count("maxiter", maxiter)
        return self._finish(
            self._estimate(self.endog, maxiter, start_params, **settings)
        )

    def _spline(self, weights: Array) -> SplineLag:
        knots, basis = self.sample.bases["lag"]
        return SplineLag(
            knots, basis, weights, self.exog.shape[1] + np.arange(basis.shape[1])
        )

    def _lag(self, estimate: Estimate) -> SplineLag:
        lag = self._spline(estimate.params[self._form_of_f().index])
        details = estimate.details
        if details is None or details.pilot_cov is None:
            return lag
        return PilotedLag(**vars(lag), shift=details.pilot_shift, cov=details.pilot_cov)

    def _form_of_f(self) -> SplineLag:
        return self._spline(np.empty(0))

    def _estimate(
        self, y: Array, maxiter: int, start: Array | None = None, **settings: Any
    ) -> Estimate:
        estimate = self.estimator(Settings(**settings), maxiter, start).estimate(y)
        estimate.options["maxiter"] = maxiter
        estimate.details = replace(estimate.details, level=self._centred)
        return estimate

    def lag_basis(self, estimate: Estimate) -> list[int]:
        return estimate.details.basis.tolist()

    def reestimate(self, y: Array, first: Estimate) -> Estimate:
        how, maxiter = Settings.of(first.options), first.options["maxiter"]
        return self.estimator(how, maxiter).reestimate(y, first)

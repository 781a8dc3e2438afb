"""The linear family. Each class only says which spatial parts it has."""

from typing import Any

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.base.optimizer import takes_optimizer_arguments
from spatialnl.estimation.concentrated import check_identified
from spatialnl.estimation.instruments import FirstStage, spatial_instruments
from spatialnl.exceptions import (
    BoundaryWarning,
    IdentificationWarning,
    InputError,
    WeakInstrumentWarning,
)
from spatialnl.linear.family import GaussianModel, LinearResults
from spatialnl.linear.twostage import two_stage
from spatialnl.parts.combinations import is_robust
from spatialnl.utils.arguments import check_choice, check_count
from spatialnl.utils.linalg import independent_columns, regress, triangle
from spatialnl.utils.types import Array


class SAR(GaussianModel):
    """The spatial lag model, y = rho W y + X b + e.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors, with no intercept added. For a formula,
        use :meth:`from_formula`.
    w : W, Graph, sparse matrix or array
        The spatial weights. They are used as given, and never changed.
    durbin : bool, str or list of str, optional
        Add W X for all the regressors (True), or for a right-hand side such as
        ``"x1 + x2"``.
    spatial_errors : bool, optional
        Add autoregressive errors to SplineSAR, NonlinearSAR or PSARANN.
    w_error : optional
        Other weights for the errors, in the models that have spatial errors.
    align : {"auto", "index", "position"} or a column's name
        How rows are matched to W. "auto" speaks up where it is in doubt.
    missing : {"drop", "raise"}
        Dropped rows leave W too, with a warning.
    transform : {None, "r"}
        "r" row-standardises a copy of the weights.

    Examples
    --------
    >>> data, w = snl.datasets.load_columbus()
    >>> res = snl.SAR.from_formula("CRIME ~ INC + HOVAL", data, w=w).fit()
    >>> round(float(res.params["rho"]), 4)
    0.4039
    """

    has_lag = True

    @takes_optimizer_arguments
    def fit(
        self,
        method: str = "ml",
        *,
        logdet: str = "auto",
        cov_type: str = "nonrobust",
        instruments: Any = None,
    ) -> LinearResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"ml", "2sls"}
        logdet : {"auto", "eigen", "sparse", "approx"}
            How to find log det(I - rho W). "auto" chooses by predicted cost.
        cov_type : {"nonrobust", "robust"}
            "robust" allows errors of unequal variance.
        instruments : int, "fitted" or array_like, optional
            For "2sls": WX up to this power of W (2 by default); the lag of the
            OLS fit; or your own columns, a row for each row of the data.
        start_params, maxiter, disp
            As in statsmodels. The search covers the whole range of the spatial
            parameters, so the first two have no effect.

        Examples
        --------
        >>> model = snl.SAR.from_formula("CRIME ~ INC + HOVAL", *columbus)
        >>> round(float(model.fit("2sls", cov_type="robust").params["rho"]), 4)
        0.4546
        """
        self._check_fit(method, cov_type)
        if method == "ml":
            if instruments is not None:
                raise InputError('instruments applies to method="2sls" alone.')
            return self._finish(self._estimate(self.endog, logdet, cov_type))
        if not isinstance(instruments, str) and hasattr(instruments, "__len__"):
            instruments = self.sample.align_extra("instruments", instruments)
        instruments = 2 if instruments is None else instruments
        return self._finish(self._two_stage(self.endog, instruments, cov_type, logdet))

    def _two_stage(
        self, y: Array, instruments: Any, cov_type: str, logdet: str
    ) -> Estimate:
        x, wy = self.exog, self.w @ y
        check_identified(triangle(x, wy, y), self.endog_names, True)
        if isinstance(instruments, str):
            check_choice("instruments", instruments, ["fitted"])
            excluded = (self.w @ (x @ regress(x, y)))[:, None]
        elif hasattr(instruments, "ndim") and instruments.ndim:
            excluded = instruments
        else:
            assert self.sample.weights is not None
            order = check_count("instruments", instruments)
            excluded = spatial_instruments(x, self.sample.weights, order)
        if (first := FirstStage.fit(x, excluded, wy)) is None:
            estimate = self._estimate(y, logdet, cov_type.replace("HC0", "robust"))
            message = (
                "There are no usable instruments for Wy, so the model was fitted by "
                "maximum likelihood instead. Add a regressor that varies in space."
            )
            estimate.problems.append(WeakInstrumentWarning(message))
            return estimate
        estimate = two_stage(
            y, x, wy, first, self.regressors.penalties(), is_robust(cov_type)
        )
        estimate.options = {
            "instruments": instruments,
            "cov_type": cov_type,
            "logdet": logdet,
        }
        if cause := self.structure(y, estimate).process.instability(wy):
            message = (
                f"The estimate {cause}, so there is no equilibrium and the impacts "
                'mean nothing. method="ml" keeps rho inside.'
            )
            estimate.problems.append(BoundaryWarning(message))
        return estimate

    def _estimate_like(self, first: Estimate, rows: Array) -> Estimate:
        if first.method != "2SLS":
            return super()._estimate_like(first, rows)
        own = first.options["instruments"]
        changed = {"instruments": own[rows] if np.ndim(own) else own}
        return self._two_stage(self.endog, **(first.options | changed))

    def reestimate(self, y: Array, first: Estimate) -> Estimate:
        if first.method == "2SLS":
            return self._two_stage(y, **first.options)
        return super().reestimate(y, first)


class SDM(SAR):
    """The spatial Durbin model, y = rho W y + X b + W X c + e.

    The arguments are those of :class:`SAR`, with ``durbin=True`` by default.

    Examples
    --------
    >>> res = snl.SDM.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
    >>> list(res.params.index)
    ['Intercept', 'INC', 'HOVAL', 'W_INC', 'W_HOVAL', 'rho']
    """

    durbin_by_default = True


class SLX(GaussianModel):
    """Spatially lagged regressors alone, y = X b + W X c + e.

    The arguments are those of :class:`SAR`, with ``durbin=True`` by default.

    Examples
    --------
    >>> model = snl.SLX.from_formula("CRIME ~ INC + HOVAL", columbus.data, columbus.w,
    ...                              durbin="INC")
    >>> list(model.fit().params.index)
    ['Intercept', 'INC', 'HOVAL', 'W_INC']
    """

    durbin_by_default = True

    @takes_optimizer_arguments
    def fit(
        self, method: str = "ml", *, logdet: str = "auto", cov_type: str = "nonrobust"
    ) -> LinearResults:
        """Estimate by least squares, which both "ml" and "2sls" come to here.

        Tests use the t distribution, and ``cov_type="robust"`` gives HC0 errors.

        Examples
        --------
        >>> res = snl.SLX.from_formula("CRIME ~ INC", *columbus).fit()
        """
        self._check_fit(method, cov_type)
        return self._finish(self._estimate(self.endog, logdet, cov_type))


class SEM(GaussianModel):
    """The spatial error model, y = X b + u with u = lambda W u + e.

    The arguments are those of :class:`SAR`.

    Examples
    --------
    >>> res = snl.SEM.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
    >>> round(float(res.params["lambda"]), 4)
    0.5209
    """

    error_name = "lambda"


class SDEM(SEM):
    """The spatial Durbin error model, y = X b + W X c + u with u = lambda M u + e.

    The arguments are those of :class:`SAR`, with ``durbin=True`` by default.
    M is `w_error`, or else `w`.

    Examples
    --------
    >>> res = snl.SDEM.from_formula("CRIME ~ INC", *columbus).fit()
    >>> list(res.params.index)
    ['Intercept', 'INC', 'W_INC', 'lambda']
    """

    durbin_by_default = True


class SAC(GaussianModel):
    """A lag and autoregressive errors, y = rho W y + X b + u with u = lambda M u + e.

    The arguments are those of :class:`SAR`. M is `w_error`, or else `w`. The fit
    searches the whole range of lambda, since there can be several optima.

    Examples
    --------
    >>> res = snl.SAC.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
    >>> res.params[["rho", "lambda"]].round(3).tolist()
    [0.353, 0.132]
    """

    has_lag = True
    error_name = "lambda"

    def _finish(self, estimate: Estimate) -> Any:
        x = self.exog
        if (
            not (self.w != self.w_error).nnz
            and not independent_columns(triangle(x, self.w @ x))[x.shape[1] :].any()
        ):
            message = (
                "With one W and no regressor whose lag is new, rho and lambda can swap "
                "places. Add a regressor, give w_error, or fit SAR."
            )
            estimate.problems.append(IdentificationWarning(message))
        return super()._finish(estimate)


class SARMA(GaussianModel):
    """A lag and moving-average errors, y = rho W y + X b + (I - theta M) e.

    The arguments are those of :class:`SAR`. M is `w_error`, or else `w`. The sign
    of theta is opposite to that of spatialreg's moving average.

    Examples
    --------
    >>> res = snl.SARMA.from_formula("CRIME ~ INC", *columbus).fit()
    >>> list(res.params.index)
    ['Intercept', 'INC', 'rho', 'theta']
    """

    has_lag = True
    error_name = "theta"

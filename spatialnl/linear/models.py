"""The linear family. Each class only says which spatial parts it has."""

from typing import Any

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.base.optimizer import takes_optimizer_arguments
from spatialnl.base.settings import Settings, for_refits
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
from spatialnl.utils.arguments import check_choice, check_count
from spatialnl.utils.linalg import independent_columns, regress, triangle
from spatialnl.utils.types import Array, Options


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
    panel : (str, str), optional
        The unit and the period of a long frame, as columns or index levels. `w` is
        then over the units, or a mapping from period to such weights.
    effects : {"unit", "time", "both", "random", None}
        A panel's effects; by default fixed ones for the units. None pools the rows.
    absorb : str or list of str, optional
        Categories to sweep out, such as ``"zip + month"`` or ``"state:year"``.
    weights : str or array_like, optional
        Case weights, to which the innovations' variance is inversely proportional.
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
        cov_kwds: Options | None = None,
        bias_correction: bool = True,
        instruments: Any = None,
    ) -> LinearResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"ml", "2sls"}
        logdet : {"auto", "eigen", "sparse", "approx"}
            How to find log det(I - rho W). "auto" chooses by predicted cost.
        cov_type : {"nonrobust", "robust", "cluster"}
            "robust" allows errors of unequal variance; under unit effects it clusters
            by unit. "cluster" allows any correlation within groups.
        cov_kwds : dict, optional
            For "cluster", ``groups``: one or two columns' names or vectors of labels,
            by default a panel's unit.
        bias_correction : bool
            Whether the likelihood is that of what fixed effects leave. False is the
            fit with dummies, whose variance and standard errors are too small.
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
        settings = self._settings(method, cov_type, cov_kwds, logdet, bias_correction)
        if method == "ml":
            if instruments is not None:
                raise InputError('instruments applies to method="2sls" alone.')
            return self._finish(self._estimate(self.endog, **settings))
        if not isinstance(instruments, str) and hasattr(instruments, "__len__"):
            instruments = self.sample.align_extra("instruments", instruments)
        instruments = 2 if instruments is None else instruments
        return self._finish(self._two_stage(self.endog, instruments, **settings))

    def _two_stage(self, y: Array, instruments: Any, **settings: Any) -> Estimate:
        how, raw, wy = Settings(**settings), self.exog, self.w @ y
        noise = self._filter(how)
        x, lag, response = noise(raw), noise(wy), noise(y)
        check_identified(triangle(x, lag, response), self.endog_names, True)
        if isinstance(instruments, str):
            check_choice("instruments", instruments, ["fitted"])
            excluded = (self.w @ (raw @ regress(x, response)))[:, None]
        elif hasattr(instruments, "ndim") and instruments.ndim:
            excluded = instruments
        else:
            assert self.sample.weights is not None
            order = check_count("instruments", instruments)
            excluded = spatial_instruments(raw, self.sample.weights, order)
        if (first := FirstStage.fit(x, noise(excluded), lag, noise.rank)) is None:
            cov_type = how.cov_type.replace("HC0", "robust")
            estimate = self._estimate(y, **(settings | {"cov_type": cov_type}))
            message = (
                "There are no usable instruments for Wy, so the model was fitted by "
                "maximum likelihood instead. Add a regressor that varies in space."
            )
            estimate.problems.append(WeakInstrumentWarning(message))
            return estimate
        dependence = self._dependence(how, noise) if how.sandwich else None
        groups = self.regressors.penalties()
        estimate = two_stage(response, x, lag, first, groups, noise.rank, dependence)
        estimate.options = {"instruments": instruments} | vars(how)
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
        return self._two_stage(self.endog, **(for_refits(first.options) | changed))

    def reestimate(self, y: Array, first: Estimate) -> Estimate:
        if first.method == "2SLS":
            return self._two_stage(y, **for_refits(first.options))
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
        self,
        method: str = "ml",
        *,
        logdet: str = "auto",
        cov_type: str = "nonrobust",
        cov_kwds: Options | None = None,
        bias_correction: bool = True,
    ) -> LinearResults:
        """Estimate by least squares, which both "ml" and "2sls" come to here.

        Tests use the t distribution, and ``cov_type="robust"`` gives HC0 errors.

        Examples
        --------
        >>> res = snl.SLX.from_formula("CRIME ~ INC", *columbus).fit()
        """
        settings = self._settings(method, cov_type, cov_kwds, logdet, bias_correction)
        return self._finish(self._estimate(self.endog, **settings))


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
        x, noise = self.exog, self._filter(Settings()).having(None)
        new = independent_columns(triangle(noise(x), noise(self.w @ x)))[x.shape[1] :]
        if not new.any() and not (self.w != self.w_error).nnz:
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

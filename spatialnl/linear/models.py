"""The linear family. Each class only says which spatial parts it has."""

from typing import Any

from spatialnl.base.estimate import Estimate
from spatialnl.base.optimizer import takes_optimizer_arguments
from spatialnl.base.settings import Settings
from spatialnl.exceptions import IdentificationWarning
from spatialnl.linear.family import GaussianModel, LinearResults
from spatialnl.linear.instrumented import InstrumentedModel
from spatialnl.utils.linalg import independent_columns, r_factor
from spatialnl.utils.types import Options, Values


class SAR(InstrumentedModel):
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
    rho_by : str or list of str, optional
        Let rho vary with these terms, such as ``"C(region)"``, ``"income"`` or
        ``"s(x, y)"``. ``rho`` is their intercept, and the rest are ``rho:<column>``.
        Put them in the formula too, or rho takes up their level.
    w_extra : dict, optional
        Further lags by name: ``{"trade": w2}`` adds ``rho_trade``. Each is matched to
        the rows as `w` is. Both go with SAR, SDM, SAC, SplineSAR and NonlinearSAR.
    aggregate : {"softmax", "ces"} or list of float, optional
        Combine the neighbours' y otherwise than by their mean, with a row-standardised
        `w`. "softmax", and "ces" for a positive y, add ``kappa``, which leads from
        their minimum to their maximum. Quantiles such as ``[0, 0.5, 1]`` each get a
        rho: ``rho_q0``, ``rho_q50``, ``rho_q100``. For SAR, SDM, SAC and SplineSAR.
    panel : (str, str), optional
        The unit and the period of a long frame, as columns or index levels. `w` is
        then over the units, or a mapping from period to such weights.
    effects : {"unit", "time", "both", "random", None}
        A panel's effects; by default fixed ones for the units. None pools the rows.
    absorb : str or list of str, optional
        Categories to sweep out, such as ``"zip + month"`` or ``"state:year"``.
        ``"state[year]"`` gives each state a slope on `year` beside its level.
    factors : bool
        Common correlated effects: each unit of a panel gets its own loadings on the
        period means of y and X, beside unit and time effects.
    dynamic : bool or "time"
        In a panel with unit effects, add ``tau`` for the unit's y last period and
        ``eta`` for its Wy last period; "time" adds ``tau`` alone. It goes with SLX,
        SAR, SDM, SplineSAR and NonlinearSAR, whose fits are then free of Nickell bias.
    weights : str or array_like, optional
        Case weights, to which the innovations' variance is inversely proportional.
    endogenous : str, optional
        Regressors that need instruments, and those, as ``"x2 ~ z1 + z2"``.
    align : {"auto", "index", "position"} or a column's name
        How rows are matched to W. "auto" warns or refuses where that is unclear.
    missing : {"drop", "raise", "fill"}
        Dropped rows leave W too, with a warning. In a panel with fixed effects, "fill"
        keeps a row with gaps as a neighbour, at the y that the model expects there.
    transform : {None, "r"}
        "r" row-standardises a copy of the weights.

    References
    ----------
    - Ord (1975), "Estimation methods for models of spatial interaction".
    - Anselin (1988), "Spatial Econometrics: Methods and Models".
    - Kelejian and Prucha (1998), "A generalized spatial two-stage least squares
      procedure for estimating a spatial autoregressive model with autoregressive
      disturbances".
    - Lee and Yu (2010), "Estimation of spatial autoregressive panel data models with
      fixed effects".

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
        start_params: Values = None,
        maxiter: int | None = None,
        disp: bool = False,
    ) -> LinearResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"ml", "2sls", "gmm"}
            "gmm" is "2sls" with the error variance over n, not n - k, as in spreg.
        logdet : {"auto", "eigen", "sparse", "approx"}
            How to find log det(I - rho W). "auto" chooses by predicted cost.
        cov_type : {"nonrobust", "robust", "cluster", "conley", "driscoll-kraay"}
            "robust" allows for heteroskedasticity; under unit effects it clusters
            by unit. "cluster" allows any correlation within groups, "conley" among
            near places, and "driscoll-kraay" (or "hac-groupsum") among all the units
            of a long panel. A likelihood with a lag is biased where neighbours share
            errors, so then those three need "2sls".
        cov_kwds : dict, optional
            For "cluster", ``groups``: one or two columns' names or vectors of labels,
            by default a panel's unit. For "conley", ``cutoff`` (in km under a
            geographic CRS) or ``k`` nearest places, and with neither, steps in W;
            ``coords``, by default the data's geometry, with ``spherical=True`` for
            plain degrees; ``kernel``, one of "triangular" (the default), "uniform",
            "quadratic" and "quartic"; and a panel's ``lags``, by default all. For
            "driscoll-kraay", ``maxlags``, by default floor(4 (T / 100)^(2/9)).
        bias_correction : bool
            Whether to remove the incidental parameters bias of fixed effects. False is
            the fit with dummies, whose variance and standard errors are too small. In
            a dynamic model, False takes last period's y as exogenous.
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
        return self._fit_by(method, settings, instruments)


class SDM(SAR):
    """The spatial Durbin model, y = rho W y + X b + W X c + e.

    The arguments are those of :class:`SAR`, with ``durbin=True`` by default.

    References
    ----------
    - Anselin (1988), "Spatial Econometrics: Methods and Models".
    - LeSage and Pace (2009), "Introduction to Spatial Econometrics".

    Examples
    --------
    >>> res = snl.SDM.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
    >>> list(res.params.index)
    ['Intercept', 'INC', 'HOVAL', 'W_INC', 'W_HOVAL', 'rho']
    """

    durbin_by_default = True


class SLX(InstrumentedModel):
    """Spatially lagged regressors alone, y = X b + W X c + e.

    The arguments are those of :class:`SAR`, with ``durbin=True`` by default. With
    ``dynamic="time"`` it is the dynamic panel that has no spatial lag.

    References
    ----------
    - LeSage and Pace (2009), "Introduction to Spatial Econometrics".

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
        start_params: Values = None,
        maxiter: int | None = None,
        disp: bool = False,
    ) -> LinearResults:
        """Estimate by least squares; with `endogenous`, by "2sls".

        Least squares has t tests, and ``cov_type="robust"`` gives HC0 errors. The
        other arguments are those of :meth:`SAR.fit`.

        Examples
        --------
        >>> res = snl.SLX.from_formula("CRIME ~ INC", *columbus).fit()
        """
        settings = self._settings(method, cov_type, cov_kwds, logdet, bias_correction)
        return self._fit_by(method, settings)

    def _is_least_squares(self, method: str | None) -> bool:
        return True


class SEM(InstrumentedModel):
    """The spatial error model, y = X b + u with u = lambda W u + e.

    The arguments are those of :class:`SAR`.

    References
    ----------
    - Ord (1975), "Estimation methods for models of spatial interaction".
    - Anselin (1988), "Spatial Econometrics: Methods and Models".
    - Kelejian and Prucha (2010), "Specification and estimation of spatial
      autoregressive models with autoregressive and heteroskedastic disturbances".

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

    References
    ----------
    - LeSage and Pace (2009), "Introduction to Spatial Econometrics".

    Examples
    --------
    >>> res = snl.SDEM.from_formula("CRIME ~ INC", *columbus).fit()
    >>> list(res.params.index)
    ['Intercept', 'INC', 'W_INC', 'lambda']
    """

    durbin_by_default = True


class SAC(InstrumentedModel):
    """A lag and autoregressive errors, y = rho W y + X b + u with u = lambda M u + e.

    The arguments are those of :class:`SAR`. M is `w_error`, or else `w`. The fit
    searches the whole range of lambda, since there can be several optima.

    References
    ----------
    - Anselin (1988), "Spatial Econometrics: Methods and Models".
    - Kelejian and Prucha (1998), "A generalized spatial two-stage least squares
      procedure for estimating a spatial autoregressive model with autoregressive
      disturbances".
    - Kelejian and Prucha (2010), "Specification and estimation of spatial
      autoregressive models with autoregressive and heteroskedastic disturbances".

    Examples
    --------
    >>> res = snl.SAC.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
    >>> res.params[["rho", "lambda"]].round(3).tolist()
    [0.353, 0.132]
    """

    has_lag = True
    error_name = "lambda"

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
        start_params: Values = None,
        maxiter: int | None = None,
        disp: bool = False,
    ) -> LinearResults:
        """Estimate by maximum likelihood, or by generalised moments with "gmm".

        The arguments are those of :meth:`SAR.fit`. With ``cov_type="robust"`` the
        moments take their heteroskedastic form, which changes the estimates too.

        Examples
        --------
        >>> model = snl.SAC.from_formula("CRIME ~ INC + HOVAL", *columbus)
        >>> model.fit("gmm", cov_type="robust").params[-2:].round(3).tolist()
        [0.454, 0.061]
        """
        settings = self._settings(method, cov_type, cov_kwds, logdet, bias_correction)
        return self._fit_by(method, settings, instruments)

    def _finish(self, estimate: Estimate) -> Any:
        x, gls = self.exog, self.gls(Settings()).with_errors(None)
        new = independent_columns(r_factor(gls(x), gls(self.sample.w @ x)))[
            x.shape[1] :
        ]
        if not new.any() and not (self.sample.w != self.sample.w_error).nnz:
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

    References
    ----------
    - Anselin (1988), "Spatial Econometrics: Methods and Models".

    Examples
    --------
    >>> res = snl.SARMA.from_formula("CRIME ~ INC", *columbus).fit()
    >>> list(res.params.index)
    ['Intercept', 'INC', 'rho', 'theta']
    """

    has_lag = True
    error_name = "theta"

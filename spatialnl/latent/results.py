"""The results of a latent model: their public face, which hands the work to others."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.base import unsupported
from spatialnl.diagnostics.hypothesis import HypothesisTest
from spatialnl.exceptions import InputError
from spatialnl.graphics.calibration import plot_calibration
from spatialnl.latent import leftover, linearity
from spatialnl.latent.base import LatentBase
from spatialnl.latent.families import Probit
from spatialnl.latent.fitted import Fitted
from spatialnl.latent.impacts import LatentImpacts
from spatialnl.latent.intervals import LatentPrediction
from spatialnl.latent.prediction import PredictionRequest, given_the_others, log_scores
from spatialnl.latent.sensitivity import LatentSensitivity
from spatialnl.latent.summary import summarize
from spatialnl.parts.structure import Structure
from spatialnl.postestimation import simulation
from spatialnl.postestimation.impacts import Impacts
from spatialnl.postestimation.targets import read_changed
from spatialnl.report.tables import Summary
from spatialnl.results.common import CommonResults
from spatialnl.results.intervals import changes_with_mean
from spatialnl.results.summary import SummaryOptions
from spatialnl.utils.arguments import check_between, check_choice
from spatialnl.utils.parallel import spawn_seeds
from spatialnl.utils.types import (
    Align,
    Array,
    Axes,
    Figure,
    FrameLike,
    Seed,
    Values,
    WeightsLike,
)


class LatentResults(CommonResults):
    """A fit of :class:`SpatialProbit`, or of its kin for censored values and counts.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        On the scale of the latent variable.
    scale : float
        sigma squared, the variance of the latent innovations. It is 1 in a probit.
    fittedvalues, resid : Series
        E[y] given all the other rows' responses, and y less that, at the rows that
        have a response. For a binomial both are shares of the trials.
    llf, aic, bic : float
    rho_bounds : (float, float)
    logdet : str or None
    nobs : int
        The rows that have a response, less those of any level of the fixed effects in
        which it is constant.
    converged : bool
    warnings : list of str

    Examples
    --------
    >>> res = snl.SpatialProbit.from_formula("I(CMEDV > 25) ~ RM", *boston).fit()
    >>> list(res.params.index)
    ['Intercept', 'RM', 'rho']
    """

    model: LatentBase

    @cached_property
    def _fitted(self) -> Fitted:
        return Fitted(self.model, self.estimate)

    @property
    def _structure(self) -> Structure:
        return self._fitted.structure

    @cached_property
    def _left_out(self) -> tuple[Array, Array]:
        """The mean and standard deviation of each z, given the others' responses."""
        mean, variance = given_the_others(self._fitted.sweep())
        return mean, np.sqrt(variance)

    def _at_observed(self, values: Array, name: str) -> pd.Series:
        """Label `values`, of shape (n,), and keep the rows that have a response."""
        return pd.Series(values, self.model.index, name=name)[self.model.sample.counted]

    @property
    def fittedvalues(self) -> pd.Series:
        """E[y] at each row that has a response, given all the other rows' responses."""
        family = self.model.family
        expected = family.mean_factor(self.model.size) * family.mean(*self._left_out)
        return self._at_observed(expected, "fitted")

    @property
    def _observed(self) -> pd.Series:
        """y, on the scale of the predictions."""
        model = self.model
        y = model.endog * model.family.mean_factor(model.size) / model.size
        return self._at_observed(y, model.endog_names)

    @property
    def resid(self) -> pd.Series:
        """y less `fittedvalues`."""
        return (self._observed - self.fittedvalues.to_numpy()).rename("resid")

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` over its standard deviation, given the other rows' responses."""
        variance = self.model.family.variance(*self._left_out, self.model.size)
        return self.resid / np.sqrt(variance[self.model.sample.counted])

    @property
    def pseudo_rsquared(self) -> float:
        """One less `resid`'s share of the variance of y, as in Efron's measure."""
        return float(1 - np.mean(self.resid**2) / np.var(self._observed))

    def _summarize(self, asked: SummaryOptions) -> Summary:
        return summarize(self, asked)

    def impacts(
        self,
        by: str = "variable",
        alpha: float = 0.05,
        *,
        horizon: int | str = 0,
        which: str = "mean",
    ) -> Impacts:
        """Marginal effects: direct, indirect (spillover) and total impacts.

        They come as averages, and unit by unit. Any fixed effects are held as they are.

        Parameters
        ----------
        by : {"variable", "column"}
            By variable, all the terms that use a variable give one effect, and a
            category or a column of zeros and ones its contrast. By column, all are
            slopes.
        alpha : float
            Intervals cover 1 - alpha.
        horizon : int or "long"
            With ``tlag()``, the impacts of a lasting change after so many periods. At
            0 each ``tlag(x)`` is a variable of its own, and later it counts towards x.
        which : {"mean", "rate", "linear", "log"}
            What they are changes in: the probability or the mean of y; the expected
            count for each unit of exposure; the latent variable; or the log of the
            mean, which gives semi-elasticities. For a Poisson the last two agree.

        Examples
        --------
        >>> res = snl.SpatialProbit.from_formula("I(CMEDV > 25) ~ RM", *boston).fit()
        >>> total = res.impacts(which="linear").summary_frame().estimate["RM", "total"]
        >>> bool(np.isclose(total, res.params["RM"] / (1 - res.params["rho"])))
        True
        """
        return LatentImpacts(self._fitted, by, alpha, horizon, which)

    @property
    def _trend_is_of(self) -> str:
        return f"the latent {self.model.endog_names}"

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Values = None,
        dummy: bool = True,
        count: bool = False,
    ) -> Impacts:
        """statsmodels' name for :meth:`impacts`. Without `dummy` they are by column.

        `method` is "dydx", or "eydx" for semi-elasticities.
        """
        if method in ("eyex", "dyex"):
            raise InputError(
                f'For method="{method}", put np.log(x) in the formula, and ask for '
                f'method="{method[:2]}dx" with dummy=False.'
            )
        check_choice("method", method, ["dydx", "eydx"])
        if at != "overall" or atexog is not None or count:
            raise InputError(
                "A change also reaches the neighbours, so marginal effects belong to "
                "places on the map. Call impacts() for their averages, "
                "impacts().individual(name) for each unit's, or counterfactual()."
            )
        which = "log" if method == "eydx" else "mean"
        return self.impacts("variable" if dummy else "column", which=which)

    def _size_argument(self, exposure: Values, trials: Values) -> Values:
        """Return whichever of the two the model takes, and refuse the other."""
        sizes = {"exposure": exposure, "trials": trials}
        for name, values in sizes.items():
            if values is not None and name != self.model.size_name:
                raise InputError(f"{type(self.model).__name__} has no {name}.")
        return exposure if trials is None else trials

    def predict(
        self,
        exog: Values = None,
        w: WeightsLike = None,
        kind: str = "reduced",
        *,
        which: str = "mean",
        exposure: Values = None,
        trials: Values = None,
        align: Align = None,
        transform: bool = True,
    ) -> pd.Series:
        """Predict the probability or the mean, for the units of the fit or for others.

        Parameters
        ----------
        exog, w, align, transform
            As for :meth:`SpatialResults.predict`. Other units need their `w` under
            spatial errors too, since their variances depend on it.
        kind : {"reduced", "signal", "blup", "trend"}
            From the regressors alone; given also the responses of all the other rows,
            which suits a row whose own is missing; the same for new units among those
            of the fit; or as if there were no spatial term.
        which : {"mean", "linear"}
            "linear" is the mean of the latent variable.
        exposure, trials : str, float or array_like, optional
            For the rows asked for, in the place of the fit's column. ``exposure=1``
            gives rates. The responses that "signal" and "blup" draw on keep their own.

        Examples
        --------
        >>> res = snl.SpatialProbit.from_formula("I(CMEDV > 25) ~ RM", *boston).fit()
        >>> bool(res.predict(kind="signal").between(0, 1).all())
        True
        """
        check_choice("which", which, ["mean", "linear"])
        size = self._size_argument(exposure, trials)
        request = PredictionRequest.of(
            self._fitted, size, exog, w, kind, align, transform
        )
        mu, sd = request.normal()(self._fitted.theta)
        if which == "mean":
            found = request.mean(mu, sd)
        else:
            found = np.where(request.sides, np.copysign(np.inf, request.sides), mu)
        return pd.Series(found, request.target.index, name=kind)

    def get_prediction(
        self,
        exog: Values = None,
        w: WeightsLike = None,
        kind: str = "reduced",
        *,
        exposure: Values = None,
        trials: Values = None,
        align: Align = None,
        transform: bool = True,
    ) -> LatentPrediction:
        """:meth:`predict`, with intervals for the mean by the delta method.

        Its ``conf_int(obs=True)`` and ``summary_frame(obs=True)`` give prediction
        intervals for a new response.

        Examples
        --------
        >>> res = snl.SpatialProbit.from_formula("I(CMEDV > 25) ~ RM", *boston).fit()
        >>> list(res.get_prediction().summary_frame())
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        size = self._size_argument(exposure, trials)
        request = PredictionRequest.of(
            self._fitted, size, exog, w, kind, align, transform
        )
        return LatentPrediction(request)

    def counterfactual(
        self, new_data: FrameLike, *, alpha: float | None = None
    ) -> pd.Series | pd.DataFrame:
        """The change in each unit's probability or mean if the data were `new_data`.

        With `alpha` it has intervals, as in :meth:`SpatialResults.counterfactual`.

        Examples
        --------
        >>> res = snl.SpatialProbit.from_formula("I(CMEDV > 25) ~ RM", *boston).fit()
        >>> bool(res.counterfactual(boston.data.eval("RM = RM + 1")).min() > 0)
        True
        """
        fitted = self._fitted
        target = read_changed(fitted.structure, new_data)
        sides = (
            PredictionRequest(fitted, replace(target, values=None)),
            PredictionRequest(fitted, target),
        )
        normals = [side.normal() for side in sides]

        def change(theta: Array) -> Array:
            before, after = (
                side.mean(*normal(theta))
                for side, normal in zip(sides, normals, strict=True)
            )
            return np.append(after - before, np.mean(after - before))

        if alpha is None:
            return pd.Series(change(fitted.theta)[:-1], target.index, name="change")
        values, variance = fitted.with_variance(change)
        return changes_with_mean(self, values, variance, alpha, target.index)

    def linearity_test(
        self,
        reps: int | None = None,
        seed: Seed = None,
        *,
        errors: str | None = None,
        n_jobs: int | None = None,
    ) -> HypothesisTest:
        """The score test that the lag of the latent variable is linear.

        It adds the square of the expected lag. A wrong link, heteroskedasticity or a
        missing curve in a clustered regressor can also make it reject.

        Parameters
        ----------
        reps : int, optional
            Draws of a parametric bootstrap, each of which refits the model. By default
            the p-value is from the chi-square distribution.
        seed, n_jobs
            For those draws, as in :meth:`SpatialResults.v_test`.
        errors : None
            There are no residuals to redraw, so it takes no other value.

        Examples
        --------
        >>> res = snl.SpatialProbit.from_formula("I(CMEDV > 25) ~ RM", *boston).fit()
        >>> res.linearity_test().df
        1
        """
        if self.model.form != "lag":
            raise InputError("linearity_test() needs a lag. Refit with lag=True.")
        if errors is not None:
            raise InputError(
                f"errors={errors!r} redraws the innovations, which a latent model does "
                "not observe. Pass reps= alone, which draws y from the fitted model."
            )
        if reps is None:
            return linearity.score_test(self._fitted)
        return linearity.bootstrap_test(self._fitted, reps, seed, n_jobs)

    def autocorrelation_test(self) -> HypothesisTest:
        """The score test for autocorrelation left in the latent innovations.

        It allows for the estimates, and in a panel for errors that persist in a unit.
        Under spatial errors it is of the neighbours' neighbours, since lambda has taken
        up the nearest. Its `estimate` is the signed root, z.

        Examples
        --------
        >>> res = snl.SpatialProbit.from_formula("I(CMEDV > 25) ~ RM", *boston).fit()
        >>> res.autocorrelation_test().df
        1
        """
        return leftover.leftover_test(self._fitted)

    def sensitivity(
        self,
        weights: Mapping[str, WeightsLike] | None = None,
        alpha: float = 0.05,
        *,
        by: str = "variable",
        horizon: int | str = 0,
        which: str = "mean",
    ) -> LatentSensitivity:
        """Robustness checks: refit with the other spatial term, and on other weights.

        Parameters
        ----------
        weights : dict, optional
            Other W by name, as for :meth:`SpatialResults.sensitivity`.
        alpha, by, horizon, which
            As for :meth:`impacts`.

        Examples
        --------
        >>> res = snl.SpatialProbit.from_formula("I(CMEDV > 25) ~ RM", *boston).fit()
        >>> list(res.sensitivity().fits)
        ['as fitted', 'spatial errors']
        """
        return LatentSensitivity(
            self, weights, alpha, seed=None, by=by, horizon=horizon, which=which
        )

    def pred_table(self, threshold: float = 0.5, *, kind: str = "reduced") -> Array:
        """A probit's table of outcomes against predictions, as in statsmodels.

        Entry (i, j) counts the rows of the likelihood that have the outcome i and the
        prediction j, where 1 is the success.

        Parameters
        ----------
        threshold : float
            A success is predicted where its probability is above this.
        kind : {"reduced", "signal", "trend"}
            As for :meth:`predict`. "signal" draws on the other rows' outcomes too.

        Examples
        --------
        >>> res = snl.SpatialProbit.from_formula("I(CMEDV > 25) ~ RM", *boston).fit()
        >>> int(res.pred_table().sum())
        506
        """
        model = self.model
        if not isinstance(model.family, Probit):
            raise InputError(
                f"pred_table() is for a binary response, and {type(model).__name__} "
                "has another. Use plot_diagnostics() or spatialnl.cross_validate()."
            )
        if threshold not in (0, 1):
            check_between("threshold", threshold, 0, 1)
        check_choice("kind", kind, ["reduced", "signal", "trend"])
        predicted = self.predict(kind=kind).to_numpy() > threshold
        cells = (2 * model.endog + predicted)[model.sample.counted].astype(int)
        return np.bincount(cells, minlength=4).reshape(2, 2).astype(float)

    @property
    def fixed_effects(self) -> pd.Series | dict[Hashable, pd.Series]:
        """The estimated effects by level, as :attr:`SpatialResults.fixed_effects`.

        They are on the latent scale. That of a level whose response is constant is
        infinite, and that of a level with no response is NaN.
        """
        if not self.model.sample.effects:
            raise AttributeError(
                "This fit has no fixed effects. Fit with absorb=, or with effects=."
            )
        b, _, _ = self._fitted.split(self._fitted.theta)
        found = self.model.design.labelled_effects(b)
        return found if len(found) > 1 else next(iter(found.values()))

    def v_test(self, *args: Any, **kwargs: Any) -> HypothesisTest:
        """Does not apply: call :meth:`linearity_test`."""
        raise InputError(
            "v_test() differences residuals along the lag, and a latent model observes "
            "neither. Call linearity_test()."
        )

    def plot_diagnostics(self, ax: Axes = None) -> Figure:
        """Plot the mean of y in bins of `fittedvalues`, and return the figure.

        Points off the diagonal are a sign of a wrong link, or of a missing curve.
        """
        model = self.model
        variance = model.family.variance(*self._left_out, model.size)[
            model.sample.counted
        ]
        parts = self.fittedvalues.to_numpy(), self._observed.to_numpy(), variance
        return plot_calibration(*parts, model.endog_names, ax)

    def _simulate(
        self,
        scale: float | None,
        dist: str | None,
        df: float | None,
        errors: Values,
        size: int | None,
        seed: Seed,
    ) -> pd.Series | pd.DataFrame:
        """Draw y for :func:`spatialnl.simulate`, whose arguments are of eps."""
        of_z, of_y = spawn_seeds(seed, 2)
        outcome = partial(self._fitted.outcome, rng=np.random.default_rng(of_y))
        scale = self.scale if scale is None else scale
        index = self.model.index
        return simulation.draw(outcome, index, scale, dist, df, errors, size, of_z)

    def _held_out(self, test: Array) -> tuple[Array, bool, Array]:
        """Refit without y at the mask `test`, for cross-validation.

        Return E[y] at those rows, whether the refit warned, and log p(y) at them.
        """
        model, rows = self.model, np.flatnonzero(test)
        refit = self._fitted.refit(np.where(test, np.nan, model.endog))
        mean, variance = refit.sweep().cavity(rows)
        expected = model.size[rows] * model.family.mean(mean, np.sqrt(variance))
        scores = log_scores(self._fitted.likelihood, rows, mean, variance)
        return expected, bool(refit.estimate.problems), scores

    def __getattr__(self, name: str) -> Any:
        return unsupported.explain(self, name, unsupported.LATENT_RESULTS)

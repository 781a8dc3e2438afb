"""The results of any model with weights: everything that follows from f and g."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.base import summary
from spatialnl.base.coefficients import CoefficientResults
from spatialnl.base.diagnosis import Diagnosis
from spatialnl.diagnostics import linearity, moran
from spatialnl.diagnostics.leftover import leftover_test
from spatialnl.diagnostics.null import Draws, LinearNull, other_terms
from spatialnl.diagnostics.outcome import HypothesisTest
from spatialnl.effects import prediction, shapes
from spatialnl.effects.impacts import Impacts
from spatialnl.exceptions import InputError
from spatialnl.graphics import curves
from spatialnl.parts.errors import SpatialErrors
from spatialnl.parts.structure import Structure
from spatialnl.report.tables import Summary, Table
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


class SpatialResults(CoefficientResults):
    """What every fit of y = f(Wy) + g(X) + error offers.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    resid, fittedvalues : Series
        The innovations, and y less them, with the data's index.
    scale : float
        The variance of the innovations.
    llf, aic, bic : float
        For likelihood fits.
    nobs : int
    converged : bool
    warnings : list of str
        What the fit warned of. The summary repeats it.

    Examples
    --------
    >>> res = snl.SAR.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
    >>> round(res.llf, 3)
    -183.168
    """

    #: The density of the innovations, and its degrees of freedom.
    dist: str = "normal"
    df: float | None = None

    @cached_property
    def structure(self) -> Structure:
        """f, g and the errors, as the shared routines take them."""
        return self.model.structure(self.model.endog, self.estimate)

    @cached_property
    def resid(self) -> pd.Series:  # type: ignore[override]
        """The estimated innovations."""
        return pd.Series(self.structure.innovations, self.model.index, name="resid")

    @property
    def logdet(self) -> str | None:
        """The back end that gave the log-determinant, if the fit needed one."""
        return ", ".join(dict.fromkeys(self.estimate.backends.values())) or None

    @property
    def rho_bounds(self) -> tuple[float, float]:
        """The range of rho that W's spectrum allows."""
        spectrum = self.structure.process.jacobian.spectrum
        return spectrum.lower_bound, spectrum.upper_bound

    def _require_lag(self, what: str) -> Structure:
        if not self.structure.lag.index.size:
            raise InputError(
                f"{type(self.model).__name__} has no lag of y, so {what} does not "
                "apply. Fit SAR, SDM or another model with a lag."
            )
        return self.structure

    def summary(self, alpha: float = 0.05, *, basis: bool = False) -> Summary:
        """The fit as tables for the screen, HTML or LaTeX.

        Parameters
        ----------
        alpha : float
            Intervals cover 1 - alpha.
        basis : bool
            Whether to list the coefficients of penalised and long spline bases,
            which otherwise appear only as a test of their term.

        Examples
        --------
        >>> print(sar.summary())  # doctest: +SKIP
        """
        return summary.summarize(self, alpha, basis)

    def _leading_tables(self, alpha: float) -> list[Table]:
        """Tables that come before the coefficients."""
        return []

    def _coefficient_table(self, table: pd.DataFrame, alpha: float) -> Table:
        return Table.of_estimates(table, alpha, ratio="t" if self.use_t else "z")

    def _basis_params(self) -> list[int]:
        """The positions of parameters that mean nothing one by one."""
        return []

    @property
    def _shares_level(self) -> bool:
        """Whether the level of f cannot be told from that of g."""
        return False

    @property
    def _null_errors(self) -> SpatialErrors | None:
        """The form of the errors in the linear model that the tests draw from."""
        return self.structure.process.errors

    def _facts(self) -> dict[str, object]:
        """The model's own lines for the head of the summary."""
        return {}

    def impacts(self, by: str = "variable", alpha: float = 0.05) -> Impacts:
        """Direct, indirect and total impacts, on average and unit by unit.

        Parameters
        ----------
        by : {"variable", "column"}
            By variable, all the terms that use a variable give one effect, and a
            category its contrast. By column is spatialreg's table.
        alpha : float
            Intervals cover 1 - alpha.

        Examples
        --------
        >>> sar.impacts().summary_frame().shape
        (6, 5)
        """
        return Impacts(self.structure, by, alpha)

    def v_test(
        self,
        method: str = "bootstrap",
        order: int | None = None,
        reps: int = 199,
        seed: Seed = None,
        *,
        errors: str = "wild",
        n_jobs: int | None = None,
        control_function: bool = False,
    ) -> HypothesisTest:
        """Test that the lag is linear, given the other terms (Debarsy and Verardi).

        Parameters
        ----------
        method : {"bootstrap", "published"}
            The default differences the residuals of a linear lag, and bootstraps
            from it. The published statistic and its normal reference reject true
            linear models far too often; they are here for replication.
        order : int, optional
            The order of differencing. By default it suits the number of rows.
        reps : int
            Bootstrap draws. The least p-value is 1 / (reps + 1).
        seed : int or Generator, optional
        errors : {"wild", "resample"}
            Flip the signs of the residuals, which allows unequal variances; or
            resample them, which assumes equal ones.
        n_jobs : int, optional
            Workers, as in joblib. The answer does not depend on it.
        control_function : bool
            For "published": whether the differenced regression has the control, as
            in the later paper.

        Examples
        --------
        >>> sar.v_test().pvalue > 0.05
        True
        """
        order = self.model.options.get("order") if order is None else order
        s = self._require_lag("v_test()")
        return linearity.v_test(
            s,
            self._null_errors,
            method,
            order,
            Draws(reps, seed, errors, n_jobs),
            control_function,
        )

    def linearity_test(
        self,
        reps: int = 199,
        seed: Seed = None,
        *,
        errors: str = "wild",
        n_jobs: int | None = None,
    ) -> HypothesisTest:
        """Test a linear lag against a bent one, by the score of the exact likelihood.

        The p-value is bootstrapped, with the arguments of :meth:`v_test`.

        Examples
        --------
        >>> sar.linearity_test().pvalue > 0.05
        True
        """
        s = self._require_lag("linearity_test()")
        null = LinearNull.fit(
            s.y, other_terms(s), s.process.jacobian, self._null_errors
        )
        return linearity.score_test(null, Draws(reps, seed, errors, n_jobs))

    def diagnose(
        self, reps: int = 199, seed: Seed = None, *, n_jobs: int | None = None
    ) -> Diagnosis:
        """Test the flaws that make a linear lag look bent, and the bend beside each.

        They are spatial errors, unequal variances, the scale of the response, curved
        regressors, missing Durbin terms, and values piled at a cap or a floor. The
        arguments are those of :meth:`v_test`.

        Examples
        --------
        >>> sar.diagnose().summary_frame().shape
        (6, 3)
        """
        s, how = self._require_lag("diagnose()"), Draws(reps, seed, "wild", n_jobs)
        return Diagnosis(self, s, self._null_errors, how)

    def plot_diagnostics(self, ax: Axes = None) -> Figure:
        """Plot the evidence for each flaw of :meth:`diagnose`, and return the figure.

        `ax` may hold six axes. A single one gets the p-values alone.

        Examples
        --------
        >>> figure = sar.plot_diagnostics()
        """
        return self.diagnose().plot(ax)

    def _held_out(self, test: Array) -> tuple[Array, bool]:
        """Predictions for the rows in a mask, and whether the refit warned."""
        sample, rows = self.model.sample.without(test)
        model = type(self.model)(sample, **self.model.options)
        estimate = model._estimate_like(self.estimate, rows)
        refit = model.structure(model.endog, estimate)
        return prediction.held_out(refit, self.structure, test), bool(estimate.problems)

    def autocorrelation_test(self) -> HypothesisTest:
        """The LM test for autocorrelation left in the residuals, as in the summary.

        It needs no bootstrap, unlike :meth:`moran_test`.

        Examples
        --------
        >>> round(sar.autocorrelation_test().statistic, 4)
        0.1918
        """
        self._require_lag("autocorrelation_test()")
        return self._leftover

    @cached_property
    def _leftover(self) -> HypothesisTest:
        robust = self.cov_type not in ("nonrobust", "posterior")
        return leftover_test(self.structure, self.estimate.llf is not None, robust)

    def _leftover_notes(self) -> list[str]:
        s = self.structure
        if not s.lag.index.size:
            return []
        if s.process.instability(s.wy):
            return ["The lag is unstable, so leftover autocorrelation is not tested."]
        test = self._leftover
        figures = f"LM = {test.statistic:.4g}, p = {test.pvalue:.3g}"
        text = f"Leftover autocorrelation: {figures}."
        if test.pvalue > 0.05:
            return [text]
        mend = self.model._mend_for_spatial_errors(self.cov_type)
        return [f"{text} The residuals are still clustered. {mend}"]

    def moran_test(
        self,
        *,
        alternative: str = "greater",
        reps: int = 199,
        seed: Seed = None,
        n_jobs: int | None = None,
    ) -> HypothesisTest:
        """Moran's test of the residuals, by refitting the model to bootstrap draws.

        Parameters
        ----------
        alternative : {"greater", "less", "two-sided"}
        reps, seed, n_jobs
            As for :meth:`v_test`. A least-squares fit needs no bootstrap.

        Examples
        --------
        >>> round(sar.moran_test().estimate, 4)
        0.0294
        """
        e, w = self.resid.to_numpy(), self.model.w
        if self.estimate.method == "OLS":
            return moran.regression_moran(e, self.model.exog, w, alternative)
        refit = partial(self.model.residuals_for, self.estimate)
        outcome = self.structure.process.outcome
        return moran.bootstrap_moran(
            e, w, outcome, refit, alternative, reps, seed, n_jobs
        )

    def predict(
        self,
        exog: Values = None,
        w: WeightsLike = None,
        kind: str = "reduced",
        *,
        w_error: WeightsLike = None,
        align: Align = None,
    ) -> pd.Series:
        """Predict y, for the units of the fit or for others.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New values. Without `w` they must be for the units of the fit, unless
            the prediction does not involve W.
        w : W, Graph, sparse matrix or array, optional
            Weights for the rows of `exog`. For "blup", weights for the observed
            and the new units together.
        kind : {"reduced", "trend", "signal", "blup"}
            The equilibrium at zero error; g(X) alone; the fit given the
            neighbours' observed y; or the best prediction of new units among the
            observed ones. For "blup", `exog` holds either the new units alone
            (last in `w`, if it has no ids) or all of them.
        w_error : optional
            New weights for the errors, if the fit had its own.
        align : str, optional
            How to match `w` to `exog`, as for the models.

        Returns
        -------
        Series
            With the index of `exog`.

        Examples
        --------
        >>> sar.predict(kind="signal").round(6).equals(sar.fittedvalues.round(6))
        True
        """
        return prediction.predict(self.structure, exog, w, kind, w_error, align)

    def counterfactual(
        self, new_data: FrameLike, *, errors: str = "observed"
    ) -> pd.Series:
        """The equilibrium change in y if the data were `new_data`.

        Parameters
        ----------
        new_data : DataFrame
            The units of the fit, with some values changed.
        errors : {"observed", "zero"}
            Whether each unit keeps its estimated error. It matters only for a
            nonlinear lag; "zero" gives the difference of two ``predict`` calls.

        Examples
        --------
        >>> richer = columbus.data.copy()
        >>> richer.loc[10, "INC"] *= 2
        >>> int(sar.counterfactual(richer).idxmin())
        10
        """
        return prediction.counterfactual(self.structure, new_data, errors)

    def lag_function(
        self,
        grid: Values = None,
        alpha: float = 0.05,
        *,
        simultaneous: bool = False,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """The fitted f over Wy.

        Parameters
        ----------
        grid : array_like, optional
            Values of Wy. By default 200 across its range.
        alpha : float
        simultaneous : bool
            Whether the bands cover the whole curve at once, not point by point.
        seed : int or Generator, optional
            For the simulation behind simultaneous bands.

        Returns
        -------
        DataFrame
            ``fit`` with ``lower`` and ``upper``; ``slope`` with ``slope_lower`` and
            ``slope_upper``. The index is the grid.

        Examples
        --------
        >>> sar.lag_function([10, 20])["fit"].round(3).tolist()
        [4.039, 8.078]
        """
        s = self._require_lag("lag_function()")
        return shapes.lag_curve(s, grid, alpha, simultaneous, self._shares_level, seed)

    def plot_lag(
        self, ax: Axes = None, *, alpha: float = 0.05, simultaneous: bool = False
    ) -> Figure:
        """Plot f with its band, over the partial residuals, and return the figure.

        The band is that of f plus the mean of g, so that doubt about the level of
        f alone does not hide its shape.

        Examples
        --------
        >>> figure = sar.plot_lag()
        """
        s, name = self._require_lag("plot_lag()"), self.model.endog_names
        curve = shapes.lag_curve(s, None, alpha, simultaneous, True, None)
        band = f"{1 - alpha:.0%} {'simultaneous' if simultaneous else 'pointwise'} band"
        curve.index.name = f"Wy, the spatial lag of {name}"
        partial_residuals = s.lag.value(s.wy) + self._lag_noise()
        dots = s.wy[s.shaping], partial_residuals[s.shaping]
        return curves.plot_curve(curve, "f(Wy)", band, *dots, ax)

    def _lag_noise(self) -> Any:
        """The scatter around f that `plot_lag` shows."""
        return self.structure.disturbances

    def partial_effect(
        self, name: str, grid: Values = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """How g, before any feedback, varies with one numeric variable.

        The other variables are held at their medians or modes, and the curve
        averages zero over the data. Durbin terms are left out.

        Returns
        -------
        DataFrame
            ``fit``, ``lower`` and ``upper``. The index is the grid.

        Examples
        --------
        >>> sar.partial_effect("INC", [10, 11])["fit"].diff().round(4).tolist()
        [nan, -1.0735]
        """
        return shapes.partial_curve(self.structure, name, grid, alpha)

    def term_effect(self, term: str, alpha: float = 0.05) -> pd.DataFrame:
        """One term's centred contribution to each unit, as for mapping ``s(x, y)``.

        Examples
        --------
        >>> list(sar.term_effect("INC"))
        ['fit', 'lower', 'upper']
        """
        return shapes.term_values(self.structure, term, alpha)

    def plot_partial(
        self, name: str, ax: Axes = None, *, alpha: float = 0.05
    ) -> Figure:
        """Plot :meth:`partial_effect` with its band, and return the figure.

        Examples
        --------
        >>> figure = sar.plot_partial("INC")
        """
        curve = self.partial_effect(name, None, alpha)
        x = np.asarray(self.model.sample.frame[name])
        label = f"partial effect on {self.model.endog_names}"
        return curves.plot_curve(curve, label, f"{1 - alpha:.0%} band", x, None, ax)

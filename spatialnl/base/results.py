"""The results of any model with weights: everything that follows from f and g."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.base import summary
from spatialnl.base.instruments import InstrumentTests
from spatialnl.base.least_squares import as_statsmodels, with_ols_attributes
from spatialnl.base.panels import EffectsResults
from spatialnl.base.predictions import Predictions
from spatialnl.base.specification import SpecificationTests
from spatialnl.diagnostics.null import Problem
from spatialnl.effects import shapes
from spatialnl.effects.impacts import Impacts
from spatialnl.graphics import curves
from spatialnl.report.tables import Summary, Table
from spatialnl.utils.types import (
    Axes,
    Figure,
    Seed,
    Values,
)


@with_ols_attributes
class SpatialResults(SpecificationTests, Predictions, EffectsResults, InstrumentTests):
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
    version : str
        That of the spatialnl which made the fit.
    warnings : list of str
        What the fit warned of. The summary repeats it.

    Examples
    --------
    >>> res = snl.SAR.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
    >>> round(res.llf, 3)
    -183.168
    """

    def summary(
        self,
        alpha: float = 0.05,
        *,
        basis: bool = False,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        slim: bool = False,
    ) -> Summary:
        """The fit as tables for the screen, HTML or LaTeX.

        Parameters
        ----------
        alpha : float
            Intervals cover 1 - alpha.
        basis : bool
            Whether to list the coefficients of penalised and long spline bases,
            which otherwise appear only as a test of their term.
        yname, xname, title : optional
            Other names for the response and the parameters, and another title.
        slim : bool
            Whether to leave out the tables between the head and the coefficients.

        Examples
        --------
        >>> print(sar.summary())  # doctest: +SKIP
        """
        return summary.summarize(self, alpha, basis, yname, xname, title, slim)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """The head and the coefficients, as statsmodels' summary of DataFrames.

        Examples
        --------
        >>> list(sar.summary2().tables[1])
        ['Coef.', 'Std.Err.', 'z', 'P>|z|', '[0.025', '0.975]']
        """
        return summary.as_frames(self, yname, xname, title, alpha, float_format)

    @cached_property
    def _as_statsmodels(self) -> Any:
        return as_statsmodels(self)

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
        s = self._require_lag("plot_lag()")
        curve, band = self._labelled_curve(alpha, simultaneous)
        partial_residuals = s.lag.value(s.wy) + self._lag_noise()
        dots = s.wy[s.shaping], partial_residuals[s.shaping]
        return curves.plot_curve(curve, "f(Wy)", band, *dots, ax)

    def plot_slope(
        self, ax: Axes = None, *, alpha: float = 0.05, simultaneous: bool = False
    ) -> Figure:
        """Plot the slope of f, where a bend shows best, and return the figure.

        The reference line is the rho of a linear lag with the same terms and errors.

        Examples
        --------
        >>> figure = sar.plot_slope()
        """
        s = self._require_lag("plot_slope()")
        null = Problem.of(s, self._null_errors).null
        curve, band = self._labelled_curve(alpha, simultaneous)
        source = "linear lag with spatial errors" if null.noise.errors else "linear SAR"
        return curves.plot_slope(curve, band, s.wy[s.shaping], null.rho, source, ax)

    def _labelled_curve(
        self, alpha: float, simultaneous: bool
    ) -> tuple[pd.DataFrame, str]:
        curve = shapes.lag_curve(self.structure, None, alpha, simultaneous, True, None)
        curve.index.name = f"Wy, the spatial lag of {self.model.endog_names}"
        kind = "simultaneous" if simultaneous else "pointwise"
        return curve, f"{1 - alpha:.0%} {kind} band"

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

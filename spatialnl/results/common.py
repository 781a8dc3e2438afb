"""The methods that a fit with weights has, whether its y is continuous or latent."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.diagnostics.hypothesis import HypothesisTest
from spatialnl.graphics import curves
from spatialnl.postestimation import shapes
from spatialnl.postestimation.impacts import Impacts
from spatialnl.report.tables import Summary
from spatialnl.results import common_factor, summary
from spatialnl.results.coefficients import CoefficientResults
from spatialnl.results.summary import SummaryOptions
from spatialnl.utils.arguments import unnamed
from spatialnl.utils.types import Axes, Figure, Values


@unnamed
class CommonResults(CoefficientResults):
    """The base of `SpatialResults` and `LatentResults`.

    The private members at the end are hooks, in which those two differ.
    """

    @property
    def logdet(self) -> str | None:
        """The back end that gave the log-determinant, if the fit needed one."""
        return ", ".join(dict.fromkeys(self.estimate.backends.values())) or None

    @property
    def rho_bounds(self) -> tuple[float, float]:
        """The range of rho that W's spectrum allows."""
        spectrum = self._structure.process.jacobian.spectrum
        return spectrum.lower_bound, spectrum.upper_bound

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
        asked = SummaryOptions(alpha, basis, yname, xname, title, slim)
        return self._summarize(asked)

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

    def impacts(
        self, by: str = "variable", alpha: float = 0.05, *, horizon: int | str = 0
    ) -> Impacts:
        """Marginal effects: direct, indirect (spillover) and total impacts.

        They come as averages, and unit by unit.

        Parameters
        ----------
        by : {"variable", "column"}
            By variable, all the terms that use a variable give one effect, and a
            category its contrast. By column is spatialreg's table.
        alpha : float
            Intervals cover 1 - alpha.
        horizon : int or "long"
            With ``dynamic=`` or ``tlag()``: the impacts of a lasting change after so
            many periods, or their limit. At 0, the short run, each ``tlag(x)`` is a
            variable of its own. Later it counts towards x, and so does a lead. A static
            fit has the same impacts at every horizon.

        Raises
        ------
        EquilibriumError
            For the long run of a fit that is not stable, or did not converge.

        Examples
        --------
        >>> sar.impacts().summary_frame().shape
        (6, 5)
        """
        return Impacts(self._structure, by, alpha, horizon)

    def common_factor_test(self) -> HypothesisTest:
        """Wald's test that a spatial Durbin model reduces to a spatial error model.

        The null is that each Durbin term's coefficient is minus rho times that of its
        regressor, and in a dynamic model also that eta is minus rho times tau. It uses
        the fit's `cov_type`. Every regressor must have its lag in the model. The
        p-value is that of the statistic's F form, which allows for a small sample.

        Examples
        --------
        >>> sdm = snl.SDM.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
        >>> sdm.common_factor_test().df
        2
        """
        return common_factor.common_factor_test(self)

    def partial_effect(
        self, name: str, grid: Values = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """How g, before any feedback, varies with one numeric variable.

        The other variables are held at their medians or modes, and the curve
        averages zero over the data. Durbin terms are left out. In a latent model it
        is on the scale of the latent variable.

        Returns
        -------
        DataFrame
            ``fit``, ``lower`` and ``upper``. The index is the grid.

        Examples
        --------
        >>> sar.partial_effect("INC", [10, 11])["fit"].diff().round(4).tolist()
        [nan, -1.0735]
        """
        return shapes.partial_curve(self._structure, name, grid, alpha)

    def term_effect(self, term: str, alpha: float = 0.05) -> pd.DataFrame:
        """One term's centred contribution to each unit, as for mapping ``s(x, y)``.

        Examples
        --------
        >>> list(sar.term_effect("INC"))
        ['fit', 'lower', 'upper']
        """
        return shapes.term_values(self._structure, term, alpha)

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
        label = f"partial effect on {self._trend_is_of}"
        return curves.plot_curve(curve, label, f"{1 - alpha:.0%} band", x, None, ax)

    def _summarize(self, asked: SummaryOptions) -> Summary:
        """`summary`, which each kind of results assembles in its own way."""
        raise NotImplementedError

    @property
    def _trend_is_of(self) -> str:
        """The name of the variable in whose equation g stands, for an axis."""
        return self.model.endog_names

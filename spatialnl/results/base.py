"""What all results share with statsmodels': criteria, residuals, a map, and saving."""

from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from spatialnl.base import storage, unsupported
from spatialnl.base.cov_kwds import as_given
from spatialnl.base.estimate import Estimate
from spatialnl.base.protocols import AnyModel
from spatialnl.comparison.likelihood_ratio import lr_test
from spatialnl.exceptions import InputError
from spatialnl.graphics import maps
from spatialnl.results.intervals import reference_law
from spatialnl.utils.arguments import check_choice, unnamed
from spatialnl.utils.types import Axes, Figure


@unnamed
class FormulaResults(LikelihoodModelResults):
    """What all results share, those of GWR included."""

    def __init__(self, model: AnyModel, estimate: Estimate, params: Any) -> None:
        super().__init__(model, params, scale=float(estimate.scale))
        self.estimate = estimate
        self.nobs, self.method = model.nobs, estimate.method
        self.cov_type = estimate.options.get("cov_type", "nonrobust")
        self.cov_kwds = as_given(estimate.options.get("cov_kwds"))
        self.converged = estimate.converged
        #: The version of spatialnl that made the fit, which loading does not change.
        self.version = estimate.version
        self.mle_retvals = {"converged": self.converged}
        #: The warnings of the fit, as text.
        self.warnings = [*model.sample.warnings, *model.regressors.doubts]
        self.warnings += map(str, estimate.problems)
        self.df_model = estimate.size - 1 - model.k_constant
        self.df_resid = self.nobs - estimate.size + 1
        #: For t and F tests: as in statsmodels, one less than any clusters.
        self.df_resid_inference = self.df_resid
        if estimate.clusters:
            self.df_resid_inference = estimate.clusters - 1

    @property
    def llf(self) -> float:
        """The log-likelihood, with all its constants."""
        if self.estimate.llf is None:
            raise AttributeError(
                f"A fit by {self.estimate.method} has no likelihood, AIC or BIC. A "
                "static SAR by maximum likelihood and a static NonlinearSAR have them."
            )
        return float(self.estimate.llf)

    @property
    def aic(self) -> float:
        """Akaike's criterion. An estimated error variance counts as a parameter.

        Between fits with different fixed effects, its gaps depend on the units of y,
        unless both have ``bias_correction=False``.
        """
        return 2 * self.estimate.size - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with parameters counted as for `aic`."""
        return float(np.log(self.nobs) * self.estimate.size - 2 * self.llf)

    bic_llf = bic

    def info_criteria(self, crit: str, scale: None = None, dk_params: int = 0) -> float:
        """One of "aic", "bic" and "hqic", with `dk_params` more parameters.

        Examples
        --------
        >>> sar.info_criteria("bic") == sar.bic
        True
        """
        prices = {
            "aic": 2,
            "bic": np.log(self.nobs),
            "hqic": 2 * np.log(np.log(self.nobs)),
        }
        check_choice("crit", crit.lower(), prices)
        check_choice("scale", scale, [None])
        size = self.estimate.size + dk_params
        return float(prices[crit.lower()] * size - 2 * self.llf)

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, float | None]:
        """The statistic, p-value and df of :func:`spatialnl.lr_test`.

        Examples
        --------
        >>> small = snl.SAR.from_formula("CRIME ~ INC", *columbus).fit()
        >>> round(sar.compare_lr_test(small)[0], 2)
        8.28
        """
        test = lr_test(restricted, self)
        return test.statistic, test.pvalue, test.df

    @property
    def resid_response(self) -> pd.Series:
        """The same as `resid`."""
        return self.resid

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` over its standard deviation, as for statsmodels' least squares."""
        root = self.model.sample.root
        root = 1 if root is None else root[self.model.sample.counted]
        return self.resid * root / np.sqrt(self.scale)

    @property
    def resid(self) -> pd.Series:
        """y less `fittedvalues`."""
        raise NotImplementedError

    @property
    def fittedvalues(self) -> pd.Series:
        """The fit to each unit, given its neighbours' observed values."""
        y = self.model.endog[self.model.sample.counted]
        return (y - self.resid).rename("fitted")

    @property
    def pseudo_rsquared(self) -> float:
        """One less the residuals' share of the variance of y."""
        sample = self.model.sample
        y, root = self.model.endog[sample.counted], sample.root
        weights = None if root is None else root[sample.counted] ** 2
        spread = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
        return float(1 - np.average(self.resid**2, weights=weights) / spread)

    @property
    def tvalues(self) -> Any:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values for `tvalues`."""
        return 0 * self.tvalues + 2 * reference_law(self).sf(np.abs(self.tvalues))

    def plot_map(
        self,
        values: Any = "resid",
        ax: Axes = None,
        *,
        geometry: Any = None,
        period: Any = None,
        center: float | str = 0,
    ) -> Figure:
        """Map the residuals, or any Series with the data's index.

        Parameters
        ----------
        values : "resid", "local_rho", a variable's name or Series
            A name maps that variable's ``local_coefficient``. A Series may be the
            result of ``counterfactual`` or ``predict``, or units' effects.
        ax : Axes, optional
        geometry : GeoDataFrame or GeoSeries, optional
            Needed if the data had no geometry. It is matched by index, which in a panel
            may hold the units.
        period : label or list of labels, optional
            In a panel, the periods to map. By default all, side by side.
        center : float or "mean"
            The value that is white on the colour scale. At the default of 0, values
            that all have one sign get a sequential scale.

        Returns
        -------
        Figure

        Examples
        --------
        >>> figure = sar.plot_map("resid")
        """
        if isinstance(values, str) and values == "resid":
            values = self.resid.rename("residual")
        if isinstance(values, str) and values == "local_rho" and hasattr(self, values):
            values = self.local_rho["rho"]
        if isinstance(values, str) and values in self.model.sample.frame.columns:
            label = f"local coefficient of {values}"
            values = self.local_coefficient(values)["fit"].rename(label)
        if not isinstance(values, pd.Series):
            raise InputError(
                f'values must be "resid", a lag\'s "local_rho", a variable of the '
                f"formula or a Series; got {values!r:.60}."
            )
        label = str(values.name or "value")
        return maps.plot_sample(
            self.model.sample, values, geometry, label, ax, period, center
        )

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a path or a binary file, for :func:`spatialnl.load`.

        The file holds the columns that the model uses, and W. If writing fails, a
        file already there is left whole, and a read-only one is never replaced.

        Examples
        --------
        >>> import io
        >>> sar.save(io.BytesIO())
        """
        if remove_data:
            self.remove_data()
        storage.save(self, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """The same as :func:`spatialnl.load`."""
        return storage.load(fname)

    def remove_data(self) -> None:
        """Not offered: impacts and predictions need the data and W."""
        raise InputError(
            "Impacts and predictions need the data and W, so they cannot be removed. "
            "Keep params and cov_params() if that is all you need."
        )

    def __getattr__(self, name: str) -> Any:
        return unsupported.explain(self, name, unsupported.RESULTS)

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduce(self.model, self)

    def __copy__(self) -> Self:
        return storage.duplicate(self.model, self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return storage.duplicate(self.model, self, deep=True)

"""The results of any model with weights: the public face over one module for each job.

A function there whose first argument is `self` is a method, with its documentation, and
is bound to the class here. The class itself keeps only what is cached, and the hooks
that a model's own results override.
"""

from functools import cached_property
from typing import Any

import pandas as pd

from spatialnl.diagnostics.instruments import Instrumented
from spatialnl.parts.structure import Structure
from spatialnl.postestimation.slopes import Slopes
from spatialnl.report.tables import Table
from spatialnl.results import (
    effects,
    in_time,
    instruments,
    lag_curve,
    lag_tests,
    neighbours,
    predictions,
    residual_tests,
    summary,
    varying_rho,
)
from spatialnl.results.common import CommonResults
from spatialnl.results.least_squares import as_statsmodels, with_ols_attributes


@with_ols_attributes
class SpatialResults(CommonResults):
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

    #: The density of the innovations, and its degrees of freedom.
    dist: str = "normal"
    df: float | None = None

    @cached_property
    def structure(self) -> Structure:
        """f, g and the errors, as the shared routines take them."""
        return self.model.structure(self.model.endog, self.estimate)

    @cached_property
    def resid(self) -> pd.Series:  # type: ignore[override]
        """The estimated innovations, of the rows that are more than neighbours."""
        e = pd.Series(self.structure.innovations, self.model.index, name="resid")
        return e if self.model.sample.idle is None else e[self.model.sample.counted]

    # The lag.
    lag_function = lag_curve.lag_function
    slope_contrasts = lag_curve.slope_contrasts
    plot_lag = lag_curve.plot_lag
    plot_slope = lag_curve.plot_slope
    local_rho = property(varying_rho.local_rho)
    constant_rho_test = varying_rho.constant_rho_test
    neighbour_weights = neighbours.neighbour_weights
    plot_neighbours = neighbours.plot_neighbours

    # Prediction.
    predict = predictions.predict
    get_prediction = predictions.get_prediction
    counterfactual = predictions.counterfactual
    impulse_response = in_time.impulse_response
    forecast = in_time.forecast

    # The form of the lag.
    v_test = lag_tests.v_test
    linearity_test = lag_tests.linearity_test
    aggregation_test = lag_tests.aggregation_test
    diagnose = lag_tests.diagnose
    sensitivity = lag_tests.sensitivity
    plot_diagnostics = lag_tests.plot_diagnostics

    # The residuals.
    autocorrelation_test = residual_tests.autocorrelation_test
    moran_test = residual_tests.moran_test
    breusch_pagan_test = residual_tests.breusch_pagan_test
    serial_correlation_test = residual_tests.serial_correlation_test

    # The instruments.
    first_stages = property(instruments.first_stages)
    overid_test = instruments.overid_test
    kleibergen_paap_test = instruments.kleibergen_paap_test
    anselin_kelejian_test = instruments.anselin_kelejian_test

    # The effects.
    fixed_effects = property(effects.fixed_effects)
    random_effects = property(effects.random_effects)
    effects_variance = property(effects.effects_variance)

    # For `summary()` and `cross_validate()`.
    _summarize = summary.summarize
    _held_out = predictions.held_out

    @cached_property
    def _slopes(self) -> Slopes:
        return lag_curve.slopes_of(self)

    @cached_property
    def _instruments(self) -> Instrumented | None:
        return self.model.instrumented(self.estimate)

    @cached_property
    def _leftover_ratio(self) -> float:
        return residual_tests.leftover_ratio_of(self)

    @cached_property
    def _as_statsmodels(self) -> Any:
        return as_statsmodels(self)

    def _facts(self) -> dict[str, object]:
        """The model's own lines for the head of the summary."""
        return {}

    def _leading_tables(self, alpha: float) -> list[Table]:
        """Tables that come before the coefficients."""
        return []

    def _coefficient_table(self, table: pd.DataFrame, alpha: float) -> Table:
        return Table.of_estimates(table, alpha, ratio="t" if self.use_t else "z")

    @property
    def _shares_level(self) -> bool:
        """Whether the level of f cannot be told from that of g."""
        return False

    def _lag_noise(self) -> Any:
        """The scatter around f that `plot_lag` shows."""
        return self.structure.disturbances

    def _linear_reference(self) -> tuple[float, str]:
        """The rho that `plot_slope` draws, and the fit that it is from."""
        return lag_curve.linear_reference(self)

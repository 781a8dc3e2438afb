"""The fitted f(Wy) and its slope, as tables and plots."""

from collections.abc import Sequence

import pandas as pd

from spatialnl.base.protocols import Results
from spatialnl.diagnostics.curve import fit_curve
from spatialnl.diagnostics.problem import Problem
from spatialnl.estimation.gaussian import GaussianLikelihood
from spatialnl.exceptions import InputError, StabilityWarning, warn
from spatialnl.graphics import curves
from spatialnl.parts.structure import Structure
from spatialnl.postestimation import shapes
from spatialnl.postestimation.slopes import QUANTILES, Slopes
from spatialnl.utils.types import Axes, Figure, Seed, Values


def require_lag(results: Results, what: str) -> Structure:
    """The structure of a fit that has a lag, for the method `what`."""
    if not results.structure.lag_terms.current.terms:
        raise InputError(
            f"{type(results.model).__name__} has no lag of y on W, so {what} does not "
            "apply. Fit SAR, SDM or another model with a lag."
        )
    return results.structure


def lag_function(
    self: Results,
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
    s = require_lag(self, "lag_function()")
    return shapes.lag_curve(s, grid, alpha, simultaneous, self._shares_level, seed)


def slope_contrasts(
    self: Results, quantiles: Sequence[float] = QUANTILES, alpha: float = 0.05
) -> pd.DataFrame:
    """How much the slope of the lag changes between three quantiles of Wy.

    For a linear fit it is that of the curve which :meth:`linearity_test` has in
    mind, fitted beside the same terms. Its intervals then say how large a change
    the data rule out. For :class:`NonlinearSAR` it is that of the less smoothed fit
    on which the bands of :meth:`lag_function` are centred.

    Parameters
    ----------
    quantiles : three floats
        The low, middle and high quantile.
    alpha : float
        Intervals cover 1 - alpha. With a sandwich `cov_type` they allow for
        heteroskedasticity, and for any clusters. For a linear fit they and
        ``std_err`` also allow for the curve's overshoot at a kink or a steep S.

    Returns
    -------
    DataFrame
        The rows ``low-mid``, ``high-mid`` and ``high-low``, each a difference of
        two slopes, with the columns of :meth:`Impacts.summary_frame`.

    Examples
    --------
    >>> data, w = snl.datasets.make_nonlinear_lag()
    >>> res = snl.NonlinearSAR.from_formula("y ~ x1 + x2", data, w).fit()
    >>> (res.slope_contrasts().upper < 0).to_dict()
    {'low-mid': True, 'high-mid': True, 'high-low': False}
    """
    require_lag(self, "slope_contrasts()")
    table = self._slopes.contrasts(quantiles, alpha)
    self._slopes.warn_of_fault()
    if self.structure.lag_terms.has_curve:
        for problem in self.estimate.problems:
            if isinstance(problem, StabilityWarning):
                warn(problem)
    return table


def slopes_of(results: Results) -> Slopes:
    """The slope of the fitted f; for a linear lag, that of a curve in its place."""
    s = results.structure
    if not s.lag_terms.has_curve:
        return fit_curve(Problem.under(s, results.cov_type))
    return Slopes.of(s, results.estimate.params)


def plot_lag(
    self: Results, ax: Axes = None, *, alpha: float = 0.05, simultaneous: bool = False
) -> Figure:
    """Plot f with its band, over the partial residuals, and return the figure.

    The band is that of f plus the mean of g, so that uncertainty in the level
    of f alone does not hide its shape.

    Examples
    --------
    >>> figure = sar.plot_lag()
    """
    s = require_lag(self, "plot_lag()")
    curve, band = _labelled_curve(self, alpha, simultaneous)
    partial_residuals = s.lag.value(s.wy) + self._lag_noise()
    dots = s.wy[s.shaping], partial_residuals[s.shaping]
    return curves.plot_curve(curve, "f(Wy)", band, *dots, ax)


def plot_slope(
    self: Results, ax: Axes = None, *, alpha: float = 0.05, simultaneous: bool = False
) -> Figure:
    """Plot the slope of f, where nonlinearity shows best, and return the figure.

    The reference line is the rho of a linear lag with the same terms and errors.
    For :class:`YatchewSAR` it is fitted by the same instruments.

    Examples
    --------
    >>> figure = sar.plot_slope()
    """
    s = require_lag(self, "plot_slope()")
    rho, source = self._linear_reference()
    curve, band = _labelled_curve(self, alpha, simultaneous)
    return curves.plot_slope(curve, band, s.wy[s.shaping], rho, source, ax)


def _labelled_curve(
    results: Results, alpha: float, simultaneous: bool
) -> tuple[pd.DataFrame, str]:
    """The table of f to be plotted, and the label of its band."""
    curve = shapes.lag_curve(results.structure, None, alpha, simultaneous, True, None)
    curve.index.name = f"Wy, the spatial lag of {results.model.endog_names}"
    kind = "simultaneous" if simultaneous else "pointwise"
    return curve, f"{1 - alpha:.0%} {kind} band"


def linear_reference(results: Results) -> tuple[float, str]:
    """The rho of a linear lag on the fit's other terms, and the name of that fit.

    The null model of the tests has no penalties, so it will not do beside ``s()``.
    """
    s, model = results.structure, results.model
    problem, groups = Problem.under(s, results.cov_type), model.regressors.penalties()
    source = "linear lag with spatial errors" if problem.gls.errors else "linear SAR"
    if "rho" in model.param_names and results.estimate.smoothing:
        return float(results.params["rho"]), "this fit"
    if groups and problem.has_one_rho:
        parts = s.y, model.exog, "y", problem.jacobian, problem.gls
        return GaussianLikelihood(*parts).fit(groups).rho, source
    return problem.null.rho, source + ", splines unpenalised" * bool(groups)

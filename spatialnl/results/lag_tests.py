"""Tests of the lag's form, and the checks of its rivals."""

from collections.abc import Mapping

from spatialnl.base.protocols import Results
from spatialnl.diagnostics import aggregation, linearity
from spatialnl.diagnostics.hypothesis import HypothesisTest
from spatialnl.diagnostics.null_draws import Draws
from spatialnl.diagnostics.problem import Problem
from spatialnl.diagnostics.v_test import v_test as differencing_test
from spatialnl.results.lag_curve import require_lag
from spatialnl.specification.diagnosis import Diagnosis
from spatialnl.specification.sensitivity import Sensitivity
from spatialnl.utils.types import Axes, Figure, Seed, WeightsLike


def v_test(
    self: Results,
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
        Flip the signs of the residuals, which allows for heteroskedasticity; or
        resample them, which assumes homoskedasticity.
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
    s = require_lag(self, "v_test()")
    return differencing_test(
        s,
        Problem.under(s, self.cov_type),
        method,
        order,
        Draws(reps, seed, errors, n_jobs),
        control_function,
    )


def linearity_test(
    self: Results,
    reps: int = 199,
    seed: Seed = None,
    *,
    errors: str = "wild",
    n_jobs: int | None = None,
) -> HypothesisTest:
    """Test a linear lag against a nonlinear one, by the exact likelihood's score.

    The p-value is bootstrapped, with the arguments of :meth:`v_test`.

    Examples
    --------
    >>> sar.linearity_test().pvalue > 0.05
    True
    """
    problem = Problem.under(require_lag(self, "linearity_test()"), self.cov_type)
    return linearity.score_test(problem, Draws(reps, seed, errors, n_jobs))


def aggregation_test(self: Results) -> HypothesisTest:
    """Test that neighbours count equally, so that the lag is in their mean.

    It is a score test against a lag that follows the highest, the lowest or the
    median neighbour, and needs no such fit. It allows for heteroskedasticity, for a
    panel's units or the fit's clusters, and for a curve in Wy. After a fit with
    ``aggregate=`` it still tests the mean.

    Examples
    --------
    >>> sar.aggregation_test().pvalue > 0.05
    True
    """
    s = require_lag(self, "aggregation_test()")
    return aggregation.aggregation_test(Problem.under(s, self.cov_type))


def diagnose(
    self: Results, reps: int = 199, seed: Seed = None, *, n_jobs: int | None = None
) -> Diagnosis:
    """Judge whether the lag is nonlinear, once misspecification is allowed for.

    It looks for spatial errors, heteroskedasticity, the wrong scale, nonlinear
    regressors, omitted Durbin terms, censoring, a rho that varies with place or
    with the number of neighbours, a spatial trend, links omitted from W, outliers
    and interactions; and in a panel, for persistence and common factors. The
    arguments are those of :meth:`v_test`.

    Examples
    --------
    >>> sar.diagnose().summary_frame().shape
    (12, 3)
    """
    s, how = require_lag(self, "diagnose()"), Draws(reps, seed, "wild", n_jobs)
    return Diagnosis(self, s, None, how)


def sensitivity(
    self: Results,
    weights: Mapping[str, WeightsLike] | None = None,
    alpha: float = 0.05,
    *,
    seed: Seed = None,
    by: str = "variable",
    horizon: int | str = 0,
) -> Sensitivity:
    """Robustness checks: refit under each remedy of :meth:`diagnose`, and all.

    Parameters
    ----------
    weights : dict, optional
        Other W by name, each to be fitted in the place of the model's. They are
        matched to the data as that was.
    alpha : float
        Intervals cover 1 - alpha.
    seed : int or Generator, optional
        For the draw of any censored values.
    by, horizon
        As for :meth:`impacts`.

    Examples
    --------
    >>> sar.sensitivity().summary_frame().index.names
    FrozenList(['specification', 'variable', 'impact'])
    """
    return Sensitivity(self, weights, alpha, seed, by=by, horizon=horizon)


def plot_diagnostics(self: Results, ax: Axes = None) -> Figure:
    """Plot the evidence for each row of :meth:`diagnose`, and return the figure.

    `ax` may hold six or more axes, for the first rows. A single one gets the
    p-values alone.

    Examples
    --------
    >>> figure = sar.plot_diagnostics()
    """
    return self.diagnose().plot(ax)

"""Tests of a fit's residuals, each in the form that suits it; and their notes."""

from functools import partial

from spatialnl.base.protocols import Model, Results
from spatialnl.checks.persistence import advice_on_persistence
from spatialnl.diagnostics import moran, serial, variance
from spatialnl.diagnostics.hypothesis import HypothesisTest
from spatialnl.diagnostics.leftover import leftover_ratio, leftover_test
from spatialnl.exceptions import InputError
from spatialnl.parts import combinations
from spatialnl.results.lag_curve import require_lag
from spatialnl.utils.types import Seed


def has_leftover_test(results: Results) -> bool:
    """The moments for lambda set that statistic near zero, so GMM has none."""
    return results.estimate.moment_method != "gmm" or not results.model.error_name


def leftover_notes(results: Results) -> list[str]:
    """The summary's test of the residuals, and what to do if it rejects."""
    s = results.structure
    if not (s.lag_terms.current.terms and has_leftover_test(results)):
        return []
    if s.lag_terms.instability(s.y):
        return ["The lag is unstable, so leftover autocorrelation is not tested."]
    test = autocorrelation_test(results)
    figures = f"LM = {test.statistic:.4g}, p = {test.pvalue:.3g}"
    text = f"Leftover autocorrelation: {figures}."
    if test.pvalue > 0.05:
        return [text]
    mend = _mend_for_spatial_errors(results.model, results.cov_type)
    return [f"{text} The residuals are still autocorrelated. {mend}"]


def _mend_for_spatial_errors(model: Model, cov_type: str) -> str:
    """What to do about residuals that are clustered."""
    durbin = "" if model.options.get("durbin") is True else ", or try durbin=True"
    if model.timeline and model.sample.layout.factors:
        return f"Look for a shock that the period means miss, or another W{durbin}."
    if model.timeline:
        return f"Look for a common factor, with factors=True{durbin}."
    if model.error_name or combinations.is_spatial_hac(cov_type):
        return f"Look for a missing trend, such as s(x, y){durbin}."
    how = combinations.allowing_spatial_errors(model.listed_as or "SAR")
    # A covariance is remedy enough only where the estimates stay consistent.
    bias = "" if "cov_type" in how else "biases the lag and "
    return f"That {bias}narrows the intervals: refit with {how}{durbin}."


def serial_correlation_test(self: Results) -> HypothesisTest:
    """Test that a panel's errors are independent over time, as in the summary.

    It allows for the effects, and for a variance that differs by unit. `estimate`
    is the correlation of successive residuals, which unit effects pull down by
    about 1 / (T - 1). With two periods beside unit effects the p-value is NaN.

    Examples
    --------
    >>> data, w = snl.datasets.load_st_louis()
    >>> res = snl.SAR.from_formula(
    ...     "homicide_rate ~ deprivation", data, w, panel=("county", "period")
    ... ).fit()
    >>> res.serial_correlation_test().pvalue > 0.05
    True
    """
    s, model = self.structure, self.model
    if s.dynamics:
        layout = s.sample.layout
        lags = [] if layout.lags else ["tlag() of the regressors"]
        advice = (
            "One time lag does not hold all the persistence, which biases tau. "
            + advice_on_persistence(layout, *lags)
        )
        parts = model.dynamic_covariance(self.estimate)
        return serial.serial_test(s, advice, (parts.regressors, parts.influence()))
    rows = combinations.rows_of(model.listed_as or "SAR")
    own = any("dynamic" in row.offered for row in rows)
    refit = "refit" if own else "fit SAR, SDM, SplineSAR or NonlinearSAR"
    effects = "" if s.gls.effects and s.gls.effects.by_unit else " and unit effects"
    advice = (
        f"Persistence that a model leaves out passes for a spillover: {refit} with "
        f"dynamic=True{effects}."
    )
    if self.cov_type == "nonrobust":
        advice += ' If only the errors persist, use cov_type="cluster".'
    return serial.serial_test(s, advice)


def serial_notes(results: Results) -> list[str]:
    """The summary's test on a panel, and what to do if it rejects."""
    if not results.model.sample.cells:
        return []
    test = serial_correlation_test(results)
    if test.estimate is None:
        return [f"Serial correlation is not tested: {test.method}."]
    figures = (
        f"r = {test.estimate:.2f}, t = {test.statistic:.3g}, p = {test.pvalue:.3g}"
    )
    text = f"Serial correlation of the residuals: {figures}."
    if test.estimate * test.statistic < 0:
        text += " The test allows for the effects, which pull r below zero."
    return [text if test.pvalue > 0.05 else f"{text} {test.advice}"]


def moran_test(
    self: Results,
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
        As for :meth:`v_test`. Least squares needs no bootstrap, and nor does a
        large sample: above 30,000 rows for a linear lag, and 5,000 for the models
        that are slower to refit, z is the signed root of
        :meth:`autocorrelation_test`.

    Examples
    --------
    >>> round(sar.moran_test().estimate, 4)
    0.0294
    """
    s, w = self.structure, self.model.sample.w
    if self.estimate.is_ols and not s.gls.effects and s.groups is None:
        x = s.gls(self.model.exog)
        return moran.regression_moran(s.standardized, x, w, alternative)
    if self.nobs > self.model.bootstrap_rows and has_leftover_test(self):
        i = moran.moran_i(s.standardized, w)
        return moran.large_sample(i, self._leftover_ratio, alternative)
    refit = partial(self.model.residuals_for, self.estimate)
    how = alternative, reps, seed, n_jobs, s.groups
    return moran.bootstrap_moran(s.standardized, w, s.outcome, refit, *how)


def autocorrelation_test(self: Results) -> HypothesisTest:
    """The LM test for autocorrelation left in the residuals, as in the summary.

    It needs no bootstrap, unlike :meth:`moran_test`.

    Examples
    --------
    >>> round(sar.autocorrelation_test().statistic, 4)
    0.1918
    """
    require_lag(self, "autocorrelation_test()")
    if not has_leftover_test(self):
        raise InputError(
            "The moments for lambda set this statistic near zero, so it has no "
            "chi-square form. Use moran_test(), which refits the model."
        )
    return leftover_test(self._leftover_ratio)


def breusch_pagan_test(self: Results) -> HypothesisTest:
    """Test for heteroskedasticity along the regressors, in Koenker's form.

    It is n R-squared from regressing the squared innovations on the regressors. In
    a panel it allows for the effects, and is clustered by unit.

    Examples
    --------
    >>> round(sar.breusch_pagan_test().statistic, 3)
    10.855
    """
    return variance.breusch_pagan_test(self.structure)


def leftover_ratio_of(results: Results) -> float:
    """e'We over its standard deviation, under the fit's estimator and covariance."""
    robust = results.cov_type not in ("nonrobust", "posterior")
    if results.structure.dynamics:
        parts = results.model.dynamic_covariance(results.estimate)
        inverse = parts.lag_inverse_information()
        return leftover_ratio(results.structure, True, robust, inverse)
    return leftover_ratio(results.structure, results.estimate.llf is not None, robust)

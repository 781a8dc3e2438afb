"""The methods of a fit that test its specification."""

from functools import cached_property, partial

from spatialnl.base.diagnosis import Diagnosis
from spatialnl.base.structural import StructuralResults
from spatialnl.diagnostics import linearity, moran
from spatialnl.diagnostics.leftover import leftover_ratio, leftover_test
from spatialnl.diagnostics.null import Draws, Problem
from spatialnl.diagnostics.outcome import HypothesisTest
from spatialnl.exceptions import InputError
from spatialnl.utils.arguments import unnamed
from spatialnl.utils.types import (
    Axes,
    Figure,
    Seed,
)


@unnamed
class SpecificationTests(StructuralResults):
    """Tests of the lag and of the residuals."""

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
        problem = Problem.of(self._require_lag("linearity_test()"), self._null_errors)
        return linearity.score_test(problem, Draws(reps, seed, errors, n_jobs))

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

    def autocorrelation_test(self) -> HypothesisTest:
        """The LM test for autocorrelation left in the residuals, as in the summary.

        It needs no bootstrap, unlike :meth:`moran_test`.

        Examples
        --------
        >>> round(sar.autocorrelation_test().statistic, 4)
        0.1918
        """
        self._require_lag("autocorrelation_test()")
        if not self._has_leftover_test:
            raise InputError(
                "The moments for lambda set this statistic near zero, so it has no "
                "chi-square form. Use moran_test(), which refits the model."
            )
        return self._leftover

    @property
    def _has_leftover_test(self) -> bool:
        return self.method != "GMM" or not self.model.error_name

    @cached_property
    def _leftover_ratio(self) -> float:
        robust = self.cov_type not in ("nonrobust", "posterior")
        return leftover_ratio(self.structure, self.estimate.llf is not None, robust)

    @property
    def _leftover(self) -> HypothesisTest:
        return leftover_test(self._leftover_ratio)

    def _leftover_notes(self) -> list[str]:
        s = self.structure
        if not (s.lag.index.size and self._has_leftover_test):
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
        if self.estimate.method == "OLS" and not s.noise.effects and s.groups is None:
            x = s.noise(self.model.exog)
            return moran.regression_moran(s.standardized, x, w, alternative)
        if self.nobs > self.model.bootstrap_rows and self._has_leftover_test:
            i = moran.moran_i(s.standardized, w)
            return moran.large_sample(i, self._leftover_ratio, alternative)
        refit = partial(self.model.residuals_for, self.estimate)
        how = alternative, reps, seed, n_jobs, s.groups
        return moran.bootstrap_moran(s.standardized, w, s.outcome, refit, *how)

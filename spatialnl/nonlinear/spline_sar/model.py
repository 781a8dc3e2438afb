"""SplineSAR: a linear lag with spline terms, by likelihood or posterior draws."""

from typing import Any

import numpy as np
import pandas as pd

from spatialnl.base.estimate import Estimate
from spatialnl.design.regressors import distinct_names
from spatialnl.estimation.concentrated import gaussian_loglike
from spatialnl.exceptions import BoundaryWarning, InputError
from spatialnl.jacobian import get_jacobian
from spatialnl.linear.family import GaussianModel, LinearResults
from spatialnl.nonlinear.spline_sar import bayes
from spatialnl.report.tables import Table
from spatialnl.utils.arguments import check_between, check_choice, check_count
from spatialnl.utils.linalg import triangle
from spatialnl.utils.parallel import generator
from spatialnl.utils.types import Seed


class SplineResults(LinearResults):
    """The results of :class:`SplineSAR`; see :class:`SpatialResults` for the rest.

    After ``method="mcmc"``, `params` and `scale` are posterior means, `bse` are
    posterior standard deviations, and intervals are quantiles of the draws.

    Examples
    --------
    >>> model = snl.SplineSAR.from_formula("CRIME ~ bs(INC, df=3)", *columbus)
    >>> model.fit("mcmc", draws=1000).draws.shape
    (1000, 6)
    """

    @property
    def _bayesian(self) -> bool:
        return "draws" in self.estimate.extra

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior draws: a column for each parameter, and then ``scale``."""
        if not self._bayesian:
            raise AttributeError('Only a fit with method="mcmc" has posterior draws.')
        names = [*distinct_names(self.model.param_names, ["scale"]), "scale"]
        return pd.DataFrame(self.estimate.extra["draws"], columns=names, copy=True)

    def posterior_summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, sd, interval and effective sample size of each column of `draws`.

        Examples
        --------
        >>> res = snl.SplineSAR.from_formula("CRIME ~ INC", *columbus).fit("mcmc")
        >>> list(res.posterior_summary())
        ['mean', 'sd', 'lower', 'upper', 'ess']
        """
        draws, tail = self.draws, check_between("alpha", alpha, 0, 1) / 2
        table = {"mean": draws.mean(), "sd": draws.std()}
        table |= {"lower": draws.quantile(tail), "upper": draws.quantile(1 - tail)}
        return pd.DataFrame(table).assign(
            ess=bayes.effective_sample_size(draws.to_numpy())
        )

    @property
    def ess(self) -> pd.Series:
        """The effective sample size of each column of `draws`."""
        return self.posterior_summary()["ess"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for `params`; credible ones after ``method="mcmc"``.

        Examples
        --------
        >>> res = snl.SplineSAR.from_formula("CRIME ~ INC", *columbus).fit("mcmc")
        >>> res.conf_int().shape
        (3, 2)
        """
        if not self._bayesian:
            return super().conf_int(alpha)
        ends = self.posterior_summary(alpha)[["lower", "upper"]][:-1]
        return pd.DataFrame(ends.to_numpy(), self.params.index)

    def to_arviz(self) -> Any:
        """The draws as one chain for ArviZ, which is the ``arviz`` extra.

        Examples
        --------
        >>> res = snl.SplineSAR.from_formula("CRIME ~ INC", *columbus).fit("mcmc")
        >>> res.to_arviz().posterior["rho"].shape
        (1, 10000)
        """
        chain = {
            str(name): column.to_numpy()[None] for name, column in self.draws.items()
        }
        try:
            import arviz
        except ImportError as error:
            raise ImportError('to_arviz() needs ArviZ: pip install "arviz".') from error
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=chain)
        return arviz.from_dict({"posterior": chain})

    def _facts(self) -> dict[str, object]:
        return {"Draws": f"{len(self.draws):,}"} if self._bayesian else {}

    def _coefficient_table(self, table: pd.DataFrame, alpha: float) -> Table:
        if not self._bayesian:
            return super()._coefficient_table(table, alpha)
        shown = [*self.params.index.isin(table.index), True]
        posterior = self.posterior_summary(alpha)[shown]
        posterior["ess"] = posterior["ess"].map("{:.0f}".format)
        posterior.columns = [
            "mean",
            "sd",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
            "ESS",
        ]
        return Table.of_frame(posterior, "Posterior")


class SplineSAR(GaussianModel):
    """y = rho W y + g(X) + e with splines in g (Ay, Ayouba and Le Gallo).

    The formula may hold polynomials, ``bs()``, ``cr()``, truncated powers
    ``tp(x, knots=[...], degree=3)``, penalised ``s(x)`` and ``s(x, y)``, and their
    interactions. The arguments are those of :class:`SAR`.

    Examples
    --------
    >>> data, w = snl.datasets.load_boston()
    >>> formula = "CMEDV ~ bs(DIS, df=3) + CRIM + TAX + AGE + INDUS"
    >>> res = snl.SplineSAR.from_formula(formula, data, w=w).fit()
    >>> round(float(res.params["rho"]), 5)
    0.69493
    """

    results_class = SplineResults
    has_lag = True
    smooths = True

    def fit(
        self,
        method: str = "ml",
        *,
        draws: int | None = None,
        seed: Seed = None,
        priors: Any = None,
        logdet: str = "auto",
        cov_type: str = "nonrobust",
    ) -> SplineResults:
        """Estimate the model. The smoothness of ``s()`` terms is chosen by REML.

        Parameters
        ----------
        method : {"ml", "mcmc"}
            Maximum likelihood, or independent draws from the posterior.
        draws : int, optional
            How many; 10,000 by default.
        seed : int or Generator, optional
        priors : Priors or dict, optional
        logdet : {"auto", "eigen", "sparse", "approx"}
        cov_type : {"nonrobust", "robust"}
            For "ml". "robust" allows errors of unequal variance.

        Examples
        --------
        >>> model = snl.SplineSAR.from_formula("CMEDV ~ s(LSTAT)", *boston)
        >>> res = model.fit("mcmc", draws=2000, seed=1, priors={"rho_a": 2, "rho_b": 2})
        """
        check_choice("method", method, ["ml", "mcmc"])
        if method == "ml":
            if draws is not None or priors is not None:
                raise InputError('draws and priors apply to method="mcmc" alone.')
            return self._finish(self._estimate(self.endog, logdet, cov_type))
        if cov_type != "nonrobust":
            raise InputError('cov_type applies to method="ml" alone.')
        count = check_count("draws", 10_000 if draws is None else draws, 20)
        return self._finish(
            self._sample(count, seed, bayes.read_priors(priors), logdet)
        )

    def _sample(
        self, count: int, seed: Seed, priors: bayes.Priors, logdet: str
    ) -> Estimate:
        y, estimate = self.endog, self._estimate(self.endog, logdet)
        mean, precision = priors.for_coefficients(self.param_names[:-1])
        if "penalty" in estimate.extra:
            # A smoothness penalty is a normal prior centred on zero.
            both = precision + estimate.extra["penalty"] / estimate.scale
            mean, precision = mean * precision / np.where(both > 0, both, 1), both
            estimate.notes.append(
                "The smoothness of s() terms is fixed at its REML value."
            )
        rho, std_err = estimate.params[-1], estimate.cov[-1, -1] ** 0.5
        curve = get_jacobian(self.w, estimate.backends["w"]).accurate_curve(
            rho, std_err
        )
        if priors.shapes_rho and curve.upper == np.inf:
            message = (
                "W has no cycles, so rho has no bounds to stretch a beta prior over. "
                "Its prior is flat; leave out rho_a and rho_b."
            )
            estimate.problems.append(BoundaryWarning(message))
        r = triangle(self.exog, self.w @ y, y)
        draws = bayes.sample_posterior(
            r, len(y), curve, rho, priors, (mean, precision), count, generator(seed)
        )
        estimate.params, estimate.scale = (
            draws[:, :-1].mean(axis=0),
            draws[:, -1].mean(),
        )
        estimate.cov = np.atleast_2d(np.cov(draws[:, :-1].T))
        estimate.method, estimate.extra["draws"] = "posterior draws", draws
        estimate.options["cov_type"] = "posterior"
        e = self.structure(y, estimate).innovations
        estimate.llf = gaussian_loglike(e) + float(curve(estimate.params[-1])[0])
        estimate.notes.append("The log-likelihood is taken at the posterior mean.")
        return estimate

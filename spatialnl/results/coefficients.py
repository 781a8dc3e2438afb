"""Labelled coefficients with their covariance, and statsmodels' tests of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults

from spatialnl.base.estimate import Estimate
from spatialnl.base.protocols import AnyModel
from spatialnl.exceptions import InputError
from spatialnl.parts.structure import Structure
from spatialnl.postestimation import shapes
from spatialnl.postestimation.remaking import records_its_call
from spatialnl.results import contrasts, functions, profile
from spatialnl.results.base import FormulaResults
from spatialnl.results.intervals import change_table, half_width
from spatialnl.utils.arguments import check_choice, unnamed


@unnamed
class CoefficientResults(FormulaResults):
    """Results with one vector of coefficients and its covariance."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if callable(impacts := vars(cls).get("impacts")):
            cls.impacts = records_its_call(impacts)

    def __init__(self, model: AnyModel, estimate: Estimate) -> None:
        names = model.param_names
        params = pd.Series(estimate.params[: len(names)], names, copy=True)
        super().__init__(model, estimate, params)
        self._cov = estimate.cov[: len(names), : len(names)]
        self.normalized_cov_params = self.cov_params() / self.scale
        self.use_t = estimate.is_ols

    @property
    def _plain(self) -> LikelihoodModelResults:
        """statsmodels' own results, whose tests want unlabelled arrays."""
        plain = LikelihoodModelResults(
            self.model, self.params.to_numpy(), self._cov / self.scale, self.scale
        )
        plain.use_t, plain.df_resid = self.use_t, self.df_resid_inference
        return plain

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.diag(self._cov)), self.params.index)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of `params`. Any arguments are those of statsmodels.

        Examples
        --------
        >>> sar.cov_params().shape
        (4, 4)
        """
        if args or kwargs:
            return self._plain.cov_params(*args, **kwargs)
        return pd.DataFrame(self._cov, self.params.index, self.params.index, copy=True)

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """Intervals for `params`, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            They cover 1 - alpha.
        method : {"wald", "profile"}
            From the standard errors; or the values that a likelihood ratio test does
            not reject, for rho, lambda and theta alone, or an aggregate's rhos and
            kappa. Those need the linear family or SplineSAR, by maximum likelihood with
            the plain covariance. A warning says if they reach a bound, or are in
            pieces. The interval then spans the pieces, and ``attrs["pieces"]`` lists
            them.

        Examples
        --------
        >>> sar.conf_int().loc["rho"].round(3).tolist()
        [0.167, 0.64]
        >>> sar.conf_int(method="profile").round(3)
                0      1
        rho  0.14  0.644
        """
        check_choice("method", method, ["wald", "profile"])
        if method == "profile":
            return profile.profile_intervals(self, alpha)
        half = half_width(self, alpha, self.bse)
        return pd.concat([self.params - half, self.params + half], axis=1)

    def _constraint(self, r_matrix: Any, nonlinear: bool = False) -> tuple[Any, Any]:
        """The R and q of R params = q. A `nonlinear` hypothesis gives its tangent."""
        if callable(r_matrix) and nonlinear:
            return functions.linearised(self, r_matrix)
        if callable(r_matrix):
            raise InputError("For a function, call delta_method() or wald_test().")
        design = patsy.DesignInfo(self.model.param_names)
        try:
            with np.errstate(divide="raise", invalid="raise"):
                parsed = design.linear_constraint(r_matrix)
        except patsy.PatsyError as error:
            reason = error.message
        except FloatingPointError, IndexError:
            reason = "it is empty, or divides by zero"
        else:
            return parsed.coefs, parsed.constants
        if nonlinear and functions.is_text(r_matrix):
            return functions.linearised(self, r_matrix)
        raise InputError(
            f"The hypothesis cannot be read: {reason}. The parameters are "
            f"{', '.join(self.model.param_names)}. For a nonlinear function of them, "
            "give delta_method() or wald_test() its text."
        )

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> Any:
        """Test linear hypotheses one at a time, as in statsmodels.

        Examples
        --------
        >>> round(float(sar.t_test("rho = 0.5").pvalue), 3)
        0.426
        """
        return self._plain.t_test(self._constraint(r_matrix), cov_p, use_t)

    def wald_test(self, r_matrix: Any, cov_p: Any = None, **kwargs: Any) -> Any:
        """Test hypotheses jointly, as in statsmodels. They may be nonlinear.

        Those are equations between the expressions of :meth:`delta_method`, or a
        function of `params` that is zero under the null. The statistic depends on how
        they are written, and a product is more reliable than a ratio.

        Examples
        --------
        >>> round(float(sar.wald_test("INC = 0, HOVAL = 0").statistic), 1)
        37.2
        >>> round(float(sar.wald_test("INC = -2 * (1 - rho)**2").pvalue), 3)
        0.288
        """
        r, q = self._constraint(r_matrix, nonlinear=True)
        if kwargs.get("invcov") is None:
            # statsmodels' rank check would take a column in large units for a zero.
            sizes = np.sqrt(np.diag(r @ self._cov @ r.T))[:, None]
            r, q = r / sizes, q / sizes
        return self._plain.wald_test((r, q), cov_p, **({"scalar": True} | kwargs))

    def delta_method(
        self, function: functions.FunctionsLike, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate functions of the coefficients, with errors by the delta method.

        It uses the fit's `cov_type`. After ``fit("mcmc")`` the estimate is the value at
        the posterior mean, and the other columns come from the value at each draw.

        Parameters
        ----------
        function : str, list or dict of str, or callable
            Expressions such as ``"eta + rho*tau"``, which a dict labels. They hold the
            names in `params`, numbers, ``+ - * / **``, and abs, arctanh, exp, expm1,
            log, log1p, sqrt and tanh. Names come first: ``np.log(x)`` is the
            coefficient of that term, if there is one. A callable takes the Series
            `params`, and returns a number, a vector, a Series or a dict.
        alpha : float
            Intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``pvalue`` (of zero), ``lower`` and ``upper``,
            with a row for each function.

        Examples
        --------
        >>> sar.delta_method("INC / (1 - rho)").round(3)
                         estimate  std_err  pvalue  lower  upper
        INC / (1 - rho)    -1.801    0.521   0.001 -2.821  -0.78
        """
        return functions.delta_table(self, function, alpha)

    def local_coefficient(self, name: str, alpha: float = 0.05) -> pd.DataFrame:
        """Each row's slope of the trend in a numeric variable, before any feedback.

        It is the coefficient that ``s(x, y, by=name)`` lets vary. To map it, call
        ``plot_map(name)``.

        Returns
        -------
        DataFrame
            ``fit``, ``std_err``, ``lower`` and ``upper``, with the data's index.

        Examples
        --------
        >>> res = snl.SAR.from_formula("CMEDV ~ s(x, y, by=RM)", *boston).fit()
        >>> res.local_coefficient("RM").shape
        (506, 4)
        """
        slopes, variance, drawn = shapes.local_slope(self._structure, name)
        table = change_table(self, slopes, variance, alpha, drawn)
        return table.rename(columns={"change": "fit"}).set_axis(self.model.index)

    @property
    def _structure(self) -> Structure:
        """What holds the trend."""
        return self.structure

    def term_tests(self) -> pd.DataFrame:
        """A joint Wald test of each term of the formula.

        Returns
        -------
        DataFrame
            ``edf`` (effective degrees of freedom), ``df``, ``statistic`` and
            ``pvalue``, for each term but the intercept. The statistic is Wald's
            chi-square; with `use_t`, the p-value is that of its F form.

        Examples
        --------
        >>> sar.term_tests()["df"].tolist()
        [1.0, 1.0]
        """
        return contrasts.term_table(self)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = True,
    ) -> Any:
        """`term_tests` as in statsmodels: F if `use_t`, and else chi-square.

        The intercept has no row, and the table's cells are always scalars.

        Examples
        --------
        >>> list(sar.wald_test_terms().table.index)
        ['INC', 'HOVAL']
        """
        extra, combine = extra_constraints or [], combine_terms or []
        return contrasts.wald_terms(self, skip_single, extra, combine)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Compare each pair of a category's levels, as in statsmodels.

        These are differences of coefficients, before any feedback.

        Examples
        --------
        >>> res = snl.SAR.from_formula("CMEDV ~ RM + C(RAD)", *boston).fit()
        >>> len(res.t_test_pairwise("C(RAD)").result_frame)
        36
        """
        return contrasts.pairwise(self, term_name, method, alpha, factor_labels)

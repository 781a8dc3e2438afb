"""A least-squares fit as statsmodels' own results, for the attributes of OLS."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import (
    OLS,
    WLS,
    OLSResults,
    RegressionResults,
    RegressionResultsWrapper,
)

from spatialnl.base.protocols import Results
from spatialnl.utils.linalg import constant_combination, r_factor, solve_upper

ATTRIBUTES = """
    rsquared rsquared_adj fvalue f_pvalue ssr ess centered_tss uncentered_tss mse_model
    mse_resid mse_total compare_f_test compare_lm_test HC0_se HC1_se HC2_se HC3_se
    cov_HC0 cov_HC1 cov_HC2 cov_HC3 het_scale get_robustcov_results get_influence
    outlier_test conf_int_el el_test condition_number eigenvals wresid
"""


def as_statsmodels(results: Results) -> Any:
    """With our solution. statsmodels' own would drop a column in large units."""
    model = results.model
    if (
        not results.estimate.is_ols
        or results.estimate.smoothing
        or model.sample.effects
    ):
        raise AttributeError("This fit is not plain least squares.")
    x = pd.DataFrame(model.exog, model.index, model.param_names)
    y = pd.Series(model.endog, model.index, name=model.endog_names)
    constant, root = constant_combination(model.exog) is not None, model.sample.root
    same = (
        OLS(y, x, hasconst=False)
        if root is None
        else WLS(y, x, root**2, hasconst=False)
    )
    same.k_constant, same.rank = int(constant), x.shape[1]
    # The results read these from the model, whose own fit() would have set them.
    r = r_factor(same.wexog)
    inverse = solve_upper(r, np.eye(len(r)))
    same.pinv_wexog = inverse @ (same.wexog @ inverse).T
    same.normalized_cov_params = inverse @ inverse.T
    same.wexog_singular_values = np.linalg.svd(r, compute_uv=False)
    robust = results.cov_type != "nonrobust"
    inner = (OLSResults if root is None else RegressionResults)(
        same,
        results.params.to_numpy(copy=True),
        same.normalized_cov_params,
        cov_type="HC0" if robust else "nonrobust",
        use_t=True,
    )
    if robust:
        inner.cov_params_default = results.estimate.cov
        inner.df_resid_inference = results.df_resid_inference
        slopes = np.ptp(model.exog, axis=0) > 0
        if slopes.sum() == inner.df_model > 0:
            test = results.wald_test(np.eye(len(r))[slopes], use_f=True)
            # statsmodels offers no other way to set a cached attribute.
            found = {"fvalue": test.statistic, "f_pvalue": test.pvalue}
            inner._cache |= found  # noqa: SLF001
    return RegressionResultsWrapper(inner)


def _forwarded(name: str) -> property:
    def get(self: Any) -> Any:
        return getattr(self._as_statsmodels, name)

    return property(get, doc="As in statsmodels' OLS, after plain least squares.")


def with_ols_attributes[T](results_class: type[T]) -> type[T]:
    """Give a class `ATTRIBUTES`, which read its ``_as_statsmodels``."""
    for name in ATTRIBUTES.split():
        setattr(results_class, name, _forwarded(name))
    return results_class

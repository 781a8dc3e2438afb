"""The Lagrange multiplier tests for spatial dependence after least squares."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from spatialnl.design.effects.layout import Layout, read_layout
from spatialnl.diagnostics.ols import read_ols, require_ols, sample_of
from spatialnl.estimation.quadratic import swept_variance
from spatialnl.exceptions import AccuracyWarning, InputError, warn
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.linalg import columns, orthonormal
from spatialnl.utils.status import watched
from spatialnl.utils.types import Align, Array, Sparse, WeightsLike

#: The lag of the fitted values is collinear with X if under this share of its sum of
#: squares is left: the square of a rounding error.
_COLLINEAR = 1e-20


@watched
def lm_tests(
    ols_results: Any,
    w: WeightsLike = None,
    *,
    align: Align = "auto",
    transform: str | None = None,
    panel: tuple[Hashable, Hashable] | None = None,
    effects: str | None = "auto",
    absorb: Any = None,
    bias_correction: bool = True,
    durbin: bool = False,
) -> pd.DataFrame:
    """The Lagrange multiplier tests for spatial dependence after least squares.

    They are those of Anselin, Bera, Florax and Yoon, "Simple diagnostic tests for
    spatial dependence", and hold for asymmetric W.

    Parameters
    ----------
    ols_results : statsmodels OLS results, or those of :class:`SLX`
        SLX brings its own weights and effects, and has no Durbin terms with
        ``durbin=False``.
    w : W, Graph, sparse matrix or array
    align, transform, panel, effects, absorb
        As for the models. The OLS fit needs no dummies for those effects.
    bias_correction : bool
        False counts all the rows though the effects use some up, as splm does. Those
        tests reject too often in a short panel.
    durbin : bool
        Add the tests of Koley and Bera, "To use, or not to use the spatial Durbin
        model?": ``durbin`` for the lagged regressors; ``robust_durbin`` for those
        beside a lag, and ``robust_lag_durbin`` the reverse; and ``sdm`` and ``sdem``
        for them jointly with a lag or an error.

    Returns
    -------
    DataFrame
        Rows ``lag``, ``error``, ``robust_lag``, ``robust_error`` and ``sarma``;
        columns ``statistic``, ``df`` and ``pvalue``.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> ols = smf.ols("CRIME ~ INC + HOVAL", columbus.data).fit()
    >>> snl.lm_tests(ols, columbus.w)["statistic"].round(3).tolist()
    [7.856, 4.611, 3.278, 0.034, 7.889]
    """
    check_choice("bias_correction", bias_correction, [True, False])
    check_choice("durbin", durbin, [True, False])
    layout = read_layout(panel, effects, absorb)
    if hasattr(ols_results, "structure") and ols_results.estimate.is_ols:
        if w is not None or layout != Layout():
            raise InputError("These results have their own weights and effects.")
        s = ols_results.structure
        y, x, matrix, gls = s.y, ols_results.model.exog, s.process.w, s.gls
    elif layout == Layout():
        fit = read_ols(ols_results, w, align, transform)
        y, x, matrix, gls = fit.y, fit.x, fit.w, GLSTransform(len(fit.y))
    else:
        y, x, matrix, gls = _with_layout(ols_results, w, align, transform, layout)
    rows = _statistics(
        y, x, matrix, replace(gls, corrected=bool(bias_correction)), durbin
    )
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "df"])
    return table.assign(pvalue=stats.chi2.sf(table["statistic"], table["df"]))


def _with_layout(
    results: Any, w: WeightsLike, align: Align, transform: str | None, layout: Layout
) -> tuple[Array, Array, Sparse, GLSTransform]:
    """y, X, W and the sweep of the effects, for statsmodels' OLS fit of a `layout`."""
    require_ols(results)
    if layout.effects == "random":
        raise InputError('The tests hold for random effects too with effects="unit".')
    sample, order = sample_of(results, w, align, transform, layout)
    if sample.weights is None:
        raise InputError("Spatial weights are needed: pass w=.")
    y, x = (
        np.asarray(a, float)[order] for a in (results.model.endog, results.model.exog)
    )
    return y, x, sample.weights.matrix, GLSTransform(len(y), effects=sample.effects)


def _statistics(
    y: Array, x: Array, w: Sparse, gls: GLSTransform, durbin: bool
) -> dict[str, tuple[float, int]]:
    """Each LM test's statistic and degrees of freedom, by the name of its row.

    With e the residuals, the score of lambda is e'We / s^2 less its mean, and has the
    variance T (`trace`). That of rho adds e'WXb / s^2, and its variance adds D
    (`signal`), the sum of squares of WXb net of X, over s^2. A robust test frees one
    score of the other.
    """
    q = orthonormal(gls(x))

    def partial(z: Array) -> Array:
        z = gls(z)
        return z - q @ (q.T @ z)

    e, alike = partial(y), w
    if gls.root is not None:
        alike = sparse.diags_array(gls.root) @ w @ sparse.diags_array(1 / gls.root)
    counted = gls if gls.corrected else GLSTransform(gls.n)
    scale, trace = (
        e @ e / gls.df,
        swept_variance(counted, [(alike + alike.T) / 2])[0, 0],
    )
    lagged_fit = w @ (y - gls.whitening.inverse(e))
    new = partial(lagged_fit)
    signal = new @ new / scale
    error = e @ (alike @ e) / scale - counted.traces.trace(alike)
    lag = error + e @ new / scale
    rows = {"lag": (lag**2 / (signal + trace), 1), "error": (error**2 / trace, 1)}
    if signal > _COLLINEAR * np.sum(gls.whitening.weigh(lagged_fit) ** 2) / scale:
        share = trace / (signal + trace)
        rows["robust_lag"] = (lag - error) ** 2 / signal, 1
        rows["robust_error"] = (error - share * lag) ** 2 / (trace * (1 - share)), 1
        rows["sarma"] = rows["error"][0] + rows["robust_lag"][0], 2
    else:
        message = (
            "The lag of the fitted values is collinear with the regressors, so a lag "
            "cannot be told from an error, and only those two tests are given."
        )
        warn(AccuracyWarning(message))
    if not durbin:
        return rows
    lags = orthonormal(gls(columns(x, w @ x[:, np.ptp(x, axis=0) > 0])))[
        :, q.shape[1] :
    ]
    if not (count := lags.shape[1]):
        raise InputError(
            "No regressor has a lag that is new, so there is none to test."
        )
    own, new = np.sum((e @ lags) ** 2) / scale, new - lags @ (lags.T @ new)
    lag_given_durbin = (error + e @ new / scale) ** 2 / (new @ new / scale + trace)
    return rows | {
        "durbin": (own, count),
        "robust_durbin": (own + lag_given_durbin - rows["lag"][0], count),
        "robust_lag_durbin": (lag_given_durbin, 1),
        "sdm": (own + lag_given_durbin, count + 1),
        "sdem": (own + rows["error"][0], count + 1),
    }

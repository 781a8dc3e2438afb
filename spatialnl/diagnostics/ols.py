"""Diagnostics on statsmodels OLS results: their rows matched to W, and the LM tests."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.regression.linear_model import OLS

from spatialnl.exceptions import AccuracyWarning, DroppedWarning, InputError, warn
from spatialnl.utils.linalg import orthonormal
from spatialnl.utils.types import Align, Array, Sparse, WeightsLike
from spatialnl.weights.align import Seen
from spatialnl.weights.matched import match_weights


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """An OLS fit, with W in the order of its rows."""

    y: Array
    x: Array
    resid: Array
    w: Sparse


def is_ols(results: Any) -> bool:
    """Whether these are the results of statsmodels' unweighted least squares."""
    return isinstance(getattr(results, "model", None), OLS)


def read_ols(
    results: Any, w: WeightsLike, align: Align, transform: str | None
) -> LeastSquares:
    """Match `w` to the frame of the fit, and drop from it the rows that OLS dropped."""
    if not is_ols(results):
        model = getattr(results, "model", None)
        kind = (
            type(results).__name__ if model is None else f"{type(model).__name__} fit"
        )
        raise InputError(
            'Pass statsmodels OLS results, as from smf.ols("y ~ x", data).fit(); '
            f"got a {kind}."
        )
    data, n = results.model.data, len(results.model.endog)
    labels, frame, kept = data.row_labels, getattr(data, "frame", None), None
    dropped = getattr(data, "missing_row_idx", [])
    seen = Seen.FRAME if isinstance(frame, pd.DataFrame) else Seen.INDEX
    if not isinstance(frame, pd.DataFrame) and len(dropped):
        kept = np.delete(np.arange(n + len(dropped)), dropped)
        counted = labels is None or np.array_equal(labels, kept)
        frame = pd.DataFrame(index=range(n + len(dropped))) if counted else None
    if not isinstance(frame, pd.DataFrame):
        frame, kept = pd.DataFrame(index=range(n) if labels is None else labels), None
    elif labels is not None and not frame.index.equals(labels):
        if frame.index.is_unique:
            kept = frame.index.get_indexer(labels)
        else:
            kept = np.delete(np.arange(len(frame)), dropped)
        if len(kept) != n or kept.min() < 0:
            raise InputError(
                "The rows of the OLS fit are not found in its frame. Drop the missing "
                "values yourself, keep a unique index, and fit it again."
            )
    seen = Seen.NOTHING if labels is None else seen
    weights = match_weights(w, frame, align, transform, kept, seen=seen)
    if lost := weights.units_given - n:
        warn(DroppedWarning(f"Dropped {lost} units from W that the OLS fit lacks."))
    y, x = (np.asarray(a, float) for a in (results.model.endog, results.model.exog))
    q = orthonormal(x)
    return LeastSquares(y, x, y - q @ (q.T @ y), weights.matrix)


def lm_tests(
    ols_results: Any,
    w: WeightsLike,
    *,
    align: Align = "auto",
    transform: str | None = None,
) -> pd.DataFrame:
    """The five Lagrange multiplier tests for spatial dependence after OLS.

    They are those of Anselin, Bera, Florax and Yoon, "Simple diagnostic tests for
    spatial dependence", and hold for asymmetric W.

    Parameters
    ----------
    ols_results : statsmodels OLS results
    w : W, Graph, sparse matrix or array
    align, transform
        As for the models.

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
    fit = read_ols(ols_results, w, align, transform)
    e, matrix, q = fit.resid, fit.w, orthonormal(fit.x)
    scale = e @ e / len(e)
    trace = np.sum((matrix + matrix.T).data ** 2) / 2
    lagged_fit = matrix @ (fit.y - e)
    signal = np.sum((lagged_fit - q @ (q.T @ lagged_fit)) ** 2) / scale
    error = e @ (matrix @ e) / scale
    lag = error + e @ lagged_fit / scale
    rows = {"lag": lag**2 / (signal + trace), "error": error**2 / trace}
    if signal > 1e-20 * (lagged_fit @ lagged_fit) / scale:
        share = trace / (signal + trace)
        rows["robust_lag"] = (lag - error) ** 2 / signal
        rows["robust_error"] = (error - share * lag) ** 2 / (trace * (1 - share))
        rows["sarma"] = rows["error"] + rows["robust_lag"]
    else:
        message = (
            "The lag of the fitted values is collinear with the regressors, so a lag "
            "cannot be told from an error, and only those two tests are given."
        )
        warn(AccuracyWarning(message))
    table = pd.Series(rows).to_frame("statistic")
    table["df"] = 1 + (table.index == "sarma")
    table["pvalue"] = stats.chi2.sf(table["statistic"], table["df"])
    return table

"""Moran's test of spatial autocorrelation (Cliff and Ord, "Spatial Processes")."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from spatialnl.design.formula import frames
from spatialnl.diagnostics.bootstrap import Bootstrap, upper_tail
from spatialnl.diagnostics.hypothesis import HypothesisTest, choose_tail
from spatialnl.diagnostics.ols import read_ols
from spatialnl.exceptions import DroppedWarning, InputError, warn
from spatialnl.utils.arguments import check_count
from spatialnl.utils.linalg import orthonormal
from spatialnl.utils.status import watched
from spatialnl.utils.types import Align, Array, Seed, Sparse, WeightsLike
from spatialnl.weights.align import Seen
from spatialnl.weights.matched import match_weights

_SIDES = {"greater": "upper tail", "less": "lower tail", "two-sided": "two-sided"}
#: A variance under this share of the mean square is zero but for rounding.
_NO_VARIANCE = 1e-12
#: The variance under randomisation divides by n - 3.
_FEWEST_VALUES = 4


def moran_i(e: Array, w: Sparse) -> Any:
    """Moran's I of a vector, or of each column, taken as it is without centring."""
    return len(e) / w.data.sum() * (e * (w @ e)).sum(axis=0) / (e * e).sum(axis=0)


def _outcome(i: float, z: float, pvalue: float, how: str, side: str) -> HypothesisTest:
    null, method = "no spatial autocorrelation", f"{how}, {_SIDES[side]}"
    return HypothesisTest(
        "Moran's test", null, "z", float(z), pvalue, method, estimate=float(i)
    )


def _normal(
    i: float, mean: float, square: float, how: str, side: str
) -> HypothesisTest:
    """The z test of I, given its `mean` and its mean `square` under the null."""
    if not square - mean**2 > _NO_VARIANCE * square:
        raise InputError(
            "Moran's I cannot vary with these weights, as when all units are "
            "neighbours of all. Use weights that tell near from far."
        )
    z = (i - mean) / np.sqrt(square - mean**2)
    pvalue = choose_tail(stats.norm.sf(z), stats.norm.cdf(z), side)
    return _outcome(i, z, pvalue, how, side)


def large_sample(i: float, z: float, alternative: str) -> HypothesisTest:
    """The test of a model's residuals, given their I and its standard normal `z`."""
    pvalue = choose_tail(stats.norm.sf(z), stats.norm.cdf(z), alternative)
    return _outcome(i, z, pvalue, "large sample", alternative)


def regression_moran(e: Array, x: Array, w: Sparse, alternative: str) -> HypothesisTest:
    """The test of the residuals of least squares on `x`, by I's exact moments.

    Those are for normal errors.
    """
    q, both = orthonormal(x), (w + w.T) / 2
    lagged = both @ q
    inner, df = q.T @ lagged, len(e) - q.shape[1]
    first = -np.trace(inner)
    second = np.sum(both.data**2) - 2 * np.sum(lagged**2) + np.sum(inner**2)
    unit = len(e) / w.data.sum()
    square = unit**2 * (2 * second + first**2) / (df * (df + 2))
    return _normal(
        moran_i(e, w), unit * first / df, square, "normal errors", alternative
    )


def _randomisation(values: Array, w: Sparse, alternative: str) -> HypothesisTest:
    """The test of a variable, by the moments of I over all orders of its values."""
    e, n = values - values.mean(), float(len(values))
    s0, s1 = w.data.sum(), np.sum((w + w.T).data ** 2) / 2
    s2 = np.sum((w.sum(axis=0) + w.sum(axis=1)) ** 2)
    kurtosis = n * np.sum(e**4) / np.sum(e**2) ** 2
    square = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    square -= kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
    square /= (n - 1) * (n - 2) * (n - 3) * s0**2
    return _normal(moran_i(e, w), -1 / (n - 1), square, "randomisation", alternative)


@dataclass(frozen=True, eq=False)
class _RefittedMoran:
    refit: Callable[[Array], Array]
    w: Sparse

    def __call__(self, responses: Array) -> Array:
        return moran_i(self.refit(responses), self.w)


def bootstrap_moran(
    e: Array,
    w: Sparse,
    outcome: Callable[[Array], Array],
    refit: Callable[[Array], Array],
    alternative: str,
    reps: int,
    seed: Seed,
    n_jobs: int | None,
    groups: Array | None = None,
) -> HypothesisTest:
    """The test of a model's residuals `e`, against their I in wild bootstrap refits.

    `outcome` maps columns of innovations to columns of y, and `refit` maps those to
    columns of residuals. The rows of one of `groups` share their sign.
    """
    # This refuses a wrong `alternative` before the draws.
    choose_tail(0, 0, alternative)
    draws = Bootstrap(outcome, e, _RefittedMoran(refit, w), groups=groups).run(
        check_count("reps", reps, 2), seed, n_jobs, "Moran's test"
    )
    i = moran_i(e, w)
    pvalue = choose_tail(upper_tail(i, draws), upper_tail(-i, -draws), alternative)
    z = (i - draws.mean()) / draws.std(ddof=1)
    return _outcome(i, z, pvalue, f"bootstrap, {reps} draws", alternative)


@watched
def moran_test(
    values: Any,
    w: WeightsLike = None,
    *,
    alternative: str = "greater",
    align: Align = "auto",
    transform: str | None = None,
) -> HypothesisTest:
    """Moran's test for a variable, or for the residuals of a fit.

    Parameters
    ----------
    values : array_like, statsmodels OLS results or spatialnl results
        A variable is tested under randomisation, and OLS residuals with their
        exact normal moments, as in R's spdep. Our own results use their
        ``moran_test`` method.
    w : W, Graph, sparse matrix or array
    alternative : {"greater", "less", "two-sided"}
        The default looks for positive autocorrelation, as spdep's does.
    align, transform
        As for the models.

    Returns
    -------
    HypothesisTest
        `statistic` is z, and `estimate` is Moran's I.

    Examples
    --------
    >>> round(snl.moran_test(columbus.data.CRIME, columbus.w).statistic, 4)
    5.3427
    """
    if hasattr(values, "moran_test"):
        if hasattr(values, "structure") and w is None:
            return values.moran_test(alternative=alternative)
        if hasattr(values, "structure"):
            raise InputError("These results have their own weights; leave out w.")
        return values.moran_test(
            w, alternative=alternative, align=align, transform=transform
        )
    if (
        hasattr(values, "model")
        and hasattr(values, "resid")
        and not hasattr(values, "iloc")
    ):
        ols = read_ols(values, w, align, transform)
        return regression_moran(ols.resid, ols.x, ols.w, alternative)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    seen = Seen.INDEX
    if not isinstance(values, pd.Series):
        values, seen = np.squeeze(np.asarray(values)), Seen.NOTHING
    if np.ndim(values) != 1:
        raise InputError(
            "values must be one variable, or the results of our models or of OLS. For "
            "another fit, pass its residuals."
        )
    data = pd.Series(values).to_frame("values")
    gaps = frames.missing_cells(data, data).get("values", np.zeros(len(data), bool))
    kept = np.flatnonzero(~gaps)
    x = frames.plain_frame(data, data, kept)["values"]
    if (
        len(x) < _FEWEST_VALUES
        or x.dtype.kind not in "iufb"
        or not 0 < x.astype(float).std() < np.inf
    ):
        raise InputError("values must be at least four finite numbers, not all equal.")
    weights = match_weights(w, data[[]], align, transform, kept, seen=seen)
    if lost := weights.units_given - len(kept):
        warn(DroppedWarning(f"Dropped {lost} units that have no value, from W too."))
    return _randomisation(x.to_numpy(float), weights.matrix, alternative)

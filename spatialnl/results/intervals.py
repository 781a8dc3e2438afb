"""Intervals from standard errors: Student's if a fit has `use_t`, and else normal."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.regression.linear_model import PredictionResults

from spatialnl.base.protocols import AnyResults
from spatialnl.postestimation.credible import Drawn
from spatialnl.utils.arguments import check_between
from spatialnl.utils.types import Array


def reference_law(results: AnyResults) -> Any:
    """The distribution of an estimate over its standard error, under the null."""
    return stats.t(results.df_resid_inference) if results.use_t else stats.norm


def half_width(results: AnyResults, alpha: float, std_err: Any) -> Any:
    """Half of the interval that covers 1 - alpha, for each of `std_err`."""
    return reference_law(results).isf(check_between("alpha", alpha, 0, 1) / 2) * std_err


def prediction_intervals(
    results: AnyResults, mean: Array, variance: Array, noise: Any, index: pd.Index
) -> PredictionResults:
    """From the `variance` of each `mean`, and the `noise` that an observation adds."""
    dist = "t" if results.use_t else "norm"
    df = results.df_resid_inference
    return PredictionResults(mean, variance, noise, df, dist, index)


def change_table(
    results: AnyResults,
    change: Array,
    variance: Array,
    alpha: float,
    drawn: Drawn | None = None,
) -> pd.DataFrame:
    """Tabulate figures with their intervals, which any posterior draws give."""
    std_err = np.sqrt(drawn.variance if drawn else variance)
    half = half_width(results, alpha, std_err)
    lower, upper = drawn.ends(alpha) if drawn else (change - half, change + half)
    ends = {"lower": lower, "upper": upper}
    return pd.DataFrame({"change": change, "std_err": std_err} | ends)


def changes_with_mean(
    results: AnyResults,
    change: Array,
    variance: Array,
    alpha: float,
    index: pd.Index,
    drawn: Drawn | None = None,
) -> pd.DataFrame:
    """Tabulate a counterfactual. The arrays hold the n units, then their mean."""
    table = change_table(results, change, variance, alpha, drawn)
    units = table.iloc[:-1].set_axis(index)
    units.attrs["mean"] = table.iloc[-1].to_dict()
    return units

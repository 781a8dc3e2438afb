"""What a dynamic fit reports beyond a static one: its multipliers, and forecasts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.base.protocols import Results
from spatialnl.parts.structure import Structure
from spatialnl.parts.trends import Response
from spatialnl.postestimation.forecast import read_future
from spatialnl.postestimation.horizons import Horizons
from spatialnl.postestimation.impulse import ImpulseResponse
from spatialnl.postestimation.intervals import impact_statistics
from spatialnl.postestimation.uncertainty import with_variance
from spatialnl.report.tables import Table
from spatialnl.results.intervals import half_width
from spatialnl.utils.arguments import check_between, check_choice, check_count
from spatialnl.utils.types import FrameLike, WeightsLike


def stability_facts(s: Structure) -> dict[str, object]:
    """The summary's check, for its head."""
    if not s.dynamics:
        return {}
    verdict = "stable" if s.largest_root < 1 else "NOT stable"
    if not s.converged and s.largest_root < 1:
        verdict = "not valid"
    return {"Largest root": f"{s.largest_root:.3f}, {verdict}"}


def multiplier_table(s: Structure, alpha: float) -> Table:
    """The mean change in y from a lasting rise of 1 in every unit's trend."""
    no_gradient = np.empty((1, 0))
    rise = Response(np.empty(0, int), np.ones(1), no_gradient, np.zeros(1), no_gradient)
    horizons, rows = Horizons(s), {}
    for label, horizon in {"short run": 0, "long run": np.inf}.items():
        if horizon and s.why_no_long_run:
            rows[label] = ["none", "", "", ""]
            continue
        found = horizons.after([(0, rise)], horizon, averaged=True)
        value, std_err, _, *ends = impact_statistics(found, s.cov, alpha)[-1]
        rows[label] = np.concatenate([value, std_err, *ends]).tolist()
    header = ["estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    table = pd.DataFrame(list(rows.values()), list(rows), header, object)
    return Table.of_frame(table, "Total multiplier")


def forecast(
    self: Results,
    exog: FrameLike = None,
    w: WeightsLike = None,
    *,
    w_extra: Mapping[str, WeightsLike] | None = None,
    time_effects: Any = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Forecast the periods after a dynamic fit's last.

    Parameters
    ----------
    exog : DataFrame
        The regressors, with a row for each unit in each period to come. With a
        lead in the formula, its last periods only supply the lead's values.
    w, w_extra : optional
        Their weights, if those are not the fit's.
    time_effects : "last", float or mapping, optional
        Needed if the fit has any. "last" holds them, and any common factors, as in
        its last period. Numbers by period are on the scale of `fixed_effects`.
    alpha : float

    Returns
    -------
    DataFrame
        ``mean``; and ``std_err``, ``lower`` and ``upper`` for the observation to
        come. They take the regressors and the time effects as known.

    Examples
    --------
    >>> data, w = snl.datasets.load_us_incomes()
    >>> res = snl.SAR.from_formula(
    ...     "growth ~ 1", data[data.year < 2008], w, panel=("state", "year"),
    ...     dynamic=True,
    ... ).fit()
    >>> res.forecast(data[data.year >= 2008]).shape
    (96, 4)
    """
    check_between("alpha", alpha, 0, 1)
    s, e = self.structure, self.structure.standardized
    future = read_future(s, exog, w, w_extra, time_effects)
    y, variance = with_variance(self, future.path)
    scale = e @ e / self.df_resid
    mean = y + future.nonlinear_shift(s, y, scale)
    std_err = np.sqrt(variance + scale * future.variance(s, y))
    half = half_width(self, alpha, std_err)
    table = {
        "mean": mean,
        "std_err": std_err,
        "lower": mean - half,
        "upper": mean + half,
    }
    return pd.DataFrame(table, future.frame.index)


def impulse_response(
    self: Results,
    name: str,
    periods: int = 10,
    alpha: float = 0.05,
    *,
    cumulative: bool = False,
) -> ImpulseResponse:
    """The average impacts of a change in `name` that lasts one period.

    There is a row for that period, and for each of the `periods` after it. With
    `cumulative` the change lasts, as in :meth:`impacts`. Call ``plot()`` on it.

    Examples
    --------
    >>> sar.impulse_response("INC", 2).shape
    (3, 9)
    """
    check_choice("cumulative", cumulative, [False, True])
    impacts = self.impacts(alpha=alpha, horizon=check_count("periods", periods))
    # This is that method's public name, and it needs all that `Impacts` holds.
    return impacts._by_period(name, cumulative)  # noqa: SLF001

"""Recognise a lag of y in time that was typed by hand, which biases a fit."""

from collections.abc import Hashable

import numpy as np
from scipy import stats

from spatialnl.design.endogenous import endogenous_variables
from spatialnl.design.formula.frames import is_number
from spatialnl.design.formula.tlag import lag_name, leads_among
from spatialnl.design.new_data.rows import columns_used
from spatialnl.design.regressors import Regressors
from spatialnl.design.sample import Sample
from spatialnl.exceptions import IdentificationWarning, SpatialWarning
from spatialnl.utils.types import Array

_ROWS = 1000


def _is_lag(column: Array, earlier: Array, own: Array) -> bool:
    """Whether a column's ranks are those of the `earlier` y or Wy, and not their `own`.

    Ranks allow for any rising transformation, and the slack for rounding.
    """
    lagged, current = (np.mean((r - column) ** 2, axis=1) for r in (earlier, own))
    return bool(np.any((lagged < 1e-4 * earlier.var(1)) & (lagged < 0.01 * current)))


def _by_values(names: list[Hashable], sample: Sample, y: Array) -> list[Hashable]:
    assert sample.cells is not None
    earlier = sample.cells.earlier()
    rows = np.flatnonzero((earlier >= 0) & sample.counted & sample.counted[earlier])
    rows = rows[:: len(rows) // _ROWS + 1]
    if len(rows) < 10:
        return []
    numbers = {
        name: column.to_numpy()[rows]
        for name in names
        if is_number(column := sample.frame[name])
    }
    wy = sample.w @ y
    responses = [v[at] for at in (earlier[rows], rows) for v in (y, wy)]
    ranks = stats.rankdata([*responses, *numbers.values()], axis=1)
    before, own, of_columns = np.split(ranks, [2, 4])
    pairs = zip(numbers, of_columns, strict=True)
    return [name for name, column in pairs if _is_lag(column, before, own)]


def typed_time_lags(
    regressors: Regressors, sample: Sample, y: Array
) -> list[SpatialWarning]:
    """A warning if a regressor without instruments is an earlier y or Wy."""
    if not sample.cells:
        return []
    layout, names = sample.layout, columns_used(regressors.designs)
    if layout.endogenous:
        instrumented = endogenous_variables(layout.endogenous, sample.frame.columns)
        names = [name for name in names if name not in instrumented]
    response = sample.response().variables
    by_name = [lag_name(*lag) for lag in layout.lags if lag[0] in response]
    found = [n for n in names if n in by_name] or _by_values(names, sample, y)
    if not found:
        return []
    if leads := [name for name in found if name in leads_among(layout.lags)]:
        message = (
            f"{leads[0]} is a later value of the response, which depends on this "
            "period's error if y persists at all. As a regressor it biases the fit. "
            "Remove it: leads are for a policy, or another exogenous variable."
        )
        return [IdentificationWarning(message)]
    mend = "Remove it, and pass dynamic=True to SAR, SDM, SplineSAR or NonlinearSAR."
    if layout.dynamic:
        mend = "Remove it: dynamic=True corrects for last period's y and Wy alone."
    bias = "the impacts leave out what passes through it"
    if sample.effects and sample.effects.by_unit:
        bias = f"beside unit effects it has Nickell bias, and {bias}"
    message = (
        f"{found[0]} is a time lag of the response. As a regressor, {bias}. {mend}"
    )
    return [IdentificationWarning(message)]

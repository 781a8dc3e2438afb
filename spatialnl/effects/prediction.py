"""Predictions and counterfactuals, for the units of the fit or for others."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, lsqr

from spatialnl.design.frames import missing_cells
from spatialnl.design.newdata import clean_new, columns_used, fitted_rows, read_new
from spatialnl.design.sample import row_labels
from spatialnl.exceptions import (
    AlignmentWarning,
    ConvergenceWarning,
    ExtrapolationWarning,
    InputError,
    warn,
)
from spatialnl.parts.process import Process
from spatialnl.parts.structure import Structure
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.types import Align, Array, FrameLike, Values, WeightsLike
from spatialnl.weights.align import Seen
from spatialnl.weights.ids import comparable, counts_from
from spatialnl.weights.intake import read_weights
from spatialnl.weights.matched import Weights, is_island, match_weights
from spatialnl.weights.tables import Links


@dataclass(frozen=True, eq=False)
class _NewWeights:
    """Weights given to ``predict``, and how to match them."""

    links: Links
    w_error: WeightsLike
    align: Hashable
    seen: Seen


def predict(
    s: Structure,
    exog: Values,
    w: WeightsLike,
    kind: str,
    w_error: WeightsLike,
    align: Align,
) -> pd.Series:
    """One of the four kinds of prediction; see ``results.predict``."""
    check_choice("kind", kind, ["reduced", "trend", "signal", "blup"])
    names = columns_used(s.trend.designs)
    if kind == "blup" and (exog is None or w is None):
        raise InputError(
            'kind="blup" needs the new units as exog, and a w that links them with '
            "the observed ones."
        )
    data, labelled = (
        (s.sample.frame, True) if exog is None else read_new(s.sample, exog, names)
    )
    new = None
    if w is not None:
        seen = _seen(s, exog is not None, labelled)
        new = _NewWeights(
            read_weights(w), w_error, _alignment(s, data, labelled, align), seen
        )
        if kind == "blup":
            return _blup(s, data, labelled, new)
    uses_lag = kind != "trend" and (s.lag.index.size or kind == "signal")
    local = not uses_lag and not s.trend.regressors.lagged_kept.size
    observed = s.y if exog is None else None
    if new is not None:
        units = data
        if exog is None and align is None:
            units, new = _with_fitted_ids(s, data, new)
        process = _elsewhere(s, units, new, kind == "signal")
    elif exog is None:
        process = s.process
    elif local and not _is_original(s, data, names):
        values = s.trend.value(clean_new(s.sample, data, names))
        return pd.Series(values, data.index, name=kind)
    else:
        rows = fitted_rows(s.sample, data, labelled)
        process, observed = _same_units(s, data, rows), s.y
        values = _values(s, process, kind, observed)
        order = np.argsort(rows)
        return pd.Series(values[order], data.index[rows[order]], name=kind)
    if kind == "signal" and observed is None:
        observed = _response(s, data, np.arange(len(data)))
    return pd.Series(_values(s, process, kind, observed), data.index, name=kind)


def counterfactual(s: Structure, new_data: FrameLike, errors: str) -> pd.Series:
    """The change in the equilibrium; see ``results.counterfactual``."""
    check_choice("errors", errors, ["observed", "zero"])
    data, labelled = read_new(s.sample, new_data, columns_used(s.trend.designs))
    rows = fitted_rows(s.sample, data, labelled)
    after = _same_units(s, data, rows)
    if errors == "zero":
        before = s.process.equilibrium(s.process.trend, s.y)
        y = after.equilibrium(after.trend, before)
    else:
        before, y = s.y, after.equilibrium(after.trend + s.disturbances, s.y)
    _warn_beyond_range(s, after, y)
    order = np.argsort(rows)
    return pd.Series((y - before)[order], data.index[rows[order]], name="change")


def _values(s: Structure, process: Process, kind: str, y: Array | None) -> Array:
    if kind == "trend":
        return process.trend.copy()
    if kind == "reduced":
        same = process.w is s.process.w
        y = process.equilibrium(process.trend, s.y if same else None)
        _warn_beyond_range(s, process, y)
        return y.copy()
    assert y is not None
    _warn_beyond_range(s, process, y)
    return y - _innovations(process, y)


def _innovations(process: Process, y: Array) -> Array:
    u = y - process.lag.value(process.w @ y) - process.trend
    return process.errors.whiten(u) if process.errors else u


def _warn_beyond_range(s: Structure, process: Process, y: Array) -> None:
    if not np.ndim(s.lag.slope(s.wy[:1])):
        return
    wy, seen = process.w @ y, s.wy[s.shaping]
    wy, slack = wy if s.shaping.all() else wy[~is_island(process.w)], 0.1 * np.ptp(seen)
    if count := int(((wy < seen.min() - slack) | (wy > seen.max() + slack)).sum()):
        message = (
            f"{count} units have Wy well outside the fitted range {seen.min():g} to "
            f"{seen.max():g}, where f is continued by its tangents."
        )
        warn(ExtrapolationWarning(message))


def _is_original(s: Structure, data: pd.DataFrame, names: list[Any]) -> bool:
    """Whether this is the frame of the fit, with rows that it dropped or marked."""
    same = row_labels(data, s.sample.align).equals(s.sample.labels_given)
    gaps = same and missing_cells(data, data.columns.intersection(names))
    return same and bool(gaps or not s.shaping.all())


def _alignment(s: Structure, data: pd.DataFrame, labelled: bool, align: Align) -> Any:
    if align is not None:
        return align
    if s.sample.keyed and s.sample.align in (*data.columns, *data.index.names):
        return s.sample.align
    if s.sample.align == "index" and labelled:
        return "index"
    return "auto"


def _seen(s: Structure, given: bool, labelled: bool) -> Seen:
    if s.sample.from_arrays and not labelled:
        return Seen.NOTHING
    return Seen.FRAME if given and not s.sample.from_arrays else Seen.INDEX


def _fitted_ids(s: Structure, links: Links) -> pd.Index | None:
    """The ids that the units had in the fit's W, if the new W uses them too."""
    assert s.sample.weights is not None
    ids = s.sample.weights.ids
    if ids is None or links.ids is None or counts_from(links.ids, 0):
        return None
    known, keys = comparable(ids, links.ids)
    return ids if known.is_unique and known.isin(keys).all() else None


def _with_fitted_ids(
    s: Structure, data: pd.DataFrame, new: _NewWeights
) -> tuple[pd.DataFrame, _NewWeights]:
    """The rows of the fit, labelled as a new W knows them."""
    if (ids := _fitted_ids(s, new.links)) is None:
        return data, new
    return data.set_axis(ids), replace(new, align="index")


def _same_units(s: Structure, data: pd.DataFrame, rows: Array) -> Process:
    frame = clean_new(s.sample, data, columns_used(s.trend.designs), rows)
    return replace(s.process, trend=s.trend.value(frame, s.process.w))


def _elsewhere(
    s: Structure, data: pd.DataFrame, new: _NewWeights, noisy: bool
) -> Process:
    """The fitted process on other units. `noisy` keeps its spatial errors."""

    def matched(w: WeightsLike, old: Weights | None, name: str) -> Any:
        transform = s.sample.transform
        weights = match_weights(w, data, new.align, transform, None, name, new.seen)
        if weights.matrix.shape[0] < weights.units_given:
            raise InputError(
                f"{name} has {weights.units_given} units but the data covers only "
                f"{len(data)} of them. Give a row for each, or weights for these alone."
            )
        assert old is not None
        _compare_scales(old, weights, name)
        return weights.matrix

    matrix, errors = matched(new.links, s.sample.weights, "w"), None
    if noisy and s.process.errors:
        own = s.sample.error_weights
        second = matrix if own is None else matched(new.w_error, own, "w_error")
        errors = replace(s.process.errors, w=second, backend="auto")
    frame = clean_new(s.sample, data, columns_used(s.trend.designs))
    return Process(matrix, "auto", s.lag, s.trend.value(frame, matrix), errors)


def _compare_scales(old: Weights, new: Weights, name: str) -> None:
    """rho belongs to the scale of the weights that it was estimated with."""
    if old.row_standardized and not new.row_standardized:
        raise InputError(
            f"The model was fitted with row-standardised weights, but this {name} "
            'is not. Set its transform to "r".'
        )
    before, now = (float(np.median(w.matrix.data)) for w in (old, new))
    rescaled = not old.row_standardized and not 0.1 < now / before < 10
    if old.style != new.style or rescaled:
        message = (
            f"The model was fitted with weights that are {old.style} (median "
            f"{before:.3g}), but this {name} is {new.style} (median {now:.3g}). The "
            "estimates hold for the first scale only: build both the same way."
        )
        warn(AlignmentWarning(message))


def _response(s: Structure, data: pd.DataFrame, rows: Array) -> Array:
    y = s.sample.response()
    return y.values(clean_new(s.sample, data, y.variables, rows)).ravel().astype(float)


def _blup(
    s: Structure, data: pd.DataFrame, labelled: bool, weights: _NewWeights
) -> pd.Series:
    """Fill the unknown y so that the innovations are least: the Gaussian BLUP."""
    n, size = len(s.y), weights.links.matrix.shape[0]
    names = columns_used(s.trend.designs)
    y = np.full(size, np.nan)
    if size == n + len(data):
        old = s.sample.frame[names]
        new = clean_new(s.sample, data, names)
        everything = pd.concat([old, new], ignore_index=not labelled)
        everything, weights = _joint_labels(s, data, everything, labelled, weights)
        y[:n] = s.y
    elif size == len(data):
        everything = data
        _fill_observed(s, data, y)
    else:
        raise InputError(
            f"w has {size} units, the fit has {n} and exog has {len(data)}. It must "
            "cover both, with exog holding either the new units or all of them."
        )
    process = _elsewhere(s, everything, weights, noisy=True)
    return pd.Series(_complete(process, y)[-len(data) :], data.index, name="blup")


def _joint_labels(
    s: Structure,
    data: pd.DataFrame,
    everything: pd.DataFrame,
    labelled: bool,
    weights: _NewWeights,
) -> tuple[pd.DataFrame, _NewWeights]:
    """The observed units followed by the new ones in `data`, and how to match them."""
    sample, known, column = s.sample, None, weights.align
    assert sample.weights is not None
    if sample.keyed and column == sample.align:
        known = sample.labels_given[sample.kept]
    elif column == "auto" and sample.weights.id_column in data.columns:
        known, column = _fitted_ids(s, weights.links), sample.weights.id_column
    if known is not None:
        labels = known.append(row_labels(data, column))
        return everything.set_axis(labels), replace(weights, align="index")
    align = weights.align
    if align == "auto" and labelled:
        align = _joint_alignment(s, everything.index, weights.links)
    seen = Seen.INDEX if weights.seen is Seen.FRAME else weights.seen
    return everything, replace(weights, align=align, seen=seen)


def _joint_alignment(s: Structure, labels: pd.Index, links: Links) -> str:
    if links.ids is not None and not links.tentative:
        assert s.sample.weights is not None
        return "index" if s.sample.weights.matched == "by index" else "auto"
    count = pd.RangeIndex(len(labels))
    if labels.is_unique and labels.isin(count).all() and not labels.equals(count):
        raise InputError(
            "w has no ids, and the new units are not last by their labels. Pass "
            'align="index" if the labels are its row numbers, or align="position" if '
            "it lists the observed units first."
        )
    return "auto"


def _fill_observed(s: Structure, data: pd.DataFrame, y: Array) -> None:
    """Take y from the frame where it has gaps there, and otherwise from the fit."""
    sources = s.sample.response().variables
    if set(sources) <= set(data.columns) and data[sources].isna().to_numpy().any():
        rows = np.flatnonzero(data[sources].notna().all(axis=1))
        if rows.size:
            y[rows] = _response(s, data, rows)
            return
    known, labels = comparable(
        s.sample.labels_given[s.sample.kept], row_labels(data, s.sample.align)
    )
    rows = labels.get_indexer(known) if labels.is_unique else np.array([-1])
    if rows.min() < 0 or len(rows) == len(y):
        raise InputError(
            "The new units cannot be told from the observed ones. Leave the response "
            "missing for the new units, or keep the labels of the fit for the others."
        )
    y[rows] = s.y


def held_out(s: Structure, whole: Structure, test: Array) -> Array:
    """The BLUP of the rows `test` of `whole`, by the fit `s` to others of its rows."""
    w, errors = whole.process.w, whole.process.errors
    if errors and s.process.errors:
        errors = errors.at(s.process.errors.coefficient)
    process = Process(w, "auto", s.lag, s.trend.value(whole.sample.frame, w), errors)
    return _complete(process, np.where(test, np.nan, whole.y))[test]


def _complete(process: Process, y: Array) -> Array:
    """Gauss-Newton on the unknown entries; one step when the lag is linear."""
    new = np.isnan(y)
    y = np.where(new, np.nanmean(y), y)
    w, errors = process.w, process.errors
    for _ in range(100):
        slope = process.lag.slope(w @ y)

        def forward(step: Array, slope: Any = slope) -> Array:
            full = np.zeros(len(y))
            full[new] = step
            u = full - slope * (w @ full)
            return errors.whiten(u) if errors else u

        def backward(e: Array, slope: Any = slope) -> Array:
            u = errors.whiten(e, transpose=True) if errors else e
            return (u - w.T @ (slope * u))[new]

        operator = LinearOperator((len(y), new.sum()), forward, backward, dtype=float)
        gap = _innovations(process, y)
        size = np.abs(gap).max() or 1
        step = (
            size * lsqr(operator, -gap / size, atol=1e-14, btol=1e-14, iter_lim=9999)[0]
        )
        y[new] += step
        if np.abs(step).max() <= 1e-9 * np.abs(y).max():
            return y
    warn(ConvergenceWarning("The prediction for the new units did not converge."))
    return y

"""Decide which row of W belongs to each row of the data, or refuse to guess."""

import re
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.exceptions import InputError
from spatialnl.utils.arguments import examples, suggestion
from spatialnl.utils.types import Array

_WHOLE = re.compile(r"([+-]?\d+)(\.0*)?")
_EITHER = (
    'Pass align="index" if the index labels are the ids of W, or align="position" '
    "if the rows are in the order of W (one row for each of its units), or "
    "align=<the column that holds the ids>."
)


def match_rows(
    ids: pd.Index | None, size: int, data: pd.DataFrame, align: Any, name: str = "w"
) -> tuple[Array, str]:
    """The row of W for each row of `data`, and a phrase that says how."""
    if align == "position" or (align == "auto" and ids is None):
        return _by_position(size, len(data), name)
    ids = pd.RangeIndex(size) if ids is None else ids
    if align == "auto":
        return _automatically(ids, data, name)
    if align == "index":
        return _by_label(ids, data.index, "the index", name), "by index"
    if align in data.columns:
        labels = pd.Index(data[align])
    elif align is not None and align in data.index.names:
        labels = data.index.get_level_values(align)
    else:
        raise InputError(
            f'align must be "auto", "index", "position" or a column; got {align!r}.'
            + suggestion(align, ["auto", "index", "position", *data.columns])
        )
    return _by_label(ids, labels, f"column {align!r}", name), f"by column {align!r}"


def comparable(left: pd.Index, right: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both sets of ids as users mean them, unless that would merge two of a side."""
    plain = _canonical(left), _canonical(right)
    for before, after in zip((left, right), plain, strict=True):
        if not after.is_unique and after.nunique() < before.nunique():
            return left, right
    return plain


def _canonical(labels: pd.Index) -> pd.Index:
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iu":
        return labels
    return pd.Index([_as_meant(v) for v in labels], tupleize_cols=False)


def _as_meant(label: Any) -> Any:
    if isinstance(label, str):
        whole = _WHOLE.fullmatch(label.strip())
        return int(whole[1]) if whole else label.strip()
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return int(label)
    if isinstance(label, tuple):
        return tuple(map(_as_meant, label))
    return label


def _counts_from(labels: pd.Index, start: int) -> bool:
    expected = np.arange(start, start + len(labels))
    return labels.dtype.kind in "iu" and np.array_equal(labels, expected)


def _by_position(size: int, rows: int, name: str) -> tuple[Array, str]:
    if size != rows:
        raise InputError(
            f"{name} has {size} units but the data has {rows} rows, so they cannot be "
            "matched by position. Pass the whole frame and choose rows with subset=, "
            'match by id with align="index" or align=<column>, or rebuild the weights.'
        )
    return np.arange(size), "by position"


def _by_label(ids: pd.Index, labels: pd.Index, source: str, name: str) -> Array:
    keys, wanted = comparable(ids, labels)
    for index, owner in ((keys, name), (wanted, source)):
        if not index.is_unique:
            raise InputError(
                f"Rows cannot be matched by id, since {owner} repeats "
                f"{examples(index[index.duplicated()].unique())}. Keep one row a "
                'unit, or pass align="position" if the rows are in the order of W.'
            )
    rows = keys.get_indexer(wanted)
    if (rows < 0).any():
        raise InputError(_mismatch(ids, labels, source, name))
    return rows


def _mismatch(ids: pd.Index, labels: pd.Index, source: str, name: str) -> str:
    keys, wanted = comparable(ids, labels)
    text = f"{name} has {len(ids)} units and the data has {len(labels)} rows."
    for only, here, there in (
        (labels[~wanted.isin(keys)], source, name),
        (ids[~keys.isin(wanted)], name, source),
    ):
        if len(only):
            text += f" {len(only)} ids of {here} are not in {there}: {examples(only)}."
    if not wanted.is_unique:
        text += f" The labels {examples(wanted[wanted.duplicated()].unique())} repeat."
    return f"{text} {_EITHER}"


def _automatically(ids: pd.Index, data: pd.DataFrame, name: str) -> tuple[Array, str]:
    keys, index = comparable(ids, data.index)
    n, rows = len(keys), len(index)
    if keys.equals(index):
        return _by_position(n, rows, name)
    within = index.is_unique and bool(index.isin(keys).all())
    from_zero, from_one = _counts_from(keys, 0), _counts_from(keys, 1)
    positions = (
        index.dtype.kind in "iu"
        and index.is_unique
        and (index.min() >= 0 and index.max() < n)
    )
    doubt = None
    if from_zero and within and rows == n:
        doubt = f"its ids are 0..{n - 1} and the index holds them in another order"
    elif from_zero and rows < n and _counts_from(index, 0):
        doubt = f"it has {n} units, and the index of the {rows} rows looks reset"
    elif from_one and rows < n and positions and data.index.name is None:
        doubt = f"its ids are 1..{n}, and the index of the {rows} rows may count from 0"
    if doubt:
        raise InputError(f"{name} may be out of step with the data: {doubt}. {_EITHER}")
    if within:
        return _by_label(ids, data.index, "the index", name), "by index"
    counted = _counts_from(index, 0) or _counts_from(index, 1)
    if rows == n and (from_zero or from_one or counted):
        confirmed = _check_id_columns(ids, data, name)
        # A shuffled row count shows that the frame was reordered.
        if confirmed or counted or not positions:
            return _by_position(n, rows, name)
    raise InputError(_mismatch(ids, data.index, "the index", name))


def _check_id_columns(ids: pd.Index, data: pd.DataFrame, name: str) -> bool:
    """Whether a column holds the ids in W's order. Refuse if only in another."""
    holders = []
    known = _canonical(ids)
    for label, column in data.items():
        if column.dtype.name == "geometry" or not np.isscalar(column.iloc[0]):
            continue
        if _as_meant(column.iloc[0]) not in known:
            continue
        keys, values = comparable(ids, pd.Index(column))
        if keys.equals(values):
            return True
        if values.is_unique and values.isin(keys).all():
            holders.append(label)
    if holders:
        raise InputError(
            f"Column {holders[0]!r} holds the ids of {name} in another order. Pass "
            f'align={holders[0]!r} to match by it, or align="position" if the rows '
            "really are in the order of W."
        )
    return False

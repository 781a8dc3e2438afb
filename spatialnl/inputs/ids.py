"""Ids as users mean them: 1001, 1001.0, "1001" and "01001" are one id."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

_WHOLE = re.compile(r"([+-]?\d+)(\.0*)?")


def comparable(left: pd.Index, right: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both sets of ids as users mean them, unless that would merge two of a side."""
    plain = canonical(left), canonical(right)
    for before, after in zip((left, right), plain, strict=True):
        changed = after is not before and not after.is_unique
        if changed and after.nunique() < before.nunique():
            return left.astype(object), right.astype(object)
    return plain


def canonical(labels: pd.Index) -> pd.Index:
    """The labels with whole numbers as integers, and text without outer spaces."""
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iu":
        return labels
    if labels.dtype == float:
        values = labels.to_numpy()
        if np.all((values == values.round()) & (np.abs(values) < 2**62)):
            return labels.astype(np.int64)
    meant = [as_meant(v) for v in labels.tolist()]
    # Left to itself, pandas would round long integers to floats beside a gap.
    whole = pd.api.types.infer_dtype(meant, skipna=False) == "integer"
    return pd.Index(meant, None if whole else object, tupleize_cols=False)


def as_meant(label: Hashable) -> Hashable:
    """One label in its `canonical` form."""
    if isinstance(label, str):
        whole = _WHOLE.fullmatch(label.strip())
        return int(whole[1]) if whole else label.strip()
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return int(label)
    if isinstance(label, tuple):
        return tuple(map(as_meant, label))
    return label


def counts_from(labels: pd.Index, start: int) -> bool:
    """Whether canonical labels run start, start + 1, ... in that order."""
    return labels.dtype.kind in "iu" and np.array_equal(
        labels, np.arange(start, start + len(labels))
    )


def is_count(labels: pd.Index) -> bool:
    """Whether canonical labels only number their rows, from 0 or from 1."""
    return counts_from(labels, 0) or counts_from(labels, 1)


def is_run(labels: pd.Index) -> bool:
    """Whether distinct canonical labels are consecutive integers, in any order."""
    return labels.dtype.kind in "iu" and labels.max() - labels.min() < len(labels)


def natural_order(labels: Iterable[str]) -> list[int]:
    """Their positions when sorted as people sort: "u2" before "u10", in any case."""

    def key(label: str) -> list[Any]:
        parts = re.split(r"(\d+)", label.strip().casefold())
        return [int(part) if at % 2 else part for at, part in enumerate(parts)]

    keys = [key(label) for label in labels]
    return sorted(range(len(keys)), key=keys.__getitem__)

"""Weights in a data frame: a labelled matrix, a pivot with gaps, or an edge list."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from spatialnl.exceptions import AlignmentWarning, InputError, warn
from spatialnl.inputs.ids import canonical, comparable, counts_from, is_count
from spatialnl.utils.arguments import examples
from spatialnl.utils.types import Array, Sparse


@dataclass(frozen=True, eq=False)
class Links:
    """A square matrix of weights, with the ids of its units if it has any."""

    matrix: Sparse
    ids: pd.Index | None = None
    #: The ids come from one margin of a table, and may only number its rows.
    tentative: bool = False
    #: Only links were listed, so the order means nothing and islands are absent.
    listed: bool = False


def read_table(table: pd.DataFrame, name: str) -> Links:
    """The links in a frame of any of the three layouts."""
    if table.index.nlevels == 2 and table.shape[1] == 1:
        edges = table.index.to_frame(False, ["focal", "neighbor"])
        return _from_edges(edges.assign(weight=table.iloc[:, 0].array), name)
    headings = [str(c).strip().lower().replace("our", "or") for c in table.columns]
    if {"focal", "neighbor"} <= set(headings):
        return _from_edges(table.set_axis(headings, axis=1), name)
    return _from_matrix(table, name)


def _numbers(table: pd.DataFrame, name: str) -> Array:
    try:
        return table.astype("float64").to_numpy(copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} holds values that are not numbers ({error}). If its first column "
            "holds the ids, read it with index_col=0. An edge list needs the columns "
            "focal and neighbor, and may have weight."
        ) from None


def _from_edges(edges: pd.DataFrame, name: str) -> Links:
    ends = edges[["focal", "neighbor"]]
    if ends.shape[1] != 2 or not len(ends) or ends.isna().any(axis=None):
        raise InputError(f"{name} must give one focal and one neighbor in each row.")
    others = edges.columns.difference(["focal", "neighbor"]).drop("weight", "ignore")
    if len(others) and "weight" not in edges:
        raise InputError(
            f"{name} has no column weight, but has {examples(others)}. Rename the one "
            "that holds the weights, or pass focal and neighbor alone."
        )
    focal, neighbor = comparable(*(pd.Index(ends[end]) for end in ends))
    if (again := pd.MultiIndex.from_arrays([focal, neighbor]).duplicated()).any():
        pairs = ends[again].itertuples(index=False, name=None)
        raise InputError(f"{name} repeats the links {examples(pairs)}. Keep one each.")
    ids = _sorted_union(focal, neighbor)
    values = _numbers(edges[["weight"]], name)[:, 0] if "weight" in edges else 1.0
    entries = (
        values + np.zeros(len(edges)),
        tuple(map(ids.get_indexer, (focal, neighbor))),
    )
    return Links(sparse.csr_array(entries, shape=(len(ids),) * 2), ids, listed=True)


def _sorted_union(left: pd.Index, right: pd.Index) -> pd.Index:
    ids = left.append(right).unique().rename(None)
    mixed = ids.inferred_type.startswith("mixed")
    return ids.sort_values(key=(lambda labels: labels.map(str)) if mixed else None)


def _from_matrix(table: pd.DataFrame, name: str) -> Links:
    values = _numbers(table, name)
    rows, columns = comparable(table.index, _header(table))
    square, gaps = len(rows) == len(columns), np.isnan(values)
    # Among many zeros, a gap is more likely a weight that went missing.
    pivoted = gaps.sum() > (values == 0).sum()
    shared = int(rows.isin(columns).sum())
    if rows.is_unique and columns.is_unique and 2 * shared > len(rows):
        absent = gaps & (pivoted or np.equal.outer(*map(np.asarray, (rows, columns))))
        values[absent] = 0
        if square and shared == len(rows):
            matrix = values[:, columns.get_indexer(rows)]
            tentative = set(table.columns) != set(table.index) and not pivoted
            return Links(matrix, table.index, tentative, listed=pivoted)
        if pivoted:
            ids, (i, j) = _sorted_union(rows, columns), values.nonzero()
            at = ids.get_indexer(rows)[i], ids.get_indexer(columns)[j]
            shape = len(ids), len(ids)
            return Links(sparse.csr_array((values[i, j], at), shape), ids, listed=True)
    if not square:
        raise InputError(
            f"{name} has {len(rows)} rows and {len(columns)} columns, "
            f"{examples(table.columns)}. A matrix must be square: if its first column "
            "holds the ids, read it with index_col=0. An edge list needs the columns "
            "focal and neighbor, and may have weight."
        )
    return Links(values, _one_margin(table, rows, columns, name), tentative=True)


def _header(table: pd.DataFrame) -> pd.Index:
    """The column labels, without what R's ``make.names`` did to them."""

    def as_r_spells(label: Hashable) -> str:
        text = re.sub(r"[^\w.]", ".", str(label))
        return text if re.match(r"[^\W\d_]|\.(?!\d)", text) else "X" + text

    own = set(table.index)
    spelt = {as_r_spells(label): label for label in table.index}
    labels = [c if c in own else spelt.get(c, c) for c in table.columns]
    if all(c not in own and re.fullmatch(r"X\d+", str(c)) for c in table.columns):
        labels = [str(c)[1:] for c in table.columns]
    return pd.Index(labels, tupleize_cols=False)


def _one_margin(
    table: pd.DataFrame, rows: pd.Index, columns: pd.Index, name: str
) -> pd.Index | None:
    """The ids, when the two margins differ and so are taken to be in one order."""
    numbered = canonical(pd.Index([re.sub("^V", "", str(c)) for c in columns]))
    if not (rows.is_unique and columns.is_unique):
        return None
    if is_count(numbered):
        return None if counts_from(rows, 0) else table.index
    if is_count(rows):
        return columns
    odd = rows[~rows.isin(columns)], columns[~columns.isin(rows)]
    message = (
        f"The rows and columns of {name} have different labels ({examples(odd[0], 3)} "
        f"against {examples(odd[1], 3)}), so the columns are taken to be in the order "
        "of the rows. Give both the same labels."
    )
    warn(AlignmentWarning(message))
    return table.index

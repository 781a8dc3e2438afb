"""What the data say about the order of W: columns that hold its ids, and geometry."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from spatialnl.inputs.ids import canonical, comparable, is_run
from spatialnl.inputs.points import coordinates, on_sphere
from spatialnl.utils.types import Array, Shapes, Sparse

_GLANCE = 200
_LINKS = 1000
#: Fewer units than this have too few distances to judge by.
_FEWEST_UNITS = 12
#: `nearness` is 0.5 by chance, and above 0.8 for the coarsest real neighbourhoods.
SCATTERED = 0.67


@dataclass(frozen=True, eq=False)
class Witness:
    """Labels that hold most of W's ids."""

    #: The value of `align` that matches by them.
    align: Hashable
    labels: pd.Index
    #: The row of W for each label; -1 where it is missing, unknown or repeated.
    rows: Array

    @property
    def complete(self) -> bool:
        """Whether every label is an id."""
        return bool(self.rows.min() >= 0)

    def agrees(self, rows: Array) -> bool:
        """Whether all the ids that it knows are where `rows` puts them."""
        return bool(np.all((self.rows < 0) | (self.rows == rows)))


def labelled_columns(data: pd.DataFrame) -> Iterator[tuple[Hashable, pd.Series]]:
    """The columns and index levels that could hold ids."""
    for name, column in data.items():
        if column.dtype.name != "geometry" and column.dtype.kind not in "bc":
            yield name, column
    if data.index.nlevels > 1:
        for level, name in enumerate(data.index.names):
            if name is not None:
                yield name, pd.Series(data.index.get_level_values(level))


def testify(ids: pd.Index, labels: pd.Index, align: Hashable) -> Witness | None:
    """The labels as a witness, if most are ids and few of those repeat."""
    present, rows = labels.to_flat_index().notna(), np.full(len(labels), -1)
    keys, meant = comparable(ids, labels[present])
    rows[present] = keys.get_indexer(meant)
    known = int((rows >= 0).sum())
    rows[np.bincount(rows + 1)[rows + 1] > 1] = -1
    # Ages or counts fall among consecutive ids too, but they repeat.
    single = int((rows >= 0).sum())
    enough = 2 * single > len(rows) and single >= min(0.8 * known, known - 2)
    return Witness(align, labels, rows) if enough else None


def witnesses(ids: pd.Index, data: pd.DataFrame) -> list[Witness]:
    """Every column that holds most of the ids, which are distinct."""
    keys, found = canonical(ids), []
    keys = keys if keys.is_unique else keys.unique()
    ends = (keys.min(), keys.max()) if keys.dtype.kind in "iu" else None
    for name, column in labelled_columns(data):
        step = len(column) // _GLANCE + 1
        if ends and _too_few_between(column, step, *ends):
            continue
        some = column.iloc[::step]
        glance = some.tolist()
        if not all(map(pd.api.types.is_hashable, glance)):
            continue
        if 3 * len(set(glance)) <= len(glance) or (ends and _are_words(glance)):
            continue
        seen = keys.get_indexer(canonical(pd.Index(some)).unique())
        if 3 * (seen >= 0).sum() > len(glance):
            found.append(testify(ids, pd.Index(column), name))
    return [witness for witness in found if witness]


def _are_words(glance: list[Hashable]) -> bool:
    """Whether too few of the labels could be whole numbers."""
    words = sum(isinstance(v, str) and v.lstrip()[:1].isalpha() for v in glance)
    return 3 * (len(glance) - words) <= len(glance)


def _too_few_between(column: pd.Series, step: int, low: int, high: int) -> bool:
    """Whether a glance at plain numbers shows that they are not such integer ids."""
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"):
        return False
    values = column.to_numpy()[::step]
    possible = values[(values >= low) & (values <= high) & (values == values.round())]
    return 3 * len(set(possible.tolist())) <= len(values)


def is_another_count(keys: pd.Index, witness: Witness) -> bool:
    """Whether a column is a numbering of its own, as 1..n is beside ids 0..n-1."""
    values = canonical(witness.labels.dropna())
    if not is_run(keys) or values.dtype.kind not in "iu":
        return False
    if len(witness.labels) == len(keys) and values.isin(keys).all():
        return False
    return values.min() != keys.min() and values.max() - values.min() < len(keys)


def nearness(matrix: Sparse, rows: Array, shapes: Shapes | None) -> float | None:
    """How often the one of two places that W weights more is also the nearer.

    It is about 1 for a W built from these places, and 1/2 for one out of step with
    them. `rows` gives the row of W for each shape, or -1. Only a sample of links is
    measured, each against a random place; None means that too few could be.
    """
    if shapes is None or len(rows) < _FEWEST_UNITS or not matrix.nnz:
        return None
    rng, known = np.random.default_rng(0), np.flatnonzero(rows >= 0)
    place = np.full(matrix.shape[0], -1)
    place[rows[known]] = known
    links = rng.integers(matrix.nnz, size=_LINKS)
    focal = np.searchsorted(matrix.indptr, links, "right") - 1
    other = rows[rng.choice(known, _LINKS)]
    heavier = np.sign(matrix.data[links] - matrix[focal, other])
    triples = place[[focal, matrix.indices[links], other]]
    usable = (triples.min(axis=0) >= 0) & (focal != other) & (heavier != 0)
    used, inverse = np.unique(triples[:, usable].ravel(), return_inverse=True)
    xy, unit = coordinates(shapes[used])
    points = (on_sphere(unit * xy) if unit else xy)[inverse]
    centre, linked, random = points.reshape(3, -1, points.shape[1])
    gap = np.sum((random - centre) ** 2 - (linked - centre) ** 2, axis=1)
    verdicts = (gap * heavier[usable])[np.abs(gap) > 0]
    return float(np.mean(verdicts > 0)) if len(verdicts) >= 50 else None


def resemblance_gain(
    matrix: Sparse, taken: Array, other: Array, values: Array
) -> float:
    """How much more alike neighbours' values are under the order `other`, as a z.

    Each order gives the row of W for each unit, and `values` has the axes variable,
    unit, period. z is the difference of Moran's cross-products of the ranks, over the
    links in which the orders differ, divided by its standard deviation where neither
    matters. It is that of the most telling variable, across or within units.
    """
    change = matrix[other][:, other] - matrix[taken][:, taken]
    change = sparse.triu(change + change.T).tocoo()
    used = slice(None, None, change.nnz // (20 * _LINKS) + 1)
    focal, neighbor, scores = change.row[used], change.col[used], [0.0]
    for table in values:
        ranks = pd.DataFrame(table).rank(pct=True)
        across = ranks - ranks.mean()
        within = across.sub(across.mean(axis=1), axis=0)
        for centred in (across.fillna(0).to_numpy(), within.fillna(0).to_numpy()):
            products = np.sum(centred[focal] * centred[neighbor], axis=1)
            terms = change.data[used] * products.round(12)
            scores.append(float(terms.sum() / (np.linalg.norm(terms) or 1)))
    return max(scores, key=abs)

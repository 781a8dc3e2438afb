"""A sparse matrix that knows its diagonal blocks, as a panel's W has one a period."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialnl.utils.types import Array, Sparse


@dataclass(frozen=True, eq=False)
class Block:
    """A matrix, and a line of `rows` for each place where it stands in the whole."""

    matrix: Sparse
    rows: Array

    @cached_property
    def dense(self) -> Array:
        """The matrix as an array, for one that is nearly full."""
        return self.matrix.toarray()


class Stack(sparse.csr_array):
    """What SciPy derives from one has no `blocks`, and is a plain matrix."""

    blocks: Sequence[Block] = ()


def blocks_of(matrix: Sparse) -> Sequence[Block]:
    """The known blocks, if any."""
    return getattr(matrix, "blocks", ())


def stack(blocks: Sequence[Block]) -> Stack:
    """The whole, from blocks that cover each of its rows once."""
    copies = [(b.matrix, rows.astype(np.int32)) for b in blocks for rows in b.rows]
    order = np.concatenate([rows for _, rows in copies])
    counts = np.concatenate([np.diff(matrix.indptr) for matrix, _ in copies])
    parts = (
        np.concatenate([matrix.data for matrix, _ in copies]),
        np.concatenate([rows[matrix.indices] for matrix, rows in copies]),
        np.append(0, np.cumsum(counts)).astype(np.int32),
    )
    whole = Stack(parts, shape=(len(order),) * 2)
    if (np.diff(order) < 0).any():
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        whole = Stack(whole[place])
    whole.sort_indices()
    whole.blocks = tuple(blocks)
    return whole

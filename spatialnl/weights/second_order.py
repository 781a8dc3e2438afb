"""The neighbours of neighbours: the links that a W which is too narrow has missed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from spatialnl.exceptions import InputError
from spatialnl.utils.stack import Block, blocks_of, stack
from spatialnl.utils.status import watched
from spatialnl.utils.types import Sparse, WeightsLike
from spatialnl.weights.builders import to_libpysal
from spatialnl.weights.intake import check_size, read_weights
from spatialnl.weights.matched import Weights, standardize


@watched
def second_order(w: WeightsLike) -> Any:
    """Link each unit to its neighbours' neighbours, if they are not its own.

    Parameters
    ----------
    w : W, Graph, sparse matrix or array
        Or a mapping from period to those.

    Returns
    -------
    libpysal.weights.W, or a sparse matrix if `w` has no ids
        Row-standardised, for use in ``w_extra``.

    Examples
    --------
    >>> second = {"second": snl.second_order(columbus.w)}
    >>> res = snl.SAR.from_formula("CRIME ~ INC", *columbus, w_extra=second).fit()
    """
    if isinstance(w, Mapping):
        return {period: second_order(one) for period, one in w.items()}
    links = read_weights(w)
    check_size(paths_of_two(links.matrix), links.matrix.shape[0], "The result")
    if not (ring := _ring(links.matrix)).nnz:
        raise InputError(
            "In w every neighbour's neighbour is a neighbour too, as in groups whose "
            "members are all linked, so it has no second order. Use other weights."
        )
    if links.ids is None:
        return ring
    rows, columns = ring.nonzero()
    return to_libpysal(rows, columns, ring.data, links.ids)


def paths_of_two(matrix: Sparse) -> float:
    """How many there are, which bounds the links of the second order."""
    return float(np.diff(matrix.indptr)[matrix.indices].sum(dtype=float))


def _ring(matrix: Sparse) -> Sparse:
    n = matrix.shape[0]
    linked = sparse.csr_array(matrix > 0)
    near = linked + sparse.eye_array(n, dtype=bool, format="csr")
    ring = sparse.csr_array((linked @ linked) > near).astype(float)
    ring.sort_indices()
    return standardize(ring)


def second_order_of(weights: Weights) -> Weights:
    """The same for a model's own weights. In a panel it is taken in each period."""
    if blocks := blocks_of(weights.matrix):
        matrix: Sparse = stack([Block(_ring(b.matrix), b.rows) for b in blocks])
    else:
        matrix = _ring(weights.matrix)
    common = weights.common and second_order_of(weights.common)
    return replace(
        weights, matrix=matrix, row_standardized=True, common=common, doubt=None
    )

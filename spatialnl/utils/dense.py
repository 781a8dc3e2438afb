"""Products with a sparse matrix that is nearly full, as inverse distances make W.

BLAS does those several times as fast as SciPy's sparse loops.
"""

import numpy as np
from scipy import sparse

from spatialnl import thresholds
from spatialnl.utils.sharing import transposed
from spatialnl.utils.stack import blocks_of
from spatialnl.utils.types import Array, Sparse

#: With fewer columns than this, a product does not repay the making of a dense copy.
_WIDE = 8


def is_full(matrix: Sparse) -> bool:
    """Whether dense algebra on it is quicker. An array takes up to 5 times the room."""
    rows, width = matrix.shape
    least_links = max(thresholds.FULL_LINKS, thresholds.FULL_SHARE * width)
    return width <= thresholds.MAX_EIGEN_ROWS and matrix.nnz >= least_links * rows


def times(w: Sparse, x: Array, transpose: bool = False) -> Array:
    """W x or W'x, for a vector or a matrix of columns."""
    blocks = blocks_of(w)
    if blocks and all(is_full(block.matrix) for block in blocks):
        out = np.empty(x.shape, np.result_type(x, float))
        for block in blocks:
            # All the periods that share the block stand side by side.
            part = x[block.rows.T]
            dense = block.dense.T if transpose else block.dense
            out[block.rows.T] = (dense @ part.reshape(len(part), -1)).reshape(
                part.shape
            )
        return out
    matrix = w.toarray() if x.size >= _WIDE * len(x) and is_full(w) else w
    return (transposed(matrix) if transpose else matrix) @ x


def gram(matrix: Sparse) -> Sparse:
    """A'A."""
    factor = matrix.toarray() if is_full(matrix) else matrix
    return sparse.csr_array(factor.T @ factor)

"""Sparse matrices that share the arrays of a checked one, and so need no checks.

On small data, those in SciPy's constructors take longer than a product.
"""

from scipy import sparse

from spatialnl.utils.types import Sparse


def reread(matrix: Sparse, kind: type) -> Sparse:
    """A matrix of this compressed `kind`, with the same shape and the same arrays."""
    other: Sparse = object.__new__(kind)
    other.__dict__.update(vars(matrix))
    # A `Stack` is the one kind that has more.
    other.__dict__.pop("blocks", None)
    return other


def transposed(matrix: Sparse) -> Sparse:
    """``matrix.T``. A square one's rows have only to be read as columns."""
    if isinstance(matrix, sparse.csr_array) and matrix.shape[0] == matrix.shape[1]:
        return reread(matrix, sparse.csc_array)
    return matrix.T

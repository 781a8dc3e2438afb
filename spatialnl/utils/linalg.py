"""Dense algebra on tall, thin matrices that is indifferent to column scale."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from spatialnl import thresholds
from spatialnl.utils.blas import is_thin, one_thread, thin_products
from spatialnl.utils.types import Array, Sparse

#: A column is dependent when the earlier ones leave less than this share of it.
RANK_TOLERANCE = 1e-10
_BYTE_SIGNS = 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)).reshape(256, 8) - 1


def columns(*parts: Array) -> Array:
    """Vectors and matrices side by side, in column-major order."""
    return np.vstack([part.T for part in parts]).T


def row_sums(matrix: Sparse) -> Array:
    """Those of a CSR matrix. SciPy's own take twice as long on short rows."""
    first = np.zeros(len(matrix.data), matrix.indices.dtype)
    one_column = matrix.data, first, matrix.indptr
    return sparse.csr_array(one_column, (matrix.shape[0], 1)) @ np.ones(1)


def rows_first(x: Array) -> Array:
    """The transpose of a tall matrix, copied in blocks that stay in cache."""
    if x.flags.f_contiguous:
        return x.T
    out = np.empty(x.shape[::-1])
    for at in range(0, len(x), 2048):
        out[:, at : at + 2048] = x[at : at + 2048].T
    return out


def upper_factor(x: Array) -> Array:
    """The R of a small matrix's QR factors."""
    return np.asarray(np.linalg.qr(x, mode="r"))


def _tall_factor(block: Array, thin: bool) -> Array:
    """`upper_factor` by LAPACK's recursive QR, or by its plain one if `thin`.

    The plain one is three times as quick there, if BLAS is held to one thread.
    """
    if thin:
        factors = lapack.dgeqrf(block, overwrite_a=True)[0]
    else:
        factors = lapack.dgeqrt(min(*block.shape, 16), block, overwrite_a=True)[0]
    return np.triu(factors[: block.shape[1]])


def r_factor(*parts: Array) -> Array:
    """The square R of the QR factors of `parts` side by side.

    R has the same inner products as the data, so least squares can run on it.
    Blocks of rows keep the work in cache and the memory flat.
    """
    if not (size := sum(part.size for part in parts)):
        return np.empty((0, 0))
    shape = len(parts[0]), size // len(parts[0])
    starts = range(0, len(parts[0]), 2048)
    blocks = (columns(*(part[at : at + 2048] for part in parts)) for at in starts)
    with thin_products(shape):
        factors = [_tall_factor(block, is_thin(shape)) for block in blocks]
    r = factors[0] if len(factors) == 1 else upper_factor(np.vstack(factors))
    lacking = shape[1] - len(r)
    return np.vstack([r, np.zeros((lacking, shape[1]))]) if lacking else r


def independent_columns(r: Array, sizes: Array | None = None) -> Array:
    """Which columns add something to those on their left. `r` is a `r_factor`.

    What each adds is judged against its `sizes`, by default its length.
    """
    sizes = np.linalg.norm(r, axis=0) if sizes is None else sizes
    keep = sizes > 0
    while keep.any():
        left = np.abs(np.diag(upper_factor(r[:, keep])))
        weak = np.flatnonzero(left <= RANK_TOLERANCE * sizes[keep])
        if not weak.size:
            break
        keep[np.flatnonzero(keep)[weak[0]]] = False
    return keep


def solve_upper(r: Array, b: Array) -> Array:
    """Solve R x = b, also when there are no columns."""
    # SciPy's triangular solver would wake a second pool of BLAS threads.
    return np.linalg.solve(r, b) if r.size else b


def invert_upper(r: Array) -> Array:
    """The inverse of an upper triangle."""
    with one_thread():
        inverse, singular = lapack.dtrtri(r)
    if singular:
        raise np.linalg.LinAlgError("Singular matrix")
    return inverse


def orthonormal(*parts: Array) -> Array:
    """An orthonormal basis of the independent columns, taken left to right."""
    x = columns(*parts)
    if not x.shape[1]:
        return x
    kept = independent_columns(r := r_factor(x))
    if not kept.any():
        return x[:, kept]
    # X R^-1, and a second pass to restore the orthogonality that rounding took.
    basis = x[:, kept] @ np.linalg.inv(r_factor(r[:, kept]))
    return (np.linalg.inv(np.linalg.cholesky(basis.T @ basis)) @ basis.T).T


def regress(x: Array, y: Array) -> Array:
    """Least-squares coefficients, of least norm where they are not unique."""
    sizes = np.linalg.norm(x, axis=0)
    sizes[sizes == 0] = 1
    return (np.linalg.lstsq(x / sizes, y, rcond=1e-13)[0].T / sizes).T


def constant_combination(x: Array) -> Array | None:
    """The c for which X c = 1, if the columns span a constant."""
    r = r_factor(x, np.ones(len(x)))
    if abs(r[-1, -1]) > RANK_TOLERANCE * np.sqrt(len(x)):
        return None
    return regress(r[:, :-1], r[:, -1])


def invert_information(
    information: Array | None = None, *, root: Array | None = None
) -> tuple[Array, bool]:
    """The inverse of `information` plus any root'root; and whether it is regular.

    `information` may cover only the last columns of `root`. The others are inverted
    from `root` itself, which keeps the digits that nearly collinear columns need. Flat
    directions get a huge variance, never a zero or negative one.
    """
    corner = np.empty((0, 0)) if information is None else information
    r = np.zeros_like(corner) if root is None else r_factor(root)
    k = len(r) - len(corner)
    axes = decorrelating_axes(r, k)
    schur = r[k:, k:].T @ r[k:, k:] + corner
    sizes = np.maximum(np.sqrt(np.abs(np.diag(schur))), 1e-100)
    values, vectors = np.linalg.eigh(schur / np.outer(sizes, sizes))
    deviations = np.maximum(values, 1e-14) ** -0.5
    axes[:, k:] = axes[:, k:] @ (vectors * deviations / sizes[:, None])
    return axes @ axes.T, bool(np.all(values > 1e-13))


def decorrelating_axes(r: Array, k: int) -> Array:
    """The T for which R T has `k` orthonormal columns, and the rest free of those."""
    axes = np.eye(len(r))
    axes[:k] = solve_upper(r[:k, :k], np.hstack([np.eye(k), -r[:k, k:]]))
    return axes


def row_variances(gradient: Array, cov: Array) -> Array:
    """The diagonal of G C G', by the delta method."""
    return np.maximum(np.einsum("ij,ij->i", gradient @ cov, gradient), 0)


def signs(rng: np.random.Generator, shape: tuple[int, int], size: float = 1.0) -> Array:
    """Plus or minus `size` at random."""
    count = shape[0] * shape[1]
    drawn = np.frombuffer(rng.bytes(-(-count // 8)), np.uint8)
    return np.take(size * _BYTE_SIGNS, drawn, axis=0).ravel()[:count].reshape(shape)


def probe_generator() -> np.random.Generator:
    """For fixed probes. A map drawn with a common seed must not share their bits."""
    return np.random.default_rng(0x9E3779B97F4A7C15)


def unit_vectors(n: int) -> Iterator[Array]:
    """The columns of the identity, in blocks."""
    return (np.eye(n, min(256, n - first), -first) for first in range(0, n, 256))


def probes(n: int, columns: int = 16, rows: int = 250_000) -> Iterator[Array]:
    """Blocks of columns z for which the sum of z'Az is tr(A): exactly, for few rows.

    Beyond that, the default of `rows` random signs for each of a block's `columns`
    leaves about one part in a thousand of noise.
    """
    if n <= thresholds.EXACT_ROWS:
        yield from unit_vectors(n)
        return
    batches, rng = -(-rows // n), np.random.default_rng(0)
    for _ in range(batches):
        yield signs(rng, (n, columns), (columns * batches) ** -0.5)

"""Choose a back end by predicted cost, and keep its work for the next fit."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csgraph

from spatialnl import thresholds
from spatialnl.exceptions import SizeError
from spatialnl.jacobian.core.base import Jacobian
from spatialnl.jacobian.core.blocks import BlockJacobian, Part
from spatialnl.jacobian.core.spectrum import Spectrum
from spatialnl.jacobian.core.union import Pattern, Union
from spatialnl.jacobian.exact.acyclic import AcyclicJacobian
from spatialnl.jacobian.exact.eigen import EigenJacobian
from spatialnl.jacobian.exact.factors import SparseJacobian
from spatialnl.jacobian.exact.groups import GroupJacobian, complete_groups
from spatialnl.jacobian.exact.sums import DenseUnion, SparseUnion
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.stack import Block, blocks_of
from spatialnl.utils.types import Sparse

_MAX_FACTOR_BYTES = 16e9
#: An exact fit predicted to take longer than this many seconds is approximated.
_PATIENCE = 1.0
#: The approximate back end turns to an exact one that would take less than this.
_FALLBACK_SECONDS = 600
METHODS = ("auto", "eigen", "sparse", "approx")


@dataclass
class _Entry:
    matrix: Sparse
    jacobians: dict[str, Jacobian]
    by_period: dict[str, Sequence[Part]] = field(default_factory=dict)

    @cached_property
    def grouped(self) -> Jacobian | None:
        """A back end by the eigenvalues of each group, where W has dense ones."""
        jacobian = _by_groups(self.matrix)
        if jacobian:
            jacobian.finder = get_jacobian
        return jacobian


_CACHE_SIZE = 4
_cache: list[_Entry] = []
_unions: dict[str, Union] = {}
_lock = threading.RLock()


def clear_cache() -> None:
    """Free the factors and traces kept for the last few weights matrices.

    Entries are matched on every value of W, so they are never stale: this only
    returns memory, or makes a timing fair.

    Examples
    --------
    >>> snl.clear_cache()
    """
    with _lock:
        _cache.clear()
        _unions.clear()


def get_jacobian(matrix: Sparse, method: str = "auto") -> Jacobian:
    """The back end `method` for a checked matrix, which must not change later."""
    check_choice("logdet", method, METHODS)
    with _lock:
        entry = next((e for e in _cache if _same(e.matrix, matrix)), None)
        entry = entry or _Entry(matrix, {})
        _cache[:] = [entry, *(e for e in _cache if e is not entry)][:_CACHE_SIZE]
        if method not in entry.jacobians:
            name = "eigen" if method in ("auto", "eigen") and entry.grouped else None
            name = name or _resolve(matrix, method)
            if name not in entry.jacobians:
                grouped = entry.grouped if name == "eigen" else None
                entry.jacobians[name] = grouped or _build(entry.matrix, name)
            entry.jacobians[method] = entry.jacobians[name]
        return entry.jacobians[method]


def get_union(operators: Sequence[Sparse], method: str = "auto") -> Union:
    """The back end `method` for sums of these matrices. The last ones' is kept."""
    with _lock:
        kept = next((union.pattern for union in _unions.values()), None)
        alike = kept and len(kept.operators) == len(operators)
        if not (kept and alike and all(map(_same, kept.operators, operators))):
            _unions.clear()
            kept = Pattern(operators)
        if method not in _unions:
            _unions[method] = union = _build_union(kept, method)
            _unions.setdefault(union.name, union)
        return _unions[method]


def _build_union(pattern: Pattern, method: str) -> Union:
    name = _cheapest(pattern.matrix) if method == "auto" else method
    large = pattern.n > thresholds.INSTANT_EIGEN_ROWS
    if name == "eigen" and large and blocks_of(pattern.operators[0]):
        # A panel's periods are dense at most one by one.
        name = "sparse"
    _check_fits(pattern.matrix, name)
    if name == "approx":
        from spatialnl.jacobian.approx.sums import ProbedUnion

        return ProbedUnion(pattern)
    return DenseUnion(pattern) if name == "eigen" else SparseUnion(pattern)


def period_back_ends(matrix: Sparse, method: str) -> Sequence[Part]:
    """For a panel's W: a back end for each distinct block that has links."""
    with _lock:
        whole = get_jacobian(matrix, method)
        if isinstance(whole, BlockJacobian):
            return whole.parts
        kept = _cache[0].by_period
        if whole.name not in kept:
            kept[whole.name] = [
                (_by_groups(b.matrix) or _alone(b.matrix, whole.name), b.rows)
                for b in _linked_blocks(matrix)
            ]
        return kept[whole.name]


def _alone(matrix: Sparse, name: str) -> Jacobian:
    return _build(matrix, _resolve(matrix, name))


def _fallback(matrix: Sparse) -> Jacobian | None:
    """The sparse back end, if a fit on it is predicted to end within minutes."""
    quick = _exact_seconds(matrix) < _FALLBACK_SECONDS
    return get_jacobian(matrix, "sparse") if quick else None


def _linked_blocks(matrix: Sparse) -> Sequence[Block]:
    return [block for block in blocks_of(matrix) if block.matrix.nnz]


def _resolve(matrix: Sparse, method: str) -> str:
    blocks = _linked_blocks(matrix)
    if all(Spectrum(m).acyclic for m in [b.matrix for b in blocks] or [matrix]):
        return "acyclic"
    if method != "auto":
        return method
    if not blocks:
        return _cheapest(matrix)
    largest = max((block.matrix for block in blocks), key=lambda part: part.nnz)
    name = _cheapest(largest)
    slow = name == "sparse" and len(blocks) * _exact_seconds(largest) > 3 * _PATIENCE
    return "approx" if slow and matrix.shape[0] > thresholds.SAFE_FACTOR_ROWS else name


def _build(matrix: Sparse, name: str) -> Jacobian:
    jacobian = _by_blocks(matrix, name) or _whole(matrix, name)
    jacobian.finder = get_jacobian
    return jacobian


def _by_blocks(matrix: Sparse, name: str) -> Jacobian | None:
    """Blocks that differ gain nothing from being probed apart."""
    blocks = _linked_blocks(matrix)
    if not blocks or name == "acyclic" or (name == "approx" and len(blocks) > 1):
        return None
    if len(blocks) == 1:
        parts = [get_jacobian(blocks[0].matrix, name)]
    else:
        parts = [_alone(block.matrix, name) for block in blocks]
    return BlockJacobian(
        matrix, [(part, b.rows) for part, b in zip(parts, blocks, strict=True)]
    )


def _by_groups(matrix: Sparse) -> Jacobian | None:
    n = matrix.shape[0]
    if n <= thresholds.INSTANT_EIGEN_ROWS or not matrix.nnz:
        return None
    if (groups := complete_groups(matrix)) is not None:
        return GroupJacobian(matrix, groups)
    if matrix.nnz < thresholds.GROUPED_LINKS * n or blocks_of(matrix):
        return None
    labels = csgraph.connected_components(matrix, connection="strong")[1]
    sizes, counts = np.bincount(labels), np.diff(matrix.indptr)
    apart = np.array_equal(labels[matrix.indices], np.repeat(labels, counts))
    if not apart or len(sizes) == 1 or sizes.max() > thresholds.GROUP_ROWS:
        return None
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1])
    parts = [(matrix[rows][:, rows], rows[None]) for rows in members if len(rows) > 1]
    return BlockJacobian(
        matrix, [(_build(part, "eigen"), rows) for part, rows in parts]
    )


def _whole(matrix: Sparse, name: str) -> Jacobian:
    _check_fits(matrix, name)
    if name == "approx":
        # It imports numba, which smaller problems never need.
        from spatialnl.jacobian.approx.iteration import ApproxJacobian

        return ApproxJacobian(matrix, partial(_fallback, matrix))
    exact: dict[str, type[Jacobian]] = {
        "eigen": EigenJacobian,
        "sparse": SparseJacobian,
        "acyclic": AcyclicJacobian,
    }
    return exact[name](matrix)


def _same(a: Sparse, b: Sparse) -> bool:
    return a is b or (
        a.shape == b.shape
        and len(blocks_of(a)) == len(blocks_of(b))
        and all(
            np.array_equal(getattr(a, part), getattr(b, part))
            for part in ("indptr", "indices", "data")
        )
    )


def _front_width(matrix: Sparse) -> float:
    """The typical width of a breadth-first front: about the largest dense block."""
    n = matrix.shape[0]
    place = np.empty(n, np.int32)
    place[csgraph.reverse_cuthill_mckee(matrix)] = np.arange(n)
    linked = np.flatnonzero(np.diff(matrix.indptr))
    first = np.minimum.reduceat(place[matrix.indices], matrix.indptr[linked])
    return float(np.sqrt(np.mean(np.maximum(place[linked] - first, 0.0) ** 2)))


def _exact_seconds(matrix: Sparse) -> float:
    """A fit's factorisations, at rates measured on a laptop-class core."""
    if blocks := _linked_blocks(matrix):
        return sum(_exact_seconds(block.matrix) for block in blocks)
    if _barely_fills(matrix) and matrix.shape[0] < thresholds.SAFE_FACTOR_ROWS:
        return _linear_seconds(matrix)
    return _linear_seconds(matrix) + 3e-9 * _front_width(matrix) ** 3


def _linear_seconds(matrix: Sparse) -> float:
    """The part of `_exact_seconds` that no ordering saves."""
    return 2.5e-7 * matrix.nnz**2 / matrix.shape[0]


def _barely_fills(matrix: Sparse) -> bool:
    """With so few links a unit, the factors are hardly fuller than W."""
    return matrix.nnz < 3.5 * matrix.shape[0]


def _cheapest(matrix: Sparse) -> str:
    n = matrix.shape[0]
    if n <= thresholds.INSTANT_EIGEN_ROWS:
        return "eigen"
    # Only a map as thin as a ribbon could still be quick, and finding out is not.
    heavy = not _barely_fills(matrix) and _linear_seconds(matrix) > _PATIENCE / 2
    if n >= thresholds.APPROX_ROWS or (n >= thresholds.APPROX_HEAVY_ROWS and heavy):
        return "approx"
    seconds = _exact_seconds(matrix)
    if n <= thresholds.MAX_EIGEN_ROWS:
        return "sparse" if seconds < 2e-10 * n**3 else "eigen"
    return "sparse" if seconds < _PATIENCE else "approx"


def _check_fits(matrix: Sparse, name: str) -> None:
    n = matrix.shape[0]
    if name == "eigen" and n > thresholds.MAX_EIGEN_ROWS:
        raise SizeError(
            f'logdet="eigen" needs dense {n:,} by {n:,} arrays of '
            f"{8 * n**2 / 1e9:,.1f} GB each; its limit is "
            f"{thresholds.MAX_EIGEN_ROWS:,} rows. "
            'Use logdet="auto", "sparse" or "approx".'
        )
    if name == "sparse" and n > thresholds.SAFE_FACTOR_ROWS:
        size = 16 * max(_front_width(matrix) ** 2, matrix.nnz**2 / n / 8)
        if size > _MAX_FACTOR_BYTES:
            raise SizeError(
                f'logdet="sparse" would need about {size / 1e9:,.0f} GB for the '
                f"factors of this W ({n:,} units, {matrix.nnz:,} links). Use "
                'logdet="approx", or weights with fewer distant links.'
            )

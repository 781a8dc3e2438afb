"""What each back end would cost on a W, from the symbolic count of its factors.

Times are for one factorisation, at rates measured on a laptop-class core. Every job is
a multiple of that. A linear fit with its standard errors takes about a dozen, and
NonlinearSAR with its impacts as long as eighty. None uses a pattern fuller than W's
own in 2 by 2 blocks, so one count serves them all.
"""

from spatialnl import thresholds
from spatialnl.exceptions import SizeError
from spatialnl.jacobian.exact.symbolic import Count, Symbolic
from spatialnl.utils.types import Sparse

# Seconds. Those for a link are its share of the ordering, which is done once.
_A_ROW, _A_LINK, _AN_ENTRY, _A_MULTIPLY_ADD = 1.5e-7, 5e-8, 2e-8, 1.2e-10
#: For dense algebra, times the cube of the rows.
_DENSE = 2e-11
#: Up to here a linear fit ends within minutes.
_BEARABLE = 30.0

_MOST_BYTES = 16e9
#: For each entry of L: both factors with their stored zeros, and the selected inverse.
_BYTES_AN_ENTRY = 80


def _seconds(symbolic: Symbolic, count: Count) -> float:
    return (
        _A_ROW * symbolic.n
        + _A_LINK * symbolic.matrix.nnz
        + _AN_ENTRY * count.entries
        + _A_MULTIPLY_ADD * count.multiply_adds
    )


def factorises_within(symbolic: Symbolic, seconds: float) -> bool:
    """Whether the sparse factors take no longer. It counts only as far as it must."""
    spare = seconds - _seconds(symbolic, symbolic.least)
    if spare < 0:
        return False
    if _seconds(symbolic, symbolic.most) <= seconds:
        return True
    count = symbolic.count(symbolic.least.multiply_adds + spare / _A_MULTIPLY_ADD)
    return count is not None and _seconds(symbolic, count) <= seconds


def _allowance(matrix: Sparse) -> float:
    """The time that exact numbers are worth."""
    n = matrix.shape[0]
    probed = min(1, thresholds.FULLY_PROBED_ROWS / n)
    by_links = thresholds.FACTOR_SECONDS_A_LINK * (matrix.nnz + n) * probed
    return thresholds.INSTANT_FACTOR_SECONDS + by_links


def cheapest(symbolic: Symbolic, whole: Sparse, blocks: int = 1) -> str:
    """The back end for a `whole` W, of so many blocks like that of `symbolic`."""
    n, allowance = symbolic.n, _allowance(whole) / blocks
    if n <= thresholds.INSTANT_EIGEN_ROWS:
        return "eigen"
    dense = _DENSE * n**3
    if dense <= allowance and n <= thresholds.MAX_EIGEN_ROWS:
        return "sparse" if factorises_within(symbolic, dense) else "eigen"
    return "sparse" if factorises_within(symbolic, allowance) else "approx"


def is_bearable(symbolic: Symbolic, blocks: int = 1) -> bool:
    """Whether an exact fit on so many such blocks would end within minutes."""
    return factorises_within(symbolic, _BEARABLE / blocks)


def check_dense(n: int) -> None:
    """Refuse eigenvalues that would not fit in memory."""
    if n > thresholds.MAX_EIGEN_ROWS:
        raise SizeError(
            f'logdet="eigen" needs dense {n:,} by {n:,} arrays of '
            f"{8 * n**2 / 1e9:,.1f} GB each; its limit is "
            f"{thresholds.MAX_EIGEN_ROWS:,} rows. "
            'Use logdet="auto", "sparse" or "approx".'
        )


def check_factors(symbolic: Symbolic) -> None:
    """Refuse factors that would not."""
    n, most = symbolic.n, _MOST_BYTES / _BYTES_AN_ENTRY
    if n**2 / 2 <= most or symbolic.most.entries <= most:
        return
    # The most work that so many entries can take is that of one dense block.
    count = symbolic.count((2 * most) ** 1.5 / 3)
    if count is None or count.entries > most:
        raise SizeError(
            f'logdet="sparse" would need over {_MOST_BYTES / 1e9:,.0f} GB for the '
            f"factors of this W ({n:,} units, {symbolic.matrix.nnz:,} links). Use "
            'logdet="approx", or weights with fewer distant links.'
        )

"""Hold BLAS to one thread while its products are too thin to gain from more.

After each product its idle threads spin, on the cores that our own kernels need.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

from spatialnl import thresholds

#: threadpoolctl lets only the thread that set a limit lift it, so one thread owns it.
_owner = threading.RLock()
_limit = ExitStack()
_holders = 0


def is_thin(shape: tuple[int, ...]) -> bool:
    """Whether a matrix is tall, with few columns."""
    return shape[0] >= thresholds.THIN_ROWS and shape[1] < 16


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thin_products(shape: tuple[int, ...]) -> AbstractContextManager[None]:
    """`one_thread`, if a matrix of this shape is thin."""
    return one_thread() if is_thin(shape) else nullcontext()


def short_products(rows: int) -> AbstractContextManager[None]:
    """`one_thread` for a long run of fits, if they have too few rows to gain from more.

    NumPy and SciPy each have their own BLAS, whose idle threads slow the other's.
    """
    return one_thread() if rows < thresholds.THIN_ROWS else nullcontext()


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's. Fits on other threads leave it to the first."""
    global _holders
    if not _owner.acquire(blocking=False):
        yield
        return
    _holders += 1
    try:
        if _holders == 1 and any(b.num_threads != 1 for b in _blas().lib_controllers):
            _limit.enter_context(_blas().limit(limits=1))
        yield
    finally:
        _holders -= 1
        if not _holders:
            _limit.close()
        _owner.release()

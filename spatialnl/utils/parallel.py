"""Seeds, progress bars, and maps over threads or over joblib's workers."""

# joblib needs this module, which cannot be imported once the main thread has ended.
import concurrent.futures.process  # noqa: F401
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

from spatialnl.utils import status
from spatialnl.utils.arguments import check_count
from spatialnl.utils.types import Seed

_alone = ContextVar("alone", default=False)


def spawn_seeds(seed: Seed, count: int) -> list[np.random.SeedSequence]:
    """Independent streams, one a task, so that `n_jobs` cannot change an answer.

    None means the default seed, not fresh entropy. The streams differ from
    ``default_rng(seed)``, which may well have made the user's data.
    """
    entropy: Any
    if isinstance(seed, np.random.Generator):
        entropy = seed.integers(2**32, size=4).tolist()
    elif isinstance(seed, np.random.SeedSequence):
        entropy = seed.generate_state(4).tolist()
    else:
        entropy = 0 if seed is None else check_count("seed", seed, 0)
    return np.random.SeedSequence(entropy).spawn(count)


def generator(seed: Seed) -> np.random.Generator:
    """The one stream of a task that is not split."""
    return np.random.default_rng(spawn_seeds(seed, 1)[0])


def progress[T](items: Iterable[T], total: int | None, label: str) -> Iterable[T]:
    """Count the `items` on the line of the call, or else on a bar, if that is seen."""
    if not status.is_seen():
        return items
    if status.has_line():
        return status.counting(items, total, label)
    from tqdm import tqdm

    return tqdm(items, total=total, desc=label, delay=status.DELAY, leave=False)


def counted[T](function: Callable[..., T], label: str) -> Callable[..., T]:
    """`function`, with `progress` over its calls for as long as it is kept."""
    calls = iter(progress(itertools.count(), None, label))

    def call(*arguments: Any) -> T:
        next(calls)
        return function(*arguments)

    return call


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child inherits no threads."""
    import joblib

    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    return ThreadPoolExecutor(int(limit) if limit.isdigit() else joblib.cpu_count())


def _submit[T](task: Callable[[Any], T], item: Any) -> Future[T]:
    try:
        return _pool(os.getpid()).submit(task, item)
    except RuntimeError:
        # Pools refuse work once the main thread has ended, though other threads go on.
        done: Future[T] = Future()
        done.set_result(task(item))
        return done


@contextmanager
def at_most(n_jobs: int | None) -> Iterator[None]:
    """Hold BLAS to so many threads, and with 1, `thread_map` too. None is no limit."""
    import joblib
    from threadpoolctl import threadpool_limits

    if n_jobs is None:
        yield
        return
    count = joblib.effective_n_jobs(n_jobs)
    token = _alone.set(count == 1)
    try:
        with threadpool_limits(count, "blas"):
            yield
    finally:
        _alone.reset(token)


def thread_map[T](task: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Run `task`, which releases the GIL, on each item with all the cores."""
    if len(items) == 1 or _alone.get():
        return [task(item) for item in items]
    futures = [_submit(task, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


def parallel_map[T](
    task: Callable[[Any], T], items: Sequence[Any], n_jobs: int | None, label: str
) -> list[T]:
    """Run `task` on each item through joblib's active back end, keeping order."""
    import joblib

    try:
        runner = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        # The multiprocessing back end gives all its answers at once.
        runner = joblib.Parallel(n_jobs=n_jobs)
    done = runner(joblib.delayed(task)(item) for item in items)
    return list(progress(done, len(items), label))

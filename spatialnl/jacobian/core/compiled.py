"""Compile kernels with numba on first need, and run them on threads."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cache
from typing import Any

import numpy as np

from spatialnl.utils.parallel import thread_map
from spatialnl.utils.status import stage
from spatialnl.utils.types import Options

#: Loop steps that Python runs in about the time that compiling takes.
_INTERPRETED_STEPS = 1_500_000
#: Functions that kernels call, until numba has been told of them.
_helpers: list[Callable[..., Any]] = []
_lock = threading.Lock()
#: Set once this process has met factors that need the compiler in any case. To
#: interpret their lighter loops would cost a second a process, to save a few once.
needs_compiler = threading.Event()


@cache
def _announce_compiling() -> None:
    """List a stage whenever numba compiles, as against loading from its cache."""
    from numba.core import event

    class Announcer(event.Listener):
        """numba compiles on one thread at a time, and nests the functions called."""

        depth, listed = 0, ExitStack()

        def on_start(self, event: Any) -> None:
            if not self.depth:
                self.listed.enter_context(stage("compiling loops on first use"))
            self.depth += 1

        def on_end(self, event: Any) -> None:
            self.depth -= 1
            if not self.depth:
                self.listed.close()

    event.register("numba:compile", Announcer())


class Kernel:
    """A plain function of arrays, compiled when first called and cached on disk."""

    def __init__(self, function: Callable[..., Any], fastmath: bool) -> None:
        self.function = function
        self._fastmath = fastmath
        self._steps = 0.0
        self._cached: Any = None
        self._uncached: Any = None

    def _compile(self, cache: bool) -> Any:
        import numba

        with _lock:
            _announce_compiling()
            while _helpers:
                numba.extending.register_jitable(error_model="numpy")(_helpers.pop())
        options: Options = {
            "nogil": True,
            "fastmath": self._fastmath,
            "error_model": "numpy",
        }
        return numba.njit(cache=cache, **options)(self.function)

    def __call__(self, *args: Any) -> Any:
        """Run the machine code, which releases the GIL."""
        if self._uncached is None:
            try:
                self._cached = self._cached or self._compile(cache=True)
                return self._cached(*args)
            except Exception:
                # The cache is read-only, full or cut short, which shows before the
                # loop runs. Any other fault comes again below.
                with suppress(Exception):
                    # This empties the cache, so that the next process can fill it.
                    self._compile(cache=True).recompile()
                self._uncached = self._compile(cache=False)
        return self._uncached(*args)

    def for_work(self, steps: float) -> Callable[..., Any]:
        """The Python version until the work so far would have paid for compiling."""
        self._steps += steps
        is_worth_it = needs_compiler.is_set() or self._steps >= _INTERPRETED_STEPS
        return self if is_worth_it else self.function


def kernel(fastmath: bool = False) -> Callable[[Callable[..., Any]], Kernel]:
    """Mark a kernel. Without `fastmath`, both versions give the same bits."""
    return lambda function: Kernel(function, fastmath)


def helper[Function: Callable[..., Any]](function: Function) -> Function:
    """Mark a function that the kernels of its own file call."""
    _helpers.append(function)
    return function


def row_spans(n: int, rows: int = 50_000) -> list[tuple[int, int]]:
    """Cut 0..n into spans that depend on n alone, so that threads change no sum."""
    edges = np.linspace(0, n, max(1, round(n / rows)) + 1).astype(int).tolist()
    return list(zip(edges[:-1], edges[1:], strict=True))


def on_spans(run: Kernel, spans: Sequence[tuple[int, int]], *args: Any) -> list[Any]:
    """``run(start, stop, *args)`` for each span. Short spans keep Ctrl-C prompt."""
    return thread_map(lambda span: run(*span, *args), spans)

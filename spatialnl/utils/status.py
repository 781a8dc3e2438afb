"""The line on which a long call says what it is doing, if a person is watching.

Every public call is `watched`. The outermost one has a thread that draws the line once
two seconds have passed, so a single long step is no more silent than a loop. The work
inside only lists its stages, as in

    SAR.fit: Newton steps 4, compiling loops on first use [00:07]
"""

import functools
import inspect
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, cast

#: Seconds before anything is shown, and then between two drawings.
DELAY, _INTERVAL = 2.0, 0.25
#: The columns of a screen that does not tell its own, as a notebook.
_USUAL_WIDTH = 100
#: The special methods that can take long.
_SPECIAL = "__init__", "__str__", "__repr__", "_repr_html_"


@dataclass(eq=False)
class Stage:
    """A part of a call. If it is a loop, it has `done` so many of any `total` steps."""

    label: str
    done: int | None = None
    total: int | None = None
    began: float = field(default_factory=time.monotonic)

    def seconds_left(self) -> float | None:
        """At its pace so far, if that and its total are known."""
        if not (self.done and self.total):
            return None
        return (time.monotonic() - self.began) * (self.total / self.done - 1)

    def __str__(self) -> str:
        if self.done is None:
            return self.label
        return f"{self.label} {self.done}" + (f"/{self.total}" if self.total else "")


@dataclass(eq=False)
class _Line:
    """That of one call. Its `stages` run from the outermost inward."""

    name: str
    stream: Any
    stages: list[Stage] = field(default_factory=list)
    began: float = field(default_factory=time.monotonic)
    ended: threading.Event = field(default_factory=threading.Event)
    #: Held to write, so that nothing is drawn after the end.
    lock: threading.Lock = field(default_factory=threading.Lock)
    #: The length of what now stands on the screen.
    length: int = 0

    def text(self) -> str:
        """The name, the stages, the time so far and any left of the outermost stage."""
        stages, clock = list(self.stages), _clock(time.monotonic() - self.began)
        left = stages[0].seconds_left() if stages else None
        clock = f" [{clock}, {_clock(left)} left]" if left else f" [{clock}]"
        doing = ", ".join(map(str, stages)) or "working"
        return f"{self.name}: {doing}"[: _width(self.stream) - len(clock) - 1] + clock

    def write(self, text: str) -> None:
        """Replace the line. The cursor returns, so that a warning writes over it."""
        if text or self.length:
            # A terminal that has closed must not end the fit.
            with suppress(OSError, ValueError):
                self.stream.write(f"\r{text:{self.length}}\r")
                self.stream.flush()
        self.length = len(text)

    def keep_drawn(self) -> None:
        """Draw until the call has ended."""
        wait = DELAY
        while not self.ended.wait(wait):
            with self.lock:
                self.write("" if self.ended.is_set() else self.text())
            wait = _INTERVAL


#: There is one screen, so calls on all threads share the line of the first.
_line: _Line | None = None


def _clock(seconds: float) -> str:
    return "{:02}:{:02}".format(*divmod(int(seconds), 60))


def _width(stream: Any) -> int:
    with suppress(OSError, ValueError, AttributeError):
        return os.get_terminal_size(stream.fileno()).columns or _USUAL_WIDTH
    return _USUAL_WIDTH


def is_seen() -> bool:
    """Whether stderr is a terminal or a notebook. A worker process is not seen."""
    if multiprocessing.parent_process() is not None:
        return False
    with suppress(AttributeError, ValueError):
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    return False


def has_line() -> bool:
    """Whether a `watched` call is under way, and is seen."""
    return _line is not None


def erase() -> None:
    """Clear the line, before something short is printed."""
    if line := _line:
        with line.lock:
            line.write("")


@contextmanager
def _drawn(name: str) -> Iterator[None]:
    global _line
    line = _Line(name, sys.stderr)
    try:
        _line = line
        # No thread can start once the interpreter is closing.
        with suppress(RuntimeError):
            threading.Thread(target=line.keep_drawn, daemon=True).start()
        yield
    finally:
        _line = None
        line.ended.set()
        with line.lock:
            line.write("")


@contextmanager
def stage(label: str, total: int | None = None) -> Iterator[Stage]:
    """List a `Stage` on the line, if there is one, while the block runs."""
    own, stages = Stage(label, total=total), _line.stages if _line else []
    stages.append(own)
    try:
        yield own
    finally:
        stages.remove(own)


def counting[T](items: Iterable[T], total: int | None, label: str) -> Iterator[T]:
    """The `items`, counted as a `stage`."""
    with stage(label, total) as own:
        own.done = 0
        for item in items:
            yield item
            own.done += 1


def watched[Call: Callable[..., Any]](function: Call, is_method: bool = False) -> Call:
    """The function, with a line of its own unless its caller has one."""

    @functools.wraps(function)
    def watching(*args: Any, **kwargs: Any) -> Any:
        if _line or not is_seen():
            return function(*args, **kwargs)
        name = function.__name__
        if is_method and args:
            owner = type(args[0]).__name__
            name = owner if name.startswith("_") else f"{owner}.{name}"
        with _drawn(name):
            return function(*args, **kwargs)

    return cast(Call, watching)


def watch_classes(exported: Iterable[Any]) -> None:
    """Make the public methods and properties of the `exported` classes `watched`.

    That takes in those of their bases and subclasses within the package. Class methods
    are left, since ``from_formula`` reads its caller's frame.
    """
    classes = [kind for kind in exported if inspect.isclass(kind)]
    classes += [child for kind in classes for child in kind.__subclasses__()]
    with_bases = {base for kind in classes for base in kind.__mro__}
    for kind in with_bases:
        if not kind.__module__.startswith("spatialnl.") or issubclass(kind, Exception):
            continue
        for name, member in list(vars(kind).items()):
            if name.startswith("_") and name not in _SPECIAL:
                continue
            if inspect.isfunction(member):
                setattr(kind, name, watched(member, is_method=True))
            elif isinstance(member, functools.cached_property):
                member.func = watched(member.func, is_method=True)
            elif isinstance(member, property) and member.fget:
                setattr(kind, name, member.getter(watched(member.fget, is_method=True)))

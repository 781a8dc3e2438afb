"""Pickle an object that holds a fit's pieces, as the call on the results that made it.

Those pieces have patsy's factors and sparse factorisations, which do not pickle. The
results do, so they are stored, and asked again on loading.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, SupportsIndex

from spatialnl.exceptions import silenced


class Remade:
    """What a method returns, if `records_its_call` has wrapped that method."""

    #: The attributes that are stored too, so that what was computed is not lost.
    _carried: ClassVar[tuple[str, ...]] = ()
    #: The results, the name of their method, and its arguments.
    _call: tuple[Any, str, tuple[Any, ...], dict[str, Any]] | None = None

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        if self._call is None:
            return super().__reduce_ex__(protocol)
        state = {k: v for k, v in vars(self).items() if k in self._carried}
        return remake, self._call, state


def remake(results: Any, name: str, args: tuple[Any, ...], kwargs: Any) -> Any:
    """Call a method of the results again. Its warnings were raised the first time."""
    with silenced():
        return getattr(results, name)(*args, **kwargs)


def records_its_call(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method of results, so that a `Remade` that it returns can be pickled."""

    @functools.wraps(method)
    def recording(results: Any, *args: Any, **kwargs: Any) -> Any:
        made = method(results, *args, **kwargs)
        if isinstance(made, Remade):
            # A public setter would show on every `Impacts`.
            made._call = results, method.__name__, args, kwargs  # noqa: SLF001
        return made

    return recording

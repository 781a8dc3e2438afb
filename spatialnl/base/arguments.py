"""The arguments that every model with weights takes, read in one place.

A model's constructor ends in ``**shared``, so a field added here reaches them all.
"""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

from spatialnl.utils.types import Align, Values, WeightsLike


@dataclass(frozen=True, kw_only=True)
class Shared:
    """They are documented on :class:`SAR`."""

    spatial_errors: bool | None = None
    w_error: WeightsLike = None
    rho_by: str | Sequence[Hashable] | None = None
    w_extra: Mapping[str, WeightsLike] | None = None
    panel: tuple[Hashable, Hashable] | None = None
    effects: str | None = "auto"
    absorb: str | Sequence[Hashable] | None = None
    factors: bool = False
    dynamic: bool | str = False
    weights: Hashable | Values = None
    endogenous: str | None = None
    align: Align = "auto"
    missing: str = "drop"
    transform: str | None = None


def show_shared(constructor: Callable[..., None]) -> None:
    """Spell out ``**shared`` in the signature that help and editors show."""
    signature = inspect.signature(constructor)
    *own, last = signature.parameters.values()
    if last.kind is last.VAR_KEYWORD and last.name == "shared":
        shared = inspect.signature(Shared).parameters.values()
        constructor.__signature__ = signature.replace(parameters=[*own, *shared])  # type: ignore[attr-defined]

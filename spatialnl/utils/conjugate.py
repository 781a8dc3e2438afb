"""Preconditioned conjugate gradients, for many right-hand sides at once."""

from collections.abc import Callable

import numpy as np

from spatialnl.exceptions import ConvergenceWarning, warn
from spatialnl.utils.types import Array

_MAXITER = 20_000


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def conjugate_gradients(
    gram: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    sizes: Array,
    tolerance: float = 1e-12,
) -> Array:
    """Solve normal equations, which may be singular, for each column of `right`.

    `sizes` are the norms of the responses. Judged by them, and not by `right`, a
    response that is orthogonal already does not send the search after its rounding.
    """
    x, residual = np.zeros_like(right), right.copy()
    direction = precondition(residual)
    energy, goal = _dots(residual, direction), (tolerance * sizes) ** 2
    for _ in range(_MAXITER):
        if not (active := energy > goal).any():
            return x
        image = gram(direction)
        curvature = _dots(direction, image)
        step = np.divide(
            energy, curvature, np.zeros_like(energy), where=active & (curvature > 0)
        )
        x += step * direction
        residual -= step * image
        preconditioned = precondition(residual)
        before, energy = energy, _dots(residual, preconditioned) * (step > 0)
        direction = preconditioned + direction * (energy / np.maximum(before, 1e-300))
    message = (
        "The effects could not be swept out in full, since few rows connect their "
        "levels. Absorb fewer categories, or merge their smallest levels."
    )
    warn(ConvergenceWarning(message))
    return x

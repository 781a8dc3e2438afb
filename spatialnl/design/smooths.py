"""``s()``: thin plate regression splines (Wood, "Thin plate regression splines").

The columns are centred, and rotated so that the wiggliness penalty is the sum of
squares of the leading coefficients. The last one or two, the linear part, are free.
"""

from typing import Any

import numpy as np
import patsy
from scipy import linalg
from scipy.spatial.distance import cdist

from spatialnl.design.splines import Basis, finite_vector, with_tangents
from spatialnl.exceptions import InputError
from spatialnl.utils.arguments import check_count
from spatialnl.utils.types import Array

_MAX_KNOTS = {1: 500, 2: 1000}
_DEFAULT_SIZE = {1: 10, 2: 30}


def _radial(points: Array, knots: Array) -> Array:
    squared = cdist(points, knots, "sqeuclidean")
    if knots.shape[1] == 1:
        return squared**1.5
    return squared * np.log(squared + 1e-300)


def _spread_knots(unique: Array) -> Array:
    """A subset of the distinct points that does not depend on the order of the rows."""
    most = _MAX_KNOTS[unique.shape[1]]
    if len(unique) <= most:
        return unique
    return unique[np.linspace(0, len(unique) - 1, most).round().astype(int)]


class ThinPlate(Basis):
    """A smooth of one variable, or a surface over two that share a unit."""

    def learn(self, *variables: Any, k: int | None = None) -> dict[str, Any]:
        d = len(variables)
        if d not in (1, 2) or not all(np.ndim(v) for v in variables):
            raise InputError("write s(x), s(x, y) or s(x, k=20)")
        points = np.column_stack([finite_vector(v) for v in variables])
        unique = np.unique(points[:, 0] + 1j * points[:, -1])
        unique = np.column_stack([unique.real, unique.imag])[:, :d]
        centre = unique.mean(axis=0)
        scale = float(np.sqrt(np.mean((unique - centre) ** 2)))
        knots = _spread_knots(unique) - centre
        size = min(_DEFAULT_SIZE[d], len(knots)) if k is None else check_count("k", k)
        if not d + 2 <= size <= len(knots):
            raise InputError(
                f"k must be from {d + 2} to {len(knots)}, the number of knots; "
                "lower k, or enter the variable linearly or with C()"
            )
        knots /= scale
        values, vectors = np.linalg.eigh(_radial(knots, knots))
        top = np.argsort(-np.abs(values))[:size]
        values, vectors = values[top], vectors[:, top]
        plane = np.column_stack([np.ones(len(knots)), knots])
        free = linalg.null_space(plane.T @ vectors)
        penalty, rotation = np.linalg.eigh(free.T @ (values[:, None] * free))
        weights = vectors @ free @ rotation / np.sqrt(np.abs(penalty))
        shapes = _radial(knots, knots) @ weights
        weights *= np.sign(np.linspace(1, 2, len(knots)) ** 9 @ shapes)
        self.state = {
            "centre": centre,
            "scale": scale,
            "knots": knots,
            "weights": weights / np.sqrt(np.mean(shapes**2)),
            "means": 0.0,
            "free": d,
        }
        return self.state | {"means": self.transform(*variables).mean(axis=0)}

    def transform(self, *variables: Any, k: int | None = None) -> Array:
        from scipy.interpolate import CubicSpline

        state = self.state
        knots, weights = state["knots"], state["weights"]
        points = np.column_stack([np.asarray(v, float) for v in variables])
        points = (points - state["centre"]) / state["scale"]
        if knots.shape[1] == 1:
            # In one dimension it is a natural cubic spline, far quicker to evaluate.
            at = knots[:, 0]
            at = at[np.append(True, np.diff(at) > 1e-7)]
            values = _radial(at[:, None], knots) @ weights
            spline = CubicSpline(at, values, bc_type="natural")
            wiggly = with_tangents(spline, points[:, 0], at[0], at[-1])
        else:
            blocks = np.array_split(points, len(points) // 256 + 1)
            wiggly = np.vstack([_radial(block, knots) @ weights for block in blocks])
        return np.hstack([wiggly, points]) - state["means"]


s = patsy.stateful_transform(ThinPlate)

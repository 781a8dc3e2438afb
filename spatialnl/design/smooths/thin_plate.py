"""``s()``: thin plate regression splines (Wood, "Thin plate regression splines").

The columns are centred, and rotated so that the wiggliness penalty is the sum of
squares of the leading coefficients. The last one or two, the linear part, are free.

``by=`` is as in mgcv. A number multiplies the columns, and is one more column itself,
so that its coefficient keeps its level. A category gives each level a copy of the
columns, with a penalty of its own; if it is ordered, each level but the first.
"""

from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg
from scipy.spatial.distance import cdist

from spatialnl.design.smooths.splines import Basis, finite_vector, with_tangents
from spatialnl.exceptions import InputError
from spatialnl.inputs.levels import read_category, unmarked
from spatialnl.utils.arguments import check_count, examples
from spatialnl.utils.memory import require_room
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


def _read_by(by: Any, rows: int) -> dict[str, Any]:
    """Its levels, or None for a number; and how many of the first have no smooth."""
    if np.shape(unmarked(by)) != (rows,):
        raise InputError("by must be one variable, written without quotes, as in by=v")
    if (category := read_category("by", by)) is None:
        finite_vector(by)
        return {"levels": None}
    ordered = getattr(getattr(unmarked(by), "dtype", None), "ordered", False)
    if len(category.levels) < 2:
        raise InputError(f"by has the single category {category.levels[0]!r}")
    return {"levels": category.levels, "skipped": int(bool(ordered))}


class ThinPlate(Basis):
    """A smooth of one variable, or a surface over two that share a unit."""

    #: The last `_natural_spline`, after its weights. A saved state may replace those.
    _spline: tuple[Array, Any] | None = None

    def learn(
        self, *variables: Any, k: int | None = None, by: Any = None
    ) -> dict[str, Any]:
        d = len(variables)
        if d not in (1, 2) or not all(np.ndim(v) for v in variables):
            raise InputError("write s(x), s(x, y), s(x, k=20) or s(x, y, by=v)")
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
        radial = _radial(knots, knots)
        values, vectors = np.linalg.eigh(radial)
        top = np.argsort(-np.abs(values))[:size]
        values, vectors = values[top], vectors[:, top]
        plane = np.column_stack([np.ones(len(knots)), knots])
        free = linalg.null_space(plane.T @ vectors)
        penalty, rotation = np.linalg.eigh(free.T @ (values[:, None] * free))
        weights = vectors @ free @ rotation / np.sqrt(np.abs(penalty))
        shapes = radial @ weights
        weights *= np.sign(np.linspace(1, 2, len(knots)) ** 9 @ shapes)
        self.state = {
            "centre": centre,
            "scale": scale,
            "knots": knots,
            "weights": weights / np.sqrt(np.mean(shapes**2)),
            "means": 0.0,
            "free": d,
        }
        state = self.state | {"means": self._plain(*variables).mean(axis=0)}
        if by is None:
            return state
        state |= _read_by(by, len(points))
        if levels := state["levels"]:
            width = (len(levels) - state["skipped"]) * (size - 1)
            require_room(
                len(points),
                int(width),
                f"A smooth for each of {len(levels):,} levels makes {width:,} columns",
                "Use fewer levels, or give each a line, as in absorb='group[x]'.",
            )
        return state

    def transform(self, *variables: Any, k: int | None = None, by: Any = None) -> Array:
        plain, multipliers = self._plain(*variables), self.multipliers(by)
        if multipliers is None:
            return plain
        if self.state["levels"] is None:
            return multipliers * np.column_stack([plain, np.ones(len(plain))])
        return (multipliers[:, :, None] * plain[:, None]).reshape(len(plain), -1)

    def multipliers(self, by: Any) -> Array | None:
        """`by` as a column, or a dummy for each level that has a smooth."""
        if by is None:
            return None
        values, levels = unmarked(by), self.state["levels"]
        if levels is None:
            return np.asarray(values, float).reshape(-1, 1)
        codes = pd.Index(levels, dtype=object).get_indexer(np.asarray(values, object))
        if (codes < 0).any():
            raise InputError(
                f"by has the category {examples(np.asarray(values)[codes < 0], 1)}, "
                f"which the model has not seen. Recode it to {examples(levels, 12)}"
            )
        return 1.0 * (codes[:, None] == np.arange(self.state["skipped"], len(levels)))

    @property
    def penalty_of_columns(self) -> Array:
        """For each column, the number of its penalty; -1 if it is free."""
        state = self.state
        one = np.repeat([0, -1], [state["weights"].shape[1], state["free"]])
        if "levels" not in state:
            return one
        if state["levels"] is None:
            return np.append(one, -1)
        copies = range(len(state["levels"]) - state["skipped"])
        return np.concatenate([np.where(one < 0, -1, copy) for copy in copies])

    def _natural_spline(self) -> Any:
        """The wiggly columns in one dimension, in a form far quicker to evaluate."""
        from scipy.interpolate import CubicSpline

        knots, weights = self.state["knots"], self.state["weights"]
        if self._spline is None or self._spline[0] is not weights:
            at = knots[:, 0]
            at = at[np.append(True, np.diff(at) > 1e-7)]
            values = _radial(at[:, None], knots) @ weights
            self._spline = weights, CubicSpline(at, values, bc_type="natural")
        return self._spline[1]

    def _plain(self, *variables: Any) -> Array:
        state = self.state
        knots, weights = state["knots"], state["weights"]
        points = np.column_stack([np.asarray(v, float) for v in variables])
        points = (points - state["centre"]) / state["scale"]
        if knots.shape[1] == 1:
            spline = self._natural_spline()
            wiggly = with_tangents(spline, points[:, 0], spline.x[0], spline.x[-1])
        else:
            blocks = np.array_split(points, len(points) // 256 + 1)
            wiggly = np.vstack([_radial(block, knots) @ weights for block in blocks])
        return np.hstack([wiggly, points]) - state["means"]


s = patsy.stateful_transform(ThinPlate)

"""Unpenalised spline bases for formulas, as patsy stateful transforms."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import patsy

from spatialnl.exceptions import InputError
from spatialnl.utils.arguments import check_count
from spatialnl.utils.types import Array


class Basis(ABC):
    """A basis that fixes its knots on the data of the fit, in a plain `state`."""

    state: dict[str, Any]

    def memorize_chunk(self, *args: Any, **kwargs: Any) -> None:
        """Part of patsy's protocol. The data always come as one chunk.

        One that was given the state of an earlier fit has nothing to learn.
        """
        if not hasattr(self, "state"):
            self.state = self.learn(*args, **kwargs)

    def memorize_finish(self) -> None:  # noqa: B027
        """Part of patsy's protocol."""

    @abstractmethod
    def learn(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Check the arguments and place the knots."""

    @abstractmethod
    def transform(self, *args: Any, **kwargs: Any) -> Array:
        """The columns of the basis."""


def finite_vector(x: Any) -> Array:
    """A spline's argument as floats."""
    x = np.asarray(x, dtype=float).reshape(len(x))
    if not np.isfinite(x).all():
        raise InputError("its argument is infinite or NaN in some rows")
    return x


def _inner_knots(x: Array, df: Any, knots: Any, others: int) -> Array:
    """The knots given, or enough quantiles to make `df` columns with `others`."""
    if knots is not None:
        knots = np.sort(np.asarray(knots, dtype=float).ravel())
        if df is not None and df != len(knots) + others:
            raise InputError(f"df={df} contradicts {len(knots)} knots; give only one")
        return knots
    if df is None:
        raise InputError("give df= or knots=")
    count = check_count("df", df, others) - others
    return np.quantile(x, np.linspace(0, 1, count + 2)[1:-1])


class BSplines(Basis):
    """``bs()``: patsy's columns, continued by their tangents beyond the bounds."""

    def learn(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> dict[str, Any]:
        x, degree = finite_vector(x), check_count("degree", degree, 0)
        inner = _inner_knots(x, df, knots, degree + include_intercept)
        low = x.min() if lower_bound is None else lower_bound
        high = x.max() if upper_bound is None else upper_bound
        if not low < high or ((inner <= low) | (inner >= high)).any():
            raise InputError(
                f"its knots must lie strictly between {low:g} and {high:g}; lower df, "
                "or choose knots= yourself"
            )
        return {
            "knots": np.concatenate(
                [[low] * (degree + 1), inner, [high] * (degree + 1)]
            ),
            "degree": degree,
            "first": 0 if include_intercept else 1,
        }

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Array:
        from scipy.interpolate import BSpline

        knots, degree = self.state["knots"], self.state["degree"]
        weights = np.eye(len(knots) - degree - 1)[:, self.state["first"] :]
        spline = BSpline(knots, weights, degree)
        return with_tangents(spline, np.asarray(x, float).ravel(), knots[0], knots[-1])


def with_tangents(spline: Any, x: Array, low: float, high: float) -> Array:
    """`spline` inside its bounds, and straight lines outside.

    The end pieces run on for a sliver, so that a central difference at a bound
    gives the slope from inside.
    """
    sliver = 1e-4 * (high - low)
    inside = np.clip(x, low - sliver, high + sliver)
    values = spline(inside)
    beyond = np.flatnonzero(x != inside)
    values[beyond] += (spline(inside[beyond], 1).T * (x - inside)[beyond]).T
    return values


class TruncatedPowers(Basis):
    """``tp()``: x, ..., x^p, then (x - t)^p above each knot t (Ay et al., eq. 1)."""

    def learn(
        self, x: Any, knots: Any = None, degree: int = 3, df: int | None = None
    ) -> dict[str, Any]:
        degree = check_count("degree", degree)
        return {
            "knots": _inner_knots(finite_vector(x), df, knots, degree),
            "degree": degree,
        }

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Array:
        x, degree = np.asarray(x, float).reshape(-1, 1), self.state["degree"]
        hinges = np.maximum(x - self.state["knots"], 0) ** degree
        return np.hstack([x ** np.arange(1, degree + 1), hinges])


bs = patsy.stateful_transform(BSplines)
tp = patsy.stateful_transform(TruncatedPowers)

"""Nonlinear functions g of the coefficients: their intervals, and restrictions on them.

By the delta method g(params) has the covariance J V J', for the Jacobian J of g and the
covariance V of the fit.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.base.protocols import Tabulated, has_structure
from spatialnl.exceptions import InputError
from spatialnl.postestimation.delta import central_jacobian
from spatialnl.results.expressions import read_expressions
from spatialnl.results.intervals import half_width, reference_law
from spatialnl.utils.arguments import check_between, examples
from spatialnl.utils.linalg import row_variances
from spatialnl.utils.types import Array

#: Expressions, alone, in a list or by label; or a function of the Series `params`.
FunctionsLike = str | Sequence[str] | Mapping[str, str] | Callable[[pd.Series], Any]


@dataclass(frozen=True, eq=False)
class Functions:
    """g, from parameters of shape (p,) to a value for each of m `labels`."""

    labels: list[Any]
    evaluate: Callable[[Array], Any]
    has_equation: bool = False

    def __call__(self, params: Array) -> Array:
        # Values that are not finite are refused by name, in `require_finite`.
        with np.errstate(all="ignore"):
            return np.asarray(self.evaluate(params), float).reshape(len(self.labels))

    def require_finite(self, values: Array, where: str) -> Array:
        """Return `values`, which have a row for each function, or refuse them."""
        finite = np.isfinite(values).reshape(len(self.labels), -1).all(axis=1)
        if not finite.all():
            bad = examples(repr(self.labels[j]) for j in np.flatnonzero(~finite))
            raise InputError(
                f"The function {bad} is not finite {where}. Look for a division by "
                "zero, or the log or root of a negative number."
            )
        return values

    def value(self, params: Array) -> Array:
        """Return g at the estimates."""
        return self.require_finite(self(params), "at the estimates")

    def jacobian(self, params: Array, cov: Array) -> Array:
        """Return J at the estimates, of shape (m, p)."""
        with np.errstate(all="ignore"):
            slopes = central_jacobian(self, params, cov)
        return self.require_finite(slopes, "beside the estimates")


def is_text(given: Any) -> bool:
    """Whether it is a string, or a list of some."""
    parts = given if isinstance(given, list | tuple) else [given]
    return bool(parts) and all(isinstance(part, str) for part in parts)


def read_functions(given: FunctionsLike, params: pd.Series) -> Functions:
    """Return the user's functions, whichever way they are written."""
    if callable(given):
        return _from_callable(given, params)
    texts: Any = list(given.values()) if isinstance(given, Mapping) else given
    if not is_text(texts):
        raise InputError(
            'Give an expression such as "x / (1 - rho)", a list or dict of them, or a '
            f"function of params; got {given!r:.60}."
        )
    texts, names = [texts] if isinstance(texts, str) else texts, list(params.index)
    parts = [part for text in texts for part in read_expressions(text, names)]
    labels = list(given) if isinstance(given, Mapping) else [p.text for p in parts]
    if len(labels) != len(parts):
        raise InputError("Each label of the dict must have one expression.")
    has_equation = any(part.is_equation for part in parts)
    return Functions(labels, lambda p: [part(p) for part in parts], has_equation)


def _from_callable(
    function: Callable[[pd.Series], Any], params: pd.Series
) -> Functions:
    """Its values are labelled as it labels them, or else by position."""

    def call(values: Array) -> Any:
        found = function(pd.Series(values, params.index, copy=True))
        return pd.Series(found) if isinstance(found, Mapping) else found

    try:
        with np.errstate(all="ignore"):
            first = call(params.to_numpy())
    except KeyError as error:
        raise InputError(
            f"The function asks for {error}, but the parameters are "
            f"{examples(params.index, 30)}."
        ) from error
    values = np.asarray(first)
    if values.dtype.kind not in "fiu" or values.ndim > 1 or not values.size:
        raise InputError(
            "The function must return a number or a vector of them, such as the left "
            f"side of a restriction less its right; got {first!r:.60}."
        )
    labels = first.index if isinstance(first, pd.Series) else range(values.size)
    return Functions(list(labels), call)


def delta_table(results: Tabulated, given: FunctionsLike, alpha: float) -> pd.DataFrame:
    """See ``results.delta_method``."""
    tail = check_between("alpha", alpha, 0, 1) / 2
    functions = read_functions(given, results.params)
    if functions.has_equation:
        raise InputError(
            'delta_method() takes expressions, with no "=". Write the left side less '
            "the right, or call wald_test()."
        )
    params, cov = results.params.to_numpy(), results.cov_params().to_numpy()
    estimate = functions.value(params)
    draws = results.structure.draws if has_structure(results) else None
    if draws is None:
        std_err = np.sqrt(row_variances(functions.jacobian(params, cov), cov))
        ratio = np.abs(estimate) / np.where(std_err > 0, std_err, np.nan)
        pvalue = 2 * reference_law(results).sf(ratio)
        half = half_width(results, alpha, std_err)
        lower, upper = estimate - half, estimate + half
    else:
        drawn = np.apply_along_axis(functions, 0, draws.T[: len(params)])
        functions.require_finite(drawn, "at some of the posterior draws")
        std_err = drawn.std(axis=1, ddof=1)
        beyond_zero = np.minimum((drawn <= 0).mean(axis=1), (drawn >= 0).mean(axis=1))
        pvalue = np.minimum(2 * beyond_zero, 1)
        lower, upper = np.quantile(drawn, [tail, 1 - tail], axis=1)
    table = {"estimate": estimate, "std_err": std_err, "pvalue": pvalue}
    return pd.DataFrame(table | {"lower": lower, "upper": upper}, functions.labels)


def linearised(results: Tabulated, given: FunctionsLike) -> tuple[Array, Array]:
    """Return the R and q for which R b = q is the tangent of g(b) = 0 at the estimates.

    The two have the same Wald statistic. Their shapes are (m, p) and (m, 1).
    """
    functions = read_functions(given, results.params)
    params, cov = results.params.to_numpy(), results.cov_params().to_numpy()
    value, slopes = functions.value(params), functions.jacobian(params, cov)
    if (flat := np.flatnonzero(~slopes.any(axis=1))).size:
        raise InputError(
            f"The restriction {functions.labels[flat[0]]!r} does not change with the "
            "parameters, so it has no variance to test it by."
        )
    return slopes, (slopes @ params - value)[:, None]

"""Intervals for impacts that lean the way that 1 / (1 - rho) does.

A spillover is a ratio over D = 1 - rho, with rho in units of its upper bound. Symmetric
intervals miss it from below, so these are Fieller's. They agree with the delta method
to first order, and need only one more covariance.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spatialnl.postestimation.horizons import Estimated
from spatialnl.postestimation.multiplier import ImpactValues
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.linalg import row_variances
from spatialnl.utils.types import Array

KINDS = ("direct", "indirect", "total")
COLUMNS = ["estimate", "std_err", "pvalue", "lower", "upper"]


def read_kinds(kind: Any) -> list[str]:
    """Return one of `KINDS`, or several, as a list."""
    kinds = [kind] if isinstance(kind, str) else list(kind)
    for one in kinds:
        check_choice("kind", one, KINDS)
    return kinds


def _lean(pole: Array, cov: Array, alpha: float) -> float:
    """The half-width of D's own interval as a share of D, over its cap of 0.71."""
    return float(-special.ndtri(alpha / 2) * np.sqrt(2 * max(pole @ cov @ pole, 0)))


def ratio_statistics(
    value: Array,
    gradient: Array,
    cov: Array,
    pole: Array,
    alpha: float,
    unbounded: bool = False,
) -> list[Array]:
    """The standard error, p-value, lower and upper end of each of `value`.

    `pole` is the gradient of -log D; zeros give the delta method. Where D could be zero
    the exact interval has no end. That is reported if `unbounded`, as for a long run;
    and otherwise the lean is capped, since a fit keeps rho within its bound.
    """
    z, variance = -special.ndtri(alpha / 2), row_variances(gradient, cov)
    if not unbounded:
        pole = pole / max(1, _lean(pole, cov, alpha))
    own, cross = pole @ cov @ pole, gradient @ (cov @ pole)
    leading = 1 - z * z * own
    discriminant = (z * cross) ** 2 + variance * leading
    middle = value + z * z * cross / leading
    half = z * np.sqrt(np.maximum(discriminant, 0)) / leading
    lower, upper = middle - half, middle + half
    if leading < 0:
        # The set is all but the stretch between those roots. The side that does not
        # hold the estimate has D < 0, where there is no equilibrium.
        lower = np.where((discriminant >= 0) & (value >= lower), lower, -np.inf)
        upper = np.where((discriminant >= 0) & (value <= upper), upper, np.inf)
    at_zero = variance - 2 * value * cross + value**2 * own
    ratio = np.abs(value) / np.sqrt(np.where(at_zero > 0, at_zero, np.inf))
    return [np.sqrt(variance), 2 * special.ndtr(-ratio), lower, upper]


def by_kind(values: ImpactValues) -> list[tuple[Array, Array]]:
    """The direct, indirect and total impacts, each with its gradient."""
    indirect = values.total - values.direct
    gradient = values.total_gradient - values.direct_gradient
    # Rounding must not pass for a spillover, with a p-value of its own.
    void = np.abs(indirect) <= 1e-12 * np.abs(values.total)
    indirect[void], gradient[void] = 0, 0
    # Adding zero takes the sign off a negative zero.
    direct = values.direct + 0.0, values.direct_gradient
    return [direct, (indirect, gradient), (values.total + 0.0, values.total_gradient)]


def is_capped(found: Estimated, cov: Array, alpha: float) -> bool:
    """Whether the intervals of total impacts lean less than Fieller's."""
    cov = cov[np.ix_(found.index, found.index)]
    return not found.unbounded and _lean(found.pole, cov, alpha) > 1


def impact_statistics(found: Estimated, cov: Array, alpha: float) -> list[list[Array]]:
    """For each of those three: the estimate, and then its `ratio_statistics`."""
    cov = cov[np.ix_(found.index, found.index)]
    direct, total = found.direct_pole, found.pole
    # A difference of two ratios has the product of their denominators, unless those
    # are the same, as 1 - tau is where nothing feeds back through W.
    indirect = total if np.array_equal(direct, total) else direct + total
    poles = direct, indirect, total
    return [
        [value, *ratio_statistics(value, gradient, cov, pole, alpha, found.unbounded)]
        for (value, gradient), pole in zip(by_kind(found.values), poles, strict=True)
    ]


def statistics_frame(
    by_name: Mapping[str, list[list[Array]]], groups: pd.Index | None = None
) -> pd.DataFrame:
    """Tabulate each variable's `impact_statistics`, of one row or of each group."""
    count = 1 if groups is None else len(groups)
    shape = len(by_name), len(KINDS), len(COLUMNS), count
    values = np.moveaxis(np.reshape(list(by_name.values()), shape), -1, 0)
    names = ["name", "impact"]
    if groups is None:
        index = pd.MultiIndex.from_product([list(by_name), KINDS], names=names)
    else:
        # With the levels in their own order, unstack() keeps low before mid and high.
        codes = np.indices((count, len(by_name), len(KINDS))).reshape(3, -1)
        levels = [groups, list(by_name), KINDS]
        index = pd.MultiIndex(levels, codes, names=["group", *names])
    return pd.DataFrame(values.reshape(-1, len(COLUMNS)), index, COLUMNS)

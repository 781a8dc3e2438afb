"""The slope of f with its covariance, and how much it changes along Wy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from spatialnl.exceptions import ConvergenceWarning, InputError, warn
from spatialnl.parts.lags import FittedLag
from spatialnl.parts.structure import Structure
from spatialnl.postestimation.approximation import Approximation
from spatialnl.postestimation.shapes import PilotedLag
from spatialnl.utils.arguments import check_between
from spatialnl.utils.linalg import row_variances
from spatialnl.utils.types import Array

QUANTILES = (0.1, 0.5, 0.9)
#: Each contrast's weights on the slopes at the low, middle and high quantile. An S has
#: no change from end to end, so each end is compared with the middle too.
CONTRASTS = {"low-mid": [1, -1, 0], "high-mid": [0, -1, 1], "high-low": [-1, 0, 1]}
COLUMNS = ["estimate", "std_err", "pvalue", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class Slopes:
    """f'(u) = b'(u)'theta, where theta has the covariance `cov`."""

    #: It gives the basis b.
    f: FittedLag
    theta: Array
    cov: Array
    #: The values of Wy in the rows that shape f.
    wy: Array
    #: Why these figures are not valid, if they are not.
    fault: str | None = None
    #: If f has too few knots to follow any curve, the error that this adds.
    approximation: Approximation | None = None

    @classmethod
    def of(cls, s: Structure, params: Array) -> Slopes:
        """Those of a fitted f; or of its less smoothed pilot fit, if it has one."""
        f, cov = s.lag, s.cov
        if isinstance(f, PilotedLag):
            params, cov = params + f.shift, f.cov
        fault = None if s.converged else "its fit did not converge"
        block = cov[np.ix_(f.index, f.index)]
        return cls(f, params[f.index], block, s.wy[s.shaping], fault)

    def warn_of_fault(self) -> None:
        """Raise a warning if the figures are not valid."""
        if self.fault:
            message = (
                f"These slopes of the curve in Wy are not valid, since {self.fault}. "
                "Look for gross outliers or a missing trend with diagnose()."
            )
            warn(ConvergenceWarning(message))

    def _table(self, quantiles: Array, weights: Array, alpha: float) -> pd.DataFrame:
        """Normal inference on `weights` times the slopes at `quantiles`, by row."""
        z = stats.norm.isf(check_between("alpha", alpha, 0, 1) / 2)
        points = np.quantile(self.wy, quantiles)
        shape = len(points), len(self.theta)
        gradient = weights @ np.broadcast_to(self.f.slope_gradient(points), shape)
        estimate = gradient @ self.theta
        variance = row_variances(gradient, self.cov)
        if self.approximation:
            variance += self.approximation.mean_squared_error(points, weights)
        std_err = np.sqrt(variance)
        ratio = np.divide(estimate, std_err, np.zeros(len(estimate)), where=std_err > 0)
        pvalue = 2 * stats.norm.sf(np.abs(ratio))
        ends = estimate - z * std_err, estimate + z * std_err
        return pd.DataFrame(np.c_[estimate, std_err, pvalue, *ends], columns=COLUMNS)

    def at(self, quantiles: Array, alpha: float) -> pd.DataFrame:
        """The slope at each of some quantiles of Wy, with its interval."""
        return self._table(quantiles, np.eye(len(quantiles)), alpha).set_axis(quantiles)

    def contrasts(
        self, quantiles: Sequence[float] = QUANTILES, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The differences between the slopes at three quantiles of Wy."""
        table = self._table(_read(quantiles), np.array([*CONTRASTS.values()]), alpha)
        return table.set_axis(pd.Index(CONTRASTS, name="contrast"))


def _read(quantiles: Sequence[float]) -> Array:
    try:
        values = np.array(quantiles, float)
    except TypeError, ValueError:
        values = np.empty(0)
    if values.shape != (3,) or not 0 < values[0] < values[1] < values[2] < 1:
        raise InputError(
            "quantiles must be three rising numbers between 0 and 1, such as "
            f"(0.1, 0.5, 0.9); got {quantiles!r}."
        )
    return values

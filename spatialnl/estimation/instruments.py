"""The first stage for Wy: instruments WX, W^2 X, ..., and their strength."""

from dataclasses import dataclass

import numpy as np

from spatialnl.exceptions import SpatialWarning, WeakInstrumentWarning
from spatialnl.utils.linalg import columns, independent_columns, solve_upper, triangle
from spatialnl.utils.types import Array
from spatialnl.weights.matched import Weights


def spatial_instruments(x: Array, weights: Weights, order: int) -> Array:
    """WX up to W^order X. A constant is lagged only if W is not row-standardised."""
    lags = [x[:, np.ptp(x, axis=0) > 0] if weights.row_standardized else x]
    for _ in range(order):
        lags.append(weights.matrix @ lags[-1])
    return columns(x[:, :0], *lags[1:])


@dataclass(frozen=True, eq=False)
class FirstStage:
    """Wy on the regressors and the excluded instruments."""

    #: An orthonormal basis of both, and what it leaves of Wy.
    basis: Array
    resid: Array
    statistic: float
    count: int
    df_resid: int

    @classmethod
    def fit(
        cls, x: Array, excluded: Array, wy: Array, swept: int = 0
    ) -> "FirstStage | None":
        """None if the instruments add nothing to `x`, or leave nothing of Wy.

        `swept` counts the effects that the columns are already free of.
        """
        if not excluded.shape[1]:
            return None
        r = triangle(x, excluded)
        keep = independent_columns(r)
        included, rank = int(keep[: x.shape[1]].sum()), int(keep.sum())
        if rank == included or (df := len(wy) - swept - rank) <= 1:
            return None
        basis = columns(x, excluded)[:, keep]
        for _ in range(2):
            # The second pass restores the orthogonality that rounding took.
            basis = basis @ solve_upper(triangle(basis), np.eye(rank))
        scores = basis.T @ wy
        resid = wy - basis @ scores
        statistic = np.mean(scores[included:] ** 2) / (resid @ resid / df)
        return cls(basis, resid, float(statistic), rank - included, df)

    def record(self) -> dict[str, float]:
        """What results keep of it."""
        return {
            "statistic": self.statistic,
            "df": self.count,
            "df_resid": self.df_resid,
        }

    def problems(self) -> list[SpatialWarning]:
        """A warning when F is under the customary 10."""
        message = (
            f"The instruments for Wy are weak (first-stage F = {self.statistic:.3g}, "
            "under 10), so estimates may be biased and intervals too narrow. SAR by "
            "maximum likelihood and NonlinearSAR need no instruments."
        )
        return [WeakInstrumentWarning(message)] * (self.statistic < 10)

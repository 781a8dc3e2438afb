"""First stages, for Wy and any endogenous columns: their instruments and strength."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from spatialnl.exceptions import SpatialWarning, WeakInstrumentWarning
from spatialnl.utils.linalg import (
    columns,
    independent_columns,
    orthonormal,
    regress,
    solve_upper,
    triangle,
)
from spatialnl.utils.types import Array
from spatialnl.weights.matched import Weights

LAG = "Wy"


def spatial_instruments(x: Array, weights: Weights, order: int) -> Array:
    """WX up to W^order X. A constant is lagged only if W is not row-standardised."""
    lags = [x[:, np.ptp(x, axis=0) > 0] if weights.row_standardized else x]
    for _ in range(order):
        lags.append(weights.matrix @ lags[-1])
    return columns(x[:, :0], *lags[1:])


@dataclass(frozen=True, eq=False)
class FirstStage:
    """Some columns on the exogenous regressors and the excluded instruments."""

    #: Those of the columns, with any lag last.
    names: list[str]
    #: An orthonormal basis of both, whose last `count` columns the excluded ones add.
    basis: Array
    count: int
    #: The columns' products with the basis, and what it leaves of them.
    scores: Array
    resid: Array
    df_resid: int

    @classmethod
    def fit(
        cls, x: Array, excluded: Array, targets: Array, names: list[str], swept: int = 0
    ) -> "FirstStage | None":
        """None if the instruments add too little to `x`, or leave nothing.

        `swept` counts the effects that the columns are already free of.
        """
        if not excluded.shape[1]:
            return None
        r = triangle(x, excluded)
        keep = independent_columns(r)
        included, rank = int(keep[: x.shape[1]].sum()), int(keep.sum())
        if rank - included < len(names) or (df := len(x) - swept - rank) <= 1:
            return None
        basis = columns(x, excluded)[:, keep]
        basis = basis @ solve_upper(r := triangle(r[:, keep]), np.eye(rank))
        if np.linalg.cond(r / np.linalg.norm(r, axis=0)) > 1e3:
            # A second pass restores the orthogonality that rounding took.
            basis = basis @ solve_upper(triangle(basis), np.eye(rank))
        scores = basis.T @ targets
        return cls(names, basis, rank - included, scores, targets - basis @ scores, df)

    @cached_property
    def table(self) -> pd.DataFrame:
        """See ``results.first_stages``."""
        new, left = (
            self.scores[-self.count :],
            self.resid.T @ self.resid / self.df_resid,
        )
        free, rows = self.count - len(self.names) + 1, []
        for j, c in enumerate(np.eye(len(self.names))):
            plain = np.mean(new[:, j] ** 2) / (left[j, j] or 1e-300)
            c[c == 0] = (
                -regress(np.delete(new, j, axis=1), new[:, j]) if len(c) > 1 else []
            )
            given = np.sum((new @ c) ** 2) / free / (c @ left @ c or 1e-300)
            rows.append(
                [plain, self.count, stats.f.sf(plain, self.count, self.df_resid), given]
            )
        return pd.DataFrame(
            rows, self.names, ["statistic", "df", "pvalue", "conditional"]
        )

    def record(self) -> dict[str, float]:
        """What results keep of it: the F test for the last column."""
        statistic = float(self.table["statistic"].iloc[-1])
        return {"statistic": statistic, "df": self.count, "df_resid": self.df_resid}

    def spare(self, fitted: Array) -> Array:
        """An orthonormal basis of the instruments' span beyond `fitted`."""
        used = orthonormal(self.basis.T @ fitted)
        return self.basis @ np.linalg.svd(used)[0][:, used.shape[1] :]

    def problems(self) -> list[SpatialWarning]:
        """A warning for each column whose conditional F is under the customary 10."""
        mend = "SAR by maximum likelihood and NonlinearSAR need no instruments."
        mend = mend if self.names == [LAG] else "Look for stronger ones."
        return [
            WeakInstrumentWarning(
                f"The instruments for {name} are weak (first-stage F = {f:.3g}, under "
                f"10), so estimates may be biased and intervals too narrow. {mend}"
            )
            for name, f in self.table["conditional"].items()
            if f < 10
        ]

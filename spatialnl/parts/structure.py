"""A fitted model, reduced to what impacts and predictions need."""

from dataclasses import dataclass

import pandas as pd

from spatialnl.design.sample import Sample
from spatialnl.jacobian import Curve
from spatialnl.parts.lags import FittedLag
from spatialnl.parts.process import Process
from spatialnl.parts.trends import LinearTrend
from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class Structure:
    """f, g, the errors and the covariance of all their parameters."""

    sample: Sample
    y: Array
    wy: Array
    lag: FittedLag
    trend: LinearTrend
    process: Process
    cov: Array
    #: Posterior draws of the parameters, a row each, where the fit made some.
    draws: Array | None = None

    @property
    def index(self) -> pd.Index:
        """The labels of the rows used."""
        return self.sample.frame.index

    @property
    def shaping(self) -> Array:
        """Which units have a say in f: all but islands with a level of their own."""
        return ~self.trend.regressors.islands

    @property
    def disturbances(self) -> Array:
        """y - f(Wy) - g(X)."""
        return self.y - self.lag.value(self.wy) - self.process.trend

    @property
    def innovations(self) -> Array:
        """The disturbances without their own spatial dependence."""
        errors = self.process.errors
        return errors.whiten(self.disturbances) if errors else self.disturbances

    def curve(self) -> Curve | None:
        """The log-determinant around the estimate of rho, if the lag is linear."""
        slope, at = self.lag.slope(self.wy[:1]), self.lag.index
        if not isinstance(slope, float) or not at.size:
            return None
        if self.process.instability(self.wy):
            return None
        std_err = float(self.cov[at[0], at[0]] ** 0.5)
        return self.process.jacobian.accurate_curve(slope, std_err)

"""A fitted model, reduced to what impacts and predictions need."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from spatialnl.design.absorbed import effects_at
from spatialnl.design.sample import Sample
from spatialnl.jacobian import Curve
from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.lags import FittedLag
from spatialnl.parts.process import Process
from spatialnl.parts.trends import LinearTrend
from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class Structure:
    """f, g, any effects, the errors and the covariance of their parameters.

    The trend of `process` is g plus the effects. Random effects are swept out by
    `gls` as fixed ones are, so that tests hold whichever they are.
    """

    sample: Sample
    y: Array
    wy: Array
    lag: FittedLag
    trend: LinearTrend
    process: Process
    cov: Array
    gls: GLSTransform
    #: First-stage residuals, beside which endogenous columns are as good as exogenous.
    controls: Array
    #: Posterior draws of the parameters, a row each, where the fit made some.
    draws: Array | None = None
    #: A value for each level of the sample's effects.
    effects: Array | None = None
    #: Labels of the rows whose errors may be correlated, as a panel's are in a unit.
    groups: Array | None = None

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
        """y - f(Wy) - g(X) - effects."""
        return self.y - self.lag.value(self.wy) - self.process.trend

    @property
    def innovations(self) -> Array:
        """The disturbances without their own spatial dependence."""
        errors = self.process.errors
        return errors.whiten(self.disturbances) if errors else self.disturbances

    @cached_property
    def standardized(self) -> Array:
        """The innovations on the scale at which case weights make them alike."""
        e = self.gls.whitening(self.disturbances)
        random = self.gls.effects and self.gls.effects.random
        return self.gls.annihilator(e) if random else e

    @property
    def outcome(self) -> Callable[[Array], Array]:
        """Gives y for other innovations on that scale. It pickles without the data."""
        return partial(self.process.outcome, root=self.gls.root)

    def levels(self, frame: pd.DataFrame | None, strict: bool = True) -> Array:
        """Each row's total effect, for the rows of the fit or those of `frame`."""
        if self.effects is None or self.sample.effects is None:
            return np.zeros(len(self.y if frame is None else frame))
        return effects_at(self.effects, self.sample.effects.positions(frame, strict))

    def curve(self) -> Curve | None:
        """The log-determinant around the estimate of rho, if the lag is linear."""
        slope, at = self.lag.slope(self.wy[:1]), self.lag.index
        if not isinstance(slope, float) or not at.size:
            return None
        if self.process.instability(self.wy):
            return None
        std_err = float(self.cov[at[0], at[0]] ** 0.5)
        return self.process.jacobian.accurate_curve(slope, std_err)

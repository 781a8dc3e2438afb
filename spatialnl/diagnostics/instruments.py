"""Tests after a fit by instruments: of those to spare, and of the residuals."""

from dataclasses import dataclass

import numpy as np

from spatialnl.diagnostics.outcome import HypothesisTest, chi_square_test
from spatialnl.estimation.instruments import FirstStage
from spatialnl.estimation.quadratic import swept_variance
from spatialnl.exceptions import InputError
from spatialnl.parts.filters import Filter
from spatialnl.utils.types import Array, Sparse


@dataclass(frozen=True, eq=False)
class Instrumented:
    """What the tests need of such a fit."""

    first: FirstStage
    #: The residuals' products with the instruments to spare, and their covariance.
    moments: Array
    moment_cov: Array
    #: Residuals that ignore any spatial errors, minus their derivative in the
    #: coefficients, and the covariance of those under one variance.
    resid: Array
    regressors: Array
    cov: Array
    noise: Filter
    w: Sparse

    def overidentification(self, robust: bool) -> HypothesisTest:
        """See ``results.overid_test``."""
        if not self.moments.size:
            raise InputError(
                "There are only as many instruments as endogenous columns, so none is "
                "left to test."
            )
        statistic = (
            self.moments
            @ np.linalg.pinv(self.moment_cov, hermitian=True)
            @ self.moments
        )
        name, null = (
            f"{'Hansen' if robust else 'Sargan'}'s test",
            "that all instruments are valid",
        )
        return chi_square_test(name, null, "J", float(statistic), len(self.moments))

    def anselin_kelejian(self) -> HypothesisTest:
        """See ``results.anselin_kelejian_test``."""
        e, w, noise = self.resid, self.w, self.noise
        scale = e @ e / noise.df
        pull = 2 * (w.T @ e) @ self.regressors / scale
        variance = swept_variance(noise, [(w + w.T) / 2])[0, 0] + pull @ self.cov @ pull
        statistic = (e @ (w @ e) / scale - noise.trace(w)) ** 2 / variance
        name, null = "Anselin and Kelejian's test", "independent residuals"
        return chi_square_test(name, null, "AK", float(statistic), 1)

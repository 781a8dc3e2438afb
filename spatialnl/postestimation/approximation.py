"""How far the slope of a curve with few knots may lie from the true one.

Such a curve rounds a corner and overshoots on each side of it. That bias does not fall
with the number of rows, so on precise data it outgrows the standard error. It is judged
from the error that a jump in the slope would cause, at each place t along Wy.

Least squares gives the coefficients p_t of the kink max(u - t, 0) on the basis b. A
jump of a at t then puts the slope at u out by a d_t(u), where

    d_t(u) = b'(u)'p_t - 1(u > t).

The fit's q bends c have the covariance V. The jump raises the mean of their Wald
statistic c'V^-1 c from q by a^2 I_t, with I_t = p_t'V^-1 p_t. There are two readings:

many jumps
    The slope wanders, as a Brownian motion does, with like jumps at all places. The
    mean squared error is (c'V^-1 c - q) sum_t d_t^2 / sum_t I_t.
one jump
    Its statistic at t is z_t^2 = (c'V^-1 p_t)^2 / I_t. The mean squared error is the
    mean of (z_t^2 - q) d_t^2 / I_t, with the likelihoods exp(z_t^2 / 2) as weights.

Negative differences count as zero, so a straight lag adds next to nothing. The larger
of the two errors is taken: the first is too small for a kink in a tail, and the second
for an S.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from spatialnl.parts.lags import FittedLag
from spatialnl.utils.linalg import invert_information, regress
from spatialnl.utils.types import Array

#: The quantiles at which the slope may jump. They fall between the round ones that
#: users ask for, where rounding would decide on which side of the jump a slope lies.
_PLACES = np.linspace(0.025, 0.975, 96)
#: These quantiles of Wy stand for its rows in the least squares, so that no outlier
#: leads it.
_GRID = (np.arange(400) + 0.5) / 400
#: A place with under this share of the greatest I_t is one where ties make the kink a
#: line, and it is left out.
_VOID = 1e-10


@dataclass(frozen=True, eq=False)
class Approximation:
    """The errors of the curve `f`, under a jump in the slope at each of `places`."""

    f: FittedLag
    places: Array
    #: p_t, with a column for each place.
    projections: Array
    #: The weight of each d_t^2 in the mean squared error, with a row for each reading.
    weights: Array

    @classmethod
    def of(cls, f: FittedLag, theta: Array, cov: Array, wy: Array) -> Approximation:
        """For estimates `theta`, of `cov`, that are a line's and then the bends'."""
        u, places = np.quantile(wy, _GRID), np.quantile(wy, _PLACES)
        basis, kinks = f.value_gradient(u), np.maximum(u[:, None] - places, 0)
        projections = regress(basis - basis.mean(axis=0), kinks)

        bends, precision = theta[1:], invert_information(cov[1:, 1:])[0]
        scores = precision @ projections[1:]
        information = np.sum(projections[1:] * scores, axis=0)
        seen = information > _VOID * information.max()
        if not seen.any():
            return cls(f, places, projections, np.zeros((1, len(places))))
        scores, information = scores[:, seen], information[seen]

        excess = max(bends @ precision @ bends - len(bends), 0)
        of_many = np.full(len(information), excess / information.sum())
        z_squared = (bends @ scores) ** 2 / information
        jumps_squared = np.maximum(z_squared - len(bends), 0) / information
        of_one = special.softmax(z_squared / 2) * jumps_squared
        return cls(f, places[seen], projections[:, seen], np.array([of_many, of_one]))

    def mean_squared_error(self, u: Array, contrasts: Array) -> Array:
        """That of each row of `contrasts` times the slopes at `u`."""
        fitted = self.f.slope_gradient(u) @ self.projections
        errors = contrasts @ (fitted - (u[:, None] > self.places))
        return np.max(errors**2 @ self.weights.T, axis=1)

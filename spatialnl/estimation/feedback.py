"""How the regressor of each spatial parameter depends on the errors.

Such a regressor is H e plus a part free of e, so the parameter's score holds the
quadratic form e'He. For a lag's coefficient H = F diag(b) G F^-1, where b is its share
in the slope of f, G = W (I - diag(f')W)^-1, and F whitens the errors. For the errors'
own parameter H = M (I - lambda M)^-1, or minus that for a moving average.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialnl.jacobian import Operator
from spatialnl.parts.errors import SpatialErrors
from spatialnl.utils.linalg import probes
from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class Feedback:
    """The H of the lag's coefficients, and then that of the errors' parameter.

    `shares` has a column b for each coefficient; None is a linear lag.
    """

    lag: Operator | None
    errors: SpatialErrors | None
    shares: Array | None = None

    @cached_property
    def _single(self) -> tuple[Operator, Array]:
        """The operator of the lag, or else of the errors, with its shares."""
        if self.lag is None:
            assert self.errors is not None
            return self.errors.operator, np.full((1, 1), self.errors.sign)
        return self.lag, np.ones((1, 1)) if self.shares is None else self.shares

    @property
    def _both(self) -> bool:
        return self.lag is not None and self.errors is not None

    @property
    def n(self) -> int:
        """The number of units."""
        return self._single[0].jacobian.n

    def images(self, z: Array) -> tuple[Array, Array]:
        """H z and H'z, with a first axis for the parameters."""
        operator, shares = self._single
        w, shares = operator.jacobian.matrix, shares.T[:, :, None]
        if self.lag is None or self.errors is None:
            back = [operator.solve(w.T @ (b * z), transpose=True) for b in shares]
            return shares * (w @ operator.solve(z)), np.array(back)
        errors = self.errors
        lagged, pulled = w @ operator.solve(errors.colour(z)), errors.whiten(z, True)
        forward = [errors.whiten(b * lagged) for b in shares]
        back = [
            errors.colour(operator.solve(w.T @ (b * pulled), True), True)
            for b in shares
        ]
        own = Feedback(None, errors).images(z)
        return np.array([*forward, *own[0]]), np.array([*back, *own[1]])

    @cached_property
    def own(self) -> Array:
        """diag(H), a column for each parameter."""
        operator, shares = self._single
        own = shares * operator.feedback()[:, None]
        if self.lag is None or self.errors is None:
            return own
        errors, w = self.errors, operator.jacobian.matrix
        # F all but commutes with the rest, so only the difference is probed.
        for z in probes(self.n) if w is not errors.w or len(shares) > 1 else ():
            inner, plain = (w @ operator.solve(v) for v in (errors.colour(z), z))
            for j, b in enumerate(shares.T[:, :, None]):
                own[:, j] += np.sum(z * (errors.whiten(b * inner) - b * plain), axis=1)
        return np.column_stack([own, Feedback(None, errors).own])

    def products(self, weights: Array | None = None) -> tuple[Array, Array]:
        """tr(D H_j D H_k) and tr(D H_j D H_k') by probes, D holding `weights`."""
        root = 1.0 if weights is None else np.sqrt(weights)[:, None]
        square = gram = np.zeros(())
        for z in probes(self.n):
            forward, back = (
                (root * part).reshape(len(part), -1) for part in self.images(root * z)
            )
            square, gram = square + forward @ back.T, gram + forward @ forward.T
        return (square + square.T) / 2, gram

    def moves(self, weights: Array | None = None) -> Array:
        """diag(G D diag(b) G) for each b: how diag(G) moves along that slope."""
        operator, shares = self._single
        directions = shares if weights is None else shares * weights[:, None]
        found = []
        for direction in np.broadcast_to(directions, (self.n, shares.shape[1])).T:
            moved, step = operator.nearby(direction)
            found.append((moved.feedback() - operator.feedback()) / step)
        return np.array(found).T

    def pairs(self, weights: Array) -> Array:
        """The sum over i != k of H_ik H_ki d_i d_k, for each two parameters.

        With d as e^2 / s^2, it is the covariance of different units' scores, which an
        outer product misses.
        """
        d = weights[:, None]
        if self._both:
            whole = self.products(weights)[0]
        else:
            whole = self.moves(weights).T @ (d * self._single[1])
        own = d * self.own
        values, vectors = np.linalg.eigh((whole + whole.T) / 2 - own.T @ own)
        return (vectors * np.maximum(values, 0)) @ vectors.T

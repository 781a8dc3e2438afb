"""How the regressor of each spatial parameter depends on the errors.

Such a regressor is H e plus a part free of e, so the parameter's score holds the
quadratic form e'MHe, M being the sweep of any effects. For a lag's coefficient
H = F diag(b) G F^-1, where b is its share in the slope of f, G = W (I - diag(f')W)^-1,
and F whitens the errors. For the errors' own parameter H is the G of their W at lambda,
or minus that for a moving average.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spatialnl.design.sweep import indicators
from spatialnl.estimation.positive import positive_part
from spatialnl.jacobian import Operator
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.linalg import EXACT_ROWS, probes
from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class Products:
    """Traces for each two parameters, with M only where the effects are corrected."""

    #: tr(M H_j M H_k), tr(M H_j' M H_k) and tr(M H_j H_k).
    square: Array
    gram: Array
    curvature: Array


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


@dataclass(frozen=True, eq=False)
class Feedback:
    """The H of the lag's coefficients, and then that of the errors' parameter.

    `shares` has a column b for each coefficient; None is a linear lag.
    """

    lag: Operator | None
    gls: GLSTransform
    shares: Array | None = None

    @cached_property
    def _single(self) -> tuple[Operator, Array]:
        """The operator of the lag, or else of the errors, with its shares."""
        if self.lag is None:
            errors = self.gls.errors
            assert errors is not None
            return errors.operator, np.full((1, 1), errors.sign)
        return self.lag, np.ones((1, 1)) if self.shares is None else self.shares

    @cached_property
    def of_errors(self) -> "Feedback | None":
        """That of the errors' parameter alone, if there is a lag as well."""
        return Feedback(None, self.gls) if self.lag and self.gls.errors else None

    @cached_property
    def _around(self) -> GLSTransform:
        """The F that stands around G. The errors' own G commutes with their F."""
        return self.gls if self.lag else self.gls.with_errors(None)

    @cached_property
    def _coarse(self) -> Operator:
        return self._single[0].coarse()

    def _g(self, z: Array) -> Array:
        return self._coarse.lagged(z)

    def forward(self, z: Array) -> Array:
        """H z, with a first axis for the parameters."""
        lagged, shares = (
            self._g(self._around.whitening.inverse(z)),
            self._single[1].T[:, :, None],
        )
        found = [self._around.whitening(b * lagged) for b in shares]
        return np.array(
            [*found, *(self.of_errors.forward(z) if self.of_errors else ())]
        )

    def back(self, z: Array) -> Array:
        """H'z, likewise."""
        operator, shares, pulled = (
            self._coarse,
            self._single[1],
            self._around.whitening(z, True),
        )
        w = operator.jacobian.matrix
        found = [
            self._around.whitening.inverse(
                operator.solve(w.T @ (b * pulled), True), True
            )
            for b in shares.T[:, :, None]
        ]
        return np.array([*found, *(self.of_errors.back(z) if self.of_errors else ())])

    @cached_property
    def diagonal(self) -> Array:
        """diag(G), less what the effects take of it."""
        return self._within(self._coarse.feedback(), self._g)

    def _within(self, own: Array, apply: Any) -> Array:
        return self.gls.traces.diagonal(own, apply) if self.gls.corrects else own

    @cached_property
    def terms(self) -> Array:
        """A column for each parameter, whose sum is tr(MH)."""
        own = self._single[1] * self.diagonal[:, None]
        return np.column_stack([own, self.of_errors.terms]) if self.of_errors else own

    @cached_property
    def own(self) -> Array:
        """diag(MH), a column for each parameter."""
        (operator, shares), errors = self._single, self.gls.errors
        if not (self.lag and errors) or (
            operator.jacobian.matrix is errors.w and len(shares) == 1
        ):
            return self.terms
        # F all but commutes with the rest, so only the difference is probed.
        own = self.terms.copy()
        for z in probes(self.gls.n, columns=4):
            inner, plain = self._g(errors.colour(z)), self._g(z)
            for j, b in enumerate(shares.T[:, :, None]):
                gap = np.sum(z * (errors.whiten(b * inner) - b * plain), axis=1)
                own[:, j] += self.gls.residual_share * gap
        return own

    def _project(self, z: Array) -> Array:
        return self.gls.annihilator(z) if self.gls.corrected else z

    def products(self, weights: Array | None = None) -> Products:
        """By probes. With `weights` in D, each H stands between two roots of D."""
        root = 1.0 if weights is None else np.sqrt(weights)[:, None]
        square = gram = curvature = np.zeros(())
        for z in probes(self.gls.n, rows=100_000):
            z = self._project(root * z)
            raw, pulled = self.forward(z), self.back(z)
            forward, back = (
                np.array([(root * self._project(one)).ravel() for one in part])
                for part in (raw, pulled)
            )
            square = square + forward @ back.T
            gram = gram + (forward @ forward.T + back @ back.T) / 2
            if self.gls.corrects:
                flat = raw.reshape(len(raw), -1), pulled.reshape(len(raw), -1)
                curvature = curvature + flat[0] @ flat[1].T
        curvature = curvature if self.gls.corrects else square
        return Products(_symmetric(square), gram, _symmetric(curvature))

    def moves(self, weights: Array | None = None) -> Array:
        """How `diagonal` moves along each b, times any `weights`."""
        (operator, shares), found = self._single, []
        directions = shares if weights is None else shares * weights[:, None]
        directions = np.broadcast_to(directions, (self.gls.n, shares.shape[1]))
        for b, move in zip(directions.T, operator.moves(directions).T, strict=True):
            found.append(
                self._within(move, lambda z, b=b: self._g(b[:, None] * self._g(z)))  # type: ignore[misc]
            )
        return np.array(found).T

    def pairs(self, weights: Array) -> Array:
        """The sum over i != k of H_ik H_ki d_i d_k, for each two parameters.

        With d as e^2 / s^2, it is the covariance of different units' scores, which an
        outer product misses.
        """
        weights = weights / self.gls.hc2_divisor
        d = weights[:, None]
        if self.of_errors or self.gls.corrects:
            whole = self.products(weights).square
        else:
            whole = self.moves(weights).T @ (d * self._single[1])
        own = d * self.own
        return positive_part(whole - own.T @ own)

    def cluster_pairs(
        self, e: Array, groups: Array, scores: Array | None = None
    ) -> Array:
        """`pairs` for clusters, from residuals over s and their `scores`, if others."""
        right = indicators(groups, e)
        left = right if scores is None else indicators(groups, scores)
        count, whole, own = right.shape[1], np.zeros(()), np.zeros(())
        for z in probes(count, columns=max(1, 16 * count // len(e))):
            forward, back = (
                np.array([outer.T @ self._project(one) for one in images])
                for outer, images in (
                    (left, self.forward(self._project(right @ z))),
                    (right, self.back(self._project(left @ z))),
                )
            )
            whole = whole + np.einsum("jgz,kgz->jk", forward, back)
            own = own + np.sum(forward * z, axis=2)
        if count > EXACT_ROWS:
            d = e * (e if scores is None else scores) / self.gls.hc2_divisor
            own = (indicators(groups, d).T @ self.own).T
        return positive_part(whole - own @ own.T)

"""The traces in the dynamic equation, for any panel and any f.

With H_j as in `feedback.py` and P = I - M the sum of qq' over columns q,

    diag(M H_j)      = diag(H_j)      - sum_q q * (H_j' q),
    tr(V M H_j H_k)  = tr(V H_j H_k)  - sum_q (H_j' q)' (H_k V q).

The first terms are zero for tau and eta, and the back end has the others. The
sums are Nickell bias, and each takes passes over the periods.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from spatialnl import thresholds
from spatialnl.design.effects.sweep import indicators
from spatialnl.estimation.feedback import Feedback
from spatialnl.parts.dynamics import DynamicLag, Timeline
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.linalg import probe_generator, signs
from spatialnl.utils.types import Array, Sparse

#: The random columns that stand for many effects. The noise in a trace falls as the
#: root of this number, and each column costs two passes over the data.
_PROBES = 64
#: The numbers that the images of one batch of columns may hold, which is 240 MB; and
#: the fewest columns in a batch, since a pass with fewer is mostly overhead.
_BATCH_CELLS, _LEAST_BATCH = 30_000_000, 4


@dataclass(frozen=True, eq=False)
class LagTraces:
    """The traces in the equations of the lag's p coefficients."""

    #: diag(M H_j), of shape (n, p). With one rho, only its sums by period are used.
    diagonals: Array
    #: tr(V M H_j H_k), of shape (p, p): the derivative of tr(V M H_j) in coefficient k.
    curvature: Array


class GeneralTraces:
    """Those traces by solves, with the slopes of any f taken at `y`.

    The q are an orthonormal basis of the effects if that is small, and else fixed
    random probes whose qq' sum to P on average.
    """

    def __init__(self, y: Array, timeline: Timeline, gls: GLSTransform) -> None:
        assert gls.effects is not None
        self.y, self.timeline, self.gls = y, timeline, gls
        self._effects, sweep = gls.effects, gls.effects.sweep
        exact = sweep.direct and sweep.n * sweep.rank <= thresholds.EXACT_DYNAMIC_CELLS
        #: How many random probes stand for the effects.
        self.probes = 0 if exact else _PROBES

    @cached_property
    def _of_units(self) -> Sparse:
        """The columns q for the units' effects, as a sparse matrix.

        As probes, each is the sum of some units' columns, with random signs. A unit's
        own term is then exact, and the noise is from pairs of units in one probe. So
        they are dealt out in an order that gives most neighbours different probes.
        """
        basis = self._effects.sweep.first_basis
        if not self.probes:
            return basis.tocsc()
        links = self.timeline.w + self.timeline.operators[0]
        graph = abs(basis).T @ (links @ abs(basis))
        place = np.argsort(csgraph.reverse_cuthill_mckee(graph.tocsr()))
        drawn = signs(probe_generator(), (1, len(place)))[0]
        return (basis @ indicators(place % self.probes, drawn)).tocsc()

    def _columns(self, parameters: int) -> Iterator[Array]:
        """All the q, in dense batches whose images under so many H fit in memory.

        Those of the units' effects come first, and then those of what the other effects
        add to them.
        """
        sweep, n = self._effects.sweep, self.gls.n
        batch = max(_BATCH_CELLS // (n * parameters), _LEAST_BATCH)
        for at in range(0, self._of_units.shape[1], batch):
            yield self._of_units[:, at : at + batch].toarray()
        others = sweep.rank - sweep.sizes[0]
        if sweep.direct and (others <= _PROBES or not self.probes):
            for at in range(0, others, batch):
                yield self._effects.basis_beyond_units[:, at : at + batch]
            return
        rng = probe_generator()
        for at in range(0, _PROBES, batch):
            z = signs(rng, (n, min(batch, _PROBES - at)), _PROBES**-0.5)
            yield z - sweep(z) - sweep.first_basis @ (sweep.first_basis.T @ z)

    def _without_effects(
        self, feedback: Feedback, variances: Array
    ) -> tuple[Array, Array]:
        """diag(H_j) and tr(V H_j H_k), of shapes (n, p) and (p, p)."""
        derivative = feedback.derivative
        terms = zip(derivative.basis_slopes, derivative.feedback(), strict=True)
        diagonals = np.hstack([slopes * own[:, None] for slopes, own in terms])
        curvature = feedback.curvature(derivative.feedback_gradient(), variances)
        return diagonals, curvature.T

    def at(self, lag: DynamicLag, variances: Array) -> LagTraces:
        """The traces at the coefficients of `lag`, with `variances` as V's diagonal."""
        feedback = Feedback(lag.derivative(self.y), self.gls)
        diagonals, curvature = self._without_effects(feedback, variances)
        for q in self._columns(len(curvature)):
            back, forward = feedback.back(q), feedback.forward(variances[:, None] * q)
            diagonals -= np.einsum("jic,ic->ij", back, q)
            curvature -= _inner_products(back, forward)
        return LagTraces(diagonals, curvature)

    def square(self, lag: DynamicLag) -> Array:
        """tr(M H_j M H_k), with M = I - P multiplied out."""
        feedback = Feedback(lag.derivative(self.y), self.gls)
        square = self._without_effects(feedback, np.ones(self.gls.n))[1]
        for q in self._columns(len(square)):
            back, forward = feedback.back(q), feedback.forward(q)
            projected = np.array([x - self.gls.annihilator(x) for x in forward])
            once = _inner_products(back, forward)
            square += _inner_products(back, projected) - once - once.T
        return (square + square.T) / 2


def _inner_products(left: Array, right: Array) -> Array:
    """The matrix of tr(left[j]' right[k]), for two stacks of matrices."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T

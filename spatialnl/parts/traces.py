"""Traces tr(MA) = tr(A) - tr(PA), for an A that links rows within a period only.

P, the projection on the effects, is never formed. It is split in two:

- The units' effects in a panel. They join one unit's rows in different periods, so they
  meet only the diagonal of A, each entry with the weight `unit_leverage`.
- The rest, which is a sum of qq' over columns q, so that its trace with A is the sum of
  q'Aq. The q are an orthonormal basis if that is small, and random probes if not
  (Hutchinson, "A stochastic estimator of the trace of the influence matrix for
  Laplacian smoothing splines").

Where spatial errors change M, the q are a basis of all of P. If that is too large, P1
serves as a control variate: tr(PA) = tr(P1 A) + tr((P - P1) A), and only the second
term is probed. P1 projects on the unwhitened dummies of the "first category", which is
the units in a panel.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialnl import thresholds
from spatialnl.design.effects.sweep import indicators
from spatialnl.parts.annihilator import Annihilator
from spatialnl.utils.linalg import signs
from spatialnl.utils.types import Array, Sparse

#: Probes are made and solved for this many at a time.
_BATCH = 16


@dataclass(frozen=True, eq=False)
class Traces:
    """Those with this M. Without its effects they are plain traces."""

    annihilator: Annihilator

    @cached_property
    def _has_basis_of_all(self) -> bool:
        """Whether M changes with lambda, and P is small enough to be written out."""
        effects = self.annihilator.effects
        if not effects or self.annihilator.is_constant:
            return False
        sweep = effects.sweep
        return sweep.direct and sweep.n * sweep.rank <= thresholds.EXACT_TRACE_CELLS

    @property
    def unit_leverage(self) -> Array | float:
        """The diagonal of the units' part of P: 1 / T in a balanced panel."""
        effects = self.annihilator.effects
        if not (effects and effects.by_unit) or self._has_basis_of_all:
            return 0.0
        return effects.sweep.first_leverage

    @property
    def probes(self) -> int:
        """How many random probes stand for the rest of P; 0 if it has a basis."""
        effects = self.annihilator.effects
        if not effects or self._has_basis_of_all:
            return 0
        sweep, n = effects.sweep, effects.sweep.n
        rank = sweep.rank - sweep.sizes[0] if effects.by_unit else sweep.rank
        small = rank <= 2 * _BATCH or n * rank <= thresholds.EXACT_TRACE_CELLS
        if self.annihilator.is_constant and sweep.direct and small:
            return 0
        # The probes' variance grows with the rank, and the score's own with n. The
        # count holds their ratio down, within 32 to 256 probes.
        batches = np.ceil((32 * rank + 20_000) / n)
        return _BATCH * int(np.clip(batches, 2, 16))

    def _columns(self) -> Iterator[tuple[int, Array]]:
        """Batches of the columns q, each with the sign of its qq'."""
        m = self.annihilator
        if not m.effects:
            return
        if self._has_basis_of_all and m.dummies:
            yield 1, m.dummies.basis(m.lam)
        elif self.probes:
            yield from self._probe_columns()
        elif m.effects.basis_beyond_units.size:
            yield 1, m.effects.basis_beyond_units

    def _probe_columns(self) -> Iterator[tuple[int, Array]]:
        m, count, rng = self.annihilator, self.probes, np.random.default_rng(0)
        assert m.effects is not None
        sweep = m.effects.sweep
        first = sweep.first_basis
        if not m.effects.by_unit:
            # The first category's levels are dealt among the probes, each with a random
            # sign. A level's own term is then exact, and only cross terms are noise.
            levels = np.arange(sweep.sizes[0])
            dealt = first @ indicators(levels % count, signs(rng, (1, len(levels)))[0])
            for at in range(0, dealt.shape[1], _BATCH):
                yield 1, dealt[:, at : at + _BATCH].toarray()
        if len(sweep.sizes) == 1 and m.is_constant:
            return
        for _ in range(count // _BATCH):
            z = signs(rng, (sweep.n, _BATCH), count**-0.5)
            on_all, on_first = z - m(z), first @ (first.T @ z)
            if m.is_constant:
                yield 1, on_all - on_first
            else:
                yield from [(1, on_all), (-1, on_first)]

    def diagonal(self, own: Array, apply: Callable[[Array], Array]) -> Array:
        """diag(A F^-1 M F), whose sum is tr(M F A F^-1).

        `own` is diag(A), and `apply` gives A z.
        """
        return self.diagonals(own[None], lambda z: [apply(z)])[0]

    def diagonals(self, own: Array, apply: Callable[[Array], Iterable[Array]]) -> Array:
        """`diagonal` for several A, whose products may then share their work.

        `own` and the result have a row for each A, and `apply` gives each A z in turn.
        """
        f, left = self.annihilator.whitening, (1 - self.unit_leverage) * own
        for sign, q in self._columns():
            pulled = f(q, transpose=True)
            for row, image in zip(left, apply(f.inverse(q)), strict=True):
                row -= sign * np.einsum("ij,ij->i", pulled, image)
        return left

    def trace(self, a: Sparse) -> float:
        """tr(MA), for an A that acts on whitened errors."""
        total = float(np.sum((1 - self.unit_leverage) * a.diagonal()))
        return total - sum(sign * np.sum(q * (a @ q)) for sign, q in self._columns())

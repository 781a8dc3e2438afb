"""From y less f and g to independent errors of one variance.

That takes three steps, any of which may be absent: undo the errors' dependence, scale
by the case weights, and sweep out the effects. F stands for the first two and M for
the last. P = I - M projects on the filtered dummies.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialnl.design.absorbed import Effects, effects_at
from spatialnl.design.sweep import indicators, without_rounding
from spatialnl.parts.dummies import FilteredDummies
from spatialnl.parts.errors import SpatialErrors
from spatialnl.utils.linalg import orthonormal, signs
from spatialnl.utils.types import Array, Sparse

#: Traces over P are exact while a basis for it has no more numbers than this.
_EXACT_CELLS = 5_000_000
_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Filter:
    """Without `corrected`, the effects count as parameters, as dummies would."""

    n: int
    errors: SpatialErrors | None = None
    #: The square roots of the case weights.
    root: Array | None = None
    effects: Effects | None = None
    corrected: bool = True
    #: Work that no coefficient changes, which copies share.
    _kept: dict[str, Any] = field(default_factory=dict)

    def at(self, coefficient: float) -> "Filter":
        """With another coefficient for the errors."""
        assert self.errors is not None
        return replace(self, errors=self.errors.at(coefficient))

    def having(self, errors: SpatialErrors | None) -> "Filter":
        """With another form of the errors."""
        return self if errors is self.errors else replace(self, errors=errors, _kept={})

    def among(self, rows: Array) -> "Filter":
        """For some rows alone, with independent errors."""
        root = None if self.root is None else self.root[rows]
        effects = self.effects and self.effects.among(rows)
        return Filter(len(rows), None, root, effects, self.corrected)

    @property
    def corrects(self) -> bool:
        """Whether there are effects, and the likelihood is of what they leave."""
        return self.corrected and self.effects is not None

    @property
    def rank(self) -> int:
        """The number of free effects."""
        return self.effects.sweep.rank if self.effects else 0

    @property
    def df(self) -> int:
        """How many errors the likelihood counts."""
        return self.n - self.rank * self.corrected

    @property
    def room(self) -> Array | float:
        """Each residual's variance over its error's, as the likelihood counts it."""
        return self.effects.sweep.room if self.effects and self.corrected else 1.0

    @property
    def log_root(self) -> float:
        """What the case weights add to the log-likelihood."""
        return 0.0 if self.root is None else self.df * float(np.log(self.root).mean())

    def weigh(self, z: Array, inverse: bool = False) -> Array:
        """Each row times its `root`, or over it."""
        if self.root is None:
            return z
        return (z.T / self.root if inverse else z.T * self.root).T

    def whiten(self, u: Array, transpose: bool = False) -> Array:
        """F u."""
        if not self.errors:
            return self.weigh(u)
        if transpose:
            return self.errors.whiten(self.weigh(u), True)
        return self.weigh(self.errors.whiten(u))

    def colour(self, e: Array, transpose: bool = False) -> Array:
        """The inverse of `whiten`."""
        if not self.errors:
            return self.weigh(e, True)
        if transpose:
            return self.weigh(self.errors.colour(e, True), True)
        return self.errors.colour(self.weigh(e, True))

    @property
    def steady(self) -> bool:
        """Whether M is the same for any coefficient of the errors."""
        if "steady" not in self._kept:
            effects, errors = self.effects, self.errors
            both = effects and errors
            self._kept["steady"] = not both or effects.closed_under(errors.w)  # type: ignore[union-attr]
        return self._kept["steady"]

    @property
    def dummies(self) -> FilteredDummies:
        """For effects under spatial errors."""
        assert self.effects and self.errors
        if "dummies" not in self._kept:
            self._kept["dummies"] = FilteredDummies(self.effects.sweep, self.errors.w)
        return self._kept["dummies"]

    def project(self, e: Array) -> Array:
        """M e."""
        if not self.effects or not e.size:
            return e
        if self.steady or not self.errors:
            return self.effects.sweep(e)
        found = self.dummies.coefficients(self.errors.coefficient, e)
        dummies, coefficient = self.dummies, self.errors.coefficient
        return e - dummies.plain @ found + coefficient * (dummies.lagged @ found)

    def __call__(self, u: Array) -> Array:
        """M F u, with zeros for a column that the effects absorb."""
        e = self.whiten(u)
        return without_rounding(self.project(e), e) if self.effects else e

    def basis(self, x: Array) -> Array:
        """An orthonormal one for what the filter leaves of the columns."""
        return orthonormal(self(x))

    def coefficients(self, u: Array) -> Array:
        """The effects that fit `u` best."""
        assert self.effects is not None
        if self.errors and not self.steady:
            return self.dummies.coefficients(self.errors.coefficient, self.whiten(u))
        if self.errors:
            e = self.whiten(u)
            u = self.colour(e - self.project(e))
        return self.effects.sweep.coefficients(self.weigh(u))

    def net(self, u: Array) -> Array:
        """`u` less the effects that fit it best."""
        if not self.effects:
            return u
        return u - effects_at(self.coefficients(u), self.effects.positions(None))

    def beside(self, u: Array) -> Array:
        """`net`, where the lag of the effects is not swept out in any case."""
        return u if self.steady else self.net(u)

    def regressor(self, u: Array) -> Array:
        """Minus the derivative of M F u in the errors' coefficient, as it meets e."""
        assert self.errors is not None
        return self.project(self.weigh(self.errors.regressor(self.beside(u))))

    @cached_property
    def _whole_basis(self) -> bool:
        """Whether P changes with the errors, and is small enough to be written out."""
        assert self.effects is not None
        small = self.effects.sweep.direct and self.n * self.rank <= _EXACT_CELLS
        return not self.steady and small

    @property
    def unit_leverage(self) -> Array | float:
        """The diagonal of the part of P that `pieces` leave out.

        That part joins a unit's rows in different periods, so of any matrix that links
        rows within periods only, it meets the diagonal alone.
        """
        if not (self.effects and self.effects.by_unit) or self._whole_basis:
            return 0.0
        return self.effects.sweep.first_basis.data**2

    @property
    def probes(self) -> int:
        """How many random vectors stand for a basis in `pieces`; 0 if none do."""
        if not self.effects or self._whole_basis:
            return 0
        sweep = self.effects.sweep
        count = self.rank - sweep.sizes[0] * self.effects.by_unit
        if (
            self.steady
            and sweep.direct
            and self.n * count <= max(_EXACT_CELLS, 32 * self.n)
        ):
            return 0
        return _BLOCK * int(np.clip(np.ceil((32 * count + 20_000) / self.n), 2, 16))

    def pieces(self) -> Iterator[tuple[int, Array]]:
        """Signed blocks of columns q, for which the sum of qq' is the rest of P."""
        assert self.effects is not None
        sweep, count = self.effects.sweep, self.probes
        first, rng = sweep.first_basis, np.random.default_rng(0)
        if self._whole_basis and self.errors:
            yield 1, self.dummies.basis(self.errors.coefficient)
            return
        if not count:
            if "basis" not in self._kept:
                turn = sweep.combinations(first=not self.effects.by_unit)
                self._kept["basis"] = sweep.dummies @ turn
            yield from [(1, self._kept["basis"])] * bool(self._kept["basis"].size)
            return
        if not self.effects.by_unit:
            # A level that has one sign in one column adds no noise by itself.
            drawn = signs(rng, (1, sweep.sizes[0]))[0]
            spread = first @ indicators(np.arange(len(drawn)) % count, drawn)
            for at in range(0, spread.shape[1], _BLOCK):
                yield 1, spread[:, at : at + _BLOCK].toarray()
        for _ in range(count // _BLOCK * (len(sweep.sizes) > 1 or not self.steady)):
            z = signs(rng, (self.n, _BLOCK), count**-0.5)
            whole, part = z - self.project(z), first @ (first.T @ z)
            yield from [(1, whole - part)] if self.steady else [(1, whole), (-1, part)]

    def within(self, diagonal: Array, apply: Callable[[Array], Array]) -> Array:
        """A matrix's diagonal less what the effects take: the terms of tr(M F A F^-1).

        `apply` gives A z, for an A that links rows within periods only.
        """
        if not self.corrects:
            return diagonal
        left = (1 - self.unit_leverage) * diagonal
        for sign, q in self.pieces():
            left -= sign * np.einsum(
                "ij,ij->i", self.whiten(q, True), apply(self.colour(q))
            )
        return left

    def trace(self, a: Sparse) -> float:
        """tr(M A), for a matrix that acts on the filtered errors."""
        total = float(np.sum((1 - self.unit_leverage) * a.diagonal()))
        if not self.effects:
            return total
        return total - sum(sign * np.sum(q * (a @ q)) for sign, q in self.pieces())

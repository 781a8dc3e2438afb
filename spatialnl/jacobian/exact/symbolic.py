"""What the links of W settle before any number is known: the order, and the work.

The work is counted in the cheapest of three ways that gives an answer.

1. A breadth-first order keeps all fill within a band, whose size bounds the work.
2. If that bound is modest, a trial of the scalar factors gives the exact count.
3. Otherwise the compiled search for an order counts as it goes, and can stop early.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from spatialnl import thresholds
from spatialnl.jacobian.core import compiled
from spatialnl.jacobian.core.lu import Assembly, PivotedFactors
from spatialnl.jacobian.core.spectrum import Spectrum, with_values
from spatialnl.jacobian.exact.symmetric import SymmetricFactors
from spatialnl.jacobian.supernodal.engine import Factors, Supernodal, both_ways
from spatialnl.jacobian.supernodal.ordering import minimum_degree
from spatialnl.utils.types import Array, Sparse


@dataclass(frozen=True)
class Count:
    """The size of one triangular factor L, and the work of a factorisation."""

    #: Below the diagonal.
    entries: float
    #: The sum over columns of their entries squared.
    multiply_adds: float

    @classmethod
    def of(cls, lengths: Array) -> Count:
        """From the entries in each column, or each row."""
        return cls(float(lengths.sum()), float(np.square(lengths, dtype=float).sum()))


class Symbolic:
    """For the links of the matrix that `spectrum` describes."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum, self.matrix = spectrum, spectrum.matrix
        self.n: int = self.matrix.shape[0]
        self._counted: tuple[Array, Count] | None = None
        self._trial: SymmetricFactors | None = None

    @cached_property
    def pattern(self) -> Sparse:
        """The links of W + W'."""
        return self.matrix if self.spectrum.mutual else both_ways(self.matrix)

    @property
    def least(self) -> Count:
        """The count if nothing filled, which no order can beat."""
        entries = self.matrix.nnz / 2
        return Count(entries, entries**2 / self.n)

    @cached_property
    def most(self) -> Count:
        """The count if all the band filled, in reverse Cuthill-McKee order."""
        pattern, place = self.pattern, np.empty(self.n, np.int32)
        place[csgraph.reverse_cuthill_mckee(pattern, True)] = np.arange(self.n)
        linked = np.flatnonzero(np.diff(pattern.indptr))
        first = np.minimum.reduceat(place[pattern.indices], pattern.indptr[linked])
        return Count.of(np.maximum(place[linked] - first, 0))

    def count(self, limit: float = np.inf) -> Count | None:
        """That in a good order. It may be None if the multiply-adds pass `limit`."""
        if self._counted is None:
            if self.most.multiply_adds <= thresholds.TRIAL_WORK:
                self._counted = self._by_trial()
            elif found := minimum_degree(self.pattern, limit):
                self._counted = found[0], Count(*found[1:])
        return self._counted and self._counted[1]

    def _by_trial(self) -> tuple[Array, Count]:
        pattern = with_values(self.pattern, np.ones(self.pattern.nnz)).sorted_indices()
        trial = SymmetricFactors(pattern)
        lower, _, order = trial.factors(1 / self.n)
        count = Count.of(np.diff(lower.indptr))
        if count.multiply_adds <= thresholds.SCALAR_WORK:
            self._trial = trial
        return order.astype(np.int64), count

    def scalar_factors(self, s: Sparse) -> SymmetricFactors:
        """For a symmetric S with these links. They take over any trial's ordering."""
        trial, self._trial = self._trial, None
        if trial is None:
            return SymmetricFactors(s)
        trial.replace_values(s)
        return trial

    @property
    def order(self) -> Array:
        """The units in an order of elimination that fills little."""
        self.count()
        assert self._counted is not None
        return self._counted[0]

    @cached_property
    def is_small(self) -> bool:
        """Whether scalar factors will do, so that nothing need be compiled."""
        if self.most.multiply_adds > thresholds.TRIAL_WORK:
            return False
        if self.most.multiply_adds <= thresholds.SCALAR_WORK:
            return True
        count = self.count()
        return count is not None and count.multiply_adds <= thresholds.SCALAR_WORK

    @cached_property
    def engine(self) -> Supernodal:
        """The fronts, for the supernodal factors."""
        if not self.is_small:
            compiled.needs_compiler.set()
        return Supernodal(self.matrix, self.order)

    @property
    def prefers_superlu(self) -> bool:
        """Whether it is so small that SuperLU's time would not pay for compiling."""
        return self.n < thresholds.COMPILED_FACTOR_ROWS and self.is_small

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(self.matrix, self.order)

    def factorise(self, of_links: Array, stable: bool) -> Factors | PivotedFactors:
        """Of I - D. Only if D is `stable` is it safe to exchange no rows."""
        if stable and not self.prefers_superlu:
            return self.engine.factorise(of_links)
        return PivotedFactors(self._assembly, of_links)

"""A W of unlinked blocks, each on a back end of its own. Copies share their work."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from spatialnl import thresholds
from spatialnl.jacobian.core.base import COARSE, Curve, Jacobian, Operator
from spatialnl.jacobian.core.spectrum import Spectrum
from spatialnl.utils.types import Array, Sparse

#: A block's back end, and a line of rows for each of its copies.
Part = tuple[Jacobian, Array]


class BlockSpectrum(Spectrum):
    """The union of the blocks' spectra."""

    def __init__(self, matrix: Sparse, parts: Sequence[Part]) -> None:
        super().__init__(matrix)
        cyclic = [
            (j.spectrum, len(rows)) for j, rows in parts if not j.spectrum.acyclic
        ]
        self._spectra = [spectrum for spectrum, _ in cyclic]
        self.acyclic = False
        self.radius = max(spectrum.radius for spectrum in self._spectra)
        self.trace_of_square = sum(s.trace_of_square * copies for s, copies in cyclic)

    @cached_property
    def lower_bound(self) -> float:
        return max(spectrum.lower_bound for spectrum in self._spectra)


class BlockJacobian(Jacobian):
    """Rows outside `parts` have no links. At least one part has a cycle."""

    def __init__(self, matrix: Sparse, parts: Sequence[Part]) -> None:
        super().__init__(matrix)
        self.parts = parts
        largest = max(parts, key=lambda part: part[0].n)[0]
        self.name, self.step, self.probed = largest.name, largest.step, largest.probed

    @cached_property
    def spectrum(self) -> Spectrum:
        return BlockSpectrum(self.matrix, self.parts)

    @cached_property
    def survey_curve(self) -> Curve:
        return BlockCurve(self, [j.survey_curve for j, _ in self.parts])

    def curve_near(self, rho: float, std_err: float) -> Curve:
        # A block's error counts once for each copy.
        curves = [j.curve_near(rho, std_err * len(rows)) for j, rows in self.parts]
        return BlockCurve(self, curves)

    def at(self, slope: Array | float) -> Operator:
        if not isinstance(slope, np.ndarray):
            return BlockOperator(self, slope, [(j.at(slope), r) for j, r in self.parts])
        each = [(j.at(slope[r]), r[None]) for j, rows in self.parts for r in rows]
        return BlockOperator(self, slope, each)

    def gram_trace(self, rho: float) -> float:
        return sum(len(rows) * j.gram_trace(rho) for j, rows in self.parts)

    def cross_trace(self, rho: float, other: float) -> float | None:
        if self.n > thresholds.EXACT_ROWS:
            return None
        total = 0.0
        for jacobian, rows in self.parts:
            if (trace := jacobian.cross_trace(rho, other)) is None:
                return None
            total += len(rows) * trace
        return total


class BlockCurve(Curve):
    """The sum of the blocks' curves."""

    jacobian: BlockJacobian

    def __init__(self, jacobian: BlockJacobian, curves: list[Curve]) -> None:
        super().__init__(jacobian)
        self._curves = curves
        self._copies = [len(rows) for _, rows in jacobian.parts]
        self.shortfall = next((c.shortfall for c in curves if c.shortfall), None)

    def __call__(self, rho: Any) -> Array:
        pairs = zip(self._copies, self._curves, strict=True)
        return reduce(add, (copies * curve(rho) for copies, curve in pairs))

    def lower(self, rho: Any) -> float:
        if np.asarray(rho).min() >= 0:
            return -self.upper
        return max(curve.lower(rho) for curve in self._curves)

    def refined(self, rho: float, std_err: float) -> Curve | None:
        curves = [
            curve.refined(rho, std_err * copies) or curve
            for copies, curve in zip(self._copies, self._curves, strict=True)
        ]
        return None if curves == self._curves else BlockCurve(self.jacobian, curves)

    def nearest(self, rho: float) -> tuple[float, float] | None:
        # Blocks have one grid only if they have one spectral radius.
        found = [exact for curve in self._curves if (exact := curve.nearest(rho))]
        anchors, values = np.reshape(found, (-1, 2)).T
        if len(found) < len(self._curves) or np.ptp(anchors) > 1e-9 * self.unit:
            return None
        return float(anchors[0]), float(values @ self._copies)

    def describe(self, rho: float, std_err: float, copies: float = 1) -> str | None:
        return self._curves[0].describe(rho, std_err, copies * self._copies[0])


class BlockOperator(Operator):
    """`pieces` pair an operator with the lines of rows that it serves."""

    def __init__(
        self,
        jacobian: Jacobian,
        slope: Array | float,
        pieces: list[tuple[Operator, Array]],
    ) -> None:
        super().__init__(jacobian, slope)
        self._pieces = pieces

    def solve(self, b: Array, transpose: bool = False) -> Array:
        if (
            self.jacobian.name == "eigen"
            and self.jacobian.matrix.nnz < thresholds.BLOCK_SOLVE_LINKS
            and b.size < thresholds.BLOCK_SOLVE_NUMBERS * len(self._pieces)
        ):
            # One small factorisation is quicker than a call for each block.
            return super().solve(b, transpose)
        out = np.array(b, float)
        for operator, rows in self._pieces:
            part = b[rows.T]
            solved = operator.solve(part.reshape(len(part), -1), transpose)
            out[rows.T] = solved.reshape(part.shape)
        return out

    def logdet(self) -> float:
        return sum(len(rows) * operator.logdet() for operator, rows in self._pieces)

    def _gathered(self, diagonal: Callable[[Operator], Array]) -> Array:
        out = np.zeros(self.jacobian.n)
        for operator, rows in self._pieces:
            out[rows] = diagonal(operator)
        return out

    def feedback(self) -> Array:
        return self._gathered(lambda operator: operator.feedback())

    def durbin_feedback(self) -> Array:
        return self._gathered(lambda operator: operator.durbin_feedback())

    def feedback_gradient(self, directions: Array) -> Array:
        out = np.zeros(directions.shape)
        for operator, rows in self._pieces:
            for line in rows:
                out[line] = operator.feedback_gradient(directions[line])
        return out

    def coarse(self, tolerance: float = COARSE) -> Operator:
        pieces = [(operator.coarse(tolerance), rows) for operator, rows in self._pieces]
        return BlockOperator(self.jacobian, self.slope, pieces)

    def moved_to(self, slope: Array | float) -> Operator:
        if not isinstance(slope, np.ndarray):
            pieces = [
                (operator.moved_to(slope), rows) for operator, rows in self._pieces
            ]
        else:
            pieces = [
                (operator.moved_to(slope[line]), line[None])
                for operator, rows in self._pieces
                for line in rows
            ]
        return BlockOperator(self.jacobian, slope, pieces)

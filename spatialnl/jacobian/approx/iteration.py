"""The approximate back end: only products with W, so its cost is linear in n."""

from functools import cached_property
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import gmres

from spatialnl import thresholds
from spatialnl.exceptions import AccuracyWarning, EquilibriumError, warn
from spatialnl.jacobian.approx import LANES, kernels
from spatialnl.jacobian.approx.graph import lanes, unpack
from spatialnl.jacobian.approx.series import SeriesJacobian
from spatialnl.jacobian.core.base import COARSE, Operator
from spatialnl.jacobian.core.compiled import on_spans
from spatialnl.jacobian.core.spectrum import scale_rows
from spatialnl.utils.linalg import signs
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array, Sparse

#: The root-mean-square error allowed in diag(V), which is about 1.
DIAGONAL_TOLERANCE = 5e-4
#: The same for sums, which then move an estimate by under 0.01 standard errors.
_COARSE_TOLERANCE = 3e-3
_SAMPLE_ROWS = 1000
_COLOURS = (32, 64, 128, 256, 512, 1024)


class ApproxJacobian(SeriesJacobian):
    """Series for the log-determinant, iteration for solves, probes for diagonals."""

    name = "approx"
    step = 1e-3
    probed = True

    def at(self, slope: Array | float) -> IterativeOperator:
        return IterativeOperator(self, slope)

    def gram_trace(self, rho: float) -> float:
        """The mean of ||Gz||^2 over sign probes, to about one part in a thousand."""
        operator, samples = self.at(rho), np.empty(0)
        if self.n >= thresholds.ONE_PROBE_ROWS:
            # One probe will do, if its stretches of rows agree well enough.
            z = signs(np.random.default_rng(0), (1, self.n))[0]
            squares = self.lag_vector(operator.iterate(z.astype(np.float32), 1e-3)) ** 2
            stretches = np.arange(0, self.n - 999, 1000)
            parts = np.add.reduceat(squares, stretches, dtype=float)
            if parts.std() < 4e-3 * parts.mean() * np.sqrt(len(parts)):
                return float(parts.sum())
        for batch in progress(range(64), 64, "standard errors"):
            solved = operator.iterate(self.graph.sign_probes(batch), 1e-3)
            samples = np.append(samples, self.lag_lanes(solved)[1])
            if samples.std() < 2e-3 * samples.mean() * np.sqrt(len(samples)):
                break
        return float(samples.mean())

    @cached_property
    def single(self) -> tuple[Array, Array, Array]:
        """W in the graph's order and in float32, as the kernels take it."""
        return unpack(self.graph.matrix, np.float32)

    def lag(self, b: Array) -> Array:
        if b.ndim == 1 or b.shape[1] != LANES or b.dtype != float:
            return self.matrix @ b
        graph, out, ones = self.graph, np.zeros(b.shape), np.ones(LANES)
        if self.matrix.nnz < 12 * self.n:
            b = np.ascontiguousarray(b)
            self._product(self.matrix, b, out)
        else:
            # So many scattered reads cost more than moving the rows there and back.
            self._product(graph.matrix, graph.into(b, ones, np.float64), out)
            out = out[graph.place]
        return out

    def _product(self, matrix: Sparse, b: Array, out: Array) -> None:
        arguments = *unpack(matrix), b, out, b, 1.0, 0.0
        on_spans(kernels.recur, self.graph.spans, *arguments)

    def lag_vector(self, x: Array) -> Array:
        """W x for a vector in the graph's order, in its own precision."""
        matrix = self.single if x.dtype == np.float32 else unpack(self.graph.matrix)
        out = np.zeros_like(x)
        arguments = *matrix, x, out, out, x.dtype.type(1)
        on_spans(kernels.relax_vector, self.graph.spans, *arguments)
        return out

    def lag_lanes(self, x: Array) -> tuple[Array, Array]:
        """W x for float32 lanes in the graph's order, and each lane's squared norm."""
        out = lanes(self.n)
        arguments = *self.single, x, out, x, np.float32(1), np.float32(0)
        sums = on_spans(kernels.recur, self.graph.spans, *arguments)
        return out, np.sum(sums, axis=0)[1]


class IterativeOperator(Operator):
    """Chebyshev or plain iteration on x = b + diag(slope) W x.

    A `tolerance` for solves marks a coarse one.
    """

    jacobian: ApproxJacobian

    def __init__(
        self,
        jacobian: ApproxJacobian,
        slope: Array | float,
        colours: int | None = None,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(jacobian, slope)
        self.graph = jacobian.graph
        self._colours, self._tolerance = colours, tolerance
        self._scaled: dict[tuple[bool, type], tuple[Array, Array, Array]] = {}

    def moved_to(self, slope: Array | float) -> Operator:
        # Differences are smooth only if both ends use the same probes.
        return IterativeOperator(
            self.jacobian, slope, self._colour_count, self._tolerance
        )

    def coarse(self, tolerance: float = COARSE) -> Operator:
        if self._tolerance == tolerance:
            return self
        return IterativeOperator(self.jacobian, self.slope, None, tolerance)

    def _matrix(self, transpose: bool) -> Sparse:
        slope = self.slope
        slope = slope[self.graph.order] if isinstance(slope, np.ndarray) else slope
        scaled = scale_rows(self.graph.matrix, slope)
        return scaled.T.tocsr() if transpose else scaled

    def _unpacked(self, transpose: bool, kind: type) -> tuple[Array, Array, Array]:
        if transpose or kind is not np.float32 or np.ndim(self.slope):
            return unpack(self._matrix(transpose), kind)
        start, column, weight = self.jacobian.single
        return start, column, weight * np.float32(self.slope)

    @cached_property
    def _convergence(self) -> tuple[float, bool]:
        """A bound on the plain iteration's rate, and whether it can be accelerated."""
        rate = float(np.abs(self.slope).max()) * self.graph.spectrum.radius
        # Acceleration needs real eigenvalues, which slopes of both signs can spoil.
        real = self.graph.spectrum.balance is not None and rate < 1
        one_sign = np.min(self.slope) * np.max(self.slope) >= -0.01 * rate**2
        return rate, bool(real and one_sign)

    def iterate(self, b: Array, tolerance: float, transpose: bool = False) -> Array:
        """Solve for a vector or for lanes, in the graph's order."""
        kind = b.dtype.type
        if (transpose, kind) not in self._scaled:
            self._scaled[transpose, kind] = self._unpacked(transpose, kind)
        relax = kernels.relax_vector if b.ndim == 1 else kernels.relax_lanes
        x, out = (
            np.zeros_like(b) if b.ndim == 1 else lanes(len(b), kind) for _ in range(2)
        )
        x[:] = b
        rate, real = self._convergence
        # Not by BLAS, whose threads would spin on beside the kernel's.
        size = float(np.einsum("i,i", b.ravel(), b.ravel()))
        goal = size * (tolerance * max(1 - rate, 0.02)) ** 2
        omega, best, stalled = 2.0 if real else 1.0, np.inf, 0
        while stalled < 50:
            omega = 1 / (1 - rate**2 * omega / 4) if real else 1.0
            arguments = *self._scaled[transpose, kind], x, out, b, kind(omega)
            residual = sum(on_spans(relax, self.graph.spans, *arguments))
            x, out = out, x
            if residual <= goal:
                return x
            if not residual < 1e8 * size:
                break
            stalled = 0 if residual < 0.99 * best else stalled + 1
            best = residual if stalled == 0 else best
        if residual < size * (1e3 * np.finfo(kind).eps) ** 2:
            return x
        x[:] = np.apply_along_axis(self._krylov, 0, b, tolerance, transpose)
        return x

    def _krylov(self, b: Array, tolerance: float, transpose: bool) -> Array:
        j = sparse.eye_array(len(b), format="csr") - self._matrix(transpose)
        x, failed = gmres(j, b.astype(float), rtol=tolerance, restart=30, maxiter=40)
        if failed:
            raise EquilibriumError(
                "Iteration on I - diag(f')W does not converge: the fitted lag has no "
                'stable equilibrium. logdet="sparse" solves it all the same.'
            )
        return x

    def _through(self, b: Array, transpose: bool, lag: bool) -> Array:
        """V b, or with `lag` G b, by way of the graph's order."""
        graph, tolerance = self.graph, self._tolerance or 1e-10
        single = tolerance >= COARSE
        if b.ndim == 1:
            size = float(np.linalg.norm(b)) or 1.0
            x = (b / size).astype(np.float32 if single else np.float64)[graph.order]
            x = self.iterate(x, tolerance, transpose)
            x = self.jacobian.lag_vector(x) if lag else x
            return np.multiply(x[graph.place], size, dtype=float)
        if b.shape[1] < (3 if single else 5):
            solved = [self._through(column, transpose, lag) for column in b.T]
            return np.array(solved).reshape(b.shape[::-1]).T
        if lag and not single:
            return self.jacobian.lag(self.solve(b))
        out = np.empty(b.shape)
        for first in range(0, b.shape[1], LANES):
            part = b[:, first : first + LANES].astype(float, copy=False)
            sizes = np.sqrt(np.einsum("ij,ij->j", part, part)) + 1e-300
            x = graph.into(part, 1 / sizes, np.float32 if single else np.float64)
            x = self.iterate(x, tolerance, transpose)
            x = self.jacobian.lag_lanes(x)[0] if lag else x
            graph.out_of(x, sizes, out[:, first : first + LANES])
        return out

    def solve(self, b: Array, transpose: bool = False) -> Array:
        return self._through(b, transpose, False)

    def lagged(self, b: Array) -> Array:
        return self._through(b, False, True)

    def _probe(self, z: Array, rows: Array, lane: Array, lag_first: bool) -> Array:
        lag = self.jacobian.lag_lanes
        if lag_first:
            image = self.iterate(lag(z)[0], 1e-4)
        else:
            image = lag(self.iterate(z, 1e-4))[0]
        return image[rows, lane] * z[rows, lane]

    def _diagonal(self, colours: int, lag_first: bool) -> Array:
        out = np.empty(self.graph.n)
        batches = self.graph.coloured_probes(colours, 0)
        for z, rows, lane in progress(batches, colours // LANES, "diagonal"):
            out[rows] = self._probe(z, rows, lane, lag_first)
        return out[self.graph.place]

    def _sample(self, colours: int, replicate: int, lag_first: bool) -> Array:
        """`_diagonal` on the rows of the first few colours."""
        # Near hubs a few rows hold most of the error, and a small sample misses them.
        rows = 1 if self._tolerance else _SAMPLE_ROWS
        count = int(np.ceil(rows * colours / (LANES * self.graph.n)))
        batches = islice(self.graph.coloured_probes(colours, replicate), count)
        return np.concatenate([self._probe(*batch, lag_first) for batch in batches])

    def _choose_colours(self, lag_first: bool = False) -> int:
        """The fewest colours for which two sets of signs agree on a sample of rows."""
        size = float(np.sqrt(np.mean(np.square(self.slope))))
        if self._tolerance or lag_first:
            # Sums and Durbin terms use the diagonal without the slope before it.
            size = max(size, 0.5 / self.graph.spectrum.radius)
        for colours in _COLOURS:
            first, second = (self._sample(colours, r, lag_first) for r in range(2))
            error = size * np.sqrt(np.mean((first - second) ** 2) / 2)
            if error < (_COARSE_TOLERANCE if self._tolerance else DIAGONAL_TOLERANCE):
                return colours
        warn(
            AccuracyWarning(
                f"Each unit's direct multiplier has a probing error near {error:.1g}; "
                'averages are unaffected. Fit with logdet="sparse" for exact values.'
            )
        )
        return colours

    @cached_property
    def _colour_count(self) -> int:
        return self._colours or self._choose_colours()

    @cached_property
    def _feedback(self) -> Array:
        return self._diagonal(self._colour_count, False)

    def feedback(self) -> Array:
        return self._feedback

    def durbin_feedback(self) -> Array:
        if not np.ndim(self.slope):
            return self.feedback()
        if self._tolerance or self._colours:
            return self._diagonal(self._colour_count, True)
        return self._diagonal(self._choose_colours(lag_first=True), True)

    def feedback_gradient(self, directions: Array) -> Array:
        """Good for sums over many units, for which a few colours are enough."""
        graph, lag = self.graph, self.jacobian.lag_lanes
        out, local = np.empty(directions.shape), directions[graph.order].T
        sizes = np.abs(local).max(axis=1) + 1e-300
        local = (local / sizes[:, None]).astype(np.float32)
        count = 2 * LANES if graph.n < thresholds.FEW_PROBES_ROWS else LANES
        for z, rows, lane in graph.coloured_probes(count, 0):
            pushed, scaled = lag(self.iterate(z, 1e-3))[0], lanes(graph.n)
            for j in progress(range(len(local)), len(local), "curvature"):
                image = lag(
                    self.iterate(np.multiply(pushed, local[j, :, None], scaled), 1e-3)
                )[0]
                out[rows, j] = image[rows, lane] * z[rows, lane]
        return out[graph.place] * sizes

    def logdet(self) -> float:
        """That at the mean slope, plus the integral of -diag(G) from there."""
        mean, n = float(np.mean(self.slope)), self.graph.n
        value = self.jacobian.accurate_curve(mean, n**-0.5)(mean)[0]
        if not np.ndim(self.slope):
            return float(value)
        gap, radius = self.slope - mean, self.graph.spectrum.radius
        reach = (
            np.abs(gap).max()
            * radius
            / max(1 - np.abs(self.slope).max() * radius, 0.01)
        )
        nodes, weights = np.polynomial.legendre.leggauss(
            1 if reach < 0.1 else 2 if reach < 1 else 4
        )
        coarse = self if self._tolerance else self.coarse()
        sums = [
            gap @ coarse.moved_to(mean + t * gap).feedback() for t in (nodes + 1) / 2
        ]
        return float(value - weights @ sums / 2)

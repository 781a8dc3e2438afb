"""Conley's covariance, with a kernel in the distance between places."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse, spatial

from spatialnl.design.sweep import indicators
from spatialnl.estimation.dependence import Dependence
from spatialnl.estimation.feedback import Feedback
from spatialnl.exceptions import AccuracyWarning
from spatialnl.inputs.points import Points
from spatialnl.parts.filters import Filter
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array, Sparse
from spatialnl.weights.panel import Cells

#: Each maps a distance, as a share of the cutoff, to a weight.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "triangular": lambda z: 1 - z,
    "bartlett": lambda z: 1 - z,
    "uniform": np.ones_like,
    "quadratic": lambda z: 1 - z * z,
    "quartic": lambda z: (1 - z * z) ** 2,
}
#: The pairs of places that are held at once.
_PAIRS = 3_000_000


class DistanceKernel(Dependence):
    """Errors may be correlated within `cutoff`, or as far as the `k`-th nearest place.

    In a panel that holds within each period. A unit's own errors may be correlated over
    all its periods, or with triangular weights over `lags` steps of the calendar.
    """

    spatial = True

    def __init__(
        self,
        noise: Filter,
        points: Points,
        cells: Cells | None,
        kernel: str,
        cutoff: float | None,
        k: int | None,
        lags: int | None,
    ) -> None:
        super().__init__(noise)
        self.points, self.cells, self._weight = points, cells, KERNELS[kernel]
        self.cutoff, self.k, self.lags = cutoff, k, lags
        reach = f"the {k} nearest places"
        if cutoff is not None:
            reach = f"{cutoff:g}{' km' * points.spherical}"
        if cells and lags is None:
            reach += ", and over all periods within a unit"
        elif cells:
            reach += f", and over {lags} lags of {cells.calendar.step} within a unit"
        self.notes.append(f"Conley errors, with a {kernel} kernel over {reach}.")

    def _blocks(self, xyz: Array) -> Iterator[tuple[Array, Sparse]]:
        """Some rows, and the kernel's weights from them to all rows."""
        tree, n = spatial.KDTree(xyz), len(xyz)
        k, chord = min((self.k or 0) + 1, n), self.points.to_chord(self.cutoff or 0)
        width = k
        if self.k is None:
            width = tree.query_ball_point(
                xyz[:: n // 500 + 1], chord, return_length=True
            ).mean()
        parts = np.array_split(tree.indices, int(n * width / _PAIRS) + 1)
        for rows in progress(parts, len(parts), "Conley errors"):
            if self.k is None:
                pairs = spatial.KDTree(xyz[rows]).sparse_distance_matrix(
                    tree, chord, output_type="ndarray"
                )
                ends, share = (
                    (pairs["i"], pairs["j"]),
                    self.points.from_chord(pairs["v"]) / self.cutoff,
                )
            else:
                distance, nearest = tree.query(xyz[rows], range(1, k + 1), workers=-1)
                distance = self.points.from_chord(distance)
                ends = np.repeat(np.arange(len(rows)), k), nearest.ravel()
                share = (distance / (distance[:, -1:] * (1 + 1e-7) + 1e-300)).ravel()
            weights = self._weight(np.minimum(share, 1))
            yield rows, sparse.coo_array((weights, ends), (len(rows), n))

    def spread(self, rows: Array) -> Array:
        everything, cells = np.arange(len(rows)), self.cells
        # Effects take a share of the covariance that neighbours' residuals would show.
        whole = rows / np.sqrt(np.maximum(self.noise.room, 0.01))[..., None]
        cov, mass, pairs = np.zeros(()), 0.0, 0
        for period in cells.by_period(everything) if cells else [everything]:
            part, pairs = whole[period], pairs + len(period) ** 2
            for some, weights in self._blocks(self.points.xyz[period]):
                cov, mass = (
                    cov + part[some].T @ (weights @ part),
                    mass + weights.data.sum(),
                )
        if cells and (self.lags != 0 or self.noise.effects):
            cov = cov + self._within_units(rows, cells) - whole.T @ whole
        self._judge(mass / len(rows), mass / pairs)
        return self._positive(cov)

    def _within_units(self, rows: Array, cells: Cells) -> Array:
        if self.lags is None:
            sums = indicators(cells.unit).T @ rows
            return sums.T @ sums
        # Windows of lags + 1 periods overlap in just the triangular weights.
        width = self.lags + 1
        gaps = np.minimum(np.diff(cells.calendar.steps), width)
        times = np.append(0, np.cumsum(gaps))
        span = times[-1] + width
        starts = cells.unit * span + times[cells.period]
        sums = np.zeros((len(cells.units) * span, rows.shape[1]))
        for shift in range(width):
            sums[starts + shift] += rows
        return sums.T @ sums / width

    def _judge(self, per_row: float, share: float) -> None:
        if share > 0.2:
            message = (
                f"The kernel covers {share:.0%} of the map on average, so Conley "
                "errors rest on few independent regions and may be far too small. "
                "Check the cutoff's units, or shorten it."
            )
        elif per_row < 1.01:
            message = (
                "Hardly any two places lie within the cutoff, so these errors allow "
                "for no spatial correlation. Check the cutoff's units, or lengthen it."
            )
        else:
            return
        self._report(AccuracyWarning(message))

    def pairs(self, feedback: Feedback, e: Array, psi: Array | None = None) -> None:
        """None, as the kernel holds them."""

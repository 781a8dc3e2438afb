"""The variances of multiscale GWR, from its steps taken again on other responses.

Given its bandwidths, backfitting is linear: beta_j = C_j y. Replayed on the columns of
the identity it gives C_j, whence Var(beta_j) = sigma^2 diag(C_j C_j'), and column j has
tr(diag(x_j) C_j) effective parameters (Yu, Fotheringham, Li, Oshan, Kang and Wolf,
"Inference in multiscale geographically weighted regression").

On many rows, columns of random signs stand in for the identity. The last step alone,
B_j, is close to C_j and is known exactly, so it serves as a control variate.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spatialnl import thresholds
from spatialnl.gwr.backfitting import Backfitting, Path
from spatialnl.gwr.kernels import Kernels, Piece
from spatialnl.utils.linalg import probe_generator, signs
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array

PROBES = 512


def _applied(pieces: Iterable[Piece], values: Array, count: int) -> Array:
    """A matrix of `count` rows, in pieces, times `values`."""
    out = np.empty((count, values.shape[1]), values.dtype)
    for rows, among, matrix in pieces:
        np.matmul(matrix.astype(values.dtype, copy=False), values[among], out=out[rows])
    return out


def last_step(kernels: Kernels, x: Array, bandwidth: float) -> Iterable[Piece]:
    """B_j for the column `x`: its weights times x, over K(x^2)."""
    for rows, among, weights in kernels.pieces(bandwidth):
        weights *= x[among]
        weights /= (weights @ x[among])[:, None]
        yield rows, among, weights


@dataclass(frozen=True, eq=False)
class Variances:
    """What inference needs, for errors of unit variance."""

    #: A matrix for each place.
    cov: Array
    #: The diagonal of diag(x_j) C_j, a row for each j. Their sum is the hat matrix S's.
    leverages: Array
    #: tr((I - S)'(I - S)).
    residual_df: float


class Replay:
    """The steps of one fit."""

    def __init__(self, fit: Backfitting, path: Path) -> None:
        self.fit, self.path, self.n = fit, path, fit.kernels.n
        self.is_exact = self.n <= thresholds.EXACT_ROWS

    def _start(self, responses: Array) -> list[Array]:
        """GWR's coefficients."""
        local, kernels, first = self.fit.local, self.fit.kernels, self.path.first
        inverses = local.outward @ self.fit.gwr(first).inverse
        found = [np.empty_like(responses) for _ in self.fit.x]
        for rows, among, weights in kernels.pieces(first):
            values = responses[among]
            for j, beta in enumerate(found):
                matrix = weights * (inverses[rows, j] @ local.x[among].T)
                beta[rows] = matrix.astype(values.dtype) @ values
        return found

    def run(
        self, responses: Array, elsewhere: Kernels | None = None
    ) -> tuple[list[Array], Array]:
        """Each beta_j for these columns, here or at other places; and the residuals."""
        x, kernels = self.fit.x.astype(responses.dtype)[:, :, None], self.fit.kernels
        betas, resid, rounds = (
            self._start(responses),
            responses.copy(),
            self.path.rounds,
        )
        for column, beta in zip(x, betas, strict=True):
            resid -= column * beta
        kept: dict[int, tuple[float, list[Piece]]] = {}
        for count, bandwidths in enumerate(
            progress(rounds, len(rounds), "variances"), 1
        ):
            for j, bandwidth in enumerate(bandwidths):
                step = last_step(kernels, self.fit.x[j], bandwidth)
                if self.is_exact:
                    # It is no larger than the responses, and most rounds repeat it.
                    if j not in kept or kept[j][0] != bandwidth:
                        kept[j] = (
                            bandwidth,
                            [(r, a, m.astype(x.dtype)) for r, a, m in step],
                        )
                    step = kept[j][1]
                resid += np.multiply(x[j], betas[j], out=betas[j])
                betas[j] = here = _applied(step, resid, self.n)
                if elsewhere and count == len(rounds):
                    step = last_step(elsewhere, self.fit.x[j], bandwidth)
                    betas[j] = _applied(step, resid, elsewhere.count)
                resid -= x[j] * here
        return betas, resid

    def _probes(self) -> Array:
        """Columns Z for which Z Z' is the identity, or is so on average."""
        # Single precision halves the time, and leaves variances six digits.
        small = self.n <= thresholds.INSTANT_EIGEN_ROWS
        if self.is_exact:
            return np.eye(self.n, dtype=np.float64 if small else np.float32)
        return signs(probe_generator(), (self.n, PROBES), PROBES**-0.5).astype(
            np.float32
        )

    def _control(self, kernels: Kernels, j: int, z: Array) -> tuple[Array, Array]:
        """B_j Z, and the exact diag(B_j B_j')."""
        image, squares = (
            np.empty((kernels.count, z.shape[1]), z.dtype),
            np.empty(kernels.count),
        )
        for rows, among, matrix in last_step(
            kernels, self.fit.x[j], self.path.rounds[-1, j]
        ):
            image[rows], squares[rows] = (
                matrix.astype(z.dtype) @ z[among],
                _dots(matrix, matrix),
            )
        return image, squares

    def _covariances(self, betas: list[Array], kernels: Kernels, z: Array) -> Array:
        cov = np.empty((kernels.count, len(betas), len(betas)))
        for j, k in zip(*np.triu_indices(len(betas)), strict=True):
            cov[:, j, k] = cov[:, k, j] = _dots(betas[j], betas[k])
        if self.is_exact:
            return cov
        controls = (self._control(kernels, j, z) for j in range(len(betas)))
        ratios = np.sqrt([exact / _dots(image, image) for image, exact in controls]).T
        return cov * ratios[:, :, None] * ratios[:, None]

    def variances(self) -> Variances:
        """At the observations."""
        z = self._probes()
        betas, resid = self.run(z)
        leverages = self.fit.x * [_dots(beta, z) for beta in betas]
        cov = self._covariances(betas, self.fit.kernels, z)
        return Variances(cov, leverages, float(_dots(resid, resid).sum()))

    def covariances_at(self, elsewhere: Kernels) -> Array:
        """Those of the coefficients at other places."""
        z = self._probes()
        return self._covariances(self.run(z, elsewhere)[0], elsewhere, z)


def _dots(a: Array, b: Array) -> Array:
    """Of each row of one with the same row of the other."""
    return np.einsum("ij,ij->i", a, b).astype(float)

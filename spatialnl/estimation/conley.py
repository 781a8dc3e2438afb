"""A covariance for errors that are correlated among near units, with W as the map."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

from spatialnl.estimation.concentrated import Parabola, fit_rho
from spatialnl.jacobian import Jacobian
from spatialnl.parts.errors import SpatialErrors
from spatialnl.utils.types import Array, Sparse

_STEPS = 3
#: Neighbourhoods of more than this share of the units leave too few that are apart.
_WIDEST = 0.1


@dataclass(frozen=True, eq=False)
class Overlap:
    """Two units' kernel weight is the overlap of their neighbourhoods, as a cosine.

    Such a kernel is positive semi-definite, and needs no coordinates.
    """

    jacobian: Jacobian
    links: Sparse
    steps: int
    #: The mean number of units in a neighbourhood.
    size: float

    @classmethod
    def of(cls, jacobian: Jacobian) -> "Overlap":
        """With neighbourhoods of three steps, or fewer if those are too wide."""
        w, n = jacobian.matrix, jacobian.n
        links = sparse.csr_array((w + w.T + sparse.eye_array(n)).astype(bool))
        reach = links[:: n // 5000 + 1]
        found = cls(jacobian, links, 1, reach.nnz / reach.shape[0])
        while found.steps < _STEPS and not found.too_wide:
            reach = reach @ links
            wider = cls(jacobian, links, found.steps + 1, reach.nnz / reach.shape[0])
            if wider.too_wide:
                break
            found = wider
        return found

    @property
    def too_wide(self) -> bool:
        """Whether it cannot be trusted."""
        return self.size > _WIDEST * self.links.shape[0]

    def scores(self, influence: Array, u: Array) -> Array:
        """Rows that sum to influence'u, with an autoregression in u moved across.

        The kernel then has only what is left of the dependence to cover, which it can
        do in few steps.
        """
        w, n = self.jacobian, len(u)
        lam = fit_rho(Parabola.from_residuals(w.matrix @ u, u), n, w.rough_curve())[0]
        errors = SpatialErrors(w.matrix, w.name, lam, False)
        return errors.colour(influence, transpose=True) * errors.whiten(u)[:, None]

    def spread(self, rows: Array) -> Array:
        """rows' K rows, enlarged since a fit's residuals cancel a share of it.

        It is enlarged again to match a t interval, as it rests on few distinct regions.
        """
        n, block = len(rows), int(2e7 / self.size) + 1
        sums = np.zeros((n, rows.shape[1] + 1))
        for first in range(0, n, block):
            reach = self.links[first : first + block]
            for _ in range(self.steps - 1):
                reach = reach @ self.links
            part = np.column_stack(
                [rows[first : first + block], np.ones(reach.shape[0])]
            )
            sums += reach.T @ (part / np.sqrt(np.diff(reach.indptr))[:, None])
        mean_weight = sums[:, -1] @ sums[:, -1] / n**2
        widening = (stats.t.isf(0.025, 1.5 / mean_weight) / stats.norm.isf(0.025)) ** 2
        return widening * sums[:, :-1].T @ sums[:, :-1] / max(1 - mean_weight, 1 / n)

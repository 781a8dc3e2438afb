"""SuperLU's factors of J = I - D. They exchange rows at need, and so suit any slope."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialnl.exceptions import EquilibriumError
from spatialnl.utils.types import Array, Sparse


class PivotedFactors:
    """Without an `order` of elimination, SuperLU finds its own.

    Rows are exchanged where a pivot is under `threshold` times the largest below it.
    """

    def __init__(
        self, d: Sparse, order: Array | None = None, threshold: float = 0.01
    ) -> None:
        j = sparse.eye_array(d.shape[0], format="csr") - d
        self._order = order
        try:
            self._lu = splu(
                (j if order is None else j[order][:, order]).tocsc(),
                permc_spec="MMD_AT_PLUS_A" if order is None else "NATURAL",
                diag_pivot_thresh=threshold,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise EquilibriumError(
                "I - diag(f')W is singular, so the model has no unique equilibrium. "
                "The slope of the lag must stay inside the bounds that W sets."
            ) from error

    @cached_property
    def logdet(self) -> float:
        """log |det J|."""
        return float(np.log(np.abs(self._lu.U.diagonal())).sum())

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """J^-1 b, or the same for J', for a vector or a matrix of columns."""
        b, form = np.asarray(b, float), "T" if transpose else "N"
        if self._order is None:
            return self._lu.solve(b, form)
        x = np.empty(b.shape)
        x[self._order] = self._lu.solve(b[self._order], form)
        return x

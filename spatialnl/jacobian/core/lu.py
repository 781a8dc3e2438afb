"""SuperLU's factors of J = I - D. They exchange rows at need, and so suit any slope."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialnl.exceptions import EquilibriumError
from spatialnl.jacobian.core.spectrum import with_values
from spatialnl.utils.sharing import reread
from spatialnl.utils.types import Array, Sparse


class Assembly:
    """How to lay out J for SuperLU, for any D on the `links`, whose diagonal is zero.

    Without an `order` of elimination, SuperLU finds its own.
    """

    def __init__(self, links: Sparse, order: Array | None = None) -> None:
        self.order = order
        # Number the links from 2, and see where each ends. The diagonal is 1, even
        # where a zero is stored on it.
        rows = np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))
        j = with_values(links, (rows != links.indices) * (np.arange(links.nnz) + 2.0))
        j = j + sparse.eye_array(links.shape[0], format="csr")
        self._j = (j if order is None else j[order][:, order]).tocsc()
        self._j.data = self._j.data.astype(np.intp) - 1

    def __call__(self, of_links: Array) -> Sparse:
        """J by columns and in that order, for the D that has these values."""
        j = reread(self._j, sparse.csc_array)
        j.data = np.append(1.0, -of_links)[j.data]
        return j


class PivotedFactors:
    """For the D that has the values `of_links`.

    Rows are exchanged where a pivot is under `threshold` times the largest below it.
    """

    def __init__(
        self, assembly: Assembly, of_links: Array, threshold: float = 0.01
    ) -> None:
        self._order = order = assembly.order
        try:
            self._lu = splu(
                assembly(of_links),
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

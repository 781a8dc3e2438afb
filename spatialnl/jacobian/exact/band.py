"""Dense factors of J = I - D, where the units fall into a chain of small blocks.

In reverse Cuthill-McKee order, each block of a map's units has links only to the next
block and the last. With S_k for the inverse of the k-th Schur complement,

    S_(k+1)^-1 = J_(k+1,k+1) - L_k J_(k,k+1),    L_k = J_(k+1,k) S_k,

and J = (I + L) diag(S)^-1 (I + U), with U_k = S_k J_(k,k+1). A solve is then three
small products for each block, which BLAS does for many columns at once.
"""

from itertools import pairwise

import numpy as np
from scipy.sparse import csgraph

from spatialnl.jacobian.supernodal.engine import both_ways
from spatialnl.utils.dense import is_full
from spatialnl.utils.types import Array, Sparse

#: With fewer rows in a block, NumPy's overhead would outlast the arithmetic.
_LEAST_ROWS = 32
#: A chain is quicker than one whole inverse while its blocks cover at most this share
#: of the matrix.
_MOST_SHARE = 0.25


class Band:
    """The chain for any D on some `links`. Its `blocks` are slices of `order`."""

    def __init__(self, links: Sparse) -> None:
        self.n = n = links.shape[0]
        self.order = csgraph.reverse_cuthill_mckee(both_ways(links), True)
        self.place = np.argsort(self.order)
        #: The row and the column of each link, in that order.
        self.ends = (
            np.repeat(self.place, np.diff(links.indptr)),
            self.place[links.indices],
        )
        farthest = np.arange(n)
        np.maximum.at(farthest, np.minimum(*self.ends), np.maximum(*self.ends))
        cuts = [0]
        while (cut := cuts[-1]) < n:
            # A block holds every later unit that is linked to an earlier one.
            needed = farthest[:cut].max(initial=0) + 1
            cuts.append(min(max(int(needed), cut + _LEAST_ROWS), n))
        self.blocks = [slice(*ends) for ends in pairwise(cuts)]

    @classmethod
    def if_narrow(cls, links: Sparse) -> Band | None:
        """The chain, unless its blocks are too large to gain anything."""
        n = links.shape[0]
        if is_full(links) or _MOST_SHARE * n < _LEAST_ROWS:
            return None
        band = cls(links)
        covered = sum((block.stop - block.start) ** 2 for block in band.blocks)
        return band if covered <= _MOST_SHARE * n**2 else None


class BandFactors:
    """For the D that has the values `of_links`.

    No rows are exchanged between blocks, so |D| must have a spectral radius under 1.
    """

    def __init__(self, band: Band, of_links: Array) -> None:
        self._band, j = band, np.eye(band.n)
        j[band.ends] -= of_links
        self._inverses = [np.linalg.inv(j[band.blocks[0], band.blocks[0]])]
        self._lower, self._upper = list[Array](), list[Array]()
        for last, block in pairwise(band.blocks):
            self._lower.append(j[block, last] @ self._inverses[-1])
            self._upper.append(self._inverses[-1] @ j[last, block])
            complement = j[block, block] - self._lower[-1] @ j[last, block]
            self._inverses.append(np.linalg.inv(complement))

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """J^-1 b, or the same for J', for a vector or a matrix of columns."""
        factors = self._lower, self._inverses, self._upper
        lower, inverses, upper = (
            ([m.T for m in part] for part in factors[::-1]) if transpose else factors
        )
        x = b[self._band.order].astype(float, copy=False)
        # These are views, so that x changes with them.
        parts = [x[block] for block in self._band.blocks]
        for k, multiplier in enumerate(lower):
            parts[k + 1] -= multiplier @ parts[k]
        for part, inverse in zip(parts, inverses, strict=True):
            part[:] = inverse @ part
        for k in reversed(range(len(upper))):
            parts[k] -= upper[k] @ parts[k + 1]
        return x[self._band.place]

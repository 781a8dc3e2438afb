"""The latent process A z = D b + sigma eps, with A = I - rho W."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from spatialnl import thresholds
from spatialnl.exceptions import SizeError
from spatialnl.jacobian import Curve, Jacobian, Operator, cost, get_jacobian
from spatialnl.jacobian.exact.definite import DefiniteSums
from spatialnl.utils.sharing import transposed
from spatialnl.utils.types import Array, Sparse

#: The spatial term: a lag, where D = X; errors, where D = AX; or none, where A = I.
type Form = Literal["lag", "errors", "none"]


def precision_coefficients(rho: float, scale: float = 1.0) -> list[float]:
    """Return the multiples of I, W + W' and W'W that sum to A'A / `scale`."""
    return [1 / scale, -rho / scale, rho**2 / scale]


class Field:
    """The process of z on one W, for any rho. It keeps the work that all rho share.

    `logdet` names the back end of log det A, as in ``fit()``. In the methods, z and
    `trend`, which is X b, have shape (n,).
    """

    def __init__(self, w: Sparse, form: Form, logdet: str = "auto") -> None:
        self.form, self.is_spatial, self._logdet = form, form != "none", logdet
        self.n: int = w.shape[0]
        #: The weights as given, which Durbin terms use even if there is no spatial
        #: term.
        self.durbin_w = w
        #: Those of the process.
        self.w = w if self.is_spatial else sparse.csr_array((self.n, self.n))
        self._terms_by_rows: dict[bytes, DefiniteSums] = {}
        self._operator: Operator | None = None

    @cached_property
    def jacobian(self) -> Jacobian:
        """W's back end. It is exact, as A's factors cost less than those of A'A."""
        small = self.n <= thresholds.INSTANT_EIGEN_ROWS
        usual = "eigen" if small else "sparse"
        return get_jacobian(self.w, usual if self._logdet == "auto" else self._logdet)

    @cached_property
    def curve(self) -> Curve:
        """log det A as a function of rho, which also knows the range of rho."""
        return self.jacobian.curve_near(0, 0)

    def allows(self, rho: float) -> bool:
        """Say whether the process is stable at this rho."""
        return not self.is_spatial or self.curve.lower(rho) <= rho <= self.curve.upper

    def distance_to_bound(self, rho: float) -> float:
        """Return how far rho is from its nearer bound, but no more than a large rho."""
        curve = self.curve
        return min(curve.upper - rho, rho - curve.lower(rho), curve.unit)

    def operator(self, rho: float) -> Operator:
        """Return A, ready to solve with. The last one is kept, with its factors."""
        operator = self._operator
        if operator is None or operator.slope != rho:
            operator = self._operator = self.jacobian.at(rho)
        return operator

    def logdet(self, rho: float) -> float:
        """Return log det A."""
        if not rho:
            return 0.0
        if self.jacobian.name == "sparse":
            return self.operator(rho).logdet()
        return float(self.curve(rho)[0])

    def logdet_trace(self, rho: float) -> float:
        """Return tr(A^-1 W), which is minus the derivative of `logdet` in rho."""
        if self.jacobian.name == "sparse":
            # The curve would need several factorisations for each rho.
            return float(self.operator(rho).feedback().sum()) if rho else 0.0
        return -float(self.curve(rho)[1])

    def filtered(self, rho: float, z: Array, *, transpose: bool = False) -> Array:
        """Return A z, or A'z. Here z may have several columns."""
        return z - rho * ((transposed(self.w) if transpose else self.w) @ z)

    def design(self, rho: float, x: Array) -> Array:
        """Return D, of shape (n, k): AX for spatial errors, and otherwise X."""
        return self.filtered(rho, x) if self.form == "errors" else x

    def lagged(self, z: Array, trend: Array) -> Array:
        """Return what rho multiplies: W z, or for spatial errors W (z - X b)."""
        return self.w @ (z - trend if self.form == "errors" else z)

    def lagged_multiplier(
        self, rho: float, z: Array, *, transpose: bool = False
    ) -> Array:
        """Return G z or G'z, for G = W A^-1. Here z may have several columns."""
        w = transposed(self.w) if transpose else self.w
        return w @ self.operator(rho).solve(z, transpose)

    def innovations(self, rho: float, z: Array, trend: Array) -> Array:
        """Return A z - D b."""
        return z - trend - rho * self.lagged(z, trend)

    def precision_terms(self, rows: Array) -> DefiniteSums:
        """Return I, W + W' and W'W among some `rows`, ready to sum and factorise.

        The last two answers are kept: a Tobit needs its hidden rows, and all the rows.
        """
        key, kept = rows.tobytes(), self._terms_by_rows
        if key not in kept:
            kept = dict([*list(kept.items())[-1:], (key, self._analysed_terms(rows))])
            self._terms_by_rows = kept
        return kept[key]

    def _analysed_terms(self, rows: Array) -> DefiniteSums:
        """Build `precision_terms`, or refuse a W whose factors would take too long."""
        w_columns = self.w if len(rows) == self.n else self.w[:, rows]
        among = w_columns if len(rows) == self.n else w_columns[rows]
        # Any two neighbours of one unit are linked in W'W.
        pairs = np.square(np.diff(w_columns.indptr), dtype=float).sum()
        if pairs <= thresholds.LATENT_PAIRS:
            identity = sparse.eye_array(len(rows), format="csr")
            sums = DefiniteSums([identity, among + among.T, w_columns.T @ w_columns])
            if sums.is_small or cost.is_bearable(sums.symbolic):
                return sums
        raise SizeError(
            f"The latent models factorise (I - rho W)'(I - rho W) many times, "
            f"which for this W ({self.n:,} units, {self.w.nnz:,} links) would take "
            "hours. Use weights with fewer neighbours or distant links, or fit SAR to "
            'the response with cov_type="robust".'
        )


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """z = K X b + sigma A^-1 eps, at one rho.

    The multiplier K is A^-1 for a lag, and otherwise I. The methods take arrays of n
    rows, with one column or several.
    """

    field: Field
    rho: float

    @cached_property
    def _operator(self) -> Operator:
        return self.field.jacobian.at(self.rho)

    def disturbances(self, innovations: Array) -> Array:
        """Return A^-1 times the `innovations`."""
        if not self.field.is_spatial:
            return innovations
        return self._operator.solve(innovations)

    def multiplied(self, trend: Array, *, transpose: bool = False) -> Array:
        """Return K or K' times `trend`. K X b is the mean of z."""
        if self.field.form != "lag":
            return trend
        return self._operator.solve(trend, transpose)

    @cached_property
    def diagonals(self) -> tuple[Array, Array]:
        """diag(K) and diag(KW), each of shape (n,)."""
        if self.field.form != "lag":
            return np.ones(self.field.n), np.zeros(self.field.n)
        return self._operator.inverse_diagonal(), self._operator.durbin_feedback()

    @cached_property
    def relative_sd(self) -> Array:
        """Each z's standard deviation over sigma: the root of diag((A'A)^-1)."""
        if not self.field.is_spatial:
            return np.ones(self.field.n)
        terms = self.field.precision_terms(np.arange(self.field.n))
        factors = terms.factorise(precision_coefficients(self.rho))
        return np.sqrt(factors.inverse_diagonal)

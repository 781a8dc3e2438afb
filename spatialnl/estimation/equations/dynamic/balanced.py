"""The traces of `traces.py` for one rho in a balanced panel, from W's eigenvalues.

Along an eigenvector with the eigenvalue w, the panel is one series with the root
a = (tau + eta w) / (1 - rho w). H_j is then a T by T matrix whose entry h below the
diagonal is

    rho:  w a^h / (1 - rho w),    tau:  a^(h-1) / (1 - rho w),    eta:  w times tau's,

and M is I - QQ', with Q an orthonormal basis of the constant and any unit slopes. Time
effects remove the eigenvector of ones. Each trace is then a sum over the eigenvalues,
or over the nodes of a quadrature *rule* that stands for them (`Eigenvalues`). No pass
over the data is needed, and those passes are nearly all the cost of a large fit.
"""

import numpy as np
from scipy import linalg

from spatialnl.estimation.equations.dynamic.traces import LagTraces
from spatialnl.jacobian import Curve, get_jacobian
from spatialnl.jacobian.choice import period_back_ends
from spatialnl.parts.dynamics import DynamicLag, Timeline
from spatialnl.parts.form import LagForm
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.stack import blocks_of
from spatialnl.utils.types import Array

#: For rho, tau and eta: the power of w, and the periods' delay, in each one's operator.
_OPERATORS = np.array([[1, 0], [0, 1], [1, 1]])


def is_balanced(timeline: Timeline, gls: GLSTransform) -> bool:
    """Whether all periods have the same units and W, and the effects suit M above."""
    w, effects = timeline.w, gls.effects
    simple = effects is not None and effects.closed_under(w)
    return simple and len(blocks_of(w)) == 1 and gls.root is None


class BalancedTraces:
    """The methods of `GeneralTraces`, for a panel that `is_balanced`.

    `std_err` is about that of rho, and says how exact log det(I - rho W) must be.
    """

    def __init__(
        self, form: LagForm, backend: str, gls: GLSTransform, std_err: float
    ) -> None:
        timeline = form.timeline
        assert timeline is not None and gls.effects is not None
        ((block, _),) = period_back_ends(timeline.w, backend)
        #: One period's eigenvalues; and those less the one that time effects remove.
        self._all = self._rule = block.eigenvalues
        if row_sum := gls.effects.row_sum(timeline.w):
            self._rule = self._all.adding(np.array([row_sum]), -np.ones(1))
        self.probes, self._units = self._all.probes, block.n
        #: The rows of one unit, in the order of time. All units' M are the same.
        self._one_unit = np.array([rows[0] for rows, _ in timeline.periods])
        own = gls.effects.sweep.first_basis[self._one_unit]
        #: Q, with a row for each period.
        self._basis = own[:, np.unique(own.indices)].toarray()
        self._annihilator = np.eye(len(self._basis)) - self._basis @ self._basis.T
        self._period, self._std_err = timeline.period, std_err
        self._has_rho, present = bool(form.f_size), slice(1 - form.f_size, 3)
        #: For each coefficient of the lag: the power of w, and the delay.
        self._operators = _OPERATORS[present][: form.size]
        #: log det(I - rho W) over all the periods, refined as rho moves.
        self.curve: Curve = get_jacobian(timeline.w, backend).rough_curve()

    def _responses(self, lag: DynamicLag, power: int, delay: int, order: int) -> Array:
        """The first column of w^power L^delay K^order, of shape (eigenvalues, T).

        L is the shift by one period, and K the series' multiplier, whose entry h below
        the diagonal is a^h / (1 - rho w). `order` is 1 or 2.
        """
        w, rho = self._rule.nodes[:, None], lag.slope_on_w(self._period)
        a = (lag.tau + lag.eta * w) / (1 - rho * w)
        h = np.arange(len(self._basis)) - delay
        paths = np.where(h >= 0, h + 1 if order == 2 else 1, 0)
        return paths * a ** np.maximum(h, 0) * w**power / (1 - rho * w) ** order

    def _probe_errors(self, lag: DynamicLag) -> tuple[float, float]:
        """What a probed rule misses of one period's tr(G) and tr(GG).

        G is W (I - rho W)^-1, and `curve` has those two traces more exactly. It is
        refined here, if rho has moved from where it was accurate.
        """
        if not self._has_rho:
            return 0.0, 0.0
        rho = float(lag.slope_on_w(self._period))
        while better := self.curve.refined(rho, self._std_err):
            self.curve = better
        if not self.probes:
            return 0.0, 0.0
        _, slope, curvature = self.curve(rho) / len(self._basis)
        g = self._all.nodes / (1 - rho * self._all.nodes)
        weights = self._all.weights
        return -slope - (weights @ g).real, -curvature - (weights @ g**2).real

    def _by_period(self, responses: Array, probe_error: float) -> Array:
        """diag(M C), of shape (T,), summed over the units.

        C is the lower triangular Toeplitz matrix whose first column is the sum of
        `responses` over the eigenvalues, with `probe_error` added to its diagonal.
        """
        column = (self._rule.weights @ responses).real
        column[0] += probe_error
        toeplitz = linalg.toeplitz(column, np.zeros(len(column)))
        return np.einsum("ts,st->t", self._annihilator, toeplitz)

    def at(self, lag: DynamicLag, variances: Array) -> LagTraces:
        """The traces, for `variances` that are the same within each period."""
        of_g, of_gg = self._probe_errors(lag)
        size, variances = len(self._operators), variances[self._one_unit]
        diagonals, curvature = np.empty((len(variances), size)), np.empty((size, size))
        for j, (power, delay) in enumerate(self._operators):
            responses = self._responses(lag, power, delay, order=1)
            diagonals[:, j] = self._by_period(responses, of_g if j == 0 else 0)
        for j, k in np.ndindex(size, size):
            power, delay = self._operators[j] + self._operators[k]
            responses = self._responses(lag, power, delay, order=2)
            by_period = self._by_period(responses, of_gg if j == k == 0 else 0)
            curvature[j, k] = variances @ by_period
        return LagTraces((diagonals / self._units)[self._period], curvature)

    def square(self, lag: DynamicLag) -> Array:
        """tr(M H_j M H_k), for each two coefficients."""
        shifts, weights = self._shift_traces(), self._rule.weights[:, None]
        responses = np.array(
            [
                self._responses(lag, power, delay, order=1)
                for power, delay in self._operators
            ]
        )
        square = np.einsum("jwh,kwh->jk", weights * responses @ shifts, responses).real
        # A probed rule's error in tr(GG) is known only for rho with itself, undelayed.
        square[0, 0] += shifts[0, 0] * self._probe_errors(lag)[1]
        return square

    def _shift_traces(self) -> Array:
        """tr(M L^h M L^g) for each two delays, from the small matrices S_h = Q'L^h Q.

        It is tr(S_h S_g) - 2 tr(S_(h+g)) + tr(L^(h+g)), and the last is T or zero.
        """
        q, periods = self._basis, len(self._basis)
        shifted = np.array([q[h:].T @ q[: periods - h] for h in range(periods)])
        traces = np.append(np.einsum("hii->h", shifted), np.zeros(periods))
        delays = np.arange(periods)
        found = np.einsum("hij,gji->hg", shifted, shifted)
        found -= 2 * traces[delays[:, None] + delays]
        found[0, 0] += periods
        return found

"""Whether a dynamic lag is stable, so that it has a long run.

A deviation passes from one period to the next through

    A = (I - diag(f') W)^-1 (tau I + eta W),

and dies out if all the eigenvalues of A, the roots, lie inside the unit circle. For a
linear lag they are (tau + eta w) / (1 - rho w), over the eigenvalues w of W.
"""

import numpy as np
from scipy.sparse import linalg

from spatialnl import thresholds
from spatialnl.jacobian import Operator
from spatialnl.parts.dynamics import DynamicLag
from spatialnl.utils.types import Array


def largest_root(lag: DynamicLag, y: Array) -> float:
    """The largest modulus of a root, in any period, with f' taken at `y`."""
    find = _of_linear if lag.is_linear else _of_nonlinear
    roots = [find(multiplier, lag.tau, lag.eta) for multiplier, _ in lag.pieces(y)]
    return max(roots)


def _of_linear(multiplier: Operator, tau: float, eta: float) -> float:
    def modulus(w: Array | float) -> float:
        return float(np.max(np.abs((tau + eta * w) / (1 - multiplier.slope * w))))

    rule, spectrum = multiplier.jacobian.eigenvalues, multiplier.jacobian.spectrum
    if not rule.probes:
        return modulus(rule.nodes[rule.weights != 0])
    # The rule's outer nodes lie just within the ends of the spectrum.
    inside = rule.nodes[np.abs(rule.nodes) <= spectrum.radius]
    found = max(modulus(inside), modulus(spectrum.radius))
    if found < 1 <= modulus(-spectrum.radius):
        return max(found, modulus(1 / spectrum.lower_bound))
    return found


def _of_nonlinear(multiplier: Operator, tau: float, eta: float) -> float:
    w, n = multiplier.jacobian.matrix, multiplier.jacobian.n

    def step(x: Array) -> Array:
        return multiplier.solve(tau * x + eta * (w @ x))

    if n <= thresholds.DENSE_SPECTRUM_ROWS:
        return float(np.abs(np.linalg.eigvals(step(np.eye(n)))).max())
    operator = linalg.LinearOperator((n, n), step, dtype=float)
    start = np.random.default_rng(0).uniform(0.5, 1.5, n)
    try:
        roots = linalg.eigs(operator, 1, v0=start, tol=1e-3, maxiter=100)[0]
    except linalg.ArpackError:
        # Roots of almost one size stall it, and then the rate of growth tells theirs.
        for _ in range(200):
            start = step(start / np.linalg.norm(start))
        roots = np.linalg.norm(start)
    return float(np.max(np.abs(roots)))

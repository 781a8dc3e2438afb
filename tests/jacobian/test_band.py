"""The chain of small blocks, against a dense inverse."""

import numpy as np
import pytest
from helpers import dense_inverse, knn, lattice, network, star
from numpy.testing import assert_allclose
from scipy import sparse

from spatialnl.jacobian.exact.eigen import EigenJacobian
from spatialnl.weights.intake import read_weights

MAPS = {
    "queen": lambda: lattice(16, queen=True),
    "one-way links": lambda: knn(250, 3),
    "parts and islands": lambda: sparse.block_diag(
        [lattice(9), sparse.csr_array((40, 40)), knn(100)], "csr"
    ),
}


def back_end(w):
    order = np.random.default_rng(0).permutation(w.shape[0])
    return EigenJacobian(read_weights(w[order][:, order]).matrix)


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("low, high", [(-0.9, 0.9), (0.999, 0.999), (-3, 3)])
def test_inverse_and_wide_solves(name, low, high):
    jacobian, rng = back_end(MAPS[name]()), np.random.default_rng(1)
    slope, b = rng.uniform(low, high, jacobian.n), rng.normal(size=(jacobian.n, 40))
    operator, inverse = jacobian.at(slope), dense_inverse(jacobian.matrix, slope)
    # An unstable slope may need rows exchanged between the blocks.
    assert jacobian.band and (operator._band_factors is None) == (high > 1)
    slack = 1e-10 * np.abs(inverse).max()
    assert_allclose(operator.inverse(), inverse, 0, slack)
    assert_allclose(operator.solve(b), inverse @ b, 0, slack)
    assert_allclose(operator.solve(b, transpose=True), inverse.T @ b, 0, slack)


@pytest.mark.parametrize("make", [star, lambda n: network(n, 6)], ids=["hub", "random"])
def test_a_wide_graph_has_no_chain(make):
    assert back_end(make(250)).band is None


def test_zeros_stored_on_the_diagonal_change_no_solve():
    """An operator of a user's own term may have them, as after ``setdiag(0)``."""
    w = sparse.csr_array(lattice(16) + sparse.eye_array(256))
    w.data[w.data == 1] = 0
    operator, inverse = EigenJacobian(w).at(0.6), dense_inverse(w, 0.6)
    assert_allclose(operator.inverse(), inverse, atol=1e-12)
    assert_allclose(operator.solve(np.arange(256.0)), inverse @ np.arange(256))

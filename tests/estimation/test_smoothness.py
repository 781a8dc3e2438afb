"""The choice of penalties, against the REML criterion written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spatialnl.estimation.smoothness import choose_smoothness, penalize, unknown_scale
from spatialnl.utils.linalg import r_factor

RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 14))
#: They are out of order, and unpenalised columns stand between them.
GROUPS = [np.array([8, 9, 10, 11]), np.array([1, 2, 5]), np.array([6, 7, 12])]
Y = X @ RNG.normal(size=14) + 2 * RNG.normal(size=80)


@pytest.mark.parametrize("r", [r_factor(X, Y), RNG.normal(size=(15, 15))])
def test_a_penalty_adds_to_the_diagonal(r):
    penalty, before = np.arange(12.0), r.copy()
    t = penalize(r, penalty)
    assert_allclose(t.T @ t, r.T @ r + np.diag(np.pad(penalty, (0, 3))), atol=1e-10)
    assert not np.tril(t, -1).any() and np.array_equal(r, before)


def test_the_penalties_minimise_the_criterion():
    def criterion(penalty):
        gram = X.T @ X + np.diag(penalty)
        sse = Y @ Y - Y @ X @ np.linalg.solve(gram, X.T @ Y)
        prior = np.log(penalty[penalty > 0]).sum()
        return 76 * np.log(sse) + np.linalg.slogdet(gram)[1] - prior

    chosen = choose_smoothness(r_factor(X, Y), 14, GROUPS, unknown_scale(76))
    assert chosen.converged
    assert set(np.flatnonzero(chosen.penalty)) == set(np.concatenate(GROUPS))
    for group in GROUPS:
        for factor in 1e-3, 0.999, 1.001, 1e3:
            other = chosen.penalty.copy()
            other[group] *= factor
            assert criterion(other) > criterion(chosen.penalty)

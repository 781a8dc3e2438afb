"""Sums of symmetric terms on one pattern, against dense algebra."""

import numpy as np
import pytest
from helpers import knn, lattice, star
from numpy.testing import assert_allclose
from scipy import sparse

from spatialnl import thresholds
from spatialnl.jacobian.exact.definite import DefiniteSums


@pytest.mark.parametrize("w", [lattice(7), knn(60), star(30), 0 * lattice(3)])
@pytest.mark.parametrize("rho", [0.0, 0.6, -0.9])
@pytest.mark.parametrize("dense_rows", [0, 100])
def test_determinant_solves_and_inverse(w, rho, dense_rows, monkeypatch):
    monkeypatch.setattr(thresholds, "DENSE_DEFINITE_ROWS", dense_rows)
    n, rng = w.shape[0], np.random.default_rng(0)
    terms = [sparse.eye_array(n, format="csr"), w + w.T, w.T @ w]
    diagonal, b = rng.exponential(size=n) ** 4, rng.normal(size=(n, 2))
    a = np.eye(n) - rho * w.toarray()
    dense = a.T @ a + np.diag(diagonal)
    inverse = np.linalg.inv(dense)
    found = DefiniteSums(terms).factorise([1, -rho, rho**2], diagonal)
    assert_allclose(found.logdet, np.linalg.slogdet(dense)[1])
    assert_allclose(found.solve(b), inverse @ b)
    assert_allclose(found.solve(b[:, 0]), inverse @ b[:, 0])
    assert_allclose(found.inverse_diagonal, np.diag(inverse))
    assert_allclose(found.traces, [np.trace(t @ inverse) for t in terms], atol=1e-10)

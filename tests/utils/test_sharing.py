"""Matrices made without SciPy's constructors behave as those made with them."""

import numpy as np
import pytest
from helpers import knn
from numpy.testing import assert_array_equal
from scipy import sparse

from spatialnl.jacobian.core.spectrum import with_values
from spatialnl.utils.sharing import transposed
from spatialnl.utils.stack import Block, blocks_of, stack

W = knn(12)
PANEL = stack([Block(W, np.arange(24).reshape(2, 12))])


@pytest.mark.parametrize("matrix", [W, PANEL, W[:5], W.tocsc()])
def test_a_transpose_is_scipys(matrix):
    found, x = transposed(matrix), np.arange(matrix.shape[0], dtype=float)
    assert type(found) is type(matrix.T) and not blocks_of(found)
    assert_array_equal(found.toarray(), matrix.toarray().T)
    assert_array_equal(found @ x, matrix.T @ x)


def test_other_values_leave_a_panel_as_it_was_and_take_none_of_its_blocks():
    before = PANEL.toarray()
    found = with_values(PANEL, 2 * PANEL.data)
    assert type(found) is sparse.csr_array and not blocks_of(found)
    assert_array_equal(found.toarray(), 2 * before)
    assert_array_equal(PANEL.toarray(), before)
    assert blocks_of(PANEL)

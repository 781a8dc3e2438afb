"""The approximate back end works on a numba whose internals have changed."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import knn
from numpy.testing import assert_allclose

from spatialnl.jacobian.approx import LANES, kernels, simd

W = knn(30)
CSR = W.indptr.astype(np.uint32), W.indices.astype(np.uint32), W.data
X, OUT, OTHER = np.random.default_rng(0).normal(size=(3, 30, LANES))


def test_the_plain_recurrence():
    out, expected = OUT.copy(), 2 * W @ X - 0.5 * OUT
    sums = kernels.recur.plain.function(0, 30, *CSR, X, out, OTHER, 2, -0.5)
    assert_allclose(out, expected)
    assert_allclose(sums, [(expected * OTHER).sum(0), (expected**2).sum(0)])


def test_the_plain_relaxation():
    out, step = OUT.copy(), OTHER + W @ X
    squares = kernels.relax_lanes.plain.function(0, 30, *CSR, X, out, OTHER, 1.2)
    assert_allclose(out, OUT + 1.2 * (step - OUT))
    assert_allclose(squares, np.sum((step - X) ** 2))


def test_the_twin_takes_over_from_the_first_failure(monkeypatch):
    attempts = []

    def refuse(cache):
        attempts.append(cache)
        raise TypeError("no such internal")

    kernel = simd.VectorKernel(np.positive, np.negative, fastmath=False)
    monkeypatch.setattr(kernel, "_compile", refuse)
    monkeypatch.setattr(kernel.plain, "_compile", lambda cache: np.negative)
    assert kernel(2) == -2 and (tried := len(attempts))
    assert kernel(3) == -3 and len(attempts) == tried


BREAK = {
    "import": "sys.modules['spatialnl.jacobian.approx.intrinsics'] = None",
    "compile": (
        "from spatialnl.jacobian.approx import intrinsics; intrinsics.ir = None"
    ),
}
FIT = """
import json, sys
{fault}
import spatialnl as snl
from helpers import knn, sample
from spatialnl.jacobian.approx import kernels
model = snl.SAR.from_formula("y ~ x1 + x2", sample(w := knn(600)), w)
fits = [model.fit(logdet=name) for name in ("approx", "eigen")]
names = "breadth_first", "permute", "recur", "relax_lanes"
print(json.dumps({{
    "figures": [[*res.params, *res.bse] for res in fits],
    "failed": [getattr(kernels, name).failed for name in names],
}}))
"""


@pytest.fixture(scope="module")
def empty_cache(tmp_path_factory):
    """Vector code from the usual cache would need no compiling. None gets in here."""
    return str(tmp_path_factory.mktemp("numba"))


@pytest.mark.slow
@pytest.mark.parametrize("fault", BREAK)
def test_a_fit_without_the_intrinsics(fault, empty_cache):
    tests = Path(__file__).parents[1]
    path = os.pathsep.join([str(tests.parent), str(tests)])
    settings = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": empty_cache}
    command = [sys.executable, "-c", FIT.format(fault=BREAK[fault])]
    found = json.loads(subprocess.check_output(command, env=settings))
    assert all(found["failed"])
    assert_allclose(*found["figures"], rtol=0.02)

"""Record spreg's answers, so that the tests need not install it.

PYTHONPATH=tests python tests/reference/make_spreg.py
"""

import contextlib
import io
import json
from pathlib import Path

import libpysal
import numpy as np
import patsy
import spreg
from long_frames import real_panels
from scipy import sparse


def record(fit, skip=0):
    errors = np.sqrt(np.diag(fit.vm))
    return {"params": fit.betas.ravel()[skip:].tolist(), "bse": errors[skip:].tolist()}


def panels():
    found = {}
    for name, (formula, data, w) in real_panels().items():
        y, x = map(np.asarray, patsy.dmatrices(formula + " - 1", data))
        periods = np.asarray(patsy.dmatrix("C(year)", data))[:, 1:]
        timed = np.hstack([periods, x])
        whole = libpysal.weights.W.from_sparse(
            sparse.kron(np.eye(len(y) // w.n), w.sparse, "csr")
        )
        pooled = spreg.LMtests(spreg.OLS(y, x), whole)
        found[name] = {
            "SAR unit": record(spreg.ML_LagFE(y, x, w)),
            "SEM unit": record(spreg.ML_ErrorFE(y, x, w)),
            "SEM both": record(spreg.ML_ErrorFE(y, timed, w), periods.shape[1]),
            "pooled tests": [
                getattr(pooled, test)[0] for test in ("lml", "lme", "rlml", "rlme")
            ],
        }
    return found


with contextlib.redirect_stdout(io.StringIO()):
    answers = {"version": spreg.__version__, "panels": panels()}
Path(__file__).with_name("spreg.json").write_text(json.dumps(answers) + "\n")

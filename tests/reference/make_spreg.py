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

import spatialnl as snl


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


def moments():
    data, w = snl.datasets.load_columbus()
    y, x, end, q = (data[[c]].to_numpy() for c in ("CRIME", "INC", "HOVAL", "DISCBD"))
    both, lags = np.hstack([x, end]), {"w": w, "w_lags": 2}
    fits = {
        "SEM hom": spreg.GM_Error_Hom(y, both, w),
        "SEM het": spreg.GM_Error_Het(y, both, w),
        "SAC hom": spreg.GM_Combo_Hom(y, both, **lags),
        "SAC het": spreg.GM_Combo_Het(y, both, **lags),
        "SAR hom": spreg.GM_Lag(y, both, **lags),
        "SEM hom endogenous": spreg.GM_Endog_Error_Hom(y, x, end, q, w),
        "SAC hom endogenous": spreg.GM_Combo_Hom(y, x, end, q, **lags),
        "SAC het endogenous": spreg.GM_Combo_Het(y, x, end, q, **lags),
        "SAR het endogenous": spreg.GM_Lag(y, x, end, q, robust="white", **lags),
    }
    staged = spreg.GM_Lag(y, x, end, q, spat_diag=True, **lags)
    tests = spreg.LMtests(spreg.OLS(y, both), w)
    xy = data[["X", "Y"]].to_numpy()
    kernels = {
        "cutoff": libpysal.weights.Kernel(xy, 5.0, diagonal=True),
        "k": libpysal.weights.Kernel(xy, k=10, fixed=False, diagonal=True),
    }
    durbin = "lmwx", "rlmwx", "rlmdurlag", "lmspdurbin", "lmslxerr"
    return {
        "moments": {name: record(fit) for name, fit in fits.items()},
        "anselin_kelejian": float(staged.ak_test[0]),
        "durbin": [[float(v) for v in getattr(tests, name)] for name in durbin],
        "conley": {
            name: {
                "OLS": record(spreg.OLS(y, both, robust="hac", gwk=kernel)),
                "SAR": record(spreg.GM_Lag(y, both, robust="hac", gwk=kernel, **lags)),
            }
            for name, kernel in kernels.items()
        },
    }


with contextlib.redirect_stdout(io.StringIO()):
    answers = {"version": spreg.__version__, "panels": panels()} | moments()
Path(__file__).with_name("spreg.json").write_text(json.dumps(answers) + "\n")

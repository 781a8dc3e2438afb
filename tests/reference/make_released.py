"""Record a release: its signatures, its numbers, and for the first, more saved files.

git archive aab72f9 --prefix=release/ | tar -x
PYTHONPATH=release:tests python tests/reference/make_released.py aab72f9
"""

import decimal
import gzip
import importlib
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import released

import spatialnl as snl
from spatialnl.base.storage import FORMAT_VERSION

warnings.simplefilter("ignore", snl.SpatialWarning)
here = Path(__file__).parent

signatures = {}
for module, name in [*(("spatialnl", n) for n in snl.__all__), *released.INNER]:
    value = getattr(importlib.import_module(module), name)
    signatures |= released.signatures(f"{module}:{name}", value)
numbers = {name: released.numbers(fit()) for name, fit in released.fits().items()}
record = {"signatures": signatures, "numbers": numbers}
with open(here / f"released_{sys.argv[1]}.json", "x") as file:
    file.write(json.dumps(record) + "\n")
if FORMAT_VERSION > 1:
    sys.exit()

data, w = released.odd_frame(), snl.datasets.load_columbus().w.sparse
hours = pd.date_range("2020-01-01", periods=49, freq="h", tz="dateutil/Europe/Paris")
prices = pd.Index(
    [decimal.Decimal(i) / 4 for i in range(49)], pd.ArrowDtype(pyarrow.decimal128(6, 2))
)
smooth = "CRIME ~ INC + s(HOVAL, k=5)"
fits = {
    term: snl.SAR.from_formula(f"CRIME ~ INC + {term}", data, w).fit()
    for term in ["band", "month", "zoned", "day", "C(code)", "C(np.floor(code / 1e4))"]
    + ["C(EW > 0, levels=[True, False])", "C(code.astype(str).str[:2])"]
} | {
    "dateutil": snl.SAR.from_formula("CRIME ~ INC", data.set_axis(hours), w).fit(),
    "decimal": snl.SAR.from_formula("CRIME ~ INC", data.set_axis(prices), w).fit(),
    "REML": snl.SplineSAR.from_formula(smooth, data, w).fit(cov_type="robust"),
    "kernel": snl.YatchewSAR.from_formula("CRIME ~ INC", data, w).fit("kernel"),
    "no level": snl.NonlinearSAR.from_formula("CRIME ~ 0 + INC", data, w).fit(),
    "arrays": snl.SLX(data.CRIME.to_numpy(), np.c_[data.INC, data.code], w).fit(),
}
saved = {
    name: {
        "file": pickle.dumps(res, protocol=4),
        "names": list(res.params.index),
        "bse": res.bse.tolist(),
        "terms": res.term_tests().to_numpy().tolist(),
        "impacts": res.impacts().summary_frame().to_numpy().tolist(),
        "fitted": res.fittedvalues.tolist(),
    }
    for name, res in fits.items()
}
payload = gzip.compress(pickle.dumps(saved, protocol=4), mtime=0)
(here / "saved_v1_odd.pickle.gz").write_bytes(payload)

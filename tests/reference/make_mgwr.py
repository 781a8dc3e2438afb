"""Write mgwr.json, the values that the tests compare with. Needs mgwr."""

import json
from pathlib import Path

import mgwr
from mgwr.gwr import GWR
from mgwr.sel_bw import Sel_BW

import spatialnl as snl

data = snl.datasets.load_boston().data
y, x = data[["CMEDV"]].to_numpy(), data[["RM", "LSTAT"]].to_numpy()
CASES = [
    ("bisquare", True, False, 60),
    ("bisquare", False, False, 20.0),
    ("gaussian", True, True, 25),
    ("gaussian", False, True, 4.0),
]
cases = []
for kernel, adaptive, spherical, bandwidth in CASES:
    coords = data[["LON", "LAT"] if spherical else ["x", "y"]].to_numpy()
    options = {
        "kernel": kernel,
        "fixed": not adaptive,
        "spherical": spherical,
        "n_jobs": 1,
    }
    res = GWR(coords, y, x, bandwidth, **options).fit()
    case = {"kernel": kernel, "adaptive": adaptive, "spherical": spherical}
    rows = {"params": res.params, "bse": res.bse, "local_rsquared": res.localR2[:, 0]}
    new = GWR(coords, y, x, bandwidth, **options).predict(coords[:5] + 0.01, x[:5])
    # Left to itself, its search enters bandwidths at which a local fit is singular.
    least = 8 if kernel == "bisquare" and not adaptive else None
    cases.append(
        {"options": case, "bandwidth": bandwidth, "aicc": float(res.aicc)}
        | {name: values[::50].tolist() for name, values in rows.items()}
        | {"predictions": new.predictions[:, 0].tolist()}
        | {
            c: float(Sel_BW(coords, y, x, **options).search(criterion=c, bw_min=least))
            for c in ("AICc", "CV")
        }
    )
text = json.dumps({"version": mgwr.__version__, "cases": cases})
Path(__file__).with_name("mgwr.json").write_text(text + "\n")

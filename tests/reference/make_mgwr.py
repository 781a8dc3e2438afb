"""Write mgwr.json, the values that the tests compare with. Needs mgwr."""

import json
from pathlib import Path

import libpysal
import mgwr
import pandas as pd
from mgwr.gwr import GWR, MGWR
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
    least = None if adaptive else {"bisquare": 8, "gaussian": 0.6}[kernel]
    cases.append(
        {"options": case, "bandwidth": bandwidth, "aicc": float(res.aicc)}
        | {name: values[::50].tolist() for name, values in rows.items()}
        | {"predictions": new.predictions[:, 0].tolist()}
        | {
            c: float(Sel_BW(coords, y, x, **options).search(criterion=c, bw_min=least))
            for c in ("AICc", "CV")
        }
    )
georgia = pd.read_csv(libpysal.examples.get_path("GData_utm.csv"))
table = georgia[["PctBach", "PctFB", "PctBlack", "PctRural"]].to_numpy()
table = (table - table.mean(axis=0)) / table.std(axis=0)
multiscale = []
for kernel, adaptive, spherical, criterion in [
    ("bisquare", True, False, "aicc"),
    ("gaussian", True, False, "aicc"),
    ("bisquare", True, True, "cv"),
]:
    coords = georgia[["Longitud", "Latitude"] if spherical else ["X", "Y"]].to_numpy()
    options = {
        "kernel": kernel,
        "fixed": not adaptive,
        "spherical": spherical,
        "n_jobs": 1,
    }
    problem = coords, table[:, :1], table[:, 1:]
    search = Sel_BW(*problem, multi=True, **options)
    bandwidths = search.search(criterion={"aicc": "AICc", "cv": "CV"}[criterion])
    res = MGWR(*problem, search, **options).fit()
    case = {"kernel": kernel, "adaptive": adaptive, "spherical": spherical}
    multiscale.append(
        {
            "options": case | {"criterion": criterion},
            "bandwidths": bandwidths.tolist(),
            "params": res.params[::20].tolist(),
            "bse": res.bse[::20].tolist(),
            "effective": res.ENP_j.tolist(),
            "alpha": res.adj_alpha_j[:, 1].tolist(),
            "aicc": float(res.aicc),
        }
    )
text = json.dumps(
    {"version": mgwr.__version__, "cases": cases, "multiscale": multiscale}
)
Path(__file__).with_name("mgwr.json").write_text(text + "\n")

"""Held-out error of the ways to let coefficients vary, written to docs/tables.

python -m benchmarks calibration local
"""

import warnings

import libpysal
import numpy as np
import pandas as pd

import spatialnl as snl
from benchmarks.common import designs
from benchmarks.common.report import write_table

PLACE = ["east", "north"]
#: The coefficient of x2, and rho.
TRUTHS = {
    "smooth surfaces": (lambda e, n: 1 + np.sin(6 * e) * np.sin(6 * n), 0.0),
    "a fine surface": (lambda e, n: 1 + np.sin(16 * e) * np.sin(16 * n), 0.0),
    "two regimes": (lambda e, n: 2.0 * (e > 0.5), 0.0),
    "smooth surfaces and a lag": (lambda e, n: 1 + np.sin(6 * e) * np.sin(6 * n), 0.6),
}


def simulated(surface, rho):
    data = designs.varying(800, surface)
    w = designs.nearest(data[PLACE].to_numpy(), 6)
    return data.assign(y=snl.simulate(rho, w, errors=data.y.to_numpy())), w


def real():
    data, w = snl.datasets.load_boston()
    columns = [np.log(data.CMEDV), data.RM, np.log(data.LSTAT), data.x, data.y]
    georgia = pd.read_csv(libpysal.examples.get_path("GData_utm.csv"))
    others = georgia[["PctBach", "PctFB", "PctRural", "X", "Y"]]
    names = ["y", "x1", "x2", *PLACE]
    yield "Boston", pd.DataFrame(np.transpose(columns), columns=names), w.sparse
    w = designs.nearest(georgia[["X", "Y"]].to_numpy(), 6)
    yield "Georgia", others.set_axis(names, axis=1), w


def compared(data, w):
    plain = "y ~ x1 + x2"
    smooth = "y ~ s(east, north) + s(east, north, by=x1) + s(east, north, by=x2)"
    data = data.assign(x1=data.x1 - data.x1.mean(), x2=data.x2 - data.x2.mean())
    fits = {
        "OLS": snl.SLX.from_formula(plain, data, w, durbin=False),
        "SAR": snl.SAR.from_formula(plain, data, w),
        "GWR": snl.GWR.from_formula(plain, data, coords=PLACE),
        "MGWR": snl.MGWR.from_formula(plain, data, coords=PLACE),
        "s(by=)": snl.SLX.from_formula(smooth, data, w, durbin=False),
        "s(by=) in SAR": snl.SAR.from_formula(smooth, data, w),
    }
    table = snl.cross_validate(
        *(m.fit() for m in fits.values()), folds=10, names=list(fits)
    )
    return {
        name: f"{row.relative:.2f}±{row.relative_std_err:.2f}"
        for name, row in table[1:].iterrows()
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", snl.SpatialWarning)
    problems = [*real(), *((name, *simulated(*t)) for name, t in TRUTHS.items())]
    rows = [{"data": name} | compared(data, w) for name, data, w in problems]
    write_table("local", pd.DataFrame(rows))

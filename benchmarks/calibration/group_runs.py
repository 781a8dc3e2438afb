"""One run on 1,200 rows in groups, with a linear lag and skewed regressors."""

import numpy as np
import pandas as pd

import spatialnl as snl
from benchmarks.calibration.experiments import inside
from benchmarks.common import designs

ROWS, RHO = 1200, 0.4


def in_groups(size, run):
    rng, w = np.random.default_rng([12, run]), designs.groups(ROWS, int(size))
    data = pd.DataFrame({"x1": rng.normal(size=ROWS), "x2": rng.exponential(size=ROWS)})
    errors = rng.standard_t(6, ROWS) / np.sqrt(1.5)
    data["y"] = snl.simulate(RHO, w, (data.x1 - data.x2) / 1.5, errors=errors)
    grid, found = np.quantile(w @ data.y, [0.1, 0.3, 0.5, 0.7, 0.9]), {}
    for model in snl.NonlinearSAR, snl.YatchewSAR:
        res = model.from_formula("y ~ x1 + x2", data, w).fit()
        curve = res.lag_function(grid)
        covered = inside(RHO, curve.slope_lower, curve.slope_upper)
        found[model.__name__] = covered.mean()
    return found | {"YatchewSAR's x1": inside(1 / 1.5, *res.conf_int().loc["x1"])}

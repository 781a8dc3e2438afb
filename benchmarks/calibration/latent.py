"""The calibration study of binary, censored and count responses.

python -m benchmarks calibration latent [--jobs 2] [--only PATTERN]
"""

from itertools import product

import pandas as pd

from benchmarks.calibration import latent_runs
from benchmarks.common.report import write_table
from benchmarks.common.study import arguments, percent, study

MAPS, RHOS, FAMILIES = ["Boston", "lattice"], ["0.3", "0.7"], list(latent_runs.SIGMA)
COVERED = ["rho", "x1", "d", "direct", "indirect", "total", "total of d"]
KEYS = ["map", "family", "true rho", "design"]


def cells():
    found = list(product(MAPS, FAMILIES, RHOS, ["lag"]))
    found += product(MAPS, ["Probit"], RHOS, ["5% events"])
    found += product(["Boston"], FAMILIES, ["0.7"], ["errors"])
    powers = {("latent_power", "Boston", family): 200 for family in FAMILIES}
    return {("latent", *cell): 500 for cell in found} | powers


def figures(cell, runs):
    limits = (90, 100) if cell[-1] == "5% events" else (92, 98)
    return {name: percent(runs, name, *limits) for name in COVERED} | {
        "linearity test": percent(runs, "linearity test", 3, 7),
        "warned": percent(runs, "warned"),
    }


if __name__ == "__main__":
    results, rows, powers = study(latent_runs, cells(), arguments(__doc__)), [], []
    for cell, runs in results.items():
        named = dict(zip(KEYS, cell[1:], strict=False))
        if cell[0] == "latent":
            rows.append(named | figures(cell, runs))
        else:
            powers.append(named | {"power": percent(runs, "power")})
    write_table("latent", pd.DataFrame(rows), KEYS)
    write_table("latent_power", pd.DataFrame(powers), KEYS[:2])

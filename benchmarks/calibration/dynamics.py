"""The calibration study of panels in time, written to docs/tables.

python -m benchmarks calibration dynamics [--jobs 2] [--only PATTERN]
"""

from itertools import product

import pandas as pd

from benchmarks.calibration import dynamic_runs
from benchmarks.common.report import write_table
from benchmarks.common.study import arguments, percent, study

PERIODS, TAUS, ERRORS = ["4", "10", "30"], ["0.4", "0.8"], ["constant", "rising"]
#: For each experiment: its table, the names of its cells' parts, and each column's
#: target.
TABLES = {
    "coverage": (
        "dynamics",
        ["model", "map", "periods", "true tau", "variance"],
        {"warned": (0, 100)}
        | dict.fromkeys(["tau", "rho", "eta", "direct", "indirect", "total"], (92, 98)),
    ),
    "sizes": (
        "dynamic_sizes",
        ["periods", "true tau", "variance"],
        dict.fromkeys(
            ["v_test", "linearity_test", "serial correlation", "autocorrelation"],
            (3, 7),
        ),
    ),
    "rivals": (
        "panel_rivals",
        ["truth", "map", "periods", "true tau"],
        {"without": (0, 100), "with": (90, 100)},
    ),
}


def cells():
    """The number of runs in each."""
    designs = product(PERIODS, TAUS, ERRORS)
    found = {("coverage", "SAR", "St Louis", *design): 500 for design in designs}
    for rival, tau in product(dynamic_runs.OPTIONS, ["0", "0.4"]):
        found["rivals", rival, "St Louis", "10", tau] = 200
    for design in [
        *product(PERIODS, TAUS, ["constant"]),
        *product(["4"], TAUS, ["rising"]),
    ]:
        found["sizes", *design] = 300
    for errors in ERRORS:
        found["coverage", "NonlinearSAR", "St Louis", "10", "0.4", errors] = 100
    return found


if __name__ == "__main__":
    results = study(dynamic_runs, cells(), arguments(__doc__))
    for experiment, (name, keys, targets) in TABLES.items():
        rows = [
            dict(zip(keys, parts, strict=True))
            | {column: percent(runs, column, *ends) for column, ends in targets.items()}
            for (kind, *parts), runs in results.items()
            if kind == experiment
        ]
        write_table(name, pd.DataFrame(rows), keys)

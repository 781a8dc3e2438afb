"""Size and power of Hausman's test of the likelihood against instruments.

    python -m benchmarks calibration hausman [--jobs 2] [--only PATTERN]

It resumes from the batches that it has kept, and writes docs/tables/hausman.csv.
"""

import pandas as pd

from benchmarks.calibration import hausman_runs
from benchmarks.common.report import write_table
from benchmarks.common.study import arguments, percent, study

FITS = {
    "sar": "SAR",
    "weak": "SAR, 20 weak instruments",
    "smooth": "SAR with s()",
    "panel": "SAR, weighted two-way panel",
    "sac": "SAC",
    "spline": "NonlinearSAR, YatchewSAR",
}
#: The runs for each kind of errors under the null. Power has 100.
ROWS = {
    ("sar", "Boston"): 500,
    ("sar", "200"): 500,
    ("weak", "200"): 500,
    ("smooth", "200"): 500,
    ("panel", "60"): 500,
    ("sac", "200"): 500,
}
NULLS = ["normal", "t(4)", "unequal"]
CELLS = {
    (*row, errors): runs if errors in NULLS else 100
    for row, runs in ROWS.items()
    for errors in [*NULLS, "spatial"]
}
# Each run of the bootstrap fits both models six times, so it has fewer.
CELLS |= {
    ("spline", "200", "normal"): 300,
    ("spline", "200", "unequal"): 150,
    ("spline", "200", "spatial"): 50,
    ("spline", "Boston", "t(4)"): 50,
}

if __name__ == "__main__":
    rows = {}
    for (*row, errors), runs in study(hausman_runs, CELLS, arguments(__doc__)).items():
        experiment, name = row
        keys = FITS[experiment], name if name == "Boston" else f"{name} points"
        target = (3, 7) if errors in NULLS else (0, 100)
        line = rows.setdefault(keys, {"fits": keys[0], "map": keys[1]})
        line[errors] = percent(runs, "rejects", *target)
    table = pd.DataFrame(rows.values(), columns=["fits", "map", *NULLS, "spatial"])
    write_table("hausman", table, ["fits", "map"])

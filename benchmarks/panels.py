"""The calibration study on panels, written to docs/tables.

    python benchmarks/panels.py [--jobs 2] [--only PATTERN]

It resumes as calibration.py does.
"""

from itertools import product

import pandas as pd
import panel_runs
from report import write_table
from study import arguments, percent, study

RUNS = {"3": 400, "10": 250}
DESIGNS = list(product(RUNS, ["0", "0.15"], ["independent", "serial"]))
COVERED = ["coefficient", "lag", "direct", "indirect", "total"]

if __name__ == "__main__":
    cells = [("panel", model, *one) for model in panel_runs.MODELS for one in DESIGNS]
    cells += [("panel_sizes", *one) for one in DESIGNS]
    results = study(panel_runs, {c: RUNS[c[-3]] for c in cells}, arguments(__doc__))
    rows = []
    for (experiment, model, *design), runs in results.items():
        if experiment == "panel":
            sizes = results.get(("panel_sizes", *design), runs)
            sizes = runs if "v_test" in runs else sizes
            periods, missing, errors = design
            row = {
                "model": model,
                "periods": periods,
                "missing": f"{float(missing):.0%}",
            }
            row |= {"errors": errors} | {c: percent(runs, c, 92, 98) for c in COVERED}
            rows.append(
                row | {c: percent(sizes, c, 3, 7) for c in ("v_test", "linearity_test")}
            )
    write_table("panels", pd.DataFrame(rows), ["model", "periods", "missing", "errors"])

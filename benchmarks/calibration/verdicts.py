"""The verdicts of ``diagnose()`` on lags planted in real data, written to docs/tables.

python -m benchmarks calibration verdicts FOLDER [--only PATTERN] [--runs 200]

FOLDER holds election2004.csv and cigar.csv, each with its file of links.
"""

import os
from itertools import product

import pandas as pd

from benchmarks.calibration import verdict_runs
from benchmarks.common import planted
from benchmarks.common.report import write_table
from benchmarks.common.study import arguments, percent, study
from spatialnl.postestimation.slopes import CONTRASTS

TABLES = {"verdict": "verdicts", "veto": "vetoes"}
PLACES = ["Boston", "counties", "Lucas", "cigarettes"]


def figures(place, truth, runs):
    curved = truth in planted.CURVES
    power = 60 if place == "Boston" else 80
    row = {
        "data": place,
        "planted": truth,
        "runs": len(runs),
        "nonlinear": percent(runs, "nonlinear", *((power, 100) if curved else (0, 10))),
        "explained": percent(runs, "explained", 0, 5 if curved else 100),
        "undecided": percent(runs, "undecided"),
        "no fit": percent(runs, "no fit"),
    }
    return row | {name: percent(runs, name, 90, 98) for name in CONTRASTS}


def veto_figures(place, truth, runs):
    row = {"data": place, "planted": truth, "runs": len(runs)}
    return row | {name: percent(runs, name) for name in ("nonlinear", "with a veto")}


def cells():
    truths = [*planted.CURVES, *planted.LINES]
    yield from product(["verdict"], PLACES, truths)
    yield from product(["verdict"], ["Boston"], planted.RIVALS)
    yield from product(["verdict"], ["cigarettes"], planted.PANEL_RIVALS)
    yield from product(["veto"], PLACES[:3], truths)


if __name__ == "__main__":
    options = arguments(__doc__, runs=200, needs_data=True)
    os.environ[planted.DATA] = options.folder
    results = study(verdict_runs, dict.fromkeys(cells(), options.runs), options)
    for kind, row_of in ("verdict", figures), ("veto", veto_figures):
        rows = [row_of(*c[1:], runs) for c, runs in results.items() if c[0] == kind]
        write_table(TABLES[kind], pd.DataFrame(rows), ["data", "planted"])

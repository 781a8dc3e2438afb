"""Time the default fit and its impacts on networks, against the best back end.

    python -m benchmarks speed networks [--only PATTERN]

PATTERN is matched against the model, the graph and the rows. A job that takes under a
second needs no comparison. Any other is also run on each back end that has a chance:
"approx", and "sparse" where a factorisation is counted at under half a second. Finished
cells are kept in benchmarks/work, and a row of the table changes once it has them all.
"""

import json
import re
import warnings
from functools import cache
from itertools import product

import pandas as pd

import spatialnl as snl
from benchmarks.common.graphs import NETWORKS
from benchmarks.common.report import WORK, write_table
from benchmarks.common.study import arguments
from benchmarks.speed import sweep
from benchmarks.speed.peers import median_time
from spatialnl.jacobian import cost
from spatialnl.jacobian.core.spectrum import Spectrum
from spatialnl.jacobian.exact.symbolic import Symbolic

SIZES, RUNS = (2000, 5000, 20_000, 100_000), 3
MODELS = [model for model in sweep.MODELS if model != "GWR"]
FOLDER = WORK / "networks"


@cache
def rivals(graph, n):
    quick = cost.factorises_within(Symbolic(Spectrum(NETWORKS[graph](n))), 0.5)
    return ["approx", "sparse"] if quick else ["approx"]


def timed(model, problem, logdet):
    formula, data, given = problem

    def job():
        res = (
            getattr(snl, model).from_formula(formula, data, **given).fit(logdet=logdet)
        )
        res.impacts().summary_frame()
        return res.logdet

    return median_time(job, RUNS)


def cell(model, graph, n):
    path = FOLDER / f"{model}_{graph}_{n}.json"
    if not path.exists():
        problem = sweep.problem(model, graph, 3, n)
        seconds, chosen = timed(model, problem, "auto")
        others = rivals(graph, n) if seconds >= 1 else []
        best = min([seconds, *(timed(model, problem, name)[0] for name in others)])
        found = {"model": model, "graph": graph, "rows": n, "chosen": chosen}
        path.write_text(json.dumps(found | {"seconds": seconds, "best": best}))
        print(path.read_text(), flush=True)


def report():
    cells = pd.DataFrame([json.loads(path.read_text()) for path in FOLDER.iterdir()])
    rows = []
    for graph in NETWORKS:
        for n, part in cells[cells.graph == graph].groupby("rows"):
            if len(part) < len(MODELS):
                continue
            slowest, slow = part.loc[part.seconds.idxmax()], part[part.seconds >= 1]
            ratio = (slow.seconds / slow.best).max()
            rows.append(
                {
                    "graph": graph,
                    "rows": f"{n:,}",
                    "back end": ", ".join(sorted(set(part.chosen.dropna()))),
                    "median (s)": f"{part.seconds.median():.2g}",
                    "slowest (s)": f"{slowest.seconds:.2g}",
                    "slowest model": slowest.model,
                    "worst ratio to the best": f"{ratio:.1f}" if len(slow) else "",
                }
            )
    write_table("network_speed", pd.DataFrame(rows), ["graph", "rows"])


if __name__ == "__main__":
    pattern = arguments(__doc__).only
    warnings.simplefilter("ignore", snl.SpatialWarning)
    FOLDER.mkdir(parents=True, exist_ok=True)
    for n, graph, model in product(SIZES, NETWORKS, MODELS):
        if re.search(pattern, f"{model} {graph} {n}"):
            cell(model, graph, n)
    report()

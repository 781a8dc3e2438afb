"""Look for cliffs: time every model and every method of its results at two sizes.

    python -m benchmarks speed sweep [--only PATTERN] [--jobs 2]

A cell is a model, a kind of weights and a number of regressors, and PATTERN is matched
against those three words. Finished cells are kept in benchmarks/work. Bootstraps take
31 draws, as their time is proportional to that. A table in docs/tables has each
method's slowest time and greatest growth, and is written once all its cells are there.
The whole is in benchmarks/work/sweep.csv.
"""

import io
import json
import re
import time
import warnings
from contextlib import suppress
from itertools import product

import joblib
import numpy as np
import pandas as pd

import spatialnl as snl
from benchmarks.common import designs
from benchmarks.common.graphs import NETWORKS
from benchmarks.common.report import WORK, write_table
from benchmarks.common.study import arguments

SIZES, REPS, RUNS = (10_000, 100_000), 31, 3
LINEAR = ["SAR", "SEM", "SAC", "SDM", "SDEM", "SLX", "SARMA"]
MODELS = [*LINEAR, "SplineSAR", "YatchewSAR", "NonlinearSAR", "PSARANN", "GWR"]
WEIGHTS = {
    "Delaunay": designs.delaunay,
    "nearest": lambda points: designs.nearest(points, 30),
    "groups": lambda points: designs.groups(len(points), 25),
} | {
    name: lambda points, make=make: make(len(points)) for name, make in NETWORKS.items()
}
#: The tests of linearity depend only on the terms and errors, so these stand for all.
TESTED = ["SAR", "SAC"]
ON_NETWORKS = ["SAR", "SAC", "NonlinearSAR"]
#: Below this many seconds at the smaller size, growth is mostly the clock's noise.
FLOOR = 0.05


def methods(res, data):
    """All that this fit offers, by name."""
    found = {
        "summary": lambda: str(res.summary()),
        "predict": res.predict,
        "get_prediction": res.get_prediction,
        "counterfactual": lambda: res.counterfactual(data.assign(x1=data.x1 + 0.1)),
        "save": lambda: res.save(io.BytesIO()),
    }
    if isinstance(res, snl.GWRResults):
        return found
    found |= {
        "impacts": lambda: res.impacts().summary_frame(),
        "individual impacts": lambda: res.impacts().individual("x1"),
        "partial_effect": lambda: res.partial_effect("x1"),
        "moran_test": lambda: res.moran_test(reps=REPS),
    }
    if res.structure.lag.index.size:
        found["lag_function"] = lambda: res.lag_function(simultaneous=True)
    if type(res.model).__name__ in TESTED:
        for test in "v_test", "linearity_test", "diagnose":
            found[test] = lambda test=test: getattr(res, test)(reps=REPS)
    if isinstance(res, snl.PSARANNResults):
        found["neuron_test"] = res.neuron_test
    return found


def problem(model, weights, regressors, n):
    rng = np.random.default_rng(0)
    points, names = rng.random((n, 2)), [f"x{j + 1}" for j in range(regressors)]
    w, data = (
        WEIGHTS[weights](points),
        pd.DataFrame(rng.normal(size=(n, regressors)), columns=names),
    )
    trend = data.sum(axis=1) / regressors**0.5 + 3 * np.tanh(2 * data.x2) * (
        model == "PSARANN"
    )
    data = data.assign(
        y=snl.simulate(0.5, w, trend), east=points[:, 0], north=points[:, 1]
    )
    terms = [f"s({x})" if model == "SplineSAR" and x == "x2" else x for x in names]
    given = (
        {"coords": ["east", "north"], "bandwidth": 100} if model == "GWR" else {"w": w}
    )
    return "y ~ " + " + ".join(terms), data, given


def timings(model, formula, data, given):
    snl.clear_cache()
    start = time.perf_counter()
    res = getattr(snl, model).from_formula(formula, data, **given).fit()
    seconds = {"fit": time.perf_counter() - start}
    for name, method in methods(res, data).items():
        start = time.perf_counter()
        # A kernel's slope is noisy on few groups, and may allow no equilibrium.
        with suppress(snl.EquilibriumError):
            method()
            seconds[name] = time.perf_counter() - start
    return seconds


def cell(model, *rest):
    """The sizes take turns, so that a slow spell of the machine meets both."""
    path = WORK / "sweep" / ("_".join(map(str, [model, *rest])) + ".json")
    if not path.exists():
        warnings.simplefilter("ignore", snl.SpatialWarning)
        problems = [problem(model, *rest, n) for n in SIZES]
        runs = [[timings(model, *one) for one in problems] for _ in range(RUNS)]
        medians = [pd.DataFrame(some).median() for some in zip(*runs, strict=True)]
        path.write_text(json.dumps([one.to_dict() for one in medians]))


def report():
    rows = [
        (*path.stem.split("_"), method, small[method], large[method])
        for path in sorted((WORK / "sweep").glob("*.json"))
        for small, large in [json.loads(path.read_text())]
        for method in small
        if method in large
    ]
    table = pd.DataFrame(
        rows, columns=["model", "weights", "regressors", "method", "small", "large"]
    )
    table["growth"] = table.large / table.small.clip(FLOOR)
    table.to_csv(WORK / "sweep.csv", index=False)
    print(
        table.nlargest(15, "growth").to_string(),
        table.nlargest(15, "large").to_string(),
        sep="\n",
    )
    table["cell"] = table.model + ", " + table.weights + ", " + table.regressors
    on_networks = table.weights.isin(NETWORKS)
    for name, part, of_networks in [
        ("sweep", table[~on_networks], False),
        ("network_sweep", table[on_networks], True),
    ]:
        # Each row sums up all the cells, so a few must not stand for them.
        wanted = [key for key in all_cells() if (key[1] in NETWORKS) == of_networks]
        if part.cell.nunique() == len(wanted):
            write_table(name, by_method(part))


def by_method(table):
    summary = []
    for method, part in table.groupby("method", sort=False):
        slowest, steepest = (
            part.loc[part.large.idxmax()],
            part.loc[part.growth.idxmax()],
        )
        summary.append(
            {
                "method": method,
                "cells": len(part),
                "median (s)": f"{part.large.median():.2g}",
                "slowest (s)": f"{slowest.large:.3g}",
                "slowest cell": slowest.cell,
                "median growth": f"{part.growth.median():.0f}",
                "most growth": f"{steepest.growth:.0f}",
                "cells over 15": int((part.growth > 15).sum()),
            }
        )
    return pd.DataFrame(summary)


def tells_something(model, weights, regressors):
    """Whether a cell runs code that the others do not.

    GWR has no W. 30 regressors run the same code on any W. On a network only the back
    end differs, and three models reach all of it.
    """
    if model == "GWR" or regressors == 30:
        return weights == "Delaunay"
    return weights not in NETWORKS or model in ON_NETWORKS


def all_cells():
    """The model, weights and regressors of each."""
    return [
        (model, weights, regressors)
        for regressors, weights, model in product((3, 30), WEIGHTS, MODELS)
        if tells_something(model, weights, regressors)
    ]


if __name__ == "__main__":
    options = arguments(__doc__)
    (WORK / "sweep").mkdir(parents=True, exist_ok=True)
    cells = [
        key for key in all_cells() if re.search(options.only, " ".join(map(str, key)))
    ]
    joblib.Parallel(options.jobs)(joblib.delayed(cell)(*key) for key in cells)
    report()

"""Time whole analyses, and jobs whose time should grow no faster than their size.

    python -m benchmarks speed analyses FOLDER [--only PATTERN] [--cpu]

FOLDER holds ncovr.csv and ncovr_links.csv, which do not ship with the package. The
counties' turnout needs R with spData. Every figure is a median with nothing cached, in
the unit of "cliffs" or over a second job. With --cpu the clock is the process's own,
which suits a busy machine, and no table is written.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, spatial

import spatialnl as snl
from benchmarks.common import designs, graphs, planted
from benchmarks.common.report import ROOT, write_table
from benchmarks.speed.cliffs import FORMULA, PANEL, long_frame, one_unit
from benchmarks.speed.latent import impacts_of_levels
from benchmarks.speed.peers import median_time

REPEATS = 3
TURNOUT = (
    "np.log(pc_turnout) ~ "
    "np.log(pc_college) + np.log(pc_homeownership) + np.log(pc_income)"
)


def turnout():
    """The counties of the 1980 election and their weights, from R's spData."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.check_call(
            ["Rscript", Path(__file__).with_name("turnout.R"), folder]
        )
        data, links = (pd.read_csv(Path(folder, f)) for f in ("data.csv", "links.csv"))
    w = sparse.csr_array((np.ones(len(links)), links.to_numpy().T), (len(data),) * 2)
    return data, designs.standardize(w)


def whole_analysis():
    data, w = turnout()

    def job():
        res = snl.SAR.from_formula(TURNOUT, data, w).fit()
        return res.diagnose().verdict, res.sensitivity().summary_frame()

    return job


def dense_random_effects(symmetric):
    points = np.random.default_rng(0).random((1000, 2))
    nearness = spatial.distance.squareform(1 / spatial.distance.pdist(points))
    spectral = sparse.csr_array(nearness / np.linalg.eigvalsh(nearness)[-1])
    data, w = long_frame(spectral if symmetric else designs.standardize(nearness), 4)
    options = PANEL | {"effects": "random"}
    return lambda: snl.SAC.from_formula(FORMULA, data, w, **options).fit()


def smooth_by(groups):
    data, w = snl.datasets.load_boston()
    data["g"] = np.arange(len(data)) % groups
    formula = "CMEDV ~ C(g) + s(LSTAT, by=C(g))"
    return lambda: snl.SAR.from_formula(formula, data, w).fit()


def with_hubs(logdet):
    w = graphs.hubs(5000)
    data = pd.DataFrame({"x": np.random.default_rng(0).normal(size=5000)})
    data["y"] = snl.simulate(0.5, w, data.x)

    def job():
        res = snl.SAR.from_formula("y ~ x", data, w).fit(logdet=logdet)
        return res.impacts().summary_frame()

    return job


#: A script that prints the seconds of its first fit, by the clock of the given name.
FIRST_PROBIT = """
import sys, time
import spatialnl as snl
from benchmarks.speed.cliffs import FORMULA, binary
clock, (data, w) = getattr(time, sys.argv[1]), binary(1000, 6)
start = clock()
snl.SpatialProbit.from_formula(FORMULA, data, w).fit()
print(clock() - start)
"""


def first_probit(clock):
    """Its seconds in a new process, where nothing has been compiled."""
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, "-c", FIRST_PROBIT, clock.__name__]
        environment = os.environ | {"NUMBA_CACHE_DIR": empty}
        return float(subprocess.check_output(command, env=environment, cwd=ROOT))


def seconds_of(job, clock):
    # The first call compiles, or loads what was compiled.
    job()
    return median_time(job, REPEATS, clock)[0]


def in_units(make, *arguments):
    """The measure of a job's seconds, and of those in units."""

    def measure(clock):
        seconds = seconds_of(make(*arguments), clock)
        return seconds, f"{seconds / one_unit(clock):.1f} units"

    return measure


def in_ratio(make, first, second):
    """The measure of the first job's seconds, and of those over the second's."""

    def measure(clock):
        seconds, other = (seconds_of(make(which), clock) for which in (first, second))
        return seconds, f"{seconds / other:.1f} times"

    return measure


def from_cold(clock):
    seconds = np.median([first_probit(clock) for _ in range(REPEATS)])
    return seconds, f"{seconds / one_unit(clock):.1f} units"


#: Each job's measure, and what it must not exceed.
JOBS = {
    "SAR, diagnose() and sensitivity(), 3,107 counties' turnout": (
        in_units(whole_analysis),
        "60",
    ),
    "SAC, random effects, 1,000 units by 4 periods, dense symmetric W": (
        in_units(dense_random_effects, True),
        "25",
    ),
    "SAC, random effects, the same W row-standardised": (
        in_units(dense_random_effects, False),
        "25",
    ),
    "s(z, by=group) on Boston, 40 groups over 10": (in_ratio(smooth_by, 40, 10), "8"),
    "SpatialPoisson's impacts(), 100 levels over 25": (
        in_ratio(impacts_of_levels, 100, 25),
        "7",
    ),
    'SAR and impacts(), 5,000 nodes with hubs, default over "approx"': (
        in_ratio(with_hubs, "auto", "approx"),
        "3, or 1 s",
    ),
    "SpatialProbit, 1,000 rows, first fit after installing": (from_cold, ""),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="holds the data that do not ship")
    parser.add_argument("--only", default="", help="the jobs that match")
    parser.add_argument("--cpu", action="store_true", help="use the process's clock")
    options, rows = parser.parse_args(), []
    os.environ[planted.DATA] = options.folder
    warnings.simplefilter("ignore", snl.SpatialWarning)
    clock = time.process_time if options.cpu else time.perf_counter
    for name, (measure, needed) in JOBS.items():
        if re.search(options.only, name):
            seconds, relative = measure(clock)
            figures = {"seconds": f"{seconds:.3g}", "relative": relative}
            rows.append({"job": name} | figures | {"needed": needed})
            print(*rows[-1].values(), sep=" | ", flush=True)
    if not options.cpu:
        write_table("analyses", pd.DataFrame(rows), ["job"])

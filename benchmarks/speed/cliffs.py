"""Time the jobs that are a step away from a plain SAR, in units of one such fit.

    python -m benchmarks speed cliffs [--only PATTERN]

The unit is 125 SciPy products W @ y on 100,000 Delaunay points, timed beside each job.
Every figure is a median, with nothing cached. Each job has a process of its own, so
that its peak memory can be read. Needs the "bench" extra.
"""

import argparse
import contextlib
import io
import re
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spatialnl as snl
from benchmarks.common import designs
from benchmarks.common.report import write_table
from benchmarks.speed.peers import apart, median_time, peak_gigabytes, row, synthetic
from spatialnl.base.aggregate import aggregate_of
from spatialnl.parts.form import LagForm
from spatialnl.parts.process import Process

FORMULA, ROWS = "y ~ x1 + x2 + x3", 100_000
PANEL = {"panel": ("unit", "year")}


def fit(kind, *method, rows=ROWS, then=None, model=(), make=None, **options):
    """A job: its data are made outside the clock."""

    def prepare():
        data, w = make() if make else synthetic(rows, 0)

        def run():
            built = getattr(snl, kind).from_formula(FORMULA, data, w, **dict(model))
            res = built.fit(*method, **options)
            return then(res) if then else res

        return run

    return prepare


def with_categories():
    data, w = synthetic(ROWS, 0)
    strips = np.arange(ROWS) // 1400
    # Categories of 20 neighbouring places, as postal codes are.
    xy = np.random.default_rng(0).random((ROWS, 2))
    order = np.lexsort([xy[:, 1], strips[np.argsort(np.argsort(xy[:, 0]))]])
    return data.assign(zip=np.argsort(order) // 20), w


def in_regions():
    data, w = synthetic(ROWS, 0)
    return data.assign(
        region=(4 * np.random.default_rng(0).random((ROWS, 2))[:, 0]) // 1
    ), w


def with_two_w():
    data, w = synthetic(ROWS, 0)
    extra = {"second": snl.second_order(w)}
    return lambda: snl.SAR.from_formula(FORMULA, data, w, w_extra=extra).fit()


def aggregated(option, theta, cov_type="nonrobust"):
    """The job of fitting a lag in that aggregate, where it is the truth."""

    def make():
        data, w = synthetic(ROWS, 0)
        form = LagForm(w, aggregate=aggregate_of(option))
        trend = data[["x1", "x2", "x3"]].to_numpy().sum(axis=1)
        process = Process(form.at(np.array(theta), 0, "auto"), trend)
        errors = np.random.default_rng(1).normal(size=ROWS)
        return data.assign(y=process.outcome(errors)), w

    return fit("SAR", model={"aggregate": option}, make=make, cov_type=cov_type)


def in_groups():
    w = designs.groups(40_000, 400)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(40_000, 3)))
    data = data.set_axis(["x1", "x2", "x3"], axis=1)
    return data.assign(y=snl.simulate(0.5, w, data.sum(axis=1))), w


def long_frame(w, periods=10):
    rng, n = np.random.default_rng(0), w.shape[0]
    x, level = rng.normal(size=(3, n, periods)), rng.normal(size=(n, 1))
    errors = x.sum(axis=0) + level + rng.normal(size=(n, periods))
    y = snl.simulate(0.7, w, errors=errors).to_numpy()
    year, unit = np.divmod(np.arange(n * periods), n)
    columns = dict(zip(["y", "x1", "x2", "x3"], [y, *x], strict=True))
    data = pd.DataFrame({name: table.T.ravel() for name, table in columns.items()})
    return data.assign(unit=unit, year=year), w


def large_panel():
    return long_frame(synthetic(ROWS, 0)[1])


def with_places():
    data, w = synthetic(10**6, 0)
    east, north = 1000 * np.random.default_rng(0).random((10**6, 2)).T
    return data.assign(east=east, north=north), w


def unbalanced_panel():
    data, w = balanced_panel()
    return data[np.random.default_rng(1).random(len(data)) < 0.9], w


def balanced_panel():
    return long_frame(synthetic(5000, 0)[1])


def binary(rows, neighbours):
    data, w = synthetic(rows, neighbours)
    return data.assign(y=data.y > data.y.median()), w


TWO_WAY = PANEL | {"effects": "both"}
CONLEY = {"cov_type": "conley", "cov_kwds": {"coords": ["east", "north"], "cutoff": 4}}
#: Each job, with the units that it must not exceed.
JOBS = {
    "SAR": (fit("SAR"), None),
    "NonlinearSAR": (fit("NonlinearSAR"), 30),
    "NonlinearSAR, robust": (fit("NonlinearSAR", cov_type="robust"), 90),
    "NonlinearSAR, spatial errors": (
        fit("NonlinearSAR", model={"spatial_errors": True}),
        90,
    ),
    "SARMA": (fit("SARMA"), 30),
    "YatchewSAR, with average impacts": (
        fit("YatchewSAR", then=lambda r: r.impacts().summary_frame()),
        8,
    ),
    "YatchewSAR, with moran_test()": (
        fit("YatchewSAR", then=lambda r: r.moran_test()),
        40,
    ),
    'SAR, logdet="sparse", with individual impacts': (
        fit("SAR", logdet="sparse", then=lambda r: r.impacts().individual("x1")),
        20,
    ),
    "SEM, 5,000 units by 10 periods": (
        fit("SEM", model=TWO_WAY, make=balanced_panel),
        None,
    ),
    "SEM, the same less a tenth of the rows": (
        fit("SEM", model=TWO_WAY, make=unbalanced_panel),
        None,
    ),
    "SpatialProbit, 700 rows with 11 neighbours": (
        fit("SpatialProbit", make=lambda: binary(700, 11)),
        2,
    ),
    "SpatialProbit, 6 neighbours": (
        fit("SpatialProbit", make=lambda: binary(ROWS, 6)),
        200,
    ),
    "SAR, with v_test()": (fit("SAR", then=lambda r: r.v_test()), 10),
    "SAR, with diagnose()": (fit("SAR", then=lambda r: r.diagnose()), None),
    "SAR, rho by four regions": (
        fit("SAR", model={"rho_by": "C(region)"}, make=in_regions),
        15,
    ),
    "SAR, with a second-order W": (with_two_w, 15),
    "SAR, a soft maximum": (aggregated("softmax", [0.5, 1]), 30),
    "SAR, a soft maximum, robust": (aggregated("softmax", [0.5, 1], "robust"), None),
    "SAR, three quantiles": (aggregated([0, 0.5, 1], [0.05, 0.15, 0.3]), 30),
    "SAR, absorbing 5,000 categories": (
        fit("SAR", model={"absorb": "zip"}, make=with_categories),
        6,
    ),
    "SAR, 40,000 rows in groups of 400": (fit("SAR", make=in_groups), 20),
    "SAR, 100,000 units by 10 periods": (fit("SAR", model=PANEL, make=large_panel), 15),
    "SAR, dynamic, 100,000 units by 10 periods": (
        fit("SAR", model=PANEL | {"dynamic": True}, make=large_panel),
        None,
    ),
    "NonlinearSAR, a million rows": (fit("NonlinearSAR", rows=10**6), None),
    "SAC by robust GMM, a million rows": (
        fit("SAC", "gmm", rows=10**6, cov_type="robust"),
        None,
    ),
    "2SLS with Conley errors over 50 places, a million rows": (
        fit("SAR", "2sls", make=with_places, **CONLEY),
        None,
    ),
}


def one_unit(clock=time.perf_counter):
    """The seconds of 125 products W @ y."""
    data, w = synthetic(ROWS, 0)
    y = data.y.to_numpy()
    return median_time(lambda: [w @ y for _ in range(125)][-1], 7, clock)[0]


def measure(name):
    warnings.simplefilter("ignore", snl.DroppedWarning)
    run = JOBS[name][0]()
    synthetic(ROWS, 0)
    Path("/proc/self/clear_refs").write_text("5")
    seconds = median_time(run, 3 if re.search("million|Probit, 6", name) else 7)[0]
    return seconds, seconds / one_unit(), peak_gigabytes()


def against_spreg():
    """A panel of 3,025 units by 10 periods, and robust GMM on 100,000 rows."""
    import libpysal
    import spreg

    rows = []
    for job, (data, w), ours, theirs, needed in [
        (
            "SAR, 3,025 units by 10 periods",
            long_frame(designs.lattice(55)),
            lambda data, w: snl.SAR.from_formula(FORMULA, data, w, **PANEL).fit(
                bias_correction=False
            ),
            spreg.ML_LagFE,
            100,
        ),
        (
            "SAC by robust GMM, 100,000 rows",
            synthetic(ROWS, 0),
            lambda data, w: snl.SAC.from_formula(FORMULA, data, w).fit(
                "gmm", cov_type="robust"
            ),
            lambda y, x, w: spreg.GM_Combo_Het(y, x, w=w, w_lags=2),
            1,
        ),
    ]:
        w = libpysal.weights.W.from_sparse(w)
        y, x, _ = data[["y"]].to_numpy(), data[["x1", "x2", "x3"]].to_numpy(), w.sparse
        seconds, res = median_time(lambda: ours(data, w), 9)  # noqa: B023
        with contextlib.redirect_stdout(io.StringIO()):
            other, peer = median_time(lambda: theirs(y, x, w), 3)  # noqa: B023
        gap = np.abs((peer.betas.ravel() - res.params) / res.bse).max()
        rows.append(row(job, seconds, "spreg", other, needed, gap, 0.01))
    write_table("speed", pd.DataFrame(rows), ["job", "peer"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help='the jobs that match, or "spreg"')
    pattern, rows = parser.parse_args().only, []
    warnings.simplefilter("ignore", DeprecationWarning)
    for name, (_, needed) in JOBS.items():
        if re.search(pattern, name):
            seconds, units, memory = apart(measure, name)
            figures = {
                "seconds": f"{seconds:.3g}",
                "units": f"{units:.1f}",
                "peak GB": f"{memory:.1f}",
            }
            rows.append({"job": name} | figures | {"needed": needed or ""})
    write_table("cliffs", pd.DataFrame(rows), ["job"])
    if re.search(pattern, "spreg"):
        against_spreg()

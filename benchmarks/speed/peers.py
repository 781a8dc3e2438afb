"""Time spatialnl and its peers in one run, and check that their answers agree.

    python -m benchmarks speed peers path/to/election2004.csv

Needs R with spatialreg and jsonlite, and the "bench" extra. The county file must have
election2004_links.csv beside it. Writes its tables to docs/tables and its plot to
docs/images. It takes about a quarter of an hour.
"""

import argparse
import contextlib
import io
import json
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special

import spatialnl as snl
from benchmarks.common import designs
from benchmarks.common.report import DOCS, ROOT, write_table
from spatialnl.design.formula import parsing

EXACT = ["Matrix", "Matrix_J", "LU"]
COUNTY = "Kerry_pct ~ UNDER18 + WHITE + pctpoor + pcincome + urbrural"
LUCAS = "logprice ~ age + age2 + loglot + rooms + logarea + beds + year"
#: A second formula for each data set, since the peers' times depend on it.
OTHER_COUNTY = "Kerry_pct ~ pctpoor + pcincome"
OTHER_LUCAS = "price ~ age + lotsize + rooms + TLA + beds"
SIZES = [10_000, 100_000, 1_000_000]


def median_time(job, repeats, clock=time.perf_counter):
    """The median time of several, each with nothing kept from the one before."""
    times = []
    for _ in range(repeats):
        snl.clear_cache()
        parsing._parsed.cache_clear()
        start = clock()
        result = job()
        times.append(clock() - start)
    return np.median(times), result


def spatialreg(data, w, model, formula, repeats, methods):
    """The time, name and estimate of the quickest of `methods`."""
    with tempfile.TemporaryDirectory() as folder:
        used = [c for c in data if c in re.findall(r"\w+", formula)]
        data[used].to_csv(Path(folder, "data.csv"), index=False)
        np.array(sparse.csr_array(w).sorted_indices().nonzero(), np.int32).tofile(
            Path(folder, "links.bin")
        )
        script = Path(__file__).with_name("peers.R")
        command = ["Rscript", script, folder, model, formula, str(repeats), *methods]
        found = json.loads(subprocess.check_output(command).splitlines()[-1])
    print(found, file=sys.stderr)
    name = min(found, key=lambda method: found[method]["seconds"])
    # Its methods stop at slightly different points, so the middle one is its answer.
    estimate = np.median([one["estimate"] for one in found.values()])
    return found[name]["seconds"], name, estimate


def row(job, ours, peer, theirs, needed, gap, allowed, unit="SE"):
    if not gap <= allowed:
        raise SystemExit(
            f"{job}: the answers differ from {peer}'s by {gap:.3g} {unit}."
        )
    return {
        "job": job,
        "spatialnl (s)": f"{ours:.3g}",
        "peer": peer,
        "peer (s)": f"{theirs:.3g}",
        "ratio": f"{theirs / ours:.1f}",
        "needed": needed,
        "answers differ by": f"{gap:.1g} {unit}",
    }


def against_spatialreg(job, kind, formula, data, w, needed):
    model, name = ("lag", "rho") if kind is snl.SAR else ("error", "lambda")
    ours, res = median_time(lambda: kind.from_formula(formula, data, w).fit(), 31)
    theirs, method, value = spatialreg(data, w.sparse, model, formula, 5, EXACT)
    gap = abs(value - res.params[name]) / res.bse[name]
    return row(job, ours, f"spatialreg, {method}", theirs, needed, gap, 1e-3)


def against_spreg(data, w):
    import spreg

    ours, res = median_time(lambda: snl.SAR.from_formula(COUNTY, data, w).fit(), 9)
    y, x, found = res.model.endog[:, None], res.model.exog[:, 1:], {}
    with contextlib.redirect_stdout(io.StringIO()):
        for method in ("LU", "ord"):
            found[method] = median_time(
                lambda m=method: spreg.ML_Lag(y, x, w, method=m, spat_impacts=None), 2
            )
    method = min(found, key=lambda m: found[m][0])
    gap = abs(found[method][1].rho - res.params["rho"]) / res.bse["rho"]
    return row(
        "SAR, 3,107 counties", ours, f"spreg, {method}", found[method][0], 40, gap, 1e-3
    )


def against_mgwr(data):
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    ours, res = median_time(
        lambda: snl.GWR.from_formula(
            COUNTY, data, coords=["lon", "lat"], spherical=False
        ).fit(),
        3,
    )
    arguments = (
        data[["lon", "lat"]].to_numpy(),
        res.model.endog[:, None],
        res.model.exog[:, 1:],
    )
    theirs, fit = median_time(
        lambda: GWR(*arguments, Sel_BW(*arguments).search()).fit(), 1
    )
    job, excess = "GWR with search, 3,107 counties", max(res.aicc - fit.aicc, 0)
    print("AICc", res.aicc, fit.aicc, file=sys.stderr)
    return row(job, ours, "mgwr", theirs, 8, excess, 1, "excess AICc")


def against_bayes():
    data, w = snl.datasets.load_boston()
    formula = "CMEDV ~ bs(DIS, df=3) + CRIM + TAX + AGE + INDUS"
    ours, res = median_time(
        lambda: snl.SplineSAR.from_formula(formula, data, w).fit("mcmc"), 9
    )
    theirs, _, mean = spatialreg(
        data, w.sparse, "bayes", formula.replace("bs", "splines::bs"), 2, ["bayes"]
    )
    gap = abs(mean - res.params["rho"]) / res.bse["rho"]
    return row(
        "10,000 posterior draws, Boston", ours, "spBreg_lag", theirs, 20, gap, 0.1
    )


def against_dense_network(data, w):
    """The baseline: dense eigenvalues, then L-BFGS-B with an analytic gradient."""
    from spatialnl.base.settings import Settings
    from spatialnl.nonlinear.psarann.search import RandomStart
    from spatialnl.parts.densities import StudentT
    from spatialnl.utils.parallel import spawn_seeds

    ours, res = median_time(lambda: designs.election_network(data, w).fit(), 5)
    scaling, likelihood = res.model._problem(res.model.endog, Settings())
    begin = RandomStart(likelihood, scaling.bias, 1, 0)
    starts = [
        scaling.to_user(1) @ begin.point(seed)[:-2] for seed in spawn_seeds(None, 10)
    ]
    y, z = res.model.endog, res.model.hidden.matrix
    x = np.column_stack([res.model.exog, w @ y])

    def baseline():
        values = np.linalg.eigvalsh(w.multiply(w.T).sqrt().toarray())

        def objective(p):
            f = special.expit(z @ p[6:])
            e = y - x @ p[:5] - p[5] * f
            psi = 9 * e / (6 + e * e)
            gradient = -np.concatenate(
                [psi @ x, [psi @ f], p[5] * (psi * f * (1 - f)) @ z]
            )
            gradient[4] += np.sum(values / (1 - p[4] * values))
            return 4.5 * np.log1p(e * e / 6).sum() - np.log1p(
                -p[4] * values
            ).sum(), gradient

        bounds = [(None, None)] * 4 + [(-0.999, 0.999)] + [(None, None)] * 4
        return min(
            optimize.minimize(objective, s, jac=True, bounds=bounds).fun for s in starts
        )

    theirs, depth = median_time(baseline, 2)
    gap = abs(depth + len(y) * StudentT(8).loss(0) + res.llf)
    return row(
        "PSARANN, election",
        ours,
        "eigenvalues, L-BFGS-B",
        theirs,
        5,
        gap,
        0.01,
        "log-likelihood",
    )


@cache
def synthetic(n, neighbours, bent=False):
    rng = np.random.default_rng(0)
    points = rng.random((n, 2))
    w = designs.nearest(points, neighbours) if neighbours else designs.delaunay(points)
    # As libpysal's weights are, and as spatialreg is given them.
    w.sort_indices()
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
    trend = 1 + data.x1 - data.x2 + (3 * np.tanh(data.x3) if bent else data.x3 / 2)
    return data.assign(y=snl.simulate(0.7, w, trend)), w


def peak_gigabytes():
    return (
        int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
        / 1e6
    )


def large_job(name, n, neighbours=0, formula=None):
    """Seconds and peak memory, data and weights included, in a process of its own."""
    terms = "bs(x3, df=5)" if name == "SplineSAR" else "x3"
    data, w = synthetic(n, neighbours, bent=name in ("SplineSAR", "PSARANN"))

    def job():
        res = (
            getattr(snl, name)
            .from_formula(formula or f"y ~ x1 + x2 + {terms}", data, w)
            .fit()
        )
        if name != "SAR":
            res.impacts().individual("x3")
        return res.params.get("rho"), res.bse.get("rho")

    Path("/proc/self/clear_refs").write_text("5")
    runs = 7 if name == "SAR" else 3
    return *median_time(job, runs), peak_gigabytes()


def exact_rho(n, formula):
    model = snl.SAR.from_formula(formula, *synthetic(n, 0))
    return model.fit(logdet="sparse").params["rho"]


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def million():
    """Against "MC", the quickest of spatialreg's methods at this size, run once."""
    rows = []
    for formula in "y ~ x1 + x2 + x3", "y ~ x1":
        ours, (rho, std_err), memory = apart(large_job, "SAR", 10**6, 0, formula)
        theirs, method, value = spatialreg(
            *synthetic(10**6, 0), "lag", formula, 1, ["MC"]
        )
        job = f"SAR, 1,000,000 Delaunay points, {formula} ({memory:.1f} GB)"
        gap, exact = abs(value - rho) / std_err, apart(exact_rho, 10**6, formula)
        errors = {"ours off by": rho - exact, "MC off by": value - exact}
        rows.append(
            row(job, ours, f"spatialreg, {method}", theirs, 70, gap, 0.2)
            | {name: f"{abs(e) / std_err:.1g} SE" for name, e in errors.items()}
        )
    return rows


def scaling():
    from matplotlib.figure import Figure

    ax, rows = Figure(layout="constrained").subplots(), []
    for name, marker in zip(
        ["YatchewSAR", "SplineSAR", "PSARANN", "NonlinearSAR", "SAR"],
        "osD^v",
        strict=True,
    ):
        times, _, memory = zip(*(apart(large_job, name, n) for n in SIZES), strict=True)
        label = name + ", fit alone" * (name == "SAR")
        ax.loglog(SIZES, times, marker=marker, label=label)
        cells = {
            f"{n:,} rows (s)": f"{t:.3g}" for n, t in zip(SIZES, times, strict=True)
        }
        growth = f"{times[2] / times[1]:.1f}"
        rows.append(
            {
                "model": label,
                **cells,
                "last growth": growth,
                "peak GB": f"{memory[-1]:.1f}",
            }
        )
    ax.set(xlabel="rows", ylabel="seconds to fit and find individual impacts")
    ax.legend(frameon=False)
    (DOCS / "images").mkdir(exist_ok=True)
    ax.figure.savefig(DOCS / "images" / "scaling.png", dpi=90)
    write_table("scaling", pd.DataFrame(rows))


def one_off_costs():
    """Import time, and the first call's compiling, each in a fresh process."""

    def seconds(setup, code, **environment):
        script = (
            f"import time\n{setup}\nt = time.time()\n{code}\nprint(time.time() - t)"
        )
        env = os.environ | environment
        return float(
            subprocess.check_output([sys.executable, "-c", script], env=env, cwd=ROOT)
        )

    base = "import statsmodels.api, libpysal"
    theirs = np.median([seconds("", base) for _ in range(3)])
    ours = np.median([seconds(base, "import spatialnl") for _ in range(3)])
    setup = "import spatialnl as snl, numpy as np\n"
    setup += "from benchmarks.common import designs\nw = designs.lattice(100)\n"
    setup += "x, y = np.random.default_rng(0).normal(size=(2, w.shape[0]))"
    code = "snl.SAR(y, x, w).fit(logdet='approx')"
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (seconds(setup, code, NUMBA_CACHE_DIR=folder) for _ in range(2))
    lucas, formula = (
        snl.datasets.load_lucas(),
        "np.log(price) ~ age + np.log(TLA) + np.log(lotsize)",
    )
    linear, bent = (
        median_time(lambda k=k: k.from_formula(formula, *lucas).fit(), 3)[0]
        for k in (snl.SAR, snl.NonlinearSAR)
    )
    costs = {
        "import spatialnl, over statsmodels.api and libpysal": f"{ours / theirs:.0%}",
        "compiling the approximate back end, once": f"{cold - warm:.1f} s",
        "first approximate fit in a process (10,000 rows)": f"{warm:.1f} s",
        "NonlinearSAR on Lucas County, in SAR fits": f"{bent / linear:.1f}",
    }
    write_table("one_off", pd.DataFrame(costs.items(), columns=["cost", "measured"]))


def peers(path):
    import libpysal

    counties, matrix = designs.election(path)
    w = libpysal.weights.W.from_sparse(matrix)
    lucas, links = snl.datasets.load_lucas()
    lucas = lucas.assign(
        logprice=np.log(lucas.price),
        age2=lucas.age**2,
        loglot=np.log(lucas.lotsize),
        logarea=np.log(lucas.TLA),
        year=pd.Categorical("y" + lucas.syear.astype(str)),
    )
    rows = [
        *(
            against_spatialreg(f"{job}, {f.count('+') + 1} terms", kind, f, *problem)
            for job, kind, formulas, problem in [
                (
                    "SAR, 3,107 counties",
                    snl.SAR,
                    [COUNTY, OTHER_COUNTY],
                    (counties, w, 12),
                ),
                (
                    "SAR, Lucas County",
                    snl.SAR,
                    [LUCAS, OTHER_LUCAS],
                    (lucas, links, 15),
                ),
                (
                    "SEM, Lucas County",
                    snl.SEM,
                    [LUCAS, OTHER_LUCAS],
                    (lucas, links, 15),
                ),
            ]
            for f in formulas
        ),
        against_spreg(counties, w),
        against_bayes(),
        against_mgwr(counties),
        against_dense_network(counties, matrix),
    ]
    write_table("speed", pd.DataFrame(rows), ["job", "peer"])


if __name__ == "__main__":
    parts = ["peers", "million", "scaling", "costs"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("election", type=Path, help="election2004.csv")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    warnings.simplefilter("ignore", DeprecationWarning)
    if "peers" in options.only:
        peers(options.election)
    if "million" in options.only:
        write_table("million", pd.DataFrame(million()))
    if "scaling" in options.only:
        scaling()
    if "costs" in options.only:
        one_off_costs()

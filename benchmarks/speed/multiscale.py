"""Time MGWR with its search and inference, against mgwr and on 25,000 rows.

    python -m benchmarks speed multiscale [--only ROWS]

mgwr runs once, with one worker. Needs the "bench" extra.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

import spatialnl as snl
from benchmarks.common import designs
from benchmarks.common.report import write_table
from benchmarks.common.study import arguments
from benchmarks.speed.peers import apart, median_time, peak_gigabytes

PLACE = ["east", "north"]


def ours(n):
    def job(data):
        return snl.MGWR.from_formula("y ~ x1 + x2", data, coords=PLACE).fit()

    data = designs.varying(n)
    job(data[:100])
    Path("/proc/self/clear_refs").write_text("5")
    seconds, res = median_time(lambda: job(data), 5 if n < 5000 else 1)
    slopes = res.params.iloc[:, 1:].to_numpy(), res.bse.iloc[:, 1:].to_numpy()
    return seconds, peak_gigabytes(), *slopes


def theirs(n):
    from mgwr.gwr import MGWR
    from mgwr.sel_bw import Sel_BW

    data = designs.varying(n)
    table = data[["y", "x1", "x2"]].to_numpy()
    sizes = table.std(axis=0)
    table = (table - table.mean(axis=0)) / sizes
    problem = data[PLACE].to_numpy(), table[:, :1], table[:, 1:]

    def job():
        search = Sel_BW(*problem, multi=True, n_jobs=1)
        search.search()
        return MGWR(*problem, search, n_jobs=1).fit()

    seconds, res = median_time(job, 1)
    return seconds, res.params[:, 1:] * sizes[0] / sizes[1:]


if __name__ == "__main__":
    pattern, rows = arguments(__doc__).only, []
    for n in (n for n in (800, 3107, 25_000) if re.search(pattern, str(n))):
        seconds, memory, params, std_errs = apart(ours, n)
        row = {
            "rows": f"{n:,}",
            "spatialnl (s)": f"{seconds:.3g}",
            "peak GB": f"{memory:.1f}",
        }
        if n < 5000:
            other, expected = theirs(n)
            gap = np.abs((params - expected) / std_errs).max()
            row |= {"mgwr (s)": f"{other:.3g}", "ratio": f"{other / seconds:.0f}"}
            row["answers differ by"] = f"{gap:.1g} SE"
        rows.append(row)
    write_table("multiscale_speed", pd.DataFrame(rows), ["rows"])

"""The verdict of ``diagnose()`` on real outcomes, written to docs/tables.

python -m benchmarks replication outcomes FOLDER [--only PATTERN]

FOLDER holds election2004.csv, ncovr.csv, cigar.csv and produc.csv, with their links.
Each fit is a robust SAR. Its verdict is taken as fitted, and again after refit("all").
"""

import os
import re
import warnings

import geopandas
import libpysal
import numpy as np
import pandas as pd

import spatialnl as snl
from benchmarks.common import planted
from benchmarks.common.designs import standardize
from benchmarks.common.flawed import LUCAS
from benchmarks.common.report import DOCS, write_table
from benchmarks.common.study import arguments

SEEDS = range(1, 21)
TWO_WAY = {"panel": ("unit", "year"), "effects": "both", "align": "unit"}


def georgia():
    data = geopandas.read_file(libpysal.examples.get_path("G_utm.shp"))
    w = standardize(libpysal.weights.Queen.from_dataframe(data, use_index=True).sparse)
    return snl.SAR.from_formula("PctPov ~ PctBach + PctBlack + PctEld", data, w)


def votes():
    data, w = planted.read("election2004")
    places = geopandas.points_from_xy(data.lon, data.lat, crs=4326)
    data = geopandas.GeoDataFrame(data, geometry=places)
    known = (data[["WHITE", "Kerry_pct", "pctpoor"]] > 0).all(axis=1) & (w.sum(1) > 0)
    formula = "Kerry_pct ~ WHITE + pctcoled + pctpoor + UNDER18 + urbrural"
    return snl.SAR.from_formula(formula, data, standardize(w), subset=known)


def homicides():
    data, w = planted.read("ncovr")
    data = data[data.year == 1990].sort_values("unit", ignore_index=True)
    return snl.SAR.from_formula("HR ~ RD + PS + UE + DV + MA", data, standardize(w))


def panel(name, formula):
    data, w = planted.read(name)
    return snl.SAR.from_formula(formula, data, standardize(w), **TWO_WAY)


def incomes():
    data, w = snl.datasets.load_us_incomes()
    layout = {"panel": ("state", "year"), "effects": "both", "dynamic": True}
    return snl.SAR.from_formula(
        "I(100 * np.log(income)) ~ 1", data[data.year >= 1950], w, **layout
    )


def st_louis():
    formula = "np.sqrt(homicide_rate) ~ deprivation + police"
    layout = {"panel": ("county", "period"), "effects": "both"}
    return snl.SAR.from_formula(formula, *snl.datasets.load_st_louis(), **layout)


BOSTON = "np.log(CMEDV) ~ NOX + RM + np.log(LSTAT) + CRIM + np.log(DIS) + PTRATIO + TAX"
OUTCOMES = {
    "Columbus crime": lambda: snl.SAR.from_formula(
        "CRIME ~ INC + HOVAL", *snl.datasets.load_columbus()
    ),
    "Georgia poverty": georgia,
    "St Louis homicides": st_louis,
    "Boston house values": lambda: snl.SAR.from_formula(
        BOSTON, *snl.datasets.load_boston()
    ),
    "state products": lambda: panel(
        "produc", "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
    ),
    "cigarette sales": lambda: panel("cigar", "logc ~ logp + logy"),
    "state incomes": incomes,
    "county homicides": homicides,
    "county votes": votes,
    "Lucas house prices": lambda: snl.SAR.from_formula(
        LUCAS, *snl.datasets.load_lucas()
    ),
}


def other_seeds(res, found):
    """How often the verdict recurs, where it rests on a draw of censored values."""
    if "piling" not in found.flaws or found.linearity_pvalue > 0.05 or res.nobs > 1000:
        return ""
    same = sum(res.diagnose(seed=seed).verdict == found.verdict for seed in SEEDS)
    return f" (in {same} of {len(SEEDS)} other seeds)"


def figures(name):
    res = OUTCOMES[name]().fit(cov_type="robust")
    print(f"\n{name}\n{(found := res.diagnose())}", flush=True)
    again = found.refit("all").diagnose()
    if name.startswith("Lucas"):
        # The manual's example, which takes too long for the tests to run.
        (DOCS / "tables" / "lucas_diagnosis.txt").write_text(f"{found}\n")
    # The public table would fit the curve under every row.
    evidence = found._evidence
    clearest = evidence.clearest("all")
    row = evidence.contrasts("all").loc[clearest]
    interval = f"{clearest}: {row.estimate:.2f} ({row.lower:.2f} to {row.upper:.2f})"
    return {
        "outcome": name,
        "rows": f"{res.nobs:,}",
        "p as fitted": f"{found.linearity_pvalue:.3f}",
        "p under all": f"{found.joint_pvalue:.3f}",
        "aggregation": " / ".join(
            f"{evidence.aggregation(model).pvalue:.2g}"
            for model in ("as fitted", "all")
        ),
        "clearest contrast under all": "no fit" if np.isnan(row.estimate) else interval,
        "verdict": found.verdict + other_seeds(res, found),
        "after the refit": again.verdict,
    }


if __name__ == "__main__":
    options = arguments(__doc__, needs_data=True)
    os.environ[planted.DATA] = options.folder
    warnings.simplefilter("ignore", snl.SpatialWarning)
    for name in filter(re.compile(options.only).search, OUTCOMES):
        write_table("outcomes", pd.DataFrame([figures(name)]), ["outcome"])

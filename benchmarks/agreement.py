"""Compare with other programs' answers on data that the project may not ship.

    python benchmarks/agreement.py path/to/folder

The folder holds peers.json, keyed data/family/model/variant, and each NAME.csv with its
NAME_links.csv. Writes the largest gaps of each family to docs/tables.
"""

import json
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from report import write_table
from scipy import sparse

import spatialnl as snl

FORMULAS = {
    "produc": "lgsp ~ lpcap + lpc + lemp + unemp",
    "ncovr": "HR ~ RD + PS",
    "boston": "np.log(CMEDV) ~ CRIM + RM + LSTAT + NOX",
    "columbus": "CRIME ~ INC + HOVAL",
}
EFFECTS = {"fe_individual": "unit", "fe_time": "time", "fe_twoways": "both"}
TESTS = {"lml": "lag", "lme": "error", "rlml": "robust_lag", "rlme": "robust_error"}
PANEL = {"panel": ("unit", "year")}


@cache
def load(name):
    data, links = (pd.read_csv(FOLDER / f"{name}{end}.csv") for end in ("", "_links"))
    if name == "produc":
        logs = {f"l{c}": np.log(data[c]) for c in ("gsp", "pcap", "pc", "emp")}
        data = data.assign(**logs)
    return data, sparse.csr_array((np.ones(len(links)), (links.focal, links.neighbor)))


def model(name, kind, **arguments):
    build = getattr(snl, kind.upper()).from_formula
    return build(FORMULAS[name], *load(name), transform="r", **arguments)


def fit(name, family, kind, variant=None):
    """Ours for one key, with its row in the table; None if we have no such fit."""
    if family in EFFECTS:
        built = model(name, kind, effects=EFFECTS[family], **PANEL)
        row = "fixed effects, " + ("corrected" if variant == "leeyu" else "as dummies")
        return row, built.fit(bias_correction=variant == "leeyu")
    if family == "re" and not kind.endswith("kkp"):
        built = model(name, kind.split("_")[0], effects="random", **PANEL)
        return "random effects", built.fit()
    return None


def gaps(res, peer):
    names = [n for n in res.params.index if n in peer["params"]]
    params, errors = (pd.Series(peer[part])[names] for part in ("params", "se"))
    found = {
        "estimates": (res.params - params).abs().max(),
        "standard errors, relative": (res.bse / errors - 1).abs().max(),
    }
    if res.estimate.variance_ratio:
        # Theirs are from the expected information, or leave out the doubt in phi.
        del found["standard errors, relative"]
    if peer.get("llf") and hasattr(res, "llf"):
        found["log-likelihood"] = abs(res.llf - peer["llf"])
    if "impacts" in peer:
        ours = res.impacts().summary_frame()["estimate"]
        found["impacts"] = max(
            abs(ours[variable, kind] - value["estimate"])
            for variable, kinds in peer["impacts"].items()
            for kind, value in kinds.items()
        )
    return found


def lm_gap(key, peer):
    name, _, family, test = key.split("/")
    res = model(name, "slx", durbin=False, effects=EFFECTS[family], **PANEL).fit()
    ours = snl.lm_tests(res, bias_correction=False).statistic[TESTS[test]]
    return {"estimates": abs(ours - peer["statistic"])}


if __name__ == "__main__":
    FOLDER, rows = Path(sys.argv[1]), []
    warnings.simplefilter("ignore", snl.SpatialWarning)
    for key, peer in json.loads((FOLDER / "peers.json").read_text()).items():
        if key.startswith("produc/tests/fe_individual"):
            rows.append(
                {"fits": "LM tests, as dummies", "key": key} | lm_gap(key, peer)
            )
        elif "params" in peer and (found := fit(*key.split("/"))):
            rows.append({"fits": found[0], "key": key} | gaps(found[1], peer))
    table = pd.DataFrame(rows)
    print(table.drop(columns="fits").to_string(index=False, float_format="%.1e"))
    groups = table.drop(columns="key").groupby("fits", sort=False)
    worst = groups.max().map(lambda gap: "" if np.isnan(gap) else f"{gap:.0e}")
    write_table("agreement", worst.assign(count=groups.size()).reset_index())

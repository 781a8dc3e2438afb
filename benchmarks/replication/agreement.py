"""Compare with other programs' answers on data that the project may not ship.

    python -m benchmarks replication agreement path/to/folder

The folder holds peers.json, keyed data/family/model/variant, and each NAME.csv with its
NAME_links.csv. Writes the largest gaps of each family to docs/tables.
"""

import argparse
import json
import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import spatialnl as snl
from benchmarks.common.report import write_table

FORMULAS = {
    "produc": "lgsp ~ lpcap + lpc + lemp + unemp",
    "ncovr": "HR ~ RD + PS",
    "cigar": "logc ~ logp + logy",
    "boston": "np.log(CMEDV) ~ CRIM + RM + LSTAT + NOX",
    "columbus": "CRIME ~ INC + HOVAL",
}
EFFECTS = {"fe_individual": "unit", "fe_time": "time", "fe_twoways": "both"}
TESTS = {
    "lml": "lag",
    "lme": "error",
    "rlml": "robust_lag",
    "rlme": "robust_error",
    "sarma": "sarma",
    "lmwx": "durbin",
    "rlmwx": "robust_durbin",
    "rlmdurlag": "robust_lag_durbin",
    "lmspdurbin": "sdm",
    "lmslxerr": "sdem",
}
ENDOGENOUS = {"boston": "NOX ~ INDUS + DIS", "columbus": "HOVAL ~ DISCBD"}
COORDS = {"boston": ["x", "y"], "columbus": ["X", "Y"]}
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
    if family == "dynamic_twoways" and variant != "yjl":
        built = model(name, kind, effects="both", dynamic=True, align="unit", **PANEL)
        corrected = variant == "own_recentred"
        row = "dynamic, " + ("corrected" if corrected else "uncorrected")
        return row, built.fit(bias_correction=corrected)
    if family == "cce":
        options = {"durbin": False, "factors": True, "align": "unit"}
        return "common correlated effects", model(name, "slx", **options, **PANEL).fit()
    if family == "gmm":
        kind, form, *endogenous = kind.split("_")
        built = model(name, kind, endogenous=ENDOGENOUS[name] if endogenous else None)
        cov_type = "robust" if form == "het" else "nonrobust"
        return "generalised moments", built.fit("gmm", cov_type=cov_type)
    if family == "hac":
        kind, reach, _ = kind.split("_")
        keywords = {"coords": COORDS[name]} | (
            {"cutoff": 5} if reach == "fixed" else {"k": 10}
        )
        built = model(name, kind.replace("ols", "slx"), durbin=False)
        return "Conley errors", built.fit("2sls", cov_type="conley", cov_kwds=keywords)
    if family == "two_w":
        built = model(name, kind, w_extra={"2": snl.second_order(load(name)[1])})
        return "several W", built.fit("2sls", instruments=1, cov_type="robust")
    if family == "regimes" and variant.endswith("common_rho"):
        return "regimes", in_regimes(name, kind, variant)
    if family == "weights":
        return "case weights", model(name, kind, weights=1 / load(name)[0].LSTAT).fit()
    return None


def in_regimes(name, kind, variant):
    """With a coefficient for each regime, and spreg's instruments: WX in each."""
    data, links = load(name)
    formula = "CRIME ~ 0 + C(NSA) + C(NSA):(INC + HOVAL)"
    built = getattr(snl, kind.upper()).from_formula(formula, data, links, transform="r")
    if not variant.startswith("gmm"):
        return built.fit()
    lags, north = built.w @ data[["INC", "HOVAL"]].to_numpy(), data[["NSA"]].to_numpy()
    instruments = np.hstack([lags * north, lags * (1 - north)])
    return built.fit("2sls", instruments=instruments, cov_type="robust")


def our_name(name):
    """Of one of a peer's parameters."""
    name = re.sub(r"(\w+)\[NSA=(\d)\]", r"C(NSA)[\2]:\1", name)
    return name.replace(":Intercept", "").replace("rho_1", "rho")


def gaps(res, peer):
    params, errors = (
        pd.Series(peer[part]).rename(our_name) for part in ("params", "se")
    )
    names = [name for name in res.params.index if name in params]
    params, errors = params[names], errors[names]
    found = {
        "estimates": (res.params - params).abs().max(),
        "standard errors, relative": (res.bse / errors - 1).abs().max(),
    }
    if res.estimate.variance_ratio or res.model.sample.layout.factors:
        # Theirs are from the expected information, or leave out the doubt in phi; and
        # plm's are from the spread of each unit's own coefficients.
        del found["standard errors, relative"]
    if peer.get("llf") and hasattr(res, "llf"):
        found["log-likelihood"] = abs(res.llf - peer["llf"])
    if "anselin_kelejian" in peer:
        found["tests"] = abs(
            res.anselin_kelejian_test().statistic - peer["anselin_kelejian"][0]
        )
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
    return {"tests": abs(ours - peer["statistic"])}


def durbin_gap(key, peer):
    res = model(key.split("/")[0], "slx", durbin=False).fit()
    ours = snl.lm_tests(res, durbin=True).statistic
    return {"tests": max(abs(ours[TESTS[k]] - v) for k, v in peer["tests"].items())}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    FOLDER, rows = parser.parse_args().folder, []
    warnings.simplefilter("ignore", snl.SpatialWarning)
    for key, peer in json.loads((FOLDER / "peers.json").read_text()).items():
        if key.startswith("produc/tests/fe_individual"):
            rows.append(
                {"fits": "LM tests, as dummies", "key": key} | lm_gap(key, peer)
            )
        elif "tests" in peer:
            rows.append(
                {"fits": "LM tests, Durbin", "key": key} | durbin_gap(key, peer)
            )
        elif "params" in peer and (found := fit(*key.split("/"))):
            rows.append({"fits": found[0], "key": key} | gaps(found[1], peer))
    table = pd.DataFrame(rows)
    print(table.drop(columns="fits").to_string(index=False, float_format="%.1e"))
    groups = table.drop(columns="key").groupby("fits", sort=False)
    worst = groups.max().map(lambda gap: "" if np.isnan(gap) else f"{gap:.0e}")
    write_table("agreement", worst.assign(count=groups.size()).reset_index())

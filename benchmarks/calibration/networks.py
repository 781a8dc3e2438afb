"""PSARANN on real data: convergence, agreement across seeds, and held-out error.

python -m benchmarks calibration networks path/to/election2004.csv
"""

import argparse
import warnings

import geopandas
import joblib
import libpysal
import pandas as pd

import spatialnl as snl
from benchmarks.common.designs import election
from benchmarks.common.flawed import weights
from benchmarks.common.report import write_table

FORMULAS = {
    "Boston": "CMEDV ~ RM + LSTAT + CRIM + NOX + DIS + PTRATIO + AGE + TAX",
    "Baltimore": "PRICE ~ NROOM + NBATH + AGE + LOTSZ + SQFT + GAR",
    "election": "y ~ UNDER18 + WHITE + pctpoor + pcincome",
    "Lucas": "np.log(price) ~ age + np.log(TLA) + np.log(lotsize) + rooms + beds",
}


def load(name, path):
    if name == "election":
        return election(path)
    if name == "Baltimore":
        sales = geopandas.read_file(libpysal.examples.get_path("baltim.shp"))
        return sales, weights(name)
    return getattr(snl.datasets, f"load_{name.lower()}")()


def measure(name, neurons, path):
    warnings.simplefilter("ignore", snl.SpatialWarning)
    problem = FORMULAS[name], *load(name, path)
    model = snl.PSARANN.from_formula(*problem, neurons=neurons)
    fits = [model.fit(seed=seed) for seed in range(3)]
    impacts = pd.concat([fit.impacts().summary_frame() for fit in fits], axis=1)
    spread = impacts.estimate.max(axis=1) - impacts.estimate.min(axis=1)
    errors = snl.cross_validate(snl.SAR.from_formula(*problem).fit(), fits[0]).iloc[1]
    return {
        "data": name,
        "neurons": neurons,
        "converged": f"{sum(fit.converged for fit in fits)} of 3",
        "decay": f"{fits[0].decay:.2g}",
        "spread over seeds": f"{(spread / impacts.std_err.mean(axis=1)).max():.2f}",
        "held-out error": f"{errors.relative:.3f}±{errors.relative_std_err:.3f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("election", help="the path of election2004.csv")
    path = parser.parse_args().election
    cases = [(name, neurons) for name in FORMULAS for neurons in (1, 3, 5)]
    rows = joblib.Parallel(-1)(joblib.delayed(measure)(*case, path) for case in cases)
    write_table("networks", pd.DataFrame(rows))

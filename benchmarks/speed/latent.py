"""Time the latent models' clusters and effects, and the impacts of many levels.

    python -m benchmarks speed latent FOLDER [--only PATTERN]

FOLDER holds ncovr.csv and ncovr_links.csv, which do not ship with the package.
"""

import os
import re
import warnings
from functools import partial

import numpy as np
import pandas as pd

import spatialnl as snl
from benchmarks.calibration import latent_group_runs as runs
from benchmarks.common import planted
from benchmarks.common.report import write_table
from benchmarks.common.study import arguments
from benchmarks.speed.peers import median_time

REPEATS = 5


def state_effects(family):
    """The jobs of building and fitting: plain, and clustered with state effects."""
    data, _ = runs.with_shocks("counties", family, "lag", seed=0)
    by_state = {"cov_type": "cluster", "cov_kwds": {"groups": "group"}}
    return (
        lambda: runs.model("counties", family, "lag", data).fit(),
        lambda: runs.model("counties", family, "lag", data, absorb="group").fit(
            **by_state
        ),
    )


def impacts_of_levels(levels):
    """The job of a Poisson's average impacts, with a category of so many levels."""
    data, _ = runs.with_shocks("counties", "Poisson", "lag", seed=0)
    data["level"], w = np.arange(len(data)) % levels, runs.the_map("counties")[1]
    model = snl.SpatialPoisson.from_formula(
        "y ~ x1 + C(level)", data, w, exposure="size"
    )
    res = model.fit()
    return lambda: res.impacts().summary_frame()


def row(name, first, second):
    # The first call compiles, or loads what was compiled.
    first()
    before, after = (median_time(job, REPEATS)[0] for job in (first, second))
    times = {"first (s)": f"{before:.2f}", "second (s)": f"{after:.2f}"}
    return {"jobs": name} | times | {"ratio": f"{after / before:.1f}"}


#: What makes each row's two jobs.
ROWS = {
    f"Spatial{family}: plain; clustered, with state effects": partial(
        state_effects, family
    )
    for family in ("Probit", "Poisson")
} | {"impacts(): 25 levels; 100": lambda: map(impacts_of_levels, (25, 100))}

if __name__ == "__main__":
    options = arguments(__doc__, needs_data=True)
    os.environ[planted.DATA] = options.folder
    warnings.simplefilter("ignore", snl.SpatialWarning)
    chosen = [name for name in ROWS if re.search(options.only, name)]
    rows = [row(name, *ROWS[name]()) for name in chosen]
    write_table("latent_speed", pd.DataFrame(rows), ["jobs"])

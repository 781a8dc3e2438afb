"""Fit the three headline models to Boston's house values, and save their plots."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spatialnl.datasets import load_boston
from spatialnl.nonlinear.psarann.model import PSARANN
from spatialnl.nonlinear.spline_sar.model import SplineSAR
from spatialnl.nonlinear.yatchew.model import YatchewSAR


def main(arguments: Sequence[str] | None = None) -> None:
    """Print each model's summary, V test and impacts, and write the plots."""
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser("python -m spatialnl", description=__doc__)
    parser.add_argument(
        "folder", nargs="?", default="spatialnl-demo", type=Path, help="for the plots"
    )
    folder = parser.parse_args(arguments).folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(
            f"cannot write to {folder} ({error.strerror}); name another folder"
        )

    data, w = load_boston()
    yatchew = YatchewSAR.from_formula("CMEDV ~ RM + LSTAT + CRIM", data, w=w).fit()
    formula = "CMEDV ~ bs(DIS, df=3) + CRIM + TAX + AGE + INDUS"
    spline = SplineSAR.from_formula(formula, data, w=w).fit()
    network = PSARANN.from_formula("CMEDV ~ RM + LSTAT", data, w=w, dist="t").fit()
    for res in (yatchew, spline, network):
        print(res.summary(), res.v_test(), res.impacts().summary(), "", sep="\n\n")

    plots: dict[str, Any] = {
        "yatchew_lag": yatchew.plot_lag,
        "yatchew_slope": yatchew.plot_slope,
        "spline_partial": lambda ax: spline.plot_partial("DIS", ax),
        "spline_impacts": lambda ax: spline.impacts().plot("DIS", ax),
        "spline_map": lambda ax: spline.impacts().plot_map("DIS", ax),
        "psarann_impacts": lambda ax: network.impacts().plot("RM", ax),
        "psarann_residuals": network.plot_residuals,
        "psarann_qq": network.plot_qq,
    }
    for name, plot in plots.items():
        # A bare Figure needs no display.
        panels = 3 if name.endswith("impacts") else 1
        figure = Figure((11, 3.8) if panels > 1 else None, layout="constrained")
        plot(figure.subplots(1, panels, sharey=True)).savefig(folder / f"{name}.png")
    print(f"Saved {len(plots)} plots in {folder}")

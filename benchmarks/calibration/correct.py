"""The calibration study: sizes, power and coverage, written to docs/tables.

    python -m benchmarks calibration correct [--jobs 2] [--only PATTERN]

Finished batches are kept in benchmarks/work/calibration, so an interrupted study
resumes. Delete that folder after changing an estimator.
"""

import numpy as np
import pandas as pd

from benchmarks.calibration import experiments
from benchmarks.common.report import write_table
from benchmarks.common.study import arguments, percent, study

OWN = "Debarsy-Verardi"
PLAIN = ["rook 400", "rook 2500", "knn 400"]
ERRORS = ["normal", "t(4)", "unequal"]
NULLS = [(OWN, "absent"), (OWN, "linear"), *((name, "0.6") for name in PLAIN)]
BENT = [(OWN, "sigmoid"), (OWN, "quadratic"), ("rook 400", "kink")]
MODELS = {
    "yatchew": ("YatchewSAR", (OWN, "sigmoid"), "tanh"),
    "nonlinear": ("NonlinearSAR", (OWN, "sigmoid"), "tanh"),
    "spline": ("SplineSAR", ("Ay et al.", "0.6"), "0.6"),
    "psarann": ("PSARANN", ("Wang-Andrews 2500", "0.6"), "0.6"),
}
LAG_MODELS = ["NonlinearSAR", "YatchewSAR"]
DENSITIES = ["normal", "t(4)", "Laplace"]


def cells():
    """(experiment, design, lag, errors) and its number of runs."""
    found = {("tests", *null, errors): 1000 for null in NULLS for errors in ERRORS}
    found |= {("tests", *bent, "normal"): 1000 for bent in BENT}
    for experiment, (_, own, lag) in MODELS.items():
        for where in [own, *((name, lag) for name in PLAIN)]:
            kinds = ERRORS + ["Laplace"] * (where == own or where[0] == "rook 400")
            kinds = ["normal"] if where[0] == "rook 2500" else kinds
            found |= {(experiment, *where, errors): 500 for errors in kinds}
    found |= {("psarann_sandwich", "rook 400", "0.6", e): 500 for e in DENSITIES}
    found |= {("psarann", "Wang-Andrews 4900", "0.6", e): 200 for e in DENSITIES}
    lags = ["absent", "linear", "quadratic", "sigmoid"]
    return found | {("first_differences", OWN, lag, "normal"): 1000 for lag in lags}


def test_tables(results):
    names = ["v_test", "linearity_test", "neuron_test"]
    sizes, powers, published = [], [], []
    for (experiment, name, lag, errors), runs in results.items():
        if experiment != "tests":
            continue
        row = {"design": name, "lag": lag}
        if (name, lag) in NULLS:
            sizes.append(
                row | {"errors": errors} | {t: percent(runs, t, 3, 7) for t in names}
            )
        else:
            powers.append(
                row | {t: percent(runs, t, 99 * (name == OWN)) for t in names[:2]}
            )
        if errors == "normal":
            paper = {
                "absent": "5.2",
                "linear": "4.8",
                "quadratic": "100",
                "sigmoid": "100",
            }
            columns = ["published, order 1", "published, order 10", "v_test"]
            published.append(
                row | {"paper": paper.get(lag)} | {c: percent(runs, c) for c in columns}
            )
    for name, rows in {
        "size": sizes,
        "power": powers,
        "published_v": published,
    }.items():
        write_table(name, pd.DataFrame(rows), ["design", "lag", "errors"])


def coverage_tables(results):
    intervals, bands, errors_of_f = [], [], {}
    for (experiment, name, _, errors), runs in results.items():
        model = MODELS.get(experiment.removesuffix("_sandwich"), [None])[0]
        if model is None or len(runs) < 500:
            continue
        row = {"model": model + ", sandwich" * ("sandwich" in experiment)}
        row |= {"design": name, "errors": errors}
        averages = ["coefficient", "rho", "direct", "indirect", "total"]
        intervals.append(row | {c: percent(runs, c, 92, 98) for c in averages})
        curves = ["f", "f at once", "unit direct", "unit indirect", "unit total"]
        bands.append(
            row | {c: percent(runs, c, 90, 100 if "once" in c else 98) for c in curves}
        )
        if "curve error" in runs and errors == "normal":
            errors_of_f.setdefault(name, {})[model] = runs["curve error"]
    keys = ["model", "design", "errors"]
    write_table("coverage", pd.DataFrame(intervals), keys)
    write_table("bands", pd.DataFrame(bands), keys)
    rows = [
        {"design": name}
        | {model: f"{e.mean():.4f}±{e.sem():.4f}" for model, e in pair.items()}
        | {"reduction": f"{1 - np.divide(*(pair[m].mean() for m in LAG_MODELS)):.0%}"}
        for name, pair in errors_of_f.items()
        if len(pair) == 2
    ]
    write_table("curve_error", pd.DataFrame(rows), ["design"])


#: Wang and Andrews' Table 1: the mean and SD of rho, lambda, gamma0 and gamma1.
WANG_ANDREWS = {
    (2500, "normal"): "0.6178 0.0075 4.8504 0.0812 0.5410 0.0425 1.0576 0.0431",
    (2500, "t(4)"): "0.6132 0.0060 4.8952 0.0623 0.5326 0.0364 1.0411 0.0320",
    (2500, "Laplace"): "0.6107 0.0053 4.9132 0.0562 0.5283 0.0295 1.0358 0.0291",
    (4900, "normal"): "0.6175 0.0056 4.8617 0.0572 0.5435 0.0297 1.0517 0.0303",
    (4900, "t(4)"): "0.6130 0.0051 4.8957 0.0526 0.5312 0.0274 1.0380 0.0246",
    (4900, "Laplace"): "0.6096 0.0047 4.9242 0.0487 0.5217 0.0239 1.0268 0.0233",
}
#: Debarsy and Verardi's Table 2: bias and MSE, averaged over the three coefficients.
DEBARSY_VERARDI = {
    "absent": (-0.0005, 0.0001),
    "linear": (-0.0009, 0.0001),
    "quadratic": (-0.0135, 0.0006),
    "sigmoid": (-0.0005, 0.0001),
}


def paper_tables(results):
    names, rows = ["rho hat", "lambda", "gamma0", "gamma1"], []
    for (n, errors), text in WANG_ANDREWS.items():
        if (
            runs := results.get(("psarann", f"Wang-Andrews {n}", "0.6", errors))
        ) is None:
            continue
        paper = np.array(text.split(), float).reshape(4, 2)
        for source, pairs in (
            ("paper", paper),
            ("ours", runs[names].agg(["mean", "std"]).T.to_numpy()),
        ):
            figures = {
                c.split()[0]: f"{m:.4f} ({s:.4f})"
                for c, (m, s) in zip(names, pairs, strict=True)
            }
            reported = f"{runs['rho se'].mean():.4f}" if source == "ours" else ""
            rows.append(
                {
                    "n": n,
                    "errors": errors,
                    "source": source,
                    **figures,
                    "SE of rho": reported,
                }
            )
    write_table("wang_andrews_1", pd.DataFrame(rows), ["n", "errors", "source"])
    rows = []
    for lag, (bias, mse) in DEBARSY_VERARDI.items():
        if (runs := results.get(("first_differences", OWN, lag, "normal"))) is None:
            continue
        rows.append(
            {
                "lag": lag,
                "bias, paper": f"{bias:.4f}",
                "bias, ours": f"{runs.bias.mean():.4f}±{runs.bias.sem():.4f}",
                "MSE, paper": f"{mse:.4f}",
                "MSE, ours": f"{runs.MSE.mean():.4f}",
            }
        )
    write_table("debarsy_verardi_2", pd.DataFrame(rows), ["lag"])


if __name__ == "__main__":
    results = study(experiments, cells(), arguments(__doc__))
    test_tables(results)
    coverage_tables(results)
    paper_tables(results)

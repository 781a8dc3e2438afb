"""The same data give the same answer however they are spelt, under every option.

The options come from the table of combinations, so a new one inherits these tests.
"""

import inspect
from dataclasses import dataclass, replace
from numbers import Real

import libpysal
import numpy as np
import pandas as pd
import pytest
from combos import (
    DISTINCT,
    FIT,
    IN_TIME,
    LONG_W,
    POOLED,
    W,
    combination_data,
    covering,
    data_for,
    fit_arguments,
    formula_for,
    model_arguments,
    unrelated,
)
from numpy.testing import assert_allclose
from spellings import PERIODS

import spatialnl as snl
from spatialnl import thresholds

pytestmark = [
    pytest.mark.usefixtures("misfit_allowed"),
    pytest.mark.filterwarnings("ignore:Each unit's neighbours are over a tenth"),
    pytest.mark.filterwarnings("ignore::spatialnl.WeakInstrumentWarning"),
    pytest.mark.filterwarnings("ignore:The errors. variance changes"),
]
IDS = {
    "count": lambda i: i,
    "from 1, as floats": lambda i: i + 1.0,
    "text": lambda i: np.char.add("u", i.astype(str)),
    "padded": lambda i: np.char.zfill((1000 + 7 * i).astype(str), 5),
    "falling": lambda i: 9000 - 3 * i,
}
CATEGORIES = {
    "text": lambda g: g,
    "renamed": lambda g: g.map({"a": "Zeta", "b": "alpha", "c": "10"}),
    "numbers": lambda g: g.map({"a": 3.5, "b": -1.0, "c": 2.0}),
    "categorical": lambda g: g.astype(pd.CategoricalDtype(["c", "none", "a", "b"])),
}


@dataclass(frozen=True)
class Spelling:
    """Columns become ``scale * (column + shift)``, and y keeps its origin."""

    scales: tuple = (1, 1, 1, 1, 1)
    shifts: tuple = (0, 0, 0)
    single: bool = False
    shuffle: int | None = None
    ids: str = "count"
    periods: str = "years"
    categories: str = "text"

    def data(self, wanted=frozenset()):
        data = data_for(wanted).copy()
        # Rounded first, so that a float32 holds the same numbers.
        measured = ["x1", "x2", "z", "y", "size"]
        data[measured] = data[measured].astype("float32").astype(float)
        data[measured] = (data[measured] + [*self.shifts, 0, 0]) * np.array(self.scales)
        if self.single:
            data[measured] = data[measured].astype("float32")
        data = data.assign(
            unit=IDS[self.ids](data.unit.to_numpy()),
            year=PERIODS[self.periods](data.year.to_numpy()),
            g=CATEGORIES[self.categories](data.g),
        )
        if self.shuffle is None:
            return data
        return data.sample(frac=1, random_state=self.shuffle)

    def w(self, wanted=frozenset(), other=False):
        w = LONG_W if wanted & IN_TIME else W
        w = unrelated(w.shape[0]) if other else w
        ids = IDS[self.ids](np.arange(w.shape[0])).tolist()
        return libpysal.graph.Graph.from_sparse(w, ids)

    def fit(self, row, wanted):
        options = fit_arguments(row.model, wanted)
        options |= {"method": row.method} if row.method else {}
        arguments = POOLED | model_arguments(row.model, wanted)
        if "several W" in wanted:
            arguments["w_extra"] = {"other": self.w(wanted, other=True)}
        formula = formula_for(wanted)
        kind, data, w = getattr(snl, row.model), self.data(wanted), self.w(wanted)
        return kind.from_formula(formula, data, w, **arguments).fit(**options)


def relabelled(rng):
    """Other labels, order and precision, at random."""
    labels = {"ids": IDS, "periods": PERIODS, "categories": CATEGORIES}
    chosen = {name: str(rng.choice(list(known))) for name, known in labels.items()}
    return Spelling(single=rng.random() < 0.5, shuffle=rng.integers(100), **chosen)


def rescaled(rng):
    """Other labels and order, and other units and origins too."""
    scales = tuple(rng.choice([1, 1e-6, 1e-2, 3, 1e4, 1e7], 5))
    shifts = tuple(rng.choice([0, -3, 2000], 3))
    return replace(relabelled(rng), single=False, scales=scales, shifts=shifts)


def cases():
    """Each row's first request, which has the most options, and two at random."""
    for seed, row in enumerate(DISTINCT):
        first, *others = covering(row)
        order = np.random.default_rng(seed).permutation(len(others))
        drawn = [first, *(others[i] for i in np.roll(order, -1)[:2])]
        for wanted in dict.fromkeys(drawn):
            name = f"{row.model} {row.method} {sorted(wanted)}"
            yield pytest.param(row, wanted, [seed, drawn.index(wanted)], id=name)


def in_plain_units(res, spelling):
    """The figures that a user would publish, in the units of the plain data."""
    x1, x2, _, y, size = spelling.scales
    impacts = res.impacts().summary_frame()
    units = np.repeat([y / {"x1": x1, "x2": x2}[n] for n in res.impacts().names], 3)
    spatial = res.params.index.intersection(
        ["x1", "W_x1", "rho", "kappa", "rho_other", "tau", "eta", "lambda", "theta"]
    )
    found = {
        "impacts": impacts[["estimate", "std_err", "lower", "upper"]].T / units,
        "t": res.tvalues[spatial],
        "scale": res.scale / y**2 / (size if res.model.sample.root is not None else 1),
        "terms": res.term_tests()[["edf", "statistic"]],
        "resid": res.resid.sort_index() / y,
        "prediction": res.get_prediction().summary_frame().sort_index() / y,
        "fit": [res.pseudo_rsquared, res.df_resid, res.df_resid_inference],
    }
    if res.structure.lag_terms.current.terms:
        found["V"] = res.v_test(reps=1).statistic
        found["score"] = res.linearity_test(reps=1).statistic
        found["aggregation"] = res.aggregation_test().statistic
    if hasattr(res, "first_stages"):
        found["first stages"] = res.first_stages
        found["rank"] = res.kleibergen_paap_test().statistic
        found["AK"] = res.anselin_kelejian_test().statistic
    return found


def attributes(res):
    """Every public attribute that holds numbers, but for random draws."""
    found = {}
    for name in dir(res):
        if name[0] == "_" or name in ("draws", "ess"):
            continue
        value = getattr(res, name, None)
        if isinstance(value, pd.Series | pd.DataFrame):
            by_level = name.endswith("_effects")
            found[name] = np.sort(value) if by_level else value.sort_index()
        elif isinstance(value, Real):
            found[name] = value
    return found


def tolerance(row):
    """Searches stop at a small share of a standard error, and draws are random."""
    if row.method == "mcmc":
        # Four Monte Carlo errors of the difference of two quantiles of 10,000 draws.
        return 0.05
    return {"NonlinearSAR": 1e-3, "PSARANN": 1e-3}.get(row.model, 1e-4)


def assert_agree(found, expected, tolerance):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        value = np.asarray(value, float)
        slack = tolerance * np.nanmax(np.abs(value), initial=0)
        assert_allclose(np.asarray(found[name], float), value, 0, slack, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("row, wanted, seed", list(cases()))
def test_labels_order_precision_units_and_origins(row, wanted, seed, monkeypatch):
    # Otherwise the order of the rows turns the sampler's draws, and with them any fill.
    monkeypatch.setattr(thresholds, "POSITIVE_FACTOR_ROWS", 0)
    plain, rng = Spelling().fit(row, wanted), np.random.default_rng(seed)

    res = relabelled(rng).fit(row, wanted)
    assert_agree(attributes(res), attributes(plain), tolerance(row))
    assert res.warnings == plain.warnings
    # Nor may a private attribute fail. One of them fits the curve of slope_contrasts().
    inspect.getmembers(res)

    spelling = rescaled(rng)
    found = in_plain_units(spelling.fit(row, wanted), spelling)
    assert_agree(found, in_plain_units(plain, Spelling()), tolerance(row))


@pytest.mark.filterwarnings("ignore:The covariance matrix was not positive")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("reach", [{"cutoff": 2.0}, {"k": 6, "kernel": "uniform"}])
def test_conley_errors_by_distance(reach, seed):
    def t_values(spelling):
        data, scale = spelling.data(), spelling.scales[0]
        places = scale * (np.column_stack(np.divmod(data.index % 121, 11)) + 1e5)
        keywords = reach | {"coords": places, "lags": 1}
        keywords |= {"cutoff": scale * reach["cutoff"]} if "cutoff" in reach else {}
        options = {"panel": ("unit", "year"), "absorb": "g"}
        model = snl.SAR.from_formula("y ~ x1 + x2", data, spelling.w(), **options)
        res = model.fit("2sls", cov_type="conley", cov_kwds=keywords)
        return [*res.tvalues, res.first_stage.statistic, res.overid_test().statistic]

    spelling = rescaled(np.random.default_rng([seed, len(reach)]))
    assert_allclose(t_values(spelling), t_values(Spelling()), 1e-5)


def test_the_level_of_case_weights_does_not_reach_the_neurons_prior():
    data, options = combination_data(), POOLED | {"decay": 1.0, "weights": "size"}
    plain, large = (
        snl.PSARANN.from_formula("y ~ x1 + x2", frame, W, **options).fit()
        for frame in (data, data.eval("size = 1e4 * size"))
    )
    assert_allclose(large.tvalues, plain.tvalues, 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*all but collinear")
@pytest.mark.parametrize("row", DISTINCT, ids=lambda r: f"{r.model} {r.method}")
def test_the_square_of_a_year(row):
    data = combination_data().eval("t = index % 6")
    options = {"method": row.method} if row.method else {}
    options |= FIT["robust"] if "robust" in row.offered else {}
    arguments = {"hidden": "x2"} if row.model == "PSARANN" else {}
    model = getattr(snl, row.model).from_formula
    centred, raw = (
        model("y ~ x1 + x2 + t + I(t**2)", frame, W, **POOLED, **arguments).fit(
            **options
        )
        for frame in (data.eval("t = t - 2"), data.eval("t = t + 2015"))
    )
    names = ["x1", "I(t ** 2)"]
    assert_allclose(raw.params[names], centred.params[names], 1e-3)
    assert_allclose(raw.bse[names], centred.bse[names], 1e-3)
    assert raw.warnings == centred.warnings

"""Every combination of choices fits and does all that follows, or is refused well."""

import itertools
import pickle
import re

import numpy as np
import pytest
from helpers import dense_inverse, lattice, sample
from numpy.testing import assert_allclose
from subjects import MODELS

import spatialnl as snl
from spatialnl.parts import combinations
from spatialnl.parts.combinations import CHOICES, TABLE

pytestmark = pytest.mark.usefixtures("misfit_allowed")
W = lattice(14)
#: What a user can ask for, as arguments of the model or of its fit.
MODEL = {
    "Durbin terms": {"durbin": "x1"},
    "neurons": {"neurons": 1},
    "t": {"dist": "t"},
    "Laplace": {"dist": "laplace"},
    "autoregressive": {"spatial_errors": True},
}
FIT = {"robust": {"cov_type": "robust"}, "Conley": {"cov_type": "conley"}}


@pytest.fixture(scope="module")
def data():
    errors = dense_inverse(W, 0.3) @ np.random.default_rng(0).normal(0, 0.5, 196)
    return sample(W, 0.4, lambda d: d.x1 + 3 * np.tanh(2 * d.x2), errors=errors)


def requests():
    asked = itertools.product(
        [None, "Durbin terms"],
        [None, "s()"],
        [None, "neurons"],
        [None, "t", "Laplace"],
        [None, "autoregressive"],
        [None, *FIT],
    )
    return [frozenset(options) - {None} for options in asked]


def fit(model, method, wanted, data):
    arguments = {"neurons": 0} if model == "PSARANN" else {}
    arguments |= {k: v for o in wanted for k, v in MODEL.get(o, {}).items()}
    settings = {k: v for o in wanted for k, v in FIT.get(o, {}).items()}
    settings |= {"starts": 2} if model == "PSARANN" else {}
    formula = "y ~ x1 + " + ("s(x2, k=6)" if "s()" in wanted else "x2")
    built = getattr(snl, model).from_formula(formula, data, W, **arguments)
    return built.fit(**settings, **({"method": method} if method else {}))


def test_the_table_and_these_tests_cover_everything():
    assert {row.model for row in TABLE} == {m.__name__ for m in MODELS} - {"GWR"}
    known = {option for choice in CHOICES.values() for option in choice}
    assert set().union(*(row.options for row in TABLE)) == known
    assert {o for o in known if combinations.SPELLING[o]} == {*MODEL, *FIT, "s()"}


@pytest.mark.parametrize(
    "row, wanted",
    [
        pytest.param(row, wanted, id=f"{row.model} {row.method} {sorted(wanted)}")
        for row in TABLE
        for wanted in requests()
        if wanted <= row.offered
    ],
)
def test_listed_combination_fits(row, wanted, data):
    res = fit(row.model, row.method, wanted, data)
    assert (
        abs(res.impacts().summary_frame().loc[("x1", "direct"), "estimate"] - 1) < 0.35
    )
    assert np.isfinite(res.impacts().individual("x2").to_numpy()).all()
    assert ("lambda" in res.params) == ("autoregressive" in wanted | row.fixed)
    assert_allclose(snl.simulate(res, errors=res.resid), data.y, atol=1e-7)
    assert (
        pickle.loads(pickle.dumps(res)).summary().as_text() == res.summary().as_text()
    )
    assert np.isfinite(res.moran_test(reps=2).statistic)
    if "no lag" not in row.fixed:
        assert res.linearity_test(reps=2).statistic > 0
    if "s()" in wanted and "neurons" not in wanted:
        term = res.term_tests().loc["s(x2, k=6)"]
        assert 2.5 < term.edf <= 5 and term.pvalue < 1e-9
        curve = res.partial_effect("x2", np.linspace(-2, 2, 21))
        assert np.corrcoef(curve.fit, np.tanh(2 * curve.index))[0, 1] > 0.99
        assert (curve.lower < curve.fit).all()


@pytest.mark.parametrize("model", dict.fromkeys(row.model for row in TABLE))
def test_other_combinations_name_the_nearest_that_works(model, data):
    own = {row.method: row for row in combinations.rows_of(model)}
    methods = [None] if None in own else ["ml", "2sls", "mcmc"]
    for method, wanted in itertools.product(methods, requests()):
        if method in own and wanted <= own[method].options:
            continue
        with pytest.raises(snl.CombinationError) as caught:
            fit(model, method, wanted, data)
        name, how = re.search(
            r'works is (\w+)\(.*\.fit\((?:"(\w+)")?', str(caught.value)
        ).groups()
        assert (name, how) in [(row.model, row.method) for row in TABLE]


@pytest.mark.parametrize(
    "model, method, wanted, nearest",
    [
        ("SAR", "ml", {"autoregressive"}, 'SAC(...).fit("ml")'),
        ("SLX", "ml", {"autoregressive"}, 'SEM(...).fit("ml")'),
        ("SAR", "ml", {"t"}, 'PSARANN(..., dist="t", neurons=0).fit()'),
        (
            "SplineSAR",
            "mcmc",
            {"robust"},
            'SplineSAR(...).fit("ml", cov_type="robust")',
        ),
        ("SEM", "2sls", set(), 'SEM(...).fit("ml")'),
        ("NonlinearSAR", "ml", {"t"}, 'NonlinearSAR(...).fit("ml"), without dist="t"'),
    ],
)
def test_nearest_keeps_the_model_and_changes_the_least(
    model, method, wanted, nearest, data
):
    with pytest.raises(snl.CombinationError, match=re.escape(nearest)):
        fit(model, method, wanted, data)

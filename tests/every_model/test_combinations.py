"""Every combination of choices fits and does all that follows, or is refused well."""

import ast
import itertools
import pickle
import re
from functools import cache

import numpy as np
import pytest
from combos import (
    DISTINCT,
    FIT,
    IN_TIME,
    MODEL,
    STACKED,
    W,
    combination_data,
    covering,
    data_for,
    extra_for,
    few_at_a_time,
    fit,
    fit_arguments,
    formula_for,
    model_arguments,
    w_for,
)
from helpers import lattice
from numpy.testing import assert_allclose
from subjects import MODELS
from textbook import RHO, textbook_errors

import spatialnl as snl
from spatialnl.base.calls import Call
from spatialnl.parts import combinations
from spatialnl.parts.combinations import CHOICES, TABLE

pytestmark = [
    pytest.mark.usefixtures("misfit_allowed"),
    pytest.mark.filterwarnings("ignore:Each unit's neighbours are over a tenth"),
    pytest.mark.filterwarnings("ignore::spatialnl.WeakInstrumentWarning"),
]


@pytest.fixture
def data():
    return combination_data()


def test_the_table_and_these_tests_cover_everything():
    assert {row.model for row in TABLE} == {m.__name__ for m in MODELS} - {
        "GWR",
        "MGWR",
    }
    known = {option for choice in CHOICES.values() for option in choice}
    assert set().union(*(row.options for row in TABLE)) == known
    assert {o for o in known if combinations.SPELLING[o]} == {*MODEL, *FIT, "s()"}


def assert_errors_near_the_textbooks(res, of_impacts, row, wanted):
    """The estimates lie near the truth, by errors of the size that the design gives.

    The textbook's are those of a linear SAR with normal, independent errors. A fit of
    much that model has them within a factor of 1.5, and any other within one of 2.
    """
    assert (res.bse > 0).all() and np.isfinite(res.bse).all()
    assert abs(res.params["x1"] - 1) < 4 * res.bse["x1"]
    expected = textbook_errors(wanted, is_spatial=row.fixed != {"no lag"})
    # A neuron shares x1's slope with its coefficient.
    of_slope = of_impacts["direct"] if "neurons" in wanted else res.bse["x1"]
    ratios = {"x1": of_slope / expected["x1"]}
    has_lag = "no lag" not in row.fixed
    if has_lag:
        ratios["total"] = of_impacts["total"] / expected["total"]
    if "rho" in res.params:
        assert abs(res.params["rho"] - RHO) < 4 * res.bse["rho"]
        ratios["rho"] = res.bse["rho"] / expected["rho"]
    is_alike = "linear" in row.fixed and not wanted & {*FIT, "neurons", "factors"}
    factor = 1.5 if is_alike else 2
    assert all(1 / factor < ratio < factor for ratio in ratios.values()), ratios


@pytest.mark.slow
@pytest.mark.parametrize(
    "row, wanted",
    [
        pytest.param(row, wanted, id=f"{row.model} {row.method} {sorted(wanted)}")
        for row in DISTINCT
        for wanted in covering(row)
    ],
)
def test_listed_combination_fits(row, wanted):
    res = fit(row.model, row.method, wanted)
    impacts = res.impacts()
    of_x1 = impacts.summary_frame().loc["x1"]
    assert abs(of_x1.estimate["direct"] - 1) < 0.35
    assert_errors_near_the_textbooks(res, of_x1.std_err, row, wanted)
    assert np.isfinite(impacts.individual("x2").to_numpy()).all()
    assert ("lambda" in res.params) == ("autoregressive" in wanted | row.fixed)
    assert np.isfinite(res.get_prediction().conf_int(obs=True)).all()
    observed = data_for(wanted).y[res.resid.index]
    redrawn = snl.simulate(res, errors=res.resid)
    assert_allclose(redrawn[res.resid.index], observed, atol=1e-7)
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


every_model = pytest.mark.parametrize(
    "model", dict.fromkeys(row.model for row in DISTINCT)
)


def refused(model):
    """Each method with at most two options, where the table has no such row."""
    own = combinations.rows_of(model)
    methods = [None] if own[0].method is None else ["ml", "2sls", "gmm", "mcmc"]
    return [
        (method, wanted)
        for method, wanted in itertools.product(methods, few_at_a_time())
        if not any(r.method == method and wanted <= r.options for r in own)
    ]


def advice_in(error):
    """The model and the method that a refusal names, and the call that it prints."""
    found = re.search(r'works is (\w+)\(.*\.fit\((?:"(\w+)")?', str(error))
    return *found.groups(), str(error).splitlines()[-1]


@cache
def as_call(text):
    """The `Call` that printed advice spells."""
    fitted = ast.parse(text.strip(), mode="eval").body
    built = fitted.func.value

    def value(node):
        is_name = isinstance(node, ast.Name)
        return node.id if is_name else ast.literal_eval(node)

    arguments, settings = (
        {given.arg: value(given.value) for given in call.keywords if given.arg != "w"}
        for call in (built, fitted)
    )
    method = value(fitted.args[0]) if fitted.args else None
    return Call(
        built.func.value.attr, value(built.args[0]), arguments, method, settings
    )


@pytest.mark.slow
@every_model
def test_other_combinations_get_advice_that_the_table_admits(model):
    for method, wanted in refused(model):
        arguments, how = model_arguments(model, wanted), fit_arguments(model, wanted)
        with pytest.raises(snl.CombinationError) as caught:
            Call(model, formula_for(wanted), arguments, method, how).check()
        name, how, text = advice_in(caught.value)
        advised = as_call(text)
        assert (advised.model, advised.method) == (name, how)
        assert any(
            row.method == how and advised.wanted <= row.options
            for row in combinations.rows_of(name)
        )
        advised.check()


@pytest.mark.slow
# Advice that gives up the fill leaves the rows without y to be dropped.
@pytest.mark.filterwarnings("ignore:Dropped .* missing values")
@every_model
def test_a_model_refuses_them_with_advice_that_runs(model):
    """Each option alone, and a tenth of the pairs."""
    rng = np.random.default_rng(list(model.encode()))
    for method, wanted in refused(model):
        if len(wanted) == 2 and rng.random() > 0.1:
            continue
        with pytest.raises(snl.CombinationError) as caught:
            fit(model, method, wanted)
        name, _, text = advice_in(caught.value)
        assert model_fitted_by(text, wanted & (IN_TIME | {"fixed", "random"})) == name


@cache
def model_fitted_by(call, layout):
    """Several models give the same advice. `layout` is all that chooses the data."""
    res = follow(call, data_for(layout), w_for(layout), w_extra=extra_for(layout))
    return type(res.model).__name__


def follow(call, data, w, **names):
    """Run advice as it is printed."""
    return eval(call, {"snl": snl, "data": data, "w": w} | names)


@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
@pytest.mark.filterwarnings("ignore:There are only")
def test_advice_keeps_the_users_own_arguments(data):
    names = {"weights": data["size"], "subset": data.unit > 10}
    names["w_error"] = lattice(11, queen=True)
    given = {"panel": ("unit", "year"), "effects": "both", "durbin": "x1"} | names
    model = snl.SEM.from_formula("y ~ x1 + s(x2, k=6)", data, W, **given)
    with pytest.raises(snl.CombinationError, match='effects="both"') as caught:
        model.fit("gmm", bias_correction=False)
    res = follow(str(caught.value).splitlines()[-1], data, W, **names)
    assert res.llf == model.fit(bias_correction=False).llf
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "strip"}}
    data = data.assign(strip=data.unit // 11)
    model = snl.SDM.from_formula("y ~ x1 + x2", data, STACKED, weights="size")
    with pytest.raises(snl.CombinationError, match='weights="size"') as caught:
        model.fit(**clustered)
    res = follow(str(caught.value).splitlines()[-1], data, STACKED)
    assert res.bse.equals(model.fit("2sls", **clustered).bse)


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
        ("SAR", "ml", {"endogenous"}, 'SAR(..., endogenous="x1 ~ z").fit("2sls")'),
        ("SEM", "ml", {"endogenous"}, 'SEM(..., endogenous="x1 ~ z").fit("gmm")'),
        ("NonlinearSAR", "ml", {"endogenous"}, 'YatchewSAR(..., endogenous="x1 ~ z")'),
        ("SAR", "ml", {"Conley"}, 'SAR(...).fit("2sls", cov_type="conley")'),
        ("NonlinearSAR", "ml", {"Conley"}, 'YatchewSAR(...).fit(cov_type="conley")'),
        ("SEM", "2sls", set(), 'SEM(...).fit("ml")'),
        ("NonlinearSAR", "ml", {"t"}, 'NonlinearSAR(...).fit("ml"), without dist="t"'),
    ],
)
def test_nearest_keeps_the_model_and_changes_the_least(model, method, wanted, nearest):
    with pytest.raises(snl.CombinationError, match=re.escape(nearest)):
        fit(model, method, wanted)


@pytest.mark.parametrize(
    "kind, options, change",
    [
        (snl.SDEM, {"dynamic": True}, "without spatial errors:"),
        (snl.SARMA, {"dynamic": True}, "without moving-average errors:"),
    ],
)
def test_advice_names_in_words_what_no_argument_asked_for(kind, options, change, data):
    with pytest.raises(snl.CombinationError, match=change):
        kind.from_formula("y ~ x1", data, W, panel=("unit", "year"), **options)


def test_advice_says_when_it_adds_a_lag():
    advice = Call("SEM", "y ~ x1", {}).advice(among=combinations.rows_of("SAR"))
    assert "with a lag of y, without spatial errors:" in advice

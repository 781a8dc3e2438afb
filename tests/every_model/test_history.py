"""A result is the same after any other fit, and after a copy, a pickle or a load."""

import copy
import io
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from combos import (
    DISTINCT,
    LONG_W,
    POOLED,
    covering,
    long_data,
    unrelated,
)
from combos import fit as fit_with
from libpysal.graph import Graph
from numpy.testing import assert_allclose
from subjects import also_latent

import spatialnl as snl
from spatialnl.parts.forward_pass import ForwardPass, Recursion

pytestmark = [
    pytest.mark.usefixtures("misfit_allowed"),
    pytest.mark.filterwarnings("ignore:Each unit's neighbours are over a tenth"),
    pytest.mark.filterwarnings("ignore::spatialnl.WeakInstrumentWarning"),
    pytest.mark.filterwarnings("ignore:The errors. variance changes"),
]


def loaded(res):
    res.save(file := io.BytesIO())
    return snl.load(io.BytesIO(file.getvalue()))


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def figures(res):
    impacts = res.impacts().summary_frame().to_numpy().ravel()
    return np.concatenate([res.params, res.bse, res.predict(), impacts])


#: The same rows and the same whole W. Only the order of the units' labels differs.
PANEL = long_data(6).eval("code = (7 * unit) % 36")
GRAPH = Graph.from_sparse(LONG_W)
OPTIONS = {
    "static": {"durbin": True},
    "dynamic": {"dynamic": True},
    "weighted dynamic": {"dynamic": True, "weights": "size"},
    "several W": {"w_extra": {"other": Graph.from_sparse(unrelated(36))}},
    "varying": {"rho_by": "region"},
}


def on_panel(unit, options, logdet="auto", data=PANEL):
    options = {"panel": (unit, "year"), "effects": "both", "align": "unit"} | options
    model = snl.SAR.from_formula("y ~ x1 + x2", data, GRAPH, **options)
    return model.fit(logdet=logdet)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_after_any_other_fit(name):
    snl.clear_cache()
    alone = figures(on_panel("code", OPTIONS[name]))
    for logdet in ("auto", "sparse"):
        snl.clear_cache()
        earlier = on_panel("unit", OPTIONS[name], logdet, PANEL.eval("y = y + x1"))
        figures(earlier)
        assert_allclose(figures(on_panel("code", OPTIONS[name])), alone, 1e-9, 1e-12)
    assert_allclose(figures(on_panel("unit", OPTIONS[name])), alone, 1e-5, 1e-7)


def test_a_period_without_its_multiplier_raises():
    res = on_panel("unit", OPTIONS["dynamic"])
    lag, y = res.structure.lag_terms, res.structure.y
    (piece,), timeline = lag.pieces(y), lag.timeline
    recursion = Recursion(timeline.periods, timeline.start.previous, lag.tau, lag.eta)
    ForwardPass(piece.multiplier, recursion, [piece])
    lines = piece.lines
    for wrong in (lines[1:], lines[:, ::-1], lines[:, [0, *range(35, 0, -1)]]):
        with pytest.raises(RuntimeError, match="No spatial multiplier"):
            ForwardPass(piece.multiplier, recursion, [replace(piece, lines=wrong)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", DISTINCT, ids=[f"{r.model} {r.method} {i}" for i, r in enumerate(DISTINCT)]
)
def test_every_option_after_a_copy_or_a_load(row):
    res = fit_with(row.model, row.method, covering(row)[-1])
    expected = figures(res)
    snl.clear_cache()
    assert_allclose(figures(loaded(copy.deepcopy(res))), expected, 1e-9, 1e-12)


@also_latent
def test_after_a_copy_or_a_pickle(any_model):
    res = any_model.clean()
    for other in copy.copy(res), copy.deepcopy(res), pickled(res):
        assert other.params.equals(res.params) and other.bse.equals(res.bse)
        assert not np.shares_memory(other.model.exog, res.model.exog)
        assert_allclose(other.predict(), res.predict(), 1e-12)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_has_the_columns_that_the_model_does_not_use(duplicate):
    model = snl.SAR.from_formula("y ~ x1", PANEL, GRAPH, align="unit", **POOLED)
    how = {"cov_type": "cluster", "cov_kwds": {"groups": "code"}}
    expected = model.fit("2sls", **how).bse
    assert duplicate(model).fit("2sls", **how).bse.equals(expected)
    assert duplicate(model.fit()).model.fit("2sls", **how).bse.equals(expected)


def test_a_loaded_model_says_that_it_lacks_them():
    model = loaded(on_panel("unit", OPTIONS["dynamic"])).model
    with pytest.raises(snl.InputError, match="only the columns that it uses"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "code"})


@also_latent
def test_impacts_pickle(weighted_model):
    impacts = weighted_model.clean().impacts(by="column", alpha=0.2)
    again = pickled(impacts)
    assert repr(again) == repr(impacts)
    pd.testing.assert_frame_equal(again.individual("x1"), impacts.individual("x1"))
    assert "_averages" in vars(pickled(impacts))


def test_all_that_results_return_pickles(columbus):
    res = on_panel("unit", OPTIONS["dynamic"], data=PANEL[PANEL.year < 5])
    probit = snl.SpatialProbit.from_formula("CP ~ INC", *columbus).fit()
    for made in (
        res.impacts(horizon="long"),
        res.impulse_response("x1", 2),
        res.get_prediction(),
        probit.impacts(),
        probit.get_prediction(),
    ):
        again = pickled(made)
        assert type(again) is type(made)
        assert getattr(again, "attrs", None) == getattr(made, "attrs", None)
        pd.testing.assert_frame_equal(again.summary_frame(), made.summary_frame())

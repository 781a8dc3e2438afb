"""A long frame's units meet W by the rule for cross-sections, or the cause is named."""

import libpysal
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, knn, lattice, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from long_frames import FORMULA, PANEL, W, draw, stacked
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import spatialnl as snl
from spatialnl.utils import memory

DATA = draw(W)
NAMES = np.array([f"u{i}" for i in np.random.default_rng(0).permutation(40)])
IN_ORDER = DATA.sort_values(["year", "unit"], ignore_index=True)


def build(data=DATA, w=W, formula=FORMULA, kind=snl.SAR, **options):
    return kind.from_formula(formula, data, w, **({"panel": PANEL} | options))


def with_ids(matrix, ids):
    return libpysal.graph.Graph.from_sparse(matrix, list(ids))


EXPECTED = build().fit()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatialnl.SpatialWarning")
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([0, 0.1, 0.3]), st.booleans())
def test_each_period_has_the_weights_of_its_own_units(seed, missing, as_gaps):
    rng = np.random.default_rng(seed)
    data, gone = DATA.sample(frac=1, random_state=seed), rng.random(len(DATA)) < missing
    named = data.assign(unit=NAMES[data.unit])
    given = named.assign(x1=named.x1.mask(gone)) if as_gaps else named[~gone]
    order = rng.permutation(40)
    model = build(given, with_ids(W[order][:, order], NAMES[order]))
    assert_allclose(model.w.toarray(), stacked(data[~gone], W))


@pytest.mark.parametrize(
    "data, w, options",
    [
        (DATA.set_index(list(PANEL)), W, {}),
        (DATA.set_index("unit"), with_ids(W, range(40)), {}),
        (DATA.assign(unit=DATA.unit + 1.0), with_ids(W, map(str, range(1, 41))), {}),
        (DATA.astype({"unit": "category", "year": "category"}), W, {}),
        (DATA.assign(year=pd.to_datetime(DATA.year.astype(str), format="%Y")), W, {}),
        (DATA.assign(unit=NAMES[DATA.unit], row=DATA.unit), W, {}),
        (DATA.assign(unit=NAMES[DATA.unit], row=DATA.unit), W, {"align": "row"}),
        (IN_ORDER.assign(unit=NAMES[IN_ORDER.unit]), W, {"align": "position"}),
        (IN_ORDER.assign(unit=IN_ORDER.unit + 100), W, {}),
        (DATA, dict.fromkeys(["2000", "2001", "2002", "2003"], W), {}),
        (DATA, {2000 + t: W.copy() for t in range(3)}, {}),
    ],
)
def test_forms_that_mean_the_same(data, w, options):
    res = build(data, w, **options).fit()
    assert_allclose([res.params, res.bse], [EXPECTED.params, EXPECTED.bse], rtol=1e-7)


def test_a_polars_frame():
    frame = pytest.importorskip("polars").DataFrame(DATA.to_dict("list"))
    assert_allclose(build(frame, W).fit().params, EXPECTED.params, rtol=1e-7)


def test_arrays_with_a_panel_index():
    data = DATA.set_index(list(PANEL))
    assert_same_fit(snl.SAR(data.y, data[["x1", "x2"]], W, panel=PANEL).fit(), EXPECTED)


def test_a_w_for_each_period_may_cover_its_own_units():
    data = IN_ORDER[(IN_ORDER.year != 2001) | (IN_ORDER.unit >= 10)]
    parts = [W, knn(30, 3), knn(40, 4, seed=2)]
    ids = [NAMES, NAMES[10:], NAMES]
    w = {2000 + t: with_ids(parts[t], ids[t]) for t in range(3)}
    model = build(data.assign(unit=NAMES[data.unit]), w)
    assert_allclose(model.w.toarray(), block_diag(*(part.toarray() for part in parts)))


@pytest.mark.parametrize(
    "data, message",
    [
        (
            IN_ORDER.assign(unit=NAMES[IN_ORDER.unit]),
            "order in which each period lists",
        ),
        (IN_ORDER.assign(unit=39 - IN_ORDER.unit), "taken for its row numbers"),
    ],
)
def test_a_guess_at_the_order_is_warned_of(data, message):
    with pytest.warns(snl.AlignmentWarning, match=message):
        res = build(data).fit()
    assert message in " ".join(res.warnings)


def test_geometry_shows_a_w_that_is_out_of_step():
    data, w = snl.datasets.load_st_louis()
    arguments = {"formula": "homicide_rate ~ police", "panel": ("county", "period")}
    data = data.assign(county=pd.factorize(data.county, sort=True)[0])
    with pytest.warns(snl.AlignmentWarning):
        build(data, w.sparse, **arguments)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"data": pd.concat([DATA, DATA[:2]])}, r"2 rows repeat a pair of 'unit' and"),
        ({"data": DATA[DATA.year == 2000]}, "one period, year = 2000"),
        ({"data": DATA.assign(unit=NAMES[DATA.unit])}, "no one order"),
        ({"w": with_ids(W, NAMES), "align": "unit"}, "rows are the panel's units"),
        ({"w": knn(30)}, "rows are the panel's units"),
        ({"w": stacked(DATA, W)}, "must be over the 40 values of 'unit'"),
        ({"w": {2000: W}}, "lacks 2001, 2002"),
        ({"w": {2000: W, 2001: W, 2002: 1.0 * (W > 0)}}, "in some periods only"),
        ({"align": "x1"}, "changes within a unit"),
        ({"panel": ("unit", "yaer")}, "Did you mean 'year'"),
        ({"panel": "unit"}, "must name the unit and the period"),
        ({"effects": "individual"}, "must be one of"),
        ({"panel": None, "effects": "unit"}, "needs panel="),
        ({"panel": None}, r"pass panel=\('unit', 'year'\)"),
        ({"panel": None, "align": "unit"}, r"pass panel=\('unit', 'year'\)"),
        ({"panel": None, "w": {2000: W}}, "goes with panel="),
        ({"formula": "y ~ x1 + s(steady)"}, r"s\(steady\) never changes within"),
        ({"absorb": "zip"}, "absorb names 'zip'"),
        ({"absorb": DATA.g}, "Make a vector a column"),
        ({"absorb": "x1"}, "nearly every row is alone"),
        ({"absorb": "g", "effects": "random"}, "does not combine"),
        ({"kind": snl.SARMA}, r'SAR\(\.\.\., effects="unit"\)'),
        ({"kind": snl.PSARANN, "dist": "t"}, 'does not combine with dist="t"|beside'),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(snl.InputError, match=message):
        build(**arguments)


def test_absorbed_regressors_are_dropped_and_have_no_impacts():
    formula = FORMULA + " + steady + x1:steady + C(region)"
    with pytest.warns(snl.DroppedWarning, match=r"absorbed .* unit: C\(region\)"):
        res = build(formula=formula).fit()
    assert list(res.params.index) == ["x1", "x2", "x1:steady", "rho"]
    assert res.impacts().names == ["x1", "x2"]
    assert "absorb the impacts of" in str(res.impacts())
    with pytest.raises(snl.InputError, match="absorb steady"):
        res.partial_effect("steady")
    with pytest.warns(snl.DroppedWarning, match="changes 'steady'"):
        res.counterfactual(DATA.assign(steady=DATA.steady + 1))


def test_singletons_count_as_neighbours_only():
    data = DATA[(DATA.unit != 3) | (DATA.year == 2000)]
    with pytest.warns(snl.SpatialWarning) as caught:
        res = build(data, kind=snl.SLX).fit()
    assert any("1 rows are singletons" in str(c.message) for c in caught)
    assert abs(res.resid[data.unit == 3].item()) < 1e-10
    assert "singletons" in str(res.summary()) and "unbalanced" in str(res.summary())


def test_too_many_dummies_point_to_absorb(monkeypatch):
    w = lattice(100)
    data = sample(w).assign(h=np.arange(10_000) % 4000)
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e9)
    with pytest.raises(snl.SizeError, match="4,000 dummies .* absorb='h'"):
        snl.SAR.from_formula("y ~ x1 + C(h)", data, w)
    with pytest.warns(snl.AccuracyWarning, match="39 dummies for 120 rows"):
        build(w=stacked(DATA, W), formula="y ~ x1 + C(unit)", panel=None).fit()


LARGE = knn(100, 5)
LONG = draw(LARGE, periods=4, lag=0.6).sort_values(["year", "unit"])
COUNTED = libpysal.weights.W.from_sparse(LARGE)


@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
@pytest.mark.parametrize("w", [LARGE, COUNTED])
def test_units_that_may_count_from_0_or_from_1(w):
    from_one = LONG.assign(unit=LONG.unit + 1)[LONG.unit < 99]
    with pytest.raises(snl.InputError, match="from 0 or from 1"):
        build(from_one, w)
    mended = build(from_one.assign(unit=from_one.unit - 1), w, align="unit")
    assert_allclose(mended.w.toarray(), stacked(LONG[LONG.unit < 99], LARGE))
    from_zero = LONG[LONG.unit > 0]
    with pytest.warns(snl.AlignmentWarning, match="from 0 or from 1"):
        assert_allclose(build(from_zero, w).w.toarray(), stacked(from_zero, LARGE))


@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
def test_a_cross_sections_ids_that_may_count_from_1():
    data = sample(LARGE).set_axis(pd.RangeIndex(1, 101, name="id"))[:-1]
    with pytest.warns(snl.AlignmentWarning, match="starts at 1"):
        build(data, COUNTED, panel=None)


@pytest.mark.parametrize("w", [LARGE, COUNTED])
@pytest.mark.parametrize("spell", ["u{}".format, lambda i: str(i + 1)])
def test_text_ids_in_natural_or_alphabetical_order(w, spell):
    names = np.array([spell(i) for i in range(100)])
    natural = LONG.assign(unit=names[LONG.unit]).sort_values(list(PANEL))
    with pytest.raises(snl.InputError, match="alphabetical order .* natural"):
        build(natural, w)
    with pytest.warns(snl.AlignmentWarning, match="alphabetical order .* natural"):
        model = build(LONG.assign(unit=np.sort(names)[LONG.unit]), w)
    assert_allclose(model.w.toarray(), stacked(LONG, LARGE))


def test_a_column_of_row_numbers_is_heard_when_the_units_are_sorted_too():
    codes = 500 + np.random.default_rng(0).permutation(100)
    data = LONG.assign(unit=codes[LONG.unit], row=LONG.unit).sort_values(list(PANEL))
    with pytest.raises(snl.InputError, match="align='row' for the second"):
        build(data, LARGE)

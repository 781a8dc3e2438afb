"""What the latent models read, what they refuse, and that spelling does not matter."""

import numpy as np
import pandas as pd
import pytest
from combos import FIT, MODEL
from helpers import knn, star
from latent_frames import FORMULA, KINDS, OWN, W, draw, fitted, model
from numpy.testing import assert_allclose
from scipy import sparse
from subjects import LATENT_MODELS

import spatialnl as snl
from spatialnl import thresholds
from spatialnl.exceptions import silenced
from spatialnl.parts.combinations import LATENT_TABLE

every_kind = pytest.mark.parametrize("kind", KINDS)


def assert_same(res, expected, sign=1):
    assert_allclose(res.llf, expected.llf, 1e-9)
    assert_allclose(res.params[:-1], sign * expected.params[:-1], atol=1e-4)
    assert_allclose(res.bse, expected.bse, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spell, success",
    [
        (lambda y: y.astype(bool), "True"),
        (lambda y: y.astype("boolean"), "True"),
        (lambda y: y.astype("float32"), "1"),
        (lambda y: 2 * y - 1, "1"),
        (lambda y: y + 1, "2"),
        (lambda y: y.map({0: "no", 1: "yes"}), "'yes'"),
        (
            lambda y: pd.Categorical.from_codes(2 * y, ["shut", "unused", "open"]),
            "'open'",
        ),
    ],
)
def test_spellings_of_a_binary_response(spell, success):
    data = draw("Probit")
    spelt = data.assign(y=spell(data.y))
    res = model("Probit", data=spelt).fit()
    assert_same(res, fitted("Probit"))
    assert f"The success is y = {success}," in str(res.summary())
    gaps = [d.assign(y=d.y.where(d.index % 9 > 0)) for d in (spelt, data)]
    assert_same(*(model("Probit", data=frame).fit() for frame in gaps))
    assert_allclose(
        *(res.predict(frame, W, "blup") for frame in gaps[:1]),
        fitted("Probit").predict(gaps[1], W, "blup"),
        atol=1e-4,
    )


def test_the_success_can_be_chosen():
    data = draw("Probit")
    data["y"] = data.y.map({0: "no", 1: "yes"})
    res = model("Probit", data=data, success="no").fit()
    assert_same(res, fitted("Probit"), -1)
    assert_allclose(
        res.predict(data, W, "signal"), 1 - fitted("Probit").fittedvalues, atol=1e-4
    )
    with pytest.raises(snl.InputError, match="success must be one of 'no', 'yes'"):
        model("Probit", data=data, success="Yes")


@pytest.mark.parametrize("form", ["lag", "errors"])
@every_kind
def test_units_origins_and_order(kind, form):
    data, expected = draw(kind, form), fitted(kind, form)
    moved, options, unit = (
        data.eval("x1 = 1e6 * (x1 + 2000)").eval("x2 = x2 / 1e5"),
        {},
        1,
    )
    if kind == "Tobit":
        unit, moved = 1e5, moved.eval("y = 1e5 * (y + 300)")
        options["limits"] = tuple(1e5 * (np.array(OWN[kind]["limits"]) + 300))
    if kind == "Poisson":
        moved = moved.eval("size = size / 1e5")
    shuffled = moved.sample(frac=1, random_state=0)
    res = model(kind, form, shuffled, align="index", **options).fit()
    assert_allclose(res.tvalues[1:], expected.tvalues[1:], atol=1e-3)
    assert_allclose(res.resid.sort_index() / unit, expected.resid, atol=1e-3)
    ours, theirs = (fit.impacts().summary_frame() for fit in (res, expected))
    assert_allclose(ours.loc["d", "upper"] / unit, theirs.loc["d", "upper"], 1e-3)
    assert_allclose(ours.pvalue, theirs.pvalue, atol=1e-3)
    if form == "lag":
        statistics = (fit.linearity_test().statistic for fit in (res, expected))
        assert_allclose(*statistics, atol=2e-3)


@every_kind
def test_arrays_and_the_users_data(kind):
    data, w = draw(kind), W.copy()
    before, x = data.copy(), np.column_stack([np.ones(150), data[["x1", "x2", "d"]]])
    own = {k: data[v].to_numpy() if v == "size" else v for k, v in OWN[kind].items()}
    res = getattr(snl, "Spatial" + kind)(data.y.to_numpy(), x, w, **own).fit()
    assert_same(res, fitted(kind))
    assert_allclose(res.predict(x), fitted(kind).predict(), 1e-4)
    assert_same(model(kind, data=data, w=w, **own).fit(start_params=res.params), res)
    assert data.equals(before) and not (w != W).nnz


@every_kind
def test_a_pooled_panel_is_its_stacked_cross_section(kind):
    w = knn(50)
    stacked = sparse.block_diag([w] * 3, "csr")
    data = (
        draw(kind, w=stacked)
        .eval("unit = index % 50")
        .eval("year = 2000 + index // 50")
    )
    data.loc[7, "y"] = np.nan
    expected = model(kind, data=data, w=stacked).fit()
    shuffled = data.sample(frac=1, random_state=0)
    res = model(kind, data=shuffled, w=w, panel=("unit", "year"), align="unit").fit()
    assert_same(res, expected)
    assert_allclose(res.predict().sort_index(), expected.predict(), 1e-4)
    one_year = data[data.year == 2001]
    assert_allclose(res.predict(one_year), expected.predict()[50:100], 1e-4)
    assert "pooled as if independent" in " ".join(str(res.summary()).split())


@pytest.mark.slow
@pytest.mark.parametrize("row", LATENT_TABLE, ids=lambda r: f"{r.model} {min(r.fixed)}")
def test_the_table_of_combinations(row):
    assert {r.model for r in LATENT_TABLE} == {m.__name__ for m in LATENT_MODELS}
    kind, form = (
        row.model.removeprefix("Spatial"),
        "lag" if "linear" in row.fixed else "none",
    )
    data = draw(kind).eval("unit = index").assign(year=0)
    for option, arguments in MODEL.items():
        if option == "fixed":
            # That needs a long panel, which test_latent_effects.py has.
            assert option in row.offered
        elif option in row.offered:
            built = model(kind, form, data, "y ~ x1 + s(x2, k=5)", **arguments)
            res = built.fit(**FIT["cluster"] if option == "absorbed" else {})
            assert res.converged
            assert res.impacts().summary_frame().notna().all(axis=None)
        elif option != "several W":
            refusal = "|".join(["both", *arguments])
            with pytest.raises((snl.InputError, TypeError), match=refusal), silenced():
                model(kind, form, data, **arguments)
    for option in FIT.keys() - row.offered:
        with pytest.raises(snl.CombinationError, match="cov_type"):
            fitted(kind).model.fit(**FIT[option])


def changed(column, value, rows=3):
    return lambda d: d.assign(
        **{column: d[column].astype(type(value)).mask(d.index < rows, value)}
    )


@pytest.mark.parametrize(
    "kind, change, options, message",
    [
        *((kind, changed("y", 1.0, 150), {}, "y is constant") for kind in KINDS),
        ("Probit", changed("y", 2), {}, "two values, but it has 3"),
        ("Probit", lambda d: d.assign(y=d.g), {}, "two values, but it has 3"),
        ("Probit", lambda d: d.assign(y=d.x1 > 0.3), {}, "separation: 'x1' predicts"),
        ("Probit", lambda d: d.assign(y=d.x1 > d.x2), {}, "separation: 'x1', 'x2'"),
        ("Probit", lambda d: d.assign(y=d.y | d.d), {}, "separation: 'd' predicts"),
        ("Probit", lambda d: d.assign(y=d.y.mask(d.d == 1)), {}, "Where y is observed"),
        ("Probit", changed("y", np.nan), {"missing": "raise"}, r"missing \(y: 3\)"),
        ("Poisson", lambda d: d.assign(y=d.y * d.d), {}, "separation: 'd' predicts"),
        ("Poisson", changed("y", -1), {}, r"negative in 3 rows \(index 0, 1, 2\)"),
        ("Poisson", changed("y", 0.5), {}, "fractional.*exposure="),
        ("Poisson", lambda d: d.assign(y=d.g), {}, "must be numbers"),
        ("Poisson", changed("size", 0), {}, "exposure is zero"),
        ("Poisson", changed("size", -1), {}, "not as a log"),
        ("Poisson", changed("size", np.inf), {}, "not finite"),
        ("Poisson", None, {"exposure": "sise"}, "Did you mean 'size'"),
        ("Poisson", None, {"exposure": [1, 2]}, "2 values for the 150 rows"),
        ("Binomial", changed("y", 99), {}, "more successes than trials"),
        ("Binomial", changed("size", 20.5), {}, "not a whole number"),
        ("Binomial", lambda d: d.eval("y = y / size"), {}, "not their share"),
        ("Binomial", None, {"trials": None}, "needs trials="),
        ("Binomial", lambda d: d.assign(y=d.y > 3), {"trials": 1}, "SpatialProbit"),
        ("Tobit", None, {"limits": (0, None)}, "below its limit of 0.*reaches -0.5"),
        ("Tobit", None, {"limits": (None, 1)}, "above its limit of 1"),
        ("Tobit", None, {"limits": (2, 1)}, "lower one first"),
        ("Tobit", None, {"limits": 0}, r"must be \(low, high\)"),
        ("Tobit", lambda d: d.assign(y=d.y.mask(d.d == 1, 1.5)), {}, "separation: 'd'"),
        ("Tobit", None, {"spatial_errors": True}, "lag=False, spatial_errors=True"),
    ],
)
def test_bad_input(kind, change, options, message):
    data = change(draw(kind)) if change else draw(kind)
    with pytest.raises(snl.InputError, match=message):
        model(kind, data=data, **options)


def test_separation_in_a_few_of_many_rows():
    w = knn(3000)
    data = draw("Probit", "none", w)
    data["d"] = data.index.isin(data.index[data.y == 1][1:4]).astype(int)
    with pytest.raises(snl.InputError, match="separation: 'd'"):
        model("Probit", data=data, w=w)


def test_few_events():
    data = draw("Probit", trend=lambda d: d.x1 / 2 - 1.1)
    with pytest.warns(snl.AccuracyWarning, match="few events"):
        assert model("Probit", data=data, formula="y ~ x1").fit().converged


def test_a_limit_that_is_rounded_or_missed(boston):
    data = boston.data.assign(y=np.log(boston.data.CMEDV).astype("float32"))

    def fit(cap):
        return snl.SpatialTobit.from_formula(
            "y ~ RM", data, boston.w, limits=(None, cap)
        ).fit()

    assert "16 rows at the cap" in str(fit(np.log(50)).summary())
    with pytest.warns(snl.DataWarning, match="16 values of y are tied at 3.912"):
        fit(3.92)


def test_rows_without_regressors_are_dropped_as_usual():
    data = changed("y", np.nan, 6)(changed("x1", np.nan)(draw("Poisson")))
    with pytest.warns(snl.DroppedWarning, match="Dropped 3 of 150"):
        res = model("Poisson", data=data).fit()
    assert res.nobs == 144 and len(res.predict(data, kind="signal")) == 147


def test_a_hub_too_large_to_factorise(monkeypatch):
    monkeypatch.setattr(thresholds, "LATENT_PAIRS", 1e4)
    with pytest.raises(snl.SizeError, match="fewer neighbours"):
        model("Probit", w=star(150)).fit()


@pytest.mark.slow
def test_the_continuous_models_name_these(boston):
    for kind, name in ("Probit", "SpatialProbit"), ("Poisson", "SpatialPoisson"):
        assert name in str(snl.SAR.from_formula(FORMULA, draw(kind), W).fit().summary())
    found = snl.SAR.from_formula("CMEDV ~ RM", *boston).fit().diagnose(reps=19)
    assert "SpatialTobit with limits=(None, 50.0)" in " ".join(str(found).split())
    labels = draw("Probit").assign(y=lambda d: d.y.map({0: "no", 1: "yes"}))
    with pytest.raises(snl.InputError, match="SpatialProbit"):
        snl.SAR.from_formula(FORMULA, labels, W)

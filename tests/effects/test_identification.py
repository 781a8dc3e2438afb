"""What fixed effects leave unidentified is dropped or refused; the rest is reported."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same_fit
from long_frames import PANEL, W, draw
from numpy.testing import assert_allclose

import spatialnl as snl
from spatialnl import thresholds

DATA = draw(W, periods=6)
BORN = np.random.default_rng(0).uniform(1900, 1980, 40)[DATA.unit]
DATA = DATA.assign(
    treat=DATA.unit % 2, post=1 * (DATA.year > 2002), age=DATA.year - BORN
)


def fit(formula, data=DATA, kind=snl.SAR, **options):
    options = {"panel": PANEL, "effects": "both"} | options
    return kind.from_formula(formula, data, W, **options).fit()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [snl.SAR, snl.SDM, snl.SEM])
@pytest.mark.parametrize("widened", [False, True])
@pytest.mark.parametrize(
    "term, values",
    [
        ("v", DATA.age),
        ("I(v - 60)", DATA.age),
        ("v", DATA.age + DATA.x1 * 30),
        ("np.log(v)", np.exp(DATA.age / 100)),
    ],
)
def test_rounding_in_a_float32_is_not_fitted(kind, widened, term, values):
    single = values.astype("float32").astype(float if widened else "float32")
    with pytest.warns(snl.DroppedWarning, match="Dropped as absorbed"):
        res = fit(f"y ~ x1 + {term}", DATA.assign(v=single), kind)
    assert_same_fit(res, fit("y ~ x1", kind=kind))


def test_a_float32_that_varies_little_is_kept():
    data = DATA.assign(v=np.float32(2000 + DATA.x2))
    with pytest.warns(snl.AccuracyWarning, match="all but collinear"):
        res = fit("y ~ v + I(v**2)", data)
    centred = fit("y ~ x2 + I(x2**2)")
    assert_allclose(res.tvalues.iloc[1:], centred.tvalues.iloc[1:], rtol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
@pytest.mark.parametrize("kind", [snl.SAR, snl.SDM, snl.NonlinearSAR])
@pytest.mark.parametrize(
    "terms, name",
    [
        ("treat*post", "treat:post"),
        ("treat:post", "treat:post"),
        ("I(treat * post)", "I(treat * post)"),
        ("C(treat)*C(post)", "C(treat)[T.1]:C(post)[T.1]"),
    ],
)
def test_difference_in_differences_has_the_treatments_impacts(kind, terms, name):
    expected = fit("y ~ x1 + on", DATA.eval("on = treat * post"), kind).impacts()
    impacts = fit(f"y ~ x1 + {terms}", kind=kind).impacts()
    assert impacts.names == ["x1", name]
    assert_allclose(impacts.summary_frame(), expected.summary_frame(), 1e-5, 1e-9)


@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
@pytest.mark.parametrize(
    "terms, effects, names",
    [
        ("treat*post", "unit", ["post", "treat:post"]),
        ("treat*post", None, ["treat", "post"]),
        ("x1*steady", "unit", ["x1"]),
        ("x1 + x1:steady", "unit", ["x1"]),
        ("x1 + x1:C(treat)", "unit", ["x1"]),
        ("x1 + I((age - 60)**2)", "both", ["x1"]),
    ],
)
def test_an_absorbed_variable_has_no_impacts_however_it_enters(terms, effects, names):
    assert fit(f"y ~ {terms}", effects=effects).impacts().names == names


@pytest.mark.parametrize("levels_solved_directly", [600, 0])
def test_no_prediction_across_effects_that_nothing_connects(
    levels_solved_directly, monkeypatch
):
    monkeypatch.setattr(thresholds, "DIRECT_SWEEP_LEVELS", levels_solved_directly)
    data = DATA.assign(builder=DATA.g % 3 + 3 * (DATA.region >= 6))
    res = fit(
        "y ~ x1", data, snl.SLX, durbin=False, effects=None, absorb="region + builder"
    )
    new = pd.DataFrame({"x1": 0.0, "region": [0, 7, 0], "builder": [2, 4, 4]})
    new = new.assign(unit=[0, 1, 2], year=2020)
    dummies = smf.ols("y ~ x1 + C(region) + C(builder)", data).fit()
    assert_allclose(res.predict(new[:2], kind="trend"), dummies.predict(new[:2]))
    for method in (res.predict, res.get_prediction):
        with pytest.raises(snl.InputError, match="index 2 combine .* not identified"):
            method(new, kind="trend")


def test_cross_validation_keeps_the_rows_that_connect_the_effects():
    side = 1 * (DATA.region >= 6)
    builder = DATA.g % 3 + 3 * side
    builder.iloc[0] = (builder.iloc[0] + 3) % 6
    data = DATA.assign(builder=builder, y=DATA.y + 1000 * (builder >= 3))
    res = fit("y ~ x1", data, snl.SLX, effects=None, absorb="region + builder")
    assert snl.cross_validate(res).rmse.iloc[0] < 1.2 * res.scale**0.5

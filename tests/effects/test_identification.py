"""What fixed effects leave unidentified is dropped or refused; the rest is reported."""

import numpy as np
import pytest
from helpers import assert_same_fit
from long_frames import PANEL, W, draw
from numpy.testing import assert_allclose

import spatialnl as snl

DATA = draw(W, periods=6)
BORN = np.random.default_rng(0).uniform(1900, 1980, 40)[DATA.unit]
DATA = DATA.assign(
    treat=DATA.unit % 2, post=1 * (DATA.year > 2002), age=DATA.year - BORN
)


def fit(formula, data=DATA, kind=snl.SAR, **options):
    options = {"panel": PANEL, "effects": "both"} | options
    return kind.from_formula(formula, data, W, **options).fit()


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

"""What the plots draw."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from subjects import Subject, also_latent

import spatialnl as snl


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", ["x1", "g[T.b]"])
@also_latent
def test_each_impact_has_a_panel(weighted_model, name):
    impacts = weighted_model.clean().impacts()
    table, panels = impacts.individual(name), impacts.plot(name).axes
    assert [panel.get_title() for panel in panels] == ["direct", "indirect", "total"]
    for panel in panels:
        values, line = table[panel.get_title()], panel.lines[0].get_ydata()
        drawn = panel.collections[0].get_offsets()[:, 1]
        assert_allclose(np.sort(drawn), np.sort(values))
        assert values.min() - 1e-9 <= line.min() <= line.max() <= values.max() + 1e-9


def test_impacts_go_on_the_axes_given():
    impacts = Subject(snl.SAR).clean().impacts()
    figure, (one, other) = pyplot.subplots(2)
    assert impacts.plot("x1", one) is figure and len(figure.axes) == 2
    assert {"direct", "indirect", "total"} < {line.get_label() for line in one.lines}
    assert not other.lines
    with pytest.raises(snl.InputError, match="one axes, or 3"):
        impacts.plot("x1", [one, other])


@pytest.mark.parametrize(
    "kind, method", [(snl.YatchewSAR, "2sls"), (snl.NonlinearSAR, "ml")]
)
def test_the_slope_is_set_against_rho(kind, method):
    res = Subject(kind).clean()
    reference, _, slope = res.plot_slope().axes[0].lines
    assert_allclose(slope.get_ydata(), res.lag_function()["slope"])
    linear = Subject(snl.SAR).clean().model.fit(method)
    assert_allclose(reference.get_ydata(), linear.params["rho"], 1e-4)


@pytest.mark.filterwarnings("ignore::spatialnl.SpatialWarning")
@pytest.mark.parametrize(
    "options",
    [{"weights": "TAX"}, {"absorb": "RAD"}, {"endogenous": "RM ~ AGE + INDUS"}],
    ids=lambda options: next(iter(options)),
)
def test_yatchews_reference_has_the_same_instruments(options):
    arguments = "CMEDV ~ RM + LSTAT", *snl.datasets.load_boston()
    res = snl.YatchewSAR.from_formula(*arguments, **options).fit()
    rho = snl.SAR.from_formula(*arguments, **options).fit("2sls").params["rho"]
    reference = res.plot_slope().axes[0].lines[0]
    assert_allclose(reference.get_ydata(), rho)
    assert reference.get_label() == f"linear lag by 2SLS: rho = {rho:.3g}"


def test_yatchews_reference_without_a_control_is_least_squares():
    data, w = snl.datasets.load_boston()
    model = snl.YatchewSAR.from_formula("CMEDV ~ RM", data, w, control_function=False)
    columns = np.column_stack([model.w @ data.CMEDV, data.RM, np.ones(len(data))])
    reference = model.fit().plot_slope().axes[0].lines[0]
    rho = np.linalg.lstsq(columns, data.CMEDV, rcond=None)[0][0]
    assert_allclose(reference.get_ydata(), rho)
    assert "OLS" in reference.get_label()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["SAR", "GWR", "impacts", "panel"])
def test_a_maps_scale_has_the_center_asked_for(kind, columbus):
    formula = "CRIME ~ np.log(INC)"
    res = snl.SAR.from_formula(formula, *columbus).fit()
    what = values = res.fittedvalues
    if kind == "GWR":
        res = snl.GWR.from_formula(formula, columbus.data).fit()
    elif kind == "impacts":
        res, what = res.impacts(), "INC"
        values = res.individual("INC")["total"]
    elif kind == "panel":
        res = snl.SAR.from_formula(
            "homicide_rate ~ police",
            *snl.datasets.load_st_louis(),
            panel=("county", "period"),
        ).fit()
        what = values = res.fittedvalues

    def middle(**options):
        return np.mean(res.plot_map(what, **options).axes[-1].get_ylim())

    if values.min() < 0 < values.max():
        assert middle() == pytest.approx(0)
    else:
        assert values.min() < middle() < values.max()
    assert middle(center=3) == pytest.approx(3)
    assert middle(center="mean") == pytest.approx(values.mean())
    for wrong in "median", np.nan:
        with pytest.raises(snl.InputError, match="center"):
            middle(center=wrong)


def test_a_map_of_a_constant_shows_no_rounding(columbus):
    impacts = snl.SAR.from_formula("CRIME ~ INC", *columbus).fit().impacts()
    low, high = impacts.plot_map("INC", center="mean").axes[-1].get_ylim()
    assert high - low > 1


@pytest.mark.parametrize("periods", [1, 3])
def test_a_geometry_in_another_order_is_warned_of(boston, periods):
    shapes = boston.data.geometry.reset_index(drop=True)
    data = pd.DataFrame(boston.data[["CMEDV", "RM"]]).reset_index(drop=True)
    options = {}
    if periods > 1:
        data = pd.concat(dict.fromkeys(range(periods), data), names=["year", "unit"])
        data, options = data.reset_index(), {"panel": ("unit", "year"), "effects": None}
    res = snl.SAR.from_formula("CMEDV ~ RM", data, boston.w.sparse, **options).fit()
    res.plot_map(geometry=shapes)
    with pytest.warns(snl.AlignmentWarning, match="another order"):
        res.plot_map(geometry=shapes.sample(frac=1, random_state=0, ignore_index=True))

"""What the plots draw."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from subjects import Subject

import spatialnl as snl


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", ["x1", "g[T.b]"])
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

"""On every model: odd columns give the clean result, or an error that names them."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from helpers import assert_same_fit
from matplotlib import pyplot
from numpy.testing import assert_allclose
from subjects import Subject, also_latent, clean_data, grid_weights, in_turn

import spatialnl as snl

RETYPE = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "unused level": lambda d: d.assign(g=pd.Categorical(d.g, ["a", "never", "b", "c"])),
    "polars": lambda d: pytest.importorskip("polars").from_pandas(d),
    "dict": lambda d: d.to_dict("list"),
}


@in_turn("kind", RETYPE)
def test_column_types(any_model, data, kind):
    res = any_model.fit(RETYPE[kind](data))
    assert_same_fit(res, any_model.clean(), 1e-9)
    assert res.model.exog_names == any_model.clean().model.exog_names
    assert_allclose(res.predict(RETYPE[kind](data)), any_model.clean().predict())


def test_float32_is_widened(any_model, data):
    narrow = data.astype({"x1": "float32", "y": "float32"})
    wide = narrow.astype({"x1": float, "y": float})
    assert_same_fit(any_model.fit(narrow), any_model.fit(wide), 1e-12)


@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
@also_latent
def test_nullable_gaps(any_model, data, misfit_allowed):
    data = data.assign(x1=(10 * data.x1).round().astype(int), flag=data.g == "b")
    gaps = data.astype({"x1": "Int64", "flag": "boolean", "x2": "Float64", "g": object})
    for row, column in enumerate(["x1", "flag", "x2"]):
        gaps.loc[20 * row, column] = pd.NA
    gaps.loc[60, "g"] = None
    formula = "y ~ x1 + x2 + flag + I(g == 'c')"
    expected = any_model.fit(
        data, formula=formula, subset=~data.index.isin([0, 20, 40, 60])
    )
    assert_same_fit(any_model.fit(gaps, formula=formula), expected, 1e-9)


@pytest.mark.parametrize("stray", ["1,5", "12%", "n/a"])
@pytest.mark.parametrize("formula", ["y ~ x1", "y ~ np.exp(x1)", "x1 ~ y"])
@also_latent
def test_numbers_as_text(any_model, data, stray, formula):
    data["x1"] = data.x1.round(2).astype(str)
    data.loc[7, "x1"] = stray
    with pytest.raises(snl.InputError, match=f"'x1'.*{stray}.*to_numeric"):
        any_model.fit(data, formula=formula)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ x1 + endless", "endless is infinite"),
        ("y ~ np.log(zeroed)", r"np.log\(zeroed\) is infinite"),
        ("flat ~ x1", "flat is constant"),
        ("y ~ x1 + C(row)", r"C\(row\)"),
        ("y ~ x1 + x2 + I(x1 - 2 * x2)", r"I\(x1 - 2 \* x2\) is collinear with x1, x2"),
        ("y ~ x1 + X2", "Did you mean 'x2'"),
        ("y ~ log(x1)", "np.log"),
        ("g ~ x1", "response g"),
        ("y ~ x1 + I(2 * y)", "exactly"),
        ("x1 + x2", "one response"),
    ],
)
def test_bad_terms_are_named(any_model, data, formula, message):
    data = data.assign(endless=data.x2, zeroed=data.x2.abs(), flat=3.0, row=data.index)
    data.loc[4, ["endless", "zeroed"]] = np.inf, 0
    with pytest.raises(snl.InputError, match=message):
        any_model.fit(data, formula=formula)


@also_latent
def test_misspelt_arguments(any_model):
    with pytest.raises(TypeError, match="mising"):
        any_model.model(mising="drop")
    with pytest.raises(TypeError, match="methd"):
        any_model.model().fit(methd="ml")
    with pytest.raises(snl.InputError, match="Did you mean 'drop'"):
        any_model.model(missing="dorp")


@pytest.mark.parametrize("factor", [1e9, 1e-9])
def test_rescaling(any_model, data, factor):
    clean = any_model.clean()
    res = any_model.fit(
        data.assign(x1=data.x1 * factor, x2=data.x2 / factor, y=data.y * factor)
    )
    assert_allclose(res.fittedvalues / factor, clean.fittedvalues, atol=1e-5)
    assert_allclose(res.tvalues, clean.tvalues, atol=1e-4)
    assert max(map(len, res.summary().as_text().splitlines())) <= 80
    if any_model.spatial:
        ours, theirs = (r.impacts().summary_frame().loc["x1"] for r in (res, clean))
        assert_allclose(ours, theirs, atol=1e-5)
        both = "x1 = 0, x2 = 0"
        assert_allclose(
            res.wald_test(both).statistic, clean.wald_test(both).statistic, 1e-5
        )


@also_latent
def test_projected_coordinates_as_regressors(any_model, data):
    res = any_model.fit(data.assign(x1=4_500_000 + 100 * data.x1))
    assert_allclose(res.fittedvalues, any_model.clean().fittedvalues, atol=1e-5)
    assert_allclose(res.tvalues["x1"], any_model.clean().tvalues["x1"], atol=1e-4)


@pytest.mark.slow
@also_latent
def test_names_do_not_clash(any_model, data, misfit_allowed):
    """Columns with all these names are in one fit, and again under plain names."""
    names = ["rho", "lambda", "theta", "control", "W_x2", "weight", "C", "s", "a b"]
    plain = [f"v{j}" for j in range(len(names))]
    data[plain] = np.random.default_rng(1).normal(size=(len(data), len(names)))
    options = {"hidden": "x2"} if any_model.kind is snl.PSARANN else {}

    def fit(labels):
        terms = (
            n if n.isidentifier() and n != "lambda" else f'Q("{n}")' for n in labels
        )
        frame = data.rename(columns=dict(zip(plain, labels, strict=True)))
        formula = f"y ~ {' + '.join(terms)} + x1 + x2 + C(g)"
        return any_model.fit(frame, formula=formula, **options)

    res, expected = fit(names), fit(plain)
    assert_same_fit(res, expected, 1e-9)
    assert len(set(res.model.exog_names)) == len(res.model.exog_names)
    if any_model.spatial:
        ours, theirs = res.impacts(), expected.impacts()
        for name, other in zip(names, plain, strict=True):
            assert_allclose(ours.individual(name), theirs.individual(other), atol=1e-8)


def test_powers_of_a_far_off_variable_are_warned_of(any_model, data):
    with pytest.warns(
        snl.AccuracyWarning, match=r"I\(x1 \*\* 2\) is all but collinear"
    ):
        any_model.model(data.assign(x1=data.x1 + 5000), formula="y ~ x1 + I(x1**2)")


@also_latent
def test_callers_function_and_vector(any_model, data):
    def halved(x):
        return x / 2

    outside = data.x2.to_numpy()  # noqa: F841
    res = any_model.fit(
        data.assign(x1=2 * data.x1), formula="y ~ halved(x1) + outside + g"
    )
    assert_same_fit(res, any_model.clean(), 1e-9)


def test_arrays(any_model, data):
    clean = any_model.clean()
    x = (
        pd.get_dummies(data.g, dtype=float)
        .assign(a=1.0, x1=data.x1, x2=data.x2)
        .to_numpy()
    )
    arguments = any_model.arguments()
    if not any_model.spatial:
        arguments["coords"] = data[arguments["coords"]].to_numpy()
    res = any_model.kind(data.y.to_numpy(), x, **arguments).fit()
    assert_allclose(res.params, clean.params, atol=1e-6)
    assert_allclose(res.predict(x), clean.predict(), atol=1e-6)


@also_latent
def test_unseen_category(any_model, data):
    data.loc[3, "g"] = "new"
    with pytest.raises(snl.InputError, match="g has the category 'new'"):
        any_model.clean().predict(data)


def test_spline_beyond_its_range_is_a_tangent(any_model, data, misfit_allowed):
    options = {"hidden": "x2"} if any_model.kind is snl.PSARANN else {}
    res = any_model.fit(data, formula="y ~ bs(x1, df=4) + x2", **options)
    row, changes = data.x1.idxmax(), []
    for step in (0.01, 0.02):
        moved = data.copy()
        moved.loc[row, "x1"] += step
        with pytest.warns(snl.ExtrapolationWarning, match="1 rows have x1 outside"):
            changes.append(res.counterfactual(moved)[row])
    assert_allclose(changes[1], 2 * changes[0], rtol=1e-3)


@also_latent
def test_labels_stay_text(any_model, data):
    name = "a<b & c_$d$ $^"
    data = data.rename(columns={"x1": name}).assign(g=data.g.replace("b", "<i>"))
    res = any_model.fit(data, formula=f'y ~ Q("{name}") + x2 + g')
    html, latex = res.summary().as_html(), res.summary().as_latex()
    assert "a&lt;b &amp; c_" in html and "<i>" not in html
    assert r"a\textless{}b \& c\_\$d\$" in latex
    if any_model.kind not in (snl.SAR, snl.GWR, snl.SpatialPoisson):
        # The others draw by the same code.
        return
    figure = (
        res.impacts().plot(name)
        if any_model.spatial
        else res.plot_map(res.params.columns[-2])
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure.savefig(io.BytesIO())
    assert r"c_\$d\$" in "".join(ax.get_ylabel() for ax in figure.axes)
    pyplot.close(figure)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_formula_engines(weighted_model, engine, monkeypatch):
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("this statsmodels has one engine")
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    res = weighted_model.fit()
    assert_same_fit(res, weighted_model.clean(), 1e-12)
    assert_allclose(res.t_test("g[T.b] = 0").pvalue, res.pvalues["g[T.b]"])


@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.filterwarnings("ignore:The errors. variance changes")
def test_response_that_is_not_continuous_gets_a_note(any_model, data):
    for y, word in (data.y > 2, "binary"), (np.exp(data.y / 3).round(), "a count"):
        text = any_model.fit(data.assign(y=y)).summary().as_text()
        assert word in text and word not in any_model.clean().summary().as_text()


def test_polars_needs_no_pyarrow_and_ignores_unused_nested_columns(monkeypatch):
    pl = pytest.importorskip("polars")
    monkeypatch.setattr(pl.DataFrame, "to_pandas", property(lambda self: None))
    subject = Subject(snl.SAR, "y ~ x1 + x2")
    data = pl.DataFrame(
        {name: clean_data()[name].to_numpy() for name in ("y", "x1", "x2")}
    )
    pair = pl.concat_list("x1", "x2")
    data = data.with_columns(a=pl.struct("x1", "x2"), b=pair, c=pair.list.to_array(2))
    links = grid_weights().sparse.tocoo()
    edges = {"focal": links.row, "neighbor": links.col, "weight": links.data}
    assert_same_fit(subject.fit(data, pl.DataFrame(edges)), subject.clean())
    with pytest.raises(snl.InputError, match="term a "):
        subject.fit(data, formula="y ~ x1 + a")

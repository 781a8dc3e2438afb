"""The verdict of diagnose(), the order of its flaws, and that its loop ends."""

import io
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import dense_inverse, from_nearest, lattice, sample, standardize, tanh_lag
from numpy.testing import assert_allclose
from rival_frames import W, fitted, on_a_map
from scipy import sparse, spatial

import spatialnl as snl
from spatialnl.specification.printout import verdict_lines
from spatialnl.specification.verdict import Verdict

pytestmark = [
    pytest.mark.usefixtures("misfit_allowed"),
    pytest.mark.filterwarnings("ignore:The errors. variance changes"),
]
BOSTON = "CMEDV ~ RM + LSTAT + CRIM"


def words(found):
    return " ".join(str(found).split())


def diagnosed(data, w=W, formula="y ~ x1 + x2"):
    return snl.SAR.from_formula(formula, data, w).fit(logdet="sparse").diagnose(39)


@pytest.fixture(scope="module")
def found(boston):
    return snl.SAR.from_formula(BOSTON, *boston).fit().diagnose(39)


def test_a_true_curve_is_nonlinear_with_its_contrast():
    found = diagnosed(sample(W, tanh_lag, lambda d: 2 * d.x1 - 2 * d.x2))
    table = found.contrasts.loc["all"]
    row = table.loc[(table.estimate / table.std_err).abs().idxmax()]
    assert found.verdict == "nonlinear" and found.survives
    assert f"{row.estimate:.2f} (95% interval {row.lower:.2f} to" in words(found)[:250]


def test_a_line_is_linear_with_a_bound():
    found = diagnosed(sample(lattice(40), 0.5), lattice(40))
    bound = found.contrasts.loc["all", ["lower", "upper"]].abs().max(axis=None)
    assert found.verdict == "linear" and bound < 0.5
    assert f"rule out a change in its slope of more than {bound:.2f}" in words(found)


def test_intervals_that_rule_out_nothing_say_so(columbus):
    text = words(snl.SAR.from_formula("CRIME ~ INC", *columbus).fit().diagnose())
    assert "wider than the whole stable range" in text and "rule out" not in text


def test_a_response_of_two_values_is_never_linear(columbus):
    found = diagnosed(columbus.data, columbus.w, "I(1.0 * (CRIME > 35)) ~ INC")
    assert found.verdict == "undecided" and "SpatialProbit" in words(found)[:200]


def test_a_nonlinear_fit_is_told_whose_curve_the_table_has(columbus):
    for kind in snl.SAR, snl.YatchewSAR:
        text = words(kind.from_formula("CRIME ~ INC", *columbus).fit().diagnose(19))
        assert ("the test's own curve" in text) == (kind is snl.YatchewSAR)


@pytest.mark.slow
def test_explained_and_undecided_follow_the_intervals():
    """Over some draws of regimes, whose false curve is now clearer and now less so."""
    verdicts = set()
    for seed in range(6):
        found = fitted("varying_rho", seed).diagnose(19, seed)
        verdicts.add(found.verdict)
        if found.verdict in ("explained", "undecided") and found.joint_pvalue > 0.05:
            first, rows = found._evidence.contrasts("as fitted"), [*found.flaws, "all"]
            name = (first.estimate / first.std_err).abs().idxmax()
            ends = [found._evidence.contrasts(row).loc[name] for row in rows]
            explains = [
                r.lower < 0 < r.upper and not r.lower < first.estimate[name] < r.upper
                for r in ends
            ]
            assert any(explains) == (found.verdict == "explained")
            assert "a rho that varies" in words(found)[:400]
    assert {"explained", "undecided"} <= verdicts


@pytest.mark.slow
def test_the_first_contrasts_are_those_of_the_fit(found, boston):
    res = snl.SAR.from_formula(BOSTON, *boston).fit()
    assert_allclose(found.contrasts.loc["as fitted"], res.slope_contrasts())
    for row in "variance", "spatial_errors":
        assert_allclose(found.contrasts.loc[row], found.refit(row).slope_contrasts())
    rows = ["as fitted", *found.summary_frame().index, "all"]
    assert list(found.contrasts.index.unique("specification")) == rows


def test_flaws_are_ordered_by_what_they_move(found, boston):
    shifts, text = found.shifts, words(found)
    assert set(shifts.index) == set(found.flaws)
    assert shifts.max(axis=1).is_monotonic_decreasing
    places = [text.index(f'refit("{row}")') for row in shifts.index]
    assert places == sorted(places)
    fits = snl.SAR.from_formula(BOSTON, *boston).fit(), found.refit("curvature")
    first, other = (fit.impacts().summary_frame() for fit in fits)
    ends = [t.estimate + z * t.std_err for z in (-1.96, 1.96) for t in (first, other)]
    moved = np.maximum(abs(ends[0] - ends[1]), abs(ends[2] - ends[3])) / first.std_err
    assert_allclose(shifts.impacts["curvature"], moved.max())


def test_a_flaw_that_moves_nothing_is_set_apart():
    w = lattice(50)
    found = diagnosed(sample(w, 0.5, lambda d: d.x1 - d.x2 + 0.12 * d.x1 * d.x2), w)
    assert "interactions" in found.flaws
    assert "Significant, but moving nothing: omitted interactions" in words(found)


@pytest.mark.slow
def test_what_was_remedied_is_not_named_again(found, boston):
    assert found.mends["all"].startswith("snl.SAC.from_formula('np.log(latent) ~ s(RM)")
    mended, remedied = found.refit("all"), set(found.flaws)
    assert mended.cov_type == "robust"
    mended.save(file := io.BytesIO())
    again = snl.load(io.BytesIO(file.getvalue())).diagnose(1)
    assert not remedied & set(again.flaws) and "this fit has the remedy" in words(again)
    for _ in range(4):
        remedied |= {flaw for flaw in again.flaws if again.mends[flaw]}
        again = again.refit("all").diagnose(1) if any(again.mends.values()) else again
        assert not remedied & set(again.flaws)
    assert not any(again.mends.values())


def test_a_list_of_remedies_is_the_fit_that_one_would_type(found, boston):
    typed = snl.SAC.from_formula("np.log(CMEDV) ~ RM + LSTAT + CRIM", *boston).fit()
    assert_allclose(found.refit(["spatial_errors", "scale"]).params, typed.params)
    for bad in ["scale", "all"], ["scael"], 3:
        with pytest.raises(snl.InputError, match="spatial_errors"):
            found.refit(bad)


def test_no_remedy_turns_a_curve_into_a_line():
    found = fitted("varying_rho", kind=snl.YatchewSAR).diagnose(1)
    mended = found.refit(["spatial_errors", "varying_rho", "wider_w"])
    assert isinstance(mended.model, snl.NonlinearSAR)
    assert {"lambda", "rho_second"} <= set(mended.params.index) and mended.model.rho_by


def test_a_lag_in_the_sum_of_the_neighbours():
    rng = np.random.default_rng(0)
    places, counts = rng.random((500, 2)), rng.integers(1, 11, 500)
    nearest = spatial.KDTree(places).query(places, 11)[1][:, 1:]
    links = from_nearest(nearest)
    links.data = 1.0 * (np.arange(10) < counts[:, None]).ravel()
    links = sparse.csr_array(links.toarray())
    data, w = sample(w := standardize(links)), w
    shift = 2 + data.x1 - data.x2 + rng.normal(size=500)
    data["y"] = dense_inverse(links, 0.09) @ shift
    res = snl.SAR.from_formula("y ~ x1 + x2", data, w).fit()
    found = res.diagnose(39)
    assert "degree" in found.flaws and not found.survives
    mended = found.refit("degree")
    assert abs(mended.params["rho:degree"] - 0.09) < 2.6 * mended.bse["rho:degree"]
    assert_allclose(found.degree, np.diff(w.indptr))
    typed = eval(found.mends["degree"], {"snl": snl, "data": data, "w": w, "res": res})
    assert_allclose(typed.params, mended.params)


def test_a_diagnosis_pickles_with_its_draw_of_a_censored_response():
    data = on_a_map("piling")
    res = snl.SAR.from_formula("y ~ x1 + x2", data, W).fit()
    found = res.diagnose(19, np.random.default_rng(0))
    loaded = pickle.loads(pickle.dumps(found))
    assert (loaded.verdict, loaded.flaws) == (found.verdict, found.flaws)
    assert loaded.latent.equals(found.latent) and loaded.mends == found.mends
    assert str(loaded) == str(found)
    assert "one draw of the censored values" in " ".join(str(found).split())


@pytest.mark.parametrize(
    "name, pvalue, before, words_of",
    [
        ("nonlinear", 0.01, -0.3, "The flaws reverse it: as fitted it is -0.30."),
        ("linear", 0.5, 0.3, "Yet high-low alone excludes zero: 0.20"),
    ],
)
def test_a_verdict_owns_up_to_a_contrast_against_it(
    found, name, pvalue, before, words_of
):
    def contrasts(model):
        value = 0.2 if model == "all" else before
        row = {"estimate": value, "lower": value - 0.1, "upper": value + 0.1}
        return pd.DataFrame(row | {"pvalue": 0.001}, ["high-low"])

    evidence = SimpleNamespace(
        overall=lambda of_curve: of_curve.name,
        aggregation=lambda model: SimpleNamespace(pvalue=0.5),
        flaws=found._found,
        is_binary=False,
        outlasts_the_flaws=name == "nonlinear",
        pvalue=lambda _: pvalue,
        contrasts=contrasts,
    )
    lines = verdict_lines(Verdict(name, "high-low", "all"), evidence)
    assert words_of in " ".join(lines)

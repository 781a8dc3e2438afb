"""Every argument that takes labels gets the checks that C() has."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from long_frames import FORMULA, PANEL, W, draw

import spatialnl as snl

DATA = draw(W, periods=4).reset_index(drop=True)
STACKED = snl.SLX.from_formula(FORMULA, DATA, W, panel=PANEL).w


def model(data, formula=FORMULA, **options):
    return snl.SLX.from_formula(formula, data, STACKED, durbin=False, **options)


def clustered(data, groups):
    return model(data).fit(cov_type="cluster", cov_kwds={"groups": groups})


USES = {
    "C()": lambda d: model(d, "y ~ x1 + C(label)").fit(),
    "absorb": lambda d: model(d, absorb="label").fit(),
    "absorb pairs": lambda d: model(d, absorb="region + label:steady").fit(),
    "groups": lambda d: clustered(d, "label"),
    "groups as a list": lambda d: clustered(d, d.label.tolist()),
    "folds": lambda d: snl.cross_validate(model(d).fit(), folds=d.label.tolist()),
    "W's groups": lambda d: snl.inverse_distance(d[["x1", "x2"]], groups=d.label),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*singletons")
@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "spell, respell",
    [
        (int, str),
        (float, "{:02d}".format),
        ("Urban {}".format, "urban {} ".format),
        ("Zo\u00eb{}".format, "Zoe\u0308{}".format),
    ],
)
def test_two_spellings_of_a_label_are_warned_of(use, spell, respell):
    labels = pd.Series([spell(unit) for unit in DATA.unit], dtype=object)
    USES[use](DATA.assign(label=labels))
    labels[(DATA.unit == 7) & (DATA.year > 2001)] = respell(7)
    with pytest.warns(snl.DataWarning, match="differ only in .*7") as caught:
        if (use, respell) == ("C()", str):
            with pytest.raises(snl.InputError, match="7 both as a number and as text"):
                USES[use](DATA.assign(label=labels))
            return
        res = USES[use](DATA.assign(label=labels))
    if hasattr(res, "warnings"):
        assert str(caught[0].message) in res.warnings


@pytest.mark.filterwarnings("ignore::spatialnl.SpatialWarning")
@pytest.mark.parametrize("column", PANEL)
def test_a_panels_labels_are_warned_of_before_any_refusal(column):
    labels = DATA[column].astype(object)
    labels[0] = str(labels[0])
    with pytest.warns(snl.DataWarning, match=column), suppress(snl.InputError):
        snl.SAR.from_formula(FORMULA, DATA.assign(**{column: labels}), W, panel=PANEL)


def test_ids_too_long_for_their_floats():
    tracts = 25_017_350_100.0 + 3001 * DATA.unit
    model(DATA.assign(tract=tracts), absorb="tract")
    with pytest.warns(snl.DataWarning, match="more digits than a float32"):
        model(DATA.assign(tract=tracts.astype("float32")), absorb="tract")


@pytest.mark.parametrize("minus", ["{}-", "{} \u2212", "\u2013{}", "({})"])
def test_negative_numbers_as_text(minus):
    values = np.round(DATA.x1 - 1, 1)
    text = [minus.format(-v) if v < 0 else str(v) for v in values]
    with pytest.raises(snl.InputError, match="'x1' holds numbers as text"):
        model(DATA.assign(x1=text))


def test_three_groupings_are_refused_as_such():
    with pytest.raises(snl.InputError, match="one or two groupings; got 3"):
        clustered(DATA, ["unit", "year", "g"])

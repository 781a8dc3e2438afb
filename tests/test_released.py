"""Programs written against a release keep working, and give the same numbers."""

import importlib
from functools import cache, reduce

import pytest
import released
from helpers import reference
from numpy.testing import assert_allclose

import spatialnl as snl

COMMITS = [
    "d955b24",
    "aab72f9",
    "f0bbc7c",
    "b5d9c13",
    "4c9906c",
    "5339daf",
    "e24d728",
    "de642e6",
]
FIRST = COMMITS[0]
RELEASES = {commit: reference(f"released_{commit}") for commit in COMMITS}
fits = cache(released.fits)
_SPREAD = {"bse", "terms", "impact intervals"}
#: The figures of a release that were wrong, each of which has a test of its own.
CORRECTED = {
    (FIRST, "SAR robust"): _SPREAD,
    (FIRST, "SplineSAR robust"): _SPREAD,
    (FIRST, "PSARANN robust"): _SPREAD,
    (FIRST, "NonlinearSAR robust"): RELEASES[FIRST]["numbers"]["SAR"].keys()
    - {"v_test"},
    # Lambda moves the span of these effects: see `effects/test_moving_span.py`.
    **{(commit, "panel SAC gaps"): _SPREAD for commit in COMMITS[2:5]},
    **{(commit, "panel SEM absorbed"): {"bse"} for commit in COMMITS[2:5]},
}
# The mean over f's penalties took in unstable slopes: see `test_nonlinear_sar.py`.
for commit in COMMITS[:6]:
    for name in RELEASES[commit]["numbers"]:
        if "NonlinearSAR" in name:
            CORRECTED[commit, name] = CORRECTED.get((commit, name), set()) | _SPREAD


@pytest.mark.parametrize("commit", RELEASES)
def test_signatures_only_grow(commit):
    for path, before in RELEASES[commit]["signatures"].items():
        module, names = path.split(":")
        value = reduce(getattr, names.split("."), importlib.import_module(module))
        if before is None:
            continue
        now = released.parameters(value)
        by_name = {name: (kind, default) for name, kind, default in now}
        for position, (name, kind, default) in enumerate(before):
            assert name in by_name, f"{path} lost {name}"
            default = (
                repr(snl.__version__) if default and name == "version" else default
            )
            assert default in (None, by_name[name][1]), f"{path}: default of {name}"
            if kind == "POSITIONAL_OR_KEYWORD":
                assert now[position][:2] == [name, kind], f"{path} moved {name}"
        for name in by_name.keys() - {name for name, *_ in before}:
            kind, default = by_name[name]
            assert default or kind.startswith("VAR"), f"{path} now needs {name}"


@pytest.mark.slow
@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.filterwarnings("ignore:The errors. variance changes")
@pytest.mark.filterwarnings("ignore:The errors are skewed")
@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
@pytest.mark.filterwarnings("ignore::spatialnl.WeakInstrumentWarning")
@pytest.mark.parametrize("name", RELEASES[COMMITS[-1]]["numbers"])
def test_numbers_stay(name):
    found = released.numbers(fits()[name]())
    for commit, release in RELEASES.items():
        if name not in release["numbers"]:
            continue
        expected = dict(release["numbers"][name])
        assert found["names"] == expected.pop("names")
        for key in expected.keys() - CORRECTED.get((commit, name), set()):
            assert_allclose(found[key], expected[key], 1e-5, 1e-7, err_msg=key)

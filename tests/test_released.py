"""Programs written against a release keep working, and give the same numbers."""

import importlib
from functools import cache, reduce

import pytest
import released
from helpers import reference
from numpy.testing import assert_allclose

RELEASE = reference("released")
fits = cache(released.fits)
_SPREAD = {"bse", "terms", "impact intervals"}
#: The figures of a release that were wrong, each of which has a test of its own.
CORRECTED = {
    **dict.fromkeys(["SAR robust", "SplineSAR robust", "PSARANN robust"], _SPREAD),
    "NonlinearSAR robust": RELEASE["numbers"]["NonlinearSAR robust"].keys()
    - {"v_test"},
}


def test_signatures_only_grow():
    for path, before in RELEASE["signatures"].items():
        module, names = path.split(":")
        value = reduce(getattr, names.split("."), importlib.import_module(module))
        if before is None:
            continue
        now = released.parameters(value)
        by_name = {name: (kind, default) for name, kind, default in now}
        for position, (name, kind, default) in enumerate(before):
            assert name in by_name, f"{path} lost {name}"
            assert default in (None, by_name[name][1]), f"{path}: default of {name}"
            if kind == "POSITIONAL_OR_KEYWORD":
                assert now[position][:2] == [name, kind], f"{path} moved {name}"
        for name in by_name.keys() - {name for name, *_ in before}:
            kind, default = by_name[name]
            assert default or kind.startswith("VAR"), f"{path} now needs {name}"


@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.filterwarnings("ignore:The errors. variance changes")
@pytest.mark.parametrize("name", RELEASE["numbers"])
def test_numbers_stay(name):
    found, expected = released.numbers(fits()[name]()), dict(RELEASE["numbers"][name])
    assert found["names"] == expected.pop("names")
    for key, values in expected.items():
        if key not in CORRECTED.get(name, ()):
            assert_allclose(found[key], values, rtol=1e-5, atol=1e-7, err_msg=key)

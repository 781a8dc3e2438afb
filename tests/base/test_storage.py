"""Saving and loading: in a new process, from every format, and failing safely."""

import datetime
import gzip
import importlib
import os
import pickle
import pickletools
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow
import pytest
from helpers import HERE
from matplotlib import pyplot
from numpy.testing import assert_allclose
from released import odd_frame
from subjects import MODELS, Subject

import spatialnl as snl
from spatialnl.base import storage
from spatialnl.saving.seal import unseal

READ = """
import pathlib, pickle, sys
import pandas as pd
import spatialnl as snl
for path in pathlib.Path(sys.argv[1]).glob("*.expected"):
    new, text, prediction, impacts = pickle.loads(path.read_bytes())
    pickled = pickle.loads(path.with_suffix(".pickled").read_bytes())
    for res in snl.load(path.with_suffix(".saved")), pickled:
        assert res.summary().as_text() == text
        pd.testing.assert_series_equal(res.predict(new), prediction)
        if impacts is not None:
            pd.testing.assert_frame_equal(res.impacts().individual("x1"), impacts)
    print(path.stem)
"""


def squash(x):
    return np.arcsinh(x / 2)


@pytest.mark.slow
@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.filterwarnings("ignore::spatialnl.ExtrapolationWarning")
def test_every_model_in_a_new_process(data, tmp_path):
    new = data.assign(x1=data.x1 / 2)
    for kind in MODELS:
        smooth = "s(x2)" if not issubclass(kind, snl.GWR) else "bs(x2, df=4)"
        res = Subject(kind).fit(data, formula=f"y ~ squash(x1) + {smooth} + C(g)")
        path = tmp_path / kind.__name__
        res.save(path.with_suffix(".saved"))
        path.with_suffix(".pickled").write_bytes(pickle.dumps(res))
        impacts = (
            res.impacts().individual("x1") if not issubclass(kind, snl.GWR) else None
        )
        expected = new, res.summary().as_text(), res.predict(new), impacts
        path.with_suffix(".expected").write_bytes(pickle.dumps(expected))
    done = subprocess.check_output([sys.executable, "-c", READ, tmp_path], cwd=tmp_path)
    assert len(done.split()) == len(MODELS)


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
def test_every_format_version_still_opens(columbus, version):
    path = HERE / "reference" / f"saved_v{version}.pickle.gz"
    data = columbus.data
    new = data.assign(side=data.EW.map({0: "west", 1: "east"}), INC=0.9 * data.INC + 1)
    long = snl.datasets.load_st_louis().data.eval("deprivation = 0.9 * deprivation")
    years = snl.datasets.load_us_incomes().data.query("year >= 1997")
    changed = {"state": years.assign(x=0.9 * np.sin(years.income)), "county": long}
    mapped = set()
    for saved in pickle.loads(gzip.decompress(path.read_bytes())):
        res = pickle.loads(saved["file"])
        assert_allclose(res.params, saved["params"], rtol=1e-12)
        assert_allclose(res.bse, saved["bse"], rtol=1e-12)
        sample = res.model.sample
        other = changed[sample.cells.units.name] if sample.cells else new
        change = res.counterfactual(
            other.loc[sample.labels_given] if sample.history else other
        )
        assert_allclose(change, saved["change"], atol=1e-7)
        text = res.summary().as_text()
        assert ("year 1997" if sample.history else "Dropped 1 ") in text
        assert (sample.given is not None) == (version >= 6 and bool(sample.history))
        assert res.version == {4: "0.2.0", 5: "0.3.0", 6: "0.5.0"}.get(version, "0.1.0")
        assert f"Fitted by spatialnl {res.version}" in text
        assert pickle.loads(pickle.dumps(res)).version == res.version
        assert len(sample.geometry) == len(sample.frame)
        # Drawing is slow, and depends on the rows and the class alone.
        if (rows := (len(sample.frame), type(res).plot_map)) not in mapped:
            mapped.add(rows)
            assert res.plot_map(period=2009 if sample.history else None).axes
            pyplot.close("all")


def classes_named(payload):
    """In a pickle, and in the state that is sealed inside it."""
    steps = list(pickletools.genops(payload))
    count = sum(op.name == "STACK_GLOBAL" for op, _, _ in steps)
    if count and "restore" in [argument for _, argument, _ in steps]:
        (sealed,) = (argument for _, argument, _ in steps if type(argument) is bytes)
        count += classes_named(pickle.dumps(unseal(storage.FORMAT_VERSION, sealed)))
    return count


def plain(encoded):
    assert not classes_named(pickle.dumps(encoded))
    assert not list(storage.CODEC.code_in(encoded))
    return encoded


def test_a_file_names_no_class_of_another_library(any_model):
    assert classes_named(pickle.dumps(any_model.clean())) == 1


@pytest.mark.filterwarnings("ignore::spatialnl.DataWarning")
@pytest.mark.parametrize(
    "term",
    [
        "band",
        "month",
        "zoned",
        "day",
        "zoned.dt.day",
        "code.map(rates)",
        "pd.cut(X, bins)",
    ],
)
def test_columns_without_a_numpy_type_are_saved_plain(columbus, term):
    scope = {
        "pd": pd,
        "rates": pd.Series([1.5, 2, 4], [1001, 10001, 25001]),
        "bins": pd.IntervalIndex.from_breaks([0, 40, 99]),
    }
    data = odd_frame()
    res = snl.SAR.from_formula(
        f"CRIME ~ {term}", data, columbus.w, eval_env=scope
    ).fit()
    payload = pickle.dumps(res)
    assert classes_named(payload) == 1 and b"pandas." not in payload
    assert pickle.loads(payload).predict(data).equals(res.predict(data))


def test_odd_files_of_the_first_format_open_whole():
    path = HERE / "reference" / "saved_v1_odd.pickle.gz"
    for name, saved in pickle.loads(gzip.decompress(path.read_bytes())).items():
        first = pickle.loads(saved["file"])
        for res in first, pickle.loads(pickle.dumps(first)):
            assert list(res.params.index) == saved["names"], name
            assert_allclose(res.bse, saved["bse"])
            assert_allclose(res.fittedvalues, saved["fitted"])
            # The first release took least squares' p-values from chi-square, not F.
            kept = slice(3 if res.use_t else 4)
            assert_allclose(
                res.term_tests().iloc[:, kept], np.array(saved["terms"])[:, kept]
            )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", snl.StabilityWarning)
                impacts = res.impacts().summary_frame()
            assert_allclose(impacts, saved["impacts"], rtol=1e-5, atol=1e-9)


MINE = """
import functools, threading
import numpy as np
import second
from second import inner
import spatialnl as snl

LOCK = threading.Lock()
def square(x): return x**2
def nested(x): return inner(x)**2
def through(x): return second.inner(x)**2
vectorised, bound = np.vectorize(square), functools.partial(nested)
cached = np.vectorize(functools.cache(lambda x: x**2))
class Power:
    def __call__(self, x): return inner(x)**2
power = Power()
class Mine(snl.SAR): pass
def late(x):
    import second
    return second.inner(x)
def locked(x):
    with LOCK: return x
def jitter(x): return x + np.random.default_rng().random(len(x))
"""


@pytest.mark.slow
def test_own_functions_load_elsewhere_or_are_refused(columbus, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    (home / "second.py").write_text("def inner(x): return 2 * x")
    (home / "mine.py").write_text(MINE)
    monkeypatch.syspath_prepend(home)
    mine = importlib.import_module("mine")
    scope = vars(mine) | {"mine": mine}

    def save(name):
        formula = f"CRIME ~ {name}(INC)"
        res = mine.Mine.from_formula(formula, *columbus, eval_env=scope).fit()
        res.save(tmp_path / f"{name}.saved")

    names = [
        "square",
        "mine.square",
        "nested",
        "through",
        "vectorised",
        "bound",
        "cached",
        "power",
    ]
    for name in names:
        save(name)
    for name, cause in (
        ("late", "your module second"),
        ("jitter", "would not load"),
        ("locked", "your module mine"),
    ):
        with pytest.raises(snl.InputError, match=cause):
            save(name)
    script = """
import pathlib, spatialnl
for path in pathlib.Path().glob("*.saved"):
    print(spatialnl.load(path).impacts().summary_frame().estimate.iloc[2])
"""
    totals = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    square = snl.SAR.from_formula("CRIME ~ I(INC**2)", *columbus).fit()
    expected = [square.impacts().summary_frame().estimate.iloc[2]] * len(names)
    assert_allclose(np.array(totals.split(), float), expected)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", "b"], name="id"),
        pd.Index([1, "b"]),
        pd.Index([4, 2], dtype="Int64"),
        pd.CategoricalIndex(["b", "a"]),
        pd.MultiIndex.from_arrays([["a", "a"], [1.5, 2]], names=["s", None]),
        pd.to_datetime(["2020-01-01", "2021-06-01"]).tz_localize("Europe/Paris"),
        pd.period_range("2020", periods=2, freq="M"),
        *(
            pd.to_datetime(["2020-01-01", "2021-06-01"]).tz_localize(zone)
            for zone in ["UTC", "+05:30"]
        ),
        pd.Index([Decimal("1.25"), None], pd.ArrowDtype(pyarrow.decimal128(5, 2))),
        pd.Index([datetime.date(2020, 1, 1), None], "date32[pyarrow]"),
        pd.Index([4, None], dtype="Int64"),
        pd.Index([datetime.time(1), datetime.timedelta(1), pd.NaT, pd.NA, (1, "a")]),
        pd.interval_range(pd.Timestamp("2020", tz="Asia/Tokyo"), periods=2),
        pd.CategoricalIndex(pd.cut([1, 5], 2)),
    ],
)
def test_indexes_survive(index):
    pd.testing.assert_index_equal(
        storage.CODEC.decode(plain(storage.CODEC.encode(index))), index
    )


def test_a_dateutil_zone_survives():
    try:
        index = pd.to_datetime(["2021-06-01"]).tz_localize("dateutil/Europe/Paris")
    except AttributeError:
        pytest.skip("this pandas cannot read this system's dateutil zones")
    test_indexes_survive(index)


def test_failed_save_leaves_the_old_file(columbus, tmp_path, monkeypatch):
    path, lock = tmp_path / "fit", threading.Lock()
    res = snl.SAR.from_formula("CRIME ~ INC", *columbus).fit()
    res.save(path)
    before = path.read_bytes()

    def guarded(x):
        with lock:
            return x

    with pytest.raises(snl.InputError, match="guarded, which cannot be saved"):
        snl.SAR.from_formula("CRIME ~ guarded(INC)", *columbus).fit().save(path)

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        res.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_newer_or_cut_files_are_explained(columbus, tmp_path):
    with pytest.raises(snl.InputError, match="Upgrade"):
        storage.restore(storage.FORMAT_VERSION + 1, None)
    whole = pickle.dumps(snl.SAR.from_formula("CRIME ~ INC", *columbus).fit())
    (tmp_path / "cut").write_bytes(whole[:500])
    with pytest.raises(snl.InputError, match="cut short"):
        snl.load(tmp_path / "cut")


def test_loading_on_threads_leaves_the_warnings_on(boston):
    res = snl.SAR.from_formula("CMEDV ~ RM + bs(DIS, df=4)", *boston).fit()
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(pickle.loads, [pickle.dumps(res)] * 40))
    assert warnings.filters == filters


def test_a_users_model_class_of_format_3_opens_without_its_script():
    res = snl.load(HERE / "reference" / "saved_v3_own_class_3.14.pickle")
    assert isinstance(res, snl.SpatialResults) and res.method == "naive"
    assert_allclose(res.model.fit().params, res.params)


def test_one_from_an_earlier_python_opens_once_it_is_defined(monkeypatch):
    path = HERE / "reference" / "saved_v3_own_class_3.11.pickle"
    with pytest.raises(snl.InputError, match="NaiveSAR was saved under Python 3.11"):
        snl.load(path)
    same = snl.load(HERE / "reference" / "saved_v3_own_class_3.14.pickle")
    main = sys.modules["__main__"]
    monkeypatch.setattr(main, "NaiveSAR", type(same.model), raising=False)
    res = snl.load(path)
    assert_allclose(res.params, same.params)
    assert_allclose(res.model.fit().params, res.params)

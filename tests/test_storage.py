"""Saving and loading: in a new process, from every format, and failing safely."""

import gzip
import os
import pickle
import pickletools
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import HERE
from numpy.testing import assert_allclose
from subjects import MODELS, Subject

import spatialnl as snl
from spatialnl.base import codec, storage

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


@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.filterwarnings("ignore::spatialnl.ExtrapolationWarning")
def test_every_model_in_a_new_process(data, tmp_path):
    new = data.assign(x1=data.x1 / 2)
    for kind in MODELS:
        smooth = "s(x2)" if kind.smooths else "bs(x2, df=4)"
        res = Subject(kind).fit(data, formula=f"y ~ squash(x1) + {smooth} + C(g)")
        path = tmp_path / kind.__name__
        res.save(path.with_suffix(".saved"))
        path.with_suffix(".pickled").write_bytes(pickle.dumps(res))
        impacts = res.impacts().individual("x1") if kind is not snl.GWR else None
        expected = new, res.summary().as_text(), res.predict(new), impacts
        path.with_suffix(".expected").write_bytes(pickle.dumps(expected))
    done = subprocess.check_output([sys.executable, "-c", READ, tmp_path], cwd=tmp_path)
    assert len(done.split()) == len(MODELS)


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
def test_every_format_version_still_opens(columbus, version):
    path = HERE / "reference" / f"saved_v{version}.pickle.gz"
    data = columbus.data
    new = data.assign(side=data.EW.map({0: "west", 1: "east"}), INC=0.9 * data.INC + 1)
    for saved in pickle.loads(gzip.decompress(path.read_bytes())):
        res = pickle.loads(saved["file"])
        assert_allclose(res.params, saved["params"], rtol=1e-12)
        assert_allclose(res.bse, saved["bse"], rtol=1e-12)
        assert_allclose(res.counterfactual(new), saved["change"], atol=1e-7)
        assert "Dropped 1 of 49" in res.summary().as_text()
        assert res.plot_map().axes


def test_a_file_names_no_class_of_another_library(any_model):
    steps = [
        op.name for op, _, _ in pickletools.genops(pickle.dumps(any_model.clean()))
    ]
    assert steps.count("STACK_GLOBAL") == 1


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
    ],
)
def test_indexes_survive(index):
    pd.testing.assert_index_equal(
        codec.decode(pickle.loads(pickle.dumps(codec.encode(index)))), index
    )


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

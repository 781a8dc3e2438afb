"""Names that the examples in docstrings may use, and a headless Matplotlib."""

import matplotlib
import numpy as np
import pytest
from plot_examples import is_left_to_sphinx

import spatialnl as snl

matplotlib.use("Agg")


def pytest_ignore_collect(collection_path):
    """``make docs`` checks these pages. One that is asked for by name still runs."""
    if collection_path.suffix == ".rst" and is_left_to_sphinx(collection_path):
        return True
    return None


@pytest.fixture(scope="session")
def boston():
    return snl.datasets.load_boston()


@pytest.fixture(scope="session")
def columbus():
    return snl.datasets.load_columbus()


@pytest.fixture(scope="session", autouse=True)
def _example_names(doctest_namespace, boston, columbus):
    formula = "CRIME ~ INC + HOVAL"
    doctest_namespace.update(
        np=np,
        snl=snl,
        boston=boston,
        columbus=columbus,
        sar=snl.SAR.from_formula(formula, *columbus).fit(),
        gwr=snl.GWR.from_formula(formula, columbus.data).fit(),
    )


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")

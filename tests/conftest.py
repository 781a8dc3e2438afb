"""Fixtures for the checks that run on every model.

The models are found among spatialnl's public names, so a new one inherits them all.
"""

import gc
import warnings

import pytest
from subjects import MODELS, WEIGHTED_MODELS, Subject, case_of, clean_data, grid_weights

import spatialnl as snl

# At the default of 700, collections take a twentieth of the run.
gc.set_threshold(20_000)


@pytest.fixture(params=[case_of(kind) for kind in MODELS])
def any_model(request):
    return Subject(request.param)


@pytest.fixture(params=[case_of(kind) for kind in WEIGHTED_MODELS])
def weighted_model(request):
    return Subject(request.param)


@pytest.fixture
def data():
    return clean_data().copy()


@pytest.fixture
def make_weights():
    return grid_weights


@pytest.fixture
def misfit_allowed():
    """For fits whose model is not the truth, which may rightly warn of that."""
    with warnings.catch_warnings():
        for kind in (
            snl.IdentificationWarning,
            snl.StabilityWarning,
            snl.ConvergenceWarning,
        ):
            warnings.simplefilter("ignore", kind)
        yield

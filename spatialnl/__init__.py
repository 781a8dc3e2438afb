"""Nonlinear and linear spatial autoregressive models, in the style of statsmodels."""

from spatialnl import datasets
from spatialnl.base.storage import load
from spatialnl.comparison.hausman import hausman_test
from spatialnl.comparison.likelihood_ratio import lr_test
from spatialnl.comparison.table import Comparison, compare
from spatialnl.comparison.validation import cross_validate
from spatialnl.diagnostics.hypothesis import HypothesisTest
from spatialnl.diagnostics.moran import moran_test
from spatialnl.diagnostics.multipliers import lm_tests
from spatialnl.estimation.differencing import differencing_weights
from spatialnl.exceptions import (
    AccuracyWarning,
    AlignmentWarning,
    BoundaryWarning,
    CombinationError,
    ConvergenceWarning,
    DataWarning,
    DroppedWarning,
    EquilibriumError,
    ExtrapolationWarning,
    IdentificationWarning,
    InputError,
    SizeError,
    SpatialWarning,
    StabilityWarning,
    WeakInstrumentWarning,
)
from spatialnl.gwr.model import GWR
from spatialnl.gwr.multiscale import MGWR
from spatialnl.gwr.multiscale_results import MGWRResults
from spatialnl.gwr.results import GWRResults
from spatialnl.jacobian import clear_cache
from spatialnl.latent.models import (
    SpatialBinomial,
    SpatialPoisson,
    SpatialProbit,
    SpatialTobit,
)
from spatialnl.latent.results import LatentResults
from spatialnl.linear.family import LinearResults
from spatialnl.linear.models import SAC, SAR, SARMA, SDEM, SDM, SEM, SLX
from spatialnl.linear.ols_errors import conley
from spatialnl.nonlinear.nonlinear_sar.model import NonlinearSAR
from spatialnl.nonlinear.nonlinear_sar.results import NonlinearResults
from spatialnl.nonlinear.psarann.model import PSARANN
from spatialnl.nonlinear.psarann.results import PSARANNResults
from spatialnl.nonlinear.spline_sar.bayes import Priors
from spatialnl.nonlinear.spline_sar.model import SplineSAR
from spatialnl.nonlinear.spline_sar.results import SplineResults
from spatialnl.nonlinear.yatchew.model import YatchewSAR
from spatialnl.nonlinear.yatchew.results import YatchewResults
from spatialnl.postestimation.groups import GroupImpacts
from spatialnl.postestimation.impacts import Impacts
from spatialnl.postestimation.impulse import ImpulseResponse
from spatialnl.postestimation.simulation import simulate
from spatialnl.results.spatial import SpatialResults
from spatialnl.specification.diagnosis import Diagnosis
from spatialnl.specification.sensitivity import Sensitivity
from spatialnl.utils import status as _status
from spatialnl.version import VERSION
from spatialnl.weights.builders import (
    bishop,
    inverse_distance,
    minimum_distance,
    sphere_of_influence,
)
from spatialnl.weights.second_order import second_order

__version__ = VERSION

__all__ = [
    "AccuracyWarning",
    "AlignmentWarning",
    "BoundaryWarning",
    "CombinationError",
    "Comparison",
    "ConvergenceWarning",
    "DataWarning",
    "Diagnosis",
    "DroppedWarning",
    "EquilibriumError",
    "ExtrapolationWarning",
    "GWR",
    "GWRResults",
    "GroupImpacts",
    "HypothesisTest",
    "IdentificationWarning",
    "Impacts",
    "ImpulseResponse",
    "InputError",
    "LatentResults",
    "LinearResults",
    "MGWR",
    "MGWRResults",
    "NonlinearResults",
    "NonlinearSAR",
    "PSARANN",
    "PSARANNResults",
    "Priors",
    "SAC",
    "SAR",
    "SARMA",
    "SDEM",
    "SDM",
    "SEM",
    "SLX",
    "SizeError",
    "SpatialBinomial",
    "SpatialPoisson",
    "SpatialProbit",
    "SpatialResults",
    "SpatialTobit",
    "SpatialWarning",
    "SplineResults",
    "SplineSAR",
    "Sensitivity",
    "StabilityWarning",
    "WeakInstrumentWarning",
    "YatchewResults",
    "YatchewSAR",
    "bishop",
    "clear_cache",
    "compare",
    "conley",
    "cross_validate",
    "datasets",
    "differencing_weights",
    "hausman_test",
    "inverse_distance",
    "lm_tests",
    "load",
    "lr_test",
    "minimum_distance",
    "moran_test",
    "second_order",
    "simulate",
    "sphere_of_influence",
]

_status.watch_classes(globals()[name] for name in __all__)

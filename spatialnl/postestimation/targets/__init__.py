"""Read what is to be predicted: which units, with which values and weights."""

from spatialnl.postestimation.targets.reading import (
    read_changed,
    read_target,
    with_case_weights,
)
from spatialnl.postestimation.targets.target import Target

__all__ = ["Target", "read_changed", "read_target", "with_case_weights"]

"""Numbers that were rounded to single precision, as Stata stores them by default."""

import numpy as np

from spatialnl.utils.types import Values

#: The relative spacing of float32 numbers, at its widest.
SINGLE_STEP = 2.0**-23
_GLANCE = 1000


def is_rounded_to_single(values: Values) -> bool:
    """Whether these are float32 numbers that use their last digits, whatever the dtype.

    Whole numbers under 2**24, and halves or quarters, fit in a float32 unrounded.
    """
    if values.dtype.kind != "f":
        return False
    values = np.asarray(values)[:: len(values) // _GLANCE + 1]
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    if not np.array_equal(single, values):
        return False
    exact = (values == values.round()) & (np.abs(values) <= 2**24)
    last_bits = single.view(np.int32) & 0b111
    return bool(last_bits[~exact].any())

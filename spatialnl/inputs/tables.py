"""Bring any kind of table to pandas."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.exceptions import InputError
from spatialnl.utils.types import FrameLike


def as_frame(data: FrameLike, name: str = "data") -> pd.DataFrame:
    """`data` as a pandas frame, not copied if it is one."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif type(data).__module__.startswith("polars"):
        data = data.collect() if hasattr(data, "collect") else data
        frame = pd.DataFrame({c: _from_polars(data[c]) for c in data.columns})
    elif hasattr(data, "to_pandas"):
        frame = data.to_pandas()
    elif isinstance(data, Mapping) or (
        isinstance(data, np.ndarray) and data.dtype.names
    ):
        try:
            frame = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"{name} does not make a table: {error}.") from None
    else:
        raise InputError(
            f"{name} is a {type(data).__name__}; it must be a pandas or Polars "
            "frame, or a dict of columns."
        )
    if not len(frame):
        raise InputError(f"{name} has no rows. Check the filter that made it.")
    return frame


def _from_polars(column: Any) -> Any:
    """Polars' own conversion needs pyarrow, which the user may not have."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list())
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    if column.dtype.is_nested():
        # NumPy would make a matrix of a Struct or an Array.
        return np.fromiter(column.to_list(), object, len(column))
    return column.to_numpy()

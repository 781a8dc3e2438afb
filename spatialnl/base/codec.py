"""Turn the state of a model into built-in types, and back.

Pickles of pandas, SciPy and geopandas objects break between their versions, so
none is stored. Every tag here is part of the saved format and must stay readable.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialnl import exceptions
from spatialnl.base.estimate import Estimate
from spatialnl.design.sample import Sample
from spatialnl.weights.matched import Weights

_RECORDS = {record.__name__: record for record in (Estimate, Sample, Weights)}


def encode(value: Any) -> Any:
    """`value` as nested built-ins. A tuple is a tag followed by its parts."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list):
        return [encode(item) for item in value]
    tagged = _dismantle(value)
    return value if tagged is None else (tagged[0], *map(encode, tagged[1:]))


def _dismantle(v: Any) -> tuple[Any, ...] | None:
    if isinstance(v, tuple):
        return "tuple", *v
    if isinstance(v, dict):
        return "dict", list(v), list(v.values())
    if isinstance(v, np.ndarray):
        if v.dtype == object:
            return "objects", v.tolist()
        return "array", v.dtype.str, list(v.shape), v.tobytes()
    if sparse.issparse(v):
        return "csr", v.data, v.indices, v.indptr
    if isinstance(v, pd.Categorical):
        return "categorical", v.codes, v.categories, v.ordered
    if isinstance(v, pd.Index):
        return _dismantle_index(v)
    if isinstance(v, pd.DataFrame):
        plain = {
            k: c.array if c.dtype == "category" else c.to_numpy() for k, c in v.items()
        }
        return "frame", plain, v.index
    if isinstance(v, exceptions.SpatialWarning):
        return "warning", type(v).__name__, str(v)
    if type(v) in _RECORDS.values():
        fields = {f.name: getattr(v, f.name) for f in dataclasses.fields(v)}
        return "record", type(v).__name__, fields
    if type(v).__name__ == "GeometryArray":
        import shapely

        return "geometry", shapely.to_wkb(np.asarray(v)), v.crs and v.crs.to_wkt()
    return None


def _dismantle_index(v: pd.Index) -> tuple[Any, ...]:
    if isinstance(v, pd.RangeIndex):
        return "range", v.start, v.stop, v.step, v.name
    if isinstance(v, pd.MultiIndex):
        return "levels", [v.get_level_values(i) for i in range(v.nlevels)]
    if isinstance(v, pd.CategoricalIndex):
        return "index", v.array, v.name
    if isinstance(v, pd.DatetimeIndex) and v.tz is not None:
        return "zoned", v.tz_convert(None), str(v.tz)
    if not isinstance(v.dtype, np.dtype) and str(v.dtype) != "str":
        return "typed", v.to_numpy(object), str(v.dtype), v.name
    return "index", v.to_numpy(), v.name


def decode(value: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if isinstance(value, tuple):
        return _BUILDERS[value[0]](*map(decode, value[1:]))
    return value


def _geometry(shapes: Any, crs: str | None) -> Any:
    from geopandas import array

    return array.from_wkb(shapes, crs)


def _csr(data: Any, indices: Any, indptr: Any) -> Any:
    return sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1,) * 2)


_BUILDERS: dict[str, Any] = {
    "tuple": lambda *items: items,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "objects": lambda items: np.fromiter(items, object, len(items)),
    "array": lambda dtype, shape, raw: np.frombuffer(raw, dtype).reshape(shape).copy(),
    "csr": _csr,
    "categorical": pd.Categorical.from_codes,
    "frame": pd.DataFrame,
    "warning": lambda name, message: getattr(exceptions, name)(message),
    "record": lambda name, fields: _RECORDS[name](**fields),
    "geometry": _geometry,
    "range": lambda start, stop, step, name: pd.RangeIndex(
        start, stop, step, name=name
    ),
    "levels": pd.MultiIndex.from_arrays,
    "zoned": lambda index, zone: index.tz_localize("UTC").tz_convert(zone),
    "typed": lambda values, dtype, name: pd.Index(values, dtype, name=name),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
}

"""Type aliases."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A SciPy CSR array. SciPy ships no type information.
Sparse: TypeAlias = Any
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
#: A geopandas GeometryArray.
Shapes: TypeAlias = Any
#: A libpysal W or Graph, a sparse matrix, an array or a frame, as the user gives it.
WeightsLike: TypeAlias = Any
#: A pandas, geopandas or Polars frame, or a dict of columns.
FrameLike: TypeAlias = Any
#: A vector or a matrix: an array, a Series, a frame or nested lists.
Values: TypeAlias = Any
#: "auto", "index", "position", or the name of a column of ids.
Align: TypeAlias = Hashable
#: True, False, a right-hand side, or a list of column names.
Terms: TypeAlias = bool | str | Sequence[str] | None
#: Keyword arguments by name, all of them plain values that can be saved.
Options: TypeAlias = dict[str, Any]
#: Matplotlib's, which loads on first use.
Axes: TypeAlias = Any
Figure: TypeAlias = Any

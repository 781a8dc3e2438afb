"""Type aliases."""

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

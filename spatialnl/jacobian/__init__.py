"""Everything about I - diag(slope) W: log-determinant, traces, diagonals, solves.

Throughout, V is the inverse of that matrix and G = W V.
"""

from spatialnl.jacobian.choice import clear_cache, get_jacobian, get_union
from spatialnl.jacobian.core.base import Curve, Jacobian, Operator

__all__ = ["Curve", "Jacobian", "Operator", "clear_cache", "get_jacobian", "get_union"]

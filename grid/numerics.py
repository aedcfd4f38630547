"""Array types, and the untyped libraries of the extra `grid` behind names that the type checker accepts."""

from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.imports import require_extra

require_extra("grid", "pandapower")

Floats = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Places = NDArray[np.intp]
Flags = NDArray[np.bool_]
Sparse = Any

sparse: Any = import_module("scipy.sparse")
splu: Any = import_module("scipy.sparse.linalg").splu
null_space: Any = import_module("scipy.linalg").null_space

"""Type aliases shared by the package."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Labels: TypeAlias = tuple[Hashable, ...]
Seed: TypeAlias = int | np.random.RandomState | None
# These span optional libraries, so no union can be written without importing them.
GraphLike: TypeAlias = Any
MatrixLike: TypeAlias = Any

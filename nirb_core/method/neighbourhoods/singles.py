"""The local methods work in single precision, on values whose level and units are taken out."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Singles: TypeAlias = NDArray[np.float32]

"""A large lift as the few arrays that it is computed from, so that a model file need not hold it.

In 3-D the lift has 120 entries for each fine point, and the partition of unity behind it has 5.
A method that puts these arrays in a field's state has, as that field's first functions, the
constant and then the lift's columns, each once for every component.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nirb_core.data.arrays import Floats, Matrix, State
from nirb_core.method.neighbourhoods.lift import BLOCK, lift_alone, with_slopes
from nirb_core.method.neighbourhoods.stencils import Stencils
from nirb_core.method.states import prefixed, under

_PREFIX = "stored lift"
_FEWEST = 2_000_000  # entries; a smaller lift takes under 16 MB


def lift_state(stencils: Stencils, blend: Matrix, S: Matrix) -> dict[str, NDArray[Any]]:
    """The entries of a state from which `rebuilt` gives `S` again. A small lift has none."""
    if S.nnz < _FEWEST:
        return {}
    arrays = {key: getattr(stencils, key) for key in ("points", "frames", "members", "counts")}
    arrays |= {key: getattr(blend, key) for key in ("data", "indices", "indptr")}
    sizes = {"dim": stencils.dim, "columns": S.shape[1], "square": _square(S)}
    return prefixed(_PREFIX, arrays | {key: np.array(x) for key, x in sizes.items()})


def lift_in(state: State) -> State:
    """What `lift_state` has put in `state`, at any depth; else nothing."""
    keys = (key for key in state if key.endswith(f"{_PREFIX}/square"))
    return next((under(key.removesuffix("/square"), state) for key in keys), {})


def rebuilt(stored: State, points: Floats, components: int) -> Iterator[Matrix]:
    """The lift's functions at each block of the fine `points`, as columns of a `csc_array`."""
    nodes, members, counts = stored["points"], stored["members"], stored["counts"]
    near = Stencils(nodes, int(stored["dim"]), stored["frames"], None, members, counts)
    parts = tuple(stored[key].copy() for key in ("data", "indices", "indptr"))
    blend, square = sparse.csr_array(parts, (len(points), len(nodes))), 0.0
    blend.check_format()
    if not 0 <= members.min() <= members.max() < len(nodes):
        raise ValueError("the lift's stencils do not fit its nodes")
    for start in range(0, len(points), BLOCK):
        part = slice(start, start + BLOCK)
        S = lift_alone(near, points[part], blend[part])
        if stored["columns"] > len(nodes):
            S = with_slopes(near, points[part], S)
        square += _square(S)
        if components > 1:
            S = sparse.kron(S, sparse.eye_array(components, dtype=np.float32), "csr")
        yield S.T
    if not np.isclose(square, stored["square"], rtol=1e-6, atol=0):
        raise ValueError("the lift is not that of its training")


def _square(S: Matrix) -> float:
    return float(np.einsum("i,i", S.data, S.data, dtype=float))

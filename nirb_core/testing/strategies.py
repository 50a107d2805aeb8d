"""Hypothesis strategies. Sizes and units are drawn, and shrink; the values come from a seed."""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np
from hypothesis import strategies as st

from nirb_core.data.arrays import Floats, Matrix, seal
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.mesh import CELL_TYPES, Mesh
from nirb_core.data.parameters import ParameterSpace
from nirb_core.data.products import InnerProducts
from nirb_core.data.trajectory import Trajectory
from nirb_core.data.vectors import Vectors, size_of
from nirb_core.fem.products import inner_products

_CELLS = ("line", "triangle", "quad", "tetra", "hexahedron")
_CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])

UNITS = st.sampled_from([1.0, 1e-9, 1e9])
RANDOM = st.integers(0, 999).map(np.random.default_rng)


@st.composite
def meshes(draw: st.DrawFn, cell_types: Sequence[str] = _CELLS) -> Mesh:
    """Small, uneven meshes of the unit interval, square or cube, with their nodes in any order.

    Args:
        cell_types: By default all of "line", "triangle", "quad", "tetra" and "hexahedron".
    """
    for name in set(cell_types) - set(_CELLS):
        raise InputError(unknown("cell type", name, _CELLS))
    name = draw(st.sampled_from(cell_types))
    dim, nodes = CELL_TYPES[name]
    counts = np.array([draw(st.integers(1, (24, 5, 3)[dim - 1])) for _ in range(dim)])
    random = draw(RANDOM)
    index = np.indices(tuple(counts + 1)).reshape(dim, -1).T
    inner = (index > 0) & (index < counts)
    points = (index + inner * random.uniform(-0.3, 0.3, index.shape) / dim) / counts
    shapes = _CUBE[None, :nodes, :dim]
    if nodes == dim + 1:  # a simplex for each path along the edges to the opposite corner
        paths = itertools.permutations(np.eye(dim, dtype=int))
        shapes = np.array([np.cumsum([0 * path[0], *path], axis=0) for path in paths])
    corners = index[(index < counts).all(axis=1), None, None] + shapes
    cells = np.ravel_multi_index(tuple(corners.reshape(-1, dim).T), tuple(counts + 1))
    order = random.permutation(len(points)) if draw(st.booleans()) else np.arange(len(points))
    return Mesh(points[order], {name: order.argsort()[cells].reshape(-1, nodes)})


@st.composite
def vectors(draw: st.DrawFn) -> Vectors:
    """Vectors with no matrix, a mass, or both; for all fields, or for each of "u", "v" and "w"."""

    def matrices() -> tuple[Matrix, Matrix]:
        products, count = inner_products(draw(meshes())), draw(st.integers(0, 2))
        return products.mass if count else None, products.stiffness if count == 2 else None

    if draw(st.booleans()):
        return Vectors(*matrices())
    masses, stiffnesses = zip(*(matrices() for _ in "uvw"), strict=True)
    return Vectors(*(dict(zip("uvw", each, strict=True)) for each in (masses, stiffnesses)))


@st.composite
def time_grids(draw: st.DrawFn, min_size: int = 1, max_size: int = 12) -> Floats:
    """From `min_size` (1) to `max_size` (12) increasing times with uneven steps, in any unit."""
    step = st.sampled_from([1.0, 0.5, 2.0, 0.3, 3.7])
    steps = draw(st.lists(step, min_size=min_size - 1, max_size=max_size - 1))
    start = draw(st.sampled_from([0.0, 1.0, -2.5, 100.0]))
    return seal(draw(UNITS) * np.cumsum([start, *steps]))


@st.composite
def trajectories(
    draw: st.DrawFn,
    meshes: st.SearchStrategy[Mesh] = meshes(),  # noqa: B008 - a strategy is immutable
    times: st.SearchStrategy[Floats] = time_grids(),  # noqa: B008
    complex_values: bool = False,
) -> Trajectory:
    """One to three fields of noise: scalar or vector, on points or on cells, each in its unit.

    Args:
        meshes: A strategy. The default is `meshes()`, and `vectors()` is another.
        times: A strategy. The default is `time_grids()`.
        complex_values: Whether a field may be complex. By default none is.
    """
    mesh, t, random = draw(meshes), draw(times), draw(RANDOM)
    point_data: dict[str, Floats] = {}
    cell_data: dict[str, Floats] = {}
    for name in "uvw"[: draw(st.integers(1, 3))]:
        if isinstance(mesh, Vectors):
            data, n = point_data, size_of(mesh, name) or draw(st.integers(1, 30))
        elif draw(st.booleans()):
            data, n = cell_data, mesh.n_cells
        else:
            data, n = point_data, mesh.n_points
        shape = len(t), n, draw(st.integers(1, 3))
        data[name] = draw(UNITS) * random.standard_normal(shape)
        if complex_values and draw(st.booleans()):
            data[name] = data[name] * np.exp(2j * np.pi * random.random(shape))
    return Trajectory(mesh, t, point_data, cell_data)


@st.composite
def parameter_spaces(draw: st.DrawFn, max_size: int = 4) -> ParameterSpace:
    """Boxes of up to `max_size` (4) parameters `mu0`, `mu1`, ..., in any unit, some in log."""
    ranges, log = {}, []
    for i in range(draw(st.integers(1, max_size))):
        low = draw(st.sampled_from([1.0, 0.0, -3.0, 0.01]))
        width, unit = draw(st.sampled_from([1.0, 0.1, 50.0])), draw(UNITS)
        ranges[f"mu{i}"] = low * unit, (low + width) * unit
        if low > 0 and draw(st.booleans()):
            log.append(f"mu{i}")
    return ParameterSpace(ranges, log)


@attrs.frozen(eq=False, repr=False)
class SnapshotSet:
    """What a basis builder is given: `runs`, each `(times, n)`, and their `products`.

    The L²-orthonormal rows of `span` `(rank, n)` span the runs, up to round-off.
    """

    runs: tuple[Floats, ...]
    products: InnerProducts
    span: Floats

    @property
    def rank(self) -> int:
        """The dimension of the space that the runs span."""
        return len(self.span)

    def __repr__(self) -> str:
        return "SnapshotSet({} runs, {} times, {} values, rank {})".format(
            *np.shape(self.runs), self.rank
        )


@st.composite
def snapshot_sets(
    draw: st.DrawFn, min_rank: int = 0, max_rank: int = 6, smallest: float = 1e-3
) -> SnapshotSet:
    """Runs of an exact, low rank, whose singular values fall evenly from 1 to `smallest`.

    The field may be a vector, or live on cells. The runs may start from zero, and one may stay so.

    Args:
        min_rank: The default is 0.
        max_rank: The default is 6.
        smallest: The last singular value over the first. The default is 1e-3.
    """
    rank = draw(st.integers(min_rank, max_rank))
    mesh, on_cells = draw(meshes()), draw(st.booleans())
    size = mesh.n_cells if on_cells else mesh.n_points
    components = draw(st.integers(1, 2)) + 2 * rank // size  # so that the rank is low on any mesh
    products = inner_products(mesh, "cell" if on_cells else "point", components)
    n, random = size * components, draw(RANDOM)
    runs = draw(st.integers(1, 5))
    times = draw(st.integers(1, 6)) + max(rank - 1, 0) // runs

    # Orthonormal factors on both sides give the singular values exactly.
    vectors = np.linalg.qr(random.standard_normal((n, rank)))[0]
    span = np.linalg.solve(np.linalg.cholesky(vectors.T @ (products.mass @ vectors)), vectors.T)
    histories = np.linalg.qr(random.standard_normal((runs * times, rank)))[0]
    sigma = draw(UNITS) * np.geomspace(1, smallest, rank)
    values = (histories * sigma @ span).reshape(runs, times, n)
    from_zero, zero_run = draw(st.booleans()), draw(st.booleans())
    values = np.pad(values, [(0, int(zero_run)), (int(from_zero), 0), (0, 0)])
    return SnapshotSet(tuple(seal(values)), products, seal(span))

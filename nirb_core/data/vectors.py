"""A solver's own degrees of freedom, which stand where a mesh does."""

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import Matrix, seal
from nirb_core.data.errors import InputError
from nirb_core.data.matrices import matrix_arrays, matrix_from_arrays, sparse_matrix
from nirb_core.data.mesh import Mesh

_KINDS = ("mass", "stiffness")
_ASSEMBLY = 1e-10  # of the largest entry: a sum in another order changes an entry by less


class NeedsMeshError(InputError):
    """Points or cells were asked of `Vectors`."""


def _needs_mesh(_: object) -> NoReturn:
    raise NeedsMeshError(
        "this needs a mesh, but the runs are on nirb.Vectors, which have no points or cells. "
        "Take the values from a prediction's trajectory(), or write them as .npz"
    )


class Vectors(Mesh):
    """Degrees of freedom with no geometry: `Trajectory(Vectors(mass=M), times, {"u": U})`.

    A field is `(times, n)` or `(times, n, components)`, and fields may differ in n. A matrix is
    sparse, dense, or the vector of its diagonal; it is real, symmetric and `(n, n)`.

    Args:
        mass: The matrix of the norm `l2`, or `{field: matrix}`. The default is the identity.
        stiffness: That of the seminorm `h1`, likewise. Without it, `h1` is `l2`.
    """

    __slots__ = ("_matrices",)
    # Printers that know attrs would otherwise ask for the points of a mesh.
    __attrs_attrs__ = ()  # type: ignore[assignment]
    _matrices: dict[tuple[str, str], Matrix]  # by kind and field; "" stands for all fields

    def __init__(self, mass: Any = None, stiffness: Any = None) -> None:
        matrices = {}
        for kind, given in zip(_KINDS, (mass, stiffness), strict=True):
            by_field = isinstance(given, Mapping) and not hasattr(given, "tocsr")
            if by_field and not all(isinstance(n, str) and n and n.isprintable() for n in given):
                raise InputError(f'give {kind} as a matrix, or by field, as in {{"u": matrix}}')
            for name, matrix in sorted(given.items()) if by_field else [("", given)]:
                if matrix is not None:
                    what = f"the {kind} matrix" + (f" of {name!r}" if name else "")
                    matrices[kind, name] = _product(matrix, what)
        object.__setattr__(self, "_matrices", matrices)
        object.__setattr__(self, "_numbers", None)
        object.__setattr__(self, "regions", MappingProxyType({}))
        for name in {name for _, name in matrices}:
            shapes = [A.shape for A in matrices_of(self, name) if A is not None]
            if len(set(shapes)) > 1:
                of = f" of {name!r}" if name else ""
                raise InputError(f"the mass{of} is {shapes[0]}, but the stiffness {shapes[1]}")

    points = cells = cell_numbers = property(_needs_mesh)

    def matches(self, other: Mesh) -> bool:
        """Whether both have the same matrices, to round-off.

        Args:
            other: The vectors to compare with.
        """
        if not isinstance(other, Vectors) or self._matrices.keys() != other._matrices.keys():
            return False
        pairs = ((A, other._matrices[key]) for key, A in self._matrices.items())
        return all(A is B or (A.shape == B.shape and _close(A, B)) for A, B in pairs)

    def __reduce__(self) -> tuple[Any, ...]:
        return Vectors, _arguments(self._matrices)

    def __repr__(self) -> str:
        parts = [
            f"{f'{kind} {name}'.strip()}: {A.shape[0]}"
            for (kind, name), A in self._matrices.items()
        ]
        return f"Vectors({', '.join(parts)})"


def require_geometry(mesh: Mesh) -> None:
    if isinstance(mesh, Vectors):
        _needs_mesh(mesh)


def matrices_of(vectors: Vectors, field: str) -> tuple[Matrix | None, Matrix | None]:
    """The mass and the stiffness that were given for a field."""
    held = vectors._matrices
    mass, stiffness = (held.get((kind, field), held.get((kind, ""))) for kind in _KINDS)
    return mass, stiffness


def size_of(vectors: Vectors, field: str) -> int | None:
    """The field's n, if a matrix tells it."""
    return next((A.shape[0] for A in matrices_of(vectors, field) if A is not None), None)


def check_names(vectors: Vectors, fields: Collection[str]) -> None:
    """A matrix with no field, beside a field with no such matrix, is a misspelt name."""
    for kind in _KINDS:
        named = {name for each, name in vectors._matrices if each == kind and name}
        known = {name for _, name in vectors._matrices}
        if (spare := named - set(fields)) and (lacking := set(fields) - named - (known - spare)):
            raise InputError(
                f"the {kind} is given for {min(spare)!r}, which is no field, "
                f"but not for the field {min(lacking)!r}"
            )


def vectors_arrays(vectors: Vectors) -> dict[str, NDArray[Any]]:
    """`vectors`, a mark; and `vectors.<kind>.<part of a CSR matrix>.<field, or nothing>`."""
    return {"vectors": np.array(True)} | {
        f"vectors.{kind}.{part}.{name}": array
        for (kind, name), matrix in vectors._matrices.items()
        for part, array in matrix_arrays(matrix).items()
    }


def vectors_from_arrays(arrays: Mapping[str, Any]) -> Vectors:
    parts: dict[tuple[str, str], dict[str, Any]] = {}
    for key in arrays:
        if key.startswith("vectors."):
            _, kind, part, name = [*key.split(".", 3), "", ""][:4]
            if kind not in _KINDS:
                raise InputError(f"{key!r} belongs to no mass or stiffness matrix")
            parts.setdefault((kind, name), {})[part] = arrays[key]
    return Vectors(*_arguments({key: matrix_from_arrays(each) for key, each in parts.items()}))


def _arguments(matrices: Mapping[tuple[str, str], Matrix]) -> tuple[Any, ...]:
    by_kind = ({name: A for (each, name), A in matrices.items() if each == kind} for kind in _KINDS)
    return tuple(given.get("", given) for given in by_kind)


def _product(given: Any, what: str) -> Matrix:
    A = sparse_matrix(given, what)
    if A.shape[0] != A.shape[1]:
        raise InputError(f"{what} must be square, not {A.shape}")
    if not _close(A, A.T):
        raise InputError(
            f"{what} is not symmetric. Assemble it without boundary conditions or convection"
        )
    # A full test would factorise it. These directions catch a wrong sign and a saddle point.
    diagonal, entries = A.diagonal(), A.tocoo()
    root, slack = np.sqrt(np.abs(diagonal)), _ASSEMBLY * np.abs(A.data).max(initial=0)
    minors = np.abs(entries.data) - 1.000001 * root[entries.row] * root[entries.col]
    if diagonal.min() < -slack or minors.max(initial=0) > slack or A.sum() < -slack * A.nnz:
        raise InputError(f"{what} gives some vectors a negative square, so it defines no norm")
    if not diagonal.any():
        raise InputError(f"{what} is zero: leave it out")
    for array in A.data, A.indices, A.indptr:
        seal(array)
    return A


def _close(A: Matrix, B: Matrix) -> bool:
    return bool(abs(A - B).max() <= _ASSEMBLY * abs(A).max())

"""The option `transfer`: how a coarse run is brought to the fine level, if not by its mesh."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, TypeAlias

from nirb_core.data.arrays import Matrix
from nirb_core.data.errors import InputError
from nirb_core.data.matrices import sparse_matrix
from nirb_core.model.fields import FieldLayout

# By the meshes; not at all; or by a matrix for each field, where "" stands for all of them.
Transfer: TypeAlias = Literal["none"] | Mapping[str, Matrix] | None

_SUFFIXES = (".mtx", ".npz")


def transfer_of(given: Any, folder: Path) -> Transfer:
    """A matrix may be named by its file in `folder`."""
    if given is None or (isinstance(given, str) and given == "none"):
        return None if given is None else "none"
    by_field = isinstance(given, Mapping) and not hasattr(given, "tocsr")
    if by_field and not (given and all(isinstance(name, str) and name for name in given)):
        raise InputError('give transfer as "none", a matrix, or by field, as in {"u": matrix}')
    matrices = {}
    for name, each in given.items() if by_field else [("", given)]:
        matrix = _read(folder / each) if isinstance(each, str | Path) else each
        matrices[name] = sparse_matrix(
            matrix, f"the transfer{f' of {name!r}' * bool(name)}"
        ).tocsc()
    return matrices


def matrix_for(transfer: Mapping[str, Matrix], layout: FieldLayout) -> Matrix:
    """The field's matrix, which acts on each component alike."""
    if (P := transfer.get(layout.name, transfer.get(""))) is None:
        given = ", ".join(map(repr, transfer))
        raise InputError(f"transfer has no matrix for the field {layout.name!r}, only for {given}")
    if P.shape != (shape := (layout.shape[0], layout.coarse_shape[0])):
        hint = ": transpose it" if P.shape == shape[::-1] else ""
        if not hint and "" in transfer:
            hint = '. Fields of different lengths need one each, as in {"u": Pu, "p": Pp}'
        raise InputError(
            f"the transfer is {P.shape}, but {layout.name!r} needs (fine, coarse) = {shape}{hint}"
        )
    return P


def _read(path: Path) -> Matrix:
    from scipy import io, sparse

    from nirb_core.files.guards import reading

    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f'transfer must be "none", a matrix, or the file of one (.mtx, or .npz from '
            f"scipy.sparse.save_npz); not {path.name!r}"
        )
    with reading(path):
        if path.suffix.lower() == ".mtx":
            return io.mmread(path)
        matrix = sparse.load_npz(path)
        if matrix.format in ("csr", "csc", "bsr"):  # the other formats check their own indices
            matrix.check_format(full_check=True)
        return matrix

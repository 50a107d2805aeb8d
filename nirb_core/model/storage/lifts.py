"""Leaving out of a model file the functions that follow from the meshes, and rebuilding them."""

from collections.abc import Callable, Iterator, Mapping

import attrs
import numpy as np

from nirb_core.data.arrays import Matrix, State
from nirb_core.model.data import ModelData
from nirb_core.model.fields import ReducedField

_Lifts = list[tuple[int, State]]


def without_lifts(data: ModelData) -> ModelData:
    """The rows of each field's `functions` that its methods can compute again are emptied."""

    def emptied(field: ReducedField, lifts: _Lifts) -> Matrix:
        from scipy import sparse

        F, kept = field.functions, np.ones(field.functions.shape[0], bool)
        for first, stored in lifts:
            kept[first : first + field.layout.components * int(stored["columns"])] = False
        mask = kept[F.indices]
        ends = np.cumsum([0, *map(np.count_nonzero, np.split(mask, F.indptr[1:-1]))])
        parts = F.data[mask], F.indices[mask], ends.astype(F.indptr.dtype)
        return sparse.csc_array(parts, F.shape)

    return _changed(data, emptied)


def with_lifts(data: ModelData) -> ModelData:
    """The inverse of `without_lifts`."""

    def filled(field: ReducedField, lifts: _Lifts) -> Matrix:
        from scipy import sparse

        from nirb_core.method.neighbourhoods.stencils import positions
        from nirb_core.method.neighbourhoods.stored_lift import rebuilt

        F, points = field.functions, positions(data.grids.mesh, field.layout.location)
        values, rows, counts, done = np.empty(0, F.dtype), np.empty(0, np.int32), [[0]], 0
        each = [rebuilt(stored, points, field.layout.components) for _, stored in lifts]
        for parts in zip(*each, strict=True):
            block = F[:, done : (done := done + parts[0].shape[1])]
            for (first, _), S in zip(lifts, parts, strict=True):
                S = sparse.csc_array((S.data, S.indices + first, S.indptr), block.shape)
                S.check_format()
                block = block + S.sorted_indices()
            for whole, part in (values, block.data), (rows, block.indices):
                whole.resize(len(whole) + block.nnz, refcheck=False)  # a copy would double it
                whole[len(whole) - block.nnz :] = part
            counts.append(np.diff(block.indptr))
        ends = np.concatenate(counts).cumsum(dtype=sparse.get_index_dtype(maxval=len(rows)))
        return sparse.csc_array((values, rows, ends), F.shape)

    return _changed(data, filled)


def _changed(data: ModelData, change: Callable[[ReducedField, _Lifts], Matrix]) -> ModelData:
    fields = []
    for field in data.fields:
        lifts = [] if field.functions is None else list(_lifts(data, field))
        fields.append(attrs.evolve(field, functions=change(field, lifts)) if lifts else field)
    return attrs.evolve(data, fields=tuple(fields))


def _lifts(data: ModelData, field: ReducedField) -> Iterator[tuple[int, State]]:
    """The first row of each lift among the field's functions, and what it is computed from."""
    from nirb_core.method.neighbourhoods.stored_lift import lift_in

    name, modes = field.layout.name, len(field.basis.modes)
    for method in (each for each in data.methods if name in each.parts):
        own = method.state.get(name)
        if isinstance(own, Mapping) and (stored := lift_in(own)):
            yield method.parts[name].start - modes + field.layout.components, stored

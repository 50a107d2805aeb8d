"""Writing XDMF: an index, and one HDF5 file that holds the cells once."""

import os
import re
import zlib
from itertools import count
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from nirb_core.data.arrays import in_space
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import CELL_TYPES, Mesh
from nirb_core.data.polytopes import unpack_polygons, unpack_polyhedra
from nirb_core.data.regions import parts_of
from nirb_core.files.formats.xdmf.read import XDMF_CELLS
from nirb_core.files.hdf5 import new_hdf5
from nirb_core.files.publish import COMPONENTS, MOVING, REGION, SIGNATURE, publish
from nirb_core.files.result import Field, Result, fields_of, motion_of
from nirb_core.files.steps.pieces import Array


def write_xdmf(path: Path, result: Result) -> None:
    fields, mesh = list(fields_of(result)), result.mesh
    data_file = _data_file(path)
    (topology, cells), motion = _topology(mesh), motion_of(result)
    regions = {
        f"{REGION}.{part}.{name}": rows
        for name, region in mesh.regions.items()
        for part, rows in parts_of(region).items()
        if len(rows)
    }

    def write_arrays(stage: Path) -> None:
        with new_hdf5(stage / data_file.name) as file:
            file.attrs["origin"] = SIGNATURE
            file["points"], file["cells"] = in_space(mesh.points), cells
            for k, rows in enumerate(regions.values()):
                file[f"regions/{k}"] = rows
            # Numbers, not the fields' names: HDF5 and XDMF give "/" and ":" meanings of their own.
            for n in range(len(result.times)):
                if motion:
                    file[f"motion/{n}"] = in_space(motion.step(n))
                for k, field in enumerate(fields):
                    file[f"field{k}/{n}"] = field.padded_step(n)

    def index_text(prefix: str) -> str:
        source = escape(prefix + data_file.name)
        # As XDMF's own sets, regions would make ParaView show a tree of grids.
        notes = "".join(
            f'<Information Name={quoteattr(name)} Value="">'
            f"{_item(f'{source}:/regions/{k}', rows.shape, 'Int')}</Information>\n"
            for k, (name, rows) in enumerate(regions.items())
        )
        if motion:
            notes += f'<Information Name="{MOVING}" Value="1"/>\n'

        def grid(n: int) -> str:
            points = f"{source}:/motion/{n}" if motion else f"{source}:/points"
            return (
                f'<Topology {topology} NumberOfElements="{mesh.n_cells}">'
                f"{_item(f'{source}:/cells', cells.shape, 'Int')}</Topology>\n"
                f'<Geometry GeometryType="XYZ">{_item(points, (mesh.n_points, 3))}</Geometry>\n'
                + ("" if n else notes)
            )

        steps = "".join(
            f'<Grid Name="mesh" GridType="Uniform">\n<Time Value="{float(t)!r}"/>\n{grid(n)}'
            + "".join(_attribute(f, f"{source}:/field{k}/{n}") for k, f in enumerate(fields))
            + "</Grid>\n"
            for n, t in enumerate(result.times)
        )
        return (
            '<?xml version="1.0"?>\n<Xdmf Version="3.0">\n<Domain>\n'
            '<Grid Name="series" GridType="Collection" CollectionType="Temporal">\n'
            f"{steps}</Grid>\n</Domain>\n</Xdmf>\n"
        )

    publish(path, write_arrays, index_text, [data_file])


def _data_file(index: Path) -> Path:
    """`u.h5`, or `u.1.h5`, `u.2.h5` ... if that is somebody else's file."""
    # In the index a colon would end the name, and VTK's reader trips on spaces and accents.
    if (stem := re.sub(r"[^\w.+=,-]", "_", index.stem, flags=re.ASCII)) != index.stem:
        stem += f"-{zlib.crc32(os.fsencode(index.stem)):08x}"
    files = (index.with_name(f"{stem}.{n}.h5" if n else f"{stem}.h5") for n in count())
    return next(file for file in files if not os.path.lexists(file) or _is_ours(file))


def _is_ours(path: Path) -> bool:
    import h5py

    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return str(file.attrs.get("origin")) == SIGNATURE
    except OSError:
        return False


def _topology(mesh: Mesh) -> tuple[str, Array]:
    """The attributes of the Topology element, and its array, with the cells in the mesh's order."""
    for name in set(mesh.cells) - set(XDMF_CELLS):
        raise InputError(f"XDMF has no {name} cells: write a .pvd or an .npz file")
    name, block = next(iter(mesh.cells.items()))
    if len(mesh.cells) == 1 and CELL_TYPES[name][1]:
        return f'TopologyType="{XDMF_CELLS[name][0]}" NodesPerElement="{block.shape[1]}"', block
    entries, owners = [], []
    for name, block in mesh.cells.items():
        widths, flat = _entries(name, block)
        entries.append(np.insert(flat, widths.cumsum() - widths, XDMF_CELLS[name][1]))
        owners.append(mesh.cell_numbers[name].repeat(widths + 1))
    order = np.concatenate(owners).argsort(kind="stable")
    return 'TopologyType="Mixed"', np.concatenate(entries)[order]


def _entries(name: str, block: Array) -> tuple[Array, Array]:
    """How many numbers follow each cell's code in a mixed topology, and those numbers."""
    widths, flat = np.full(len(block), block.shape[1]), block.ravel()
    if name == "polyhedron":
        counts, sizes, corners = unpack_polyhedra(block)
        widths = np.add.reduceat(sizes + 1, counts.cumsum() - counts)
        faces = np.insert(corners, sizes.cumsum() - sizes, sizes)
        return widths + 1, np.insert(faces, widths.cumsum() - widths, counts)
    if name == "polygon":
        widths, flat = unpack_polygons(block)
    if name in ("line", "polygon"):
        return widths + 1, np.insert(flat, widths.cumsum() - widths, widths)
    return widths, flat


def _attribute(field: Field, source: str) -> str:
    kind = {1: "Scalar", 2: "Vector", 3: "Vector", 9: "Tensor"}.get(field.components, "Matrix")
    centre = "Node" if field.location == "point" else "Cell"
    shape, note = field.series.shape[1:], ""
    if field.components == 2:
        shape, note = (shape[0], 3), f'<Information Name="{COMPONENTS}" Value="2"/>'
    if kind == "Matrix":
        # One row: VTK counts components by the last two dimensions, ParaView by the last alone.
        shape = (shape[0], 1, shape[1])
    return (
        f'<Attribute Name={quoteattr(field.name)} AttributeType="{kind}" Center="{centre}">'
        f"{_item(source, shape)}{note}</Attribute>\n"
    )


def _item(source: str, shape: tuple[int, ...], kind: str = "Float") -> str:
    return (
        f'<DataItem Dimensions="{" ".join(map(str, shape))}" NumberType="{kind}" Precision="8" '
        f'Format="HDF">{source}</DataItem>'
    )

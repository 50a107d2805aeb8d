"""What a reader could pass over or bend in silence: each is read rightly, or named."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkPartitionedDataSetCollection
from vtkmodules.vtkImagingCore import vtkRTAnalyticSource
from vtkmodules.vtkIOParallelXML import vtkXMLPartitionedDataSetCollectionWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

from nirb_core import InputError, Mesh, NirbWarning, Trajectory, read_result, train, write_result
from nirb_core.files.read import read_in_full

VALUES = "0.1D+01 2 3.0-100 0.5D-03"
CORNERS = "0 0 0 0.2D+01 0 0 0 1 0 0.2D+01 1 0"


def array(values, name="u", more=""):
    return f'<DataArray type="Float64" Name="{name}" format="ascii" {more}>{values}</DataArray>'


def vtr(values):
    axes = "".join(map(array, ["0 0.2D+01", "0 1", "0"], "xyz"))
    return (
        '<VTKFile type="RectilinearGrid"><RectilinearGrid WholeExtent="0 1 0 1 0 0">'
        f'<Piece Extent="0 1 0 1 0 0"><PointData>{array(values)}</PointData>'
        f"<Coordinates>{axes}</Coordinates></Piece></RectilinearGrid></VTKFile>"
    )


def vti(pieces, section="PointData"):
    body = "".join(
        f'<Piece Extent="{x} 0 1 0 0"><{section}>{array(u)}</{section}></Piece>'
        for x, u in pieces.items()
    )
    return (
        f'<VTKFile type="ImageData"><ImageData WholeExtent="0 {[*pieces][-1][-1]} 0 1 0 0" '
        f'Origin="0 0 0" Spacing="0.2D+01 1 1">{body}</ImageData></VTKFile>'
    )


def legacy(geometry):
    head = "# vtk DataFile Version 3.0\ntitle\nASCII\nDATASET"
    return f"{head} {geometry}\nPOINT_DATA 4\nSCALARS u double\nLOOKUP_TABLE default\n{VALUES}\n"


def xdmf(item):
    return f"""<Xdmf><Domain><Grid><Time Value="0.0D+00"/><Topology Type="Quadrilateral">
    <DataItem DataType="Int">0 1 3 2</DataItem></Topology><Geometry><DataItem>{CORNERS}</DataItem>
    </Geometry><Attribute Name="u">{item}</Attribute></Grid></Domain></Xdmf>"""


FORTRAN = {
    "u.vtr": vtr(VALUES),
    "u.vti": vti({"0 1": VALUES}),
    "image.vtk": legacy("STRUCTURED_POINTS\nDIMENSIONS 2 2 1\nORIGIN 0 0 0\nSPACING 0.2D+01 1 1"),
    "grid.vtk": legacy(f"STRUCTURED_GRID\nDIMENSIONS 2 2 1\nPOINTS 4 double\n{CORNERS}"),
    "surface.vtk": legacy(f"POLYDATA\nPOINTS 4 double\n{CORNERS}\nPOLYGONS 1 5\n4 0 1 3 2"),
    "u.xmf": xdmf(f"<DataItem>{VALUES}</DataItem>"),
    "u.msh": "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n1 0 0 0\n2 0.2D+01 0 0\n3 0 1 0\n"
    "4 2 1 0\n$EndNodes\n$Elements\n1\n1 3 0 1 2 4 3\n$EndElements\n"
    '$NodeData\n1\n"u"\n1\n0.0D+00\n3\n0\n1\n4\n1 1\n2 2\n3 3.0-100\n4 0.5D-03\n$EndNodeData\n',
}


@pytest.fixture
def read(tmp_path):
    def written(name, text):
        (tmp_path / name).write_text(text)
        return read_result(tmp_path / name)

    return written


@pytest.mark.parametrize("name", FORTRAN)
def test_fortrans_exponents_in_every_text_format(read, name):
    run = read(name, FORTRAN[name])
    assert run["u"].tolist() == [[1, 2, 3e-100, 5e-4]]
    assert run.mesh.points.tolist() == [[0, 0], [2, 0], [0, 1], [2, 1]]


@pytest.mark.parametrize(
    ("values", "cause"), [("1 2 3 4,5", "not a number"), ("1 2 3 4 5", "5 values where 4 belong")]
)
def test_what_vtk_would_pass_over(read, values, cause):
    with pytest.raises(InputError, match=cause):
        read("u.vtr", vtr(values))


def test_pieces_of_one_structured_file_that_disagree(read):
    with pytest.warns(NirbWarning, match=r"both 1 and 9 at \(2, 0\)"):
        read("u.vti", vti({"0 1": "1 1 1 1", "1 2": "9 9 9 9"}))


def test_cells_that_two_pieces_hold_count_once(read):
    run = read("u.vti", vti({"0 2": "1 2", "1 3": "2 3"}, "CellData"))
    assert (run["u"].tolist(), run.mesh.n_points) == ([[1, 2, 3]], 8)
    with pytest.warns(NirbWarning, match="both 2 and 7 in cell 1"):
        read("u.vti", vti({"0 2": "1 2", "1 3": "7 3"}, "CellData"))


@pytest.mark.parametrize("encoded", [False, True])
def test_appended_pieces_make_the_whole(tmp_path, encoded):
    (source := vtkRTAnalyticSource()).SetWholeExtent(0, 4, 0, 3, 0, 2)
    sums = []
    for pieces in 1, 3:
        (writer := vtkXMLImageDataWriter()).SetInputConnection(source.GetOutputPort())
        writer.SetNumberOfPieces(pieces)
        writer.SetEncodeAppendedData(encoded)
        writer.SetFileName(str(path := tmp_path / f"{pieces}.vti"))
        writer.Write()
        run = read_result(path)
        assert (run.mesh.n_points, run.mesh.n_cells) == (60, 24)
        sums.append(run["RTData"] @ run.mesh.points)
    assert_allclose(*sums)


@pytest.mark.parametrize("surplus", [0, 4])
def test_raw_arrays_whose_length_may_count_its_own_header(tmp_path, surplus):
    arrays = {
        "Points": [("x", "Float64", 3, [0, 0, 0, 1, 0, 0])],
        "Cells": [
            ("connectivity", "Int32", 1, [0, 1]),
            ("offsets", "Int32", 1, [2]),
            ("types", "UInt8", 1, [3]),
        ],
        "PointData": [("u", "Float32", 1, [5, 7])],
    }
    text, raw = '<VTKFile type="UnstructuredGrid" byte_order="LittleEndian"><UnstructuredGrid>', b""
    text += '<Piece NumberOfPoints="2" NumberOfCells="1">'
    for tag, members in arrays.items():
        text += f"<{tag}>"
        for name, kind, components, values in members:
            text += f'<DataArray Name="{name}" type="{kind}" NumberOfComponents="{components}" '
            text += f'format="appended" offset="{len(raw)}"/>'
            data = np.array(values, kind.lower()).tobytes()
            raw += (len(data) + surplus).to_bytes(4, "little") + data
        text += f"</{tag}>"
    text += '</Piece></UnstructuredGrid><AppendedData encoding="raw">_'
    (tmp_path / "u.vtu").write_bytes(text.encode() + raw + b"\n   </AppendedData></VTKFile>")
    assert read_result(tmp_path / "u.vtu")["u"].tolist() == [[5, 7]]


def test_a_partitioned_collection_as_paraview_saves_it(tmp_path):
    (source := vtkRTAnalyticSource()).SetWholeExtent(0, 2, 0, 1, 0, 0)
    source.Update()
    (collection := vtkPartitionedDataSetCollection()).SetPartition(0, 0, source.GetOutput())
    (writer := vtkXMLPartitionedDataSetCollectionWriter()).SetInputDataObject(collection)
    writer.SetFileName(str(tmp_path / "u.vtpc"))
    writer.Write()
    values = vtk_to_numpy(source.GetOutput().GetPointData().GetScalars())
    assert_allclose(read_result(tmp_path / "u.vtpc")["RTData"], [values])


def test_nested_entities_are_refused(read):
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
    with pytest.raises(InputError, match="amplification"):
        read("u.xmf", f'<!DOCTYPE Xdmf [<!ENTITY e0 "1 ">{entities}]>{xdmf("&e12;")}')


def test_a_beam_on_a_plate_is_not_dropped_in_silence_but_its_edge_is(read):
    def plate(line):
        cells = f"CELLS 2 7\n3 0 1 2\n2 {line}\nCELL_TYPES 2\n5 3"
        return legacy(f"UNSTRUCTURED_GRID\nPOINTS 4 double\n{CORNERS}\n{cells}")

    assert read("u.vtk", plate("0 1")).mesh.n_points == 3
    with pytest.warns(NirbWarning, match="left out its line cells"):
        read("u.vtk", plate("2 3"))


def test_an_array_of_the_whole_grid_is_listed(tmp_path):
    own = "STRUCTURED_POINTS\nFIELD data 1\nflux 1 1 double\n7\nDIMENSIONS 2 2 1\nSPACING 1 1 1"
    (tmp_path / "u.vtk").write_text(legacy(own))
    assert "flux" in read_in_full(tmp_path, "u.vtk", None, None).left_out[0]


def test_complex_values_are_not_cut_to_their_real_part(read, tmp_path):
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file["u"] = np.arange(4) * 1j
    with pytest.raises(InputError, match="real numbers"):
        read("u.xmf", xdmf('<DataItem Format="HDF">u.h5:/u</DataItem>'))


def test_cells_that_share_no_points_have_the_errors_of_cells_that_do(tmp_path):
    def verdict(shared):
        def solve(mu, n):
            mesh = Mesh.grid(*[np.linspace(0, 1, n + 1)] * 2)
            corners = mesh.points[mesh.cells["quad"]]
            if not shared:
                mesh = Mesh(corners.reshape(-1, 2), {"quad": np.arange(4 * n * n).reshape(-1, 4)})
            u = np.sin(mu["a"] * corners.mean(axis=1) @ [1, 2] + 1 / n)
            write_result(tmp_path / "u.pvd", Trajectory(mesh, [0], None, {"u": [u]}))
            return read_result(tmp_path / "u.pvd")

        points = [{"a": a} for a in (1, 2, 3, 4)]
        return train(lambda mu: solve(mu, 8), lambda mu: solve(mu, 3), points, basis="pod").verdict

    apart, joined = verdict(shared=False), verdict(shared=True)
    assert apart.median.h1 == pytest.approx(joined.median.h1, rel=1e-6)
    assert apart.median.h1 > 0.01

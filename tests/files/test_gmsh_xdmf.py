"""What the samples do not show of Gmsh's format and of XDMF."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nirb_core import InputError, NirbWarning, write_result
from nirb_core.files.read import read_result

# A boundary line, a quad and a triangle, with tags that have gaps and are out of order.
MESH_2 = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$Nodes\n5\n50 0 0 0\n7 1 0 0\n9 1 1 0\n30 0 1 0\n2 2 0 0\n$EndNodes
$Elements\n4\n8 1 2 0 1 50 7\n40 3 2 0 1 50 7 9 30\n5 2 0 7 2 9\n6 2 1 4 7 2 9\n$EndElements
"""
MESH_4 = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$Nodes\n2 5 2 50\n1 1 1 2\n50\n7\n0 0 0 0\n1 0 0 1
2 1 0 3\n9\n30\n2\n1 1 0\n0 1 0\n2 0 0\n$EndNodes
$Elements\n3 3 5 40\n1 1 1 1\n8 50 7\n2 1 3 1\n40 50 7 9 30\n2 2 2 1\n5 7 2 9\n$EndElements
"""


def view(kind, name, time, step, values):
    rows = "".join(f"{tag} {value}\n" for tag, value in values.items())
    return f'${kind}\n1\n"{name}"\n1\n{time}\n3\n{step}\n1\n{len(values)}\n{rows}$End{kind}\n'


def views(steps, dt):
    return "".join(
        view("NodeData", "x", n * dt, n, {2: 2 + n, 7: 1 + n, 9: 1 + n})
        + view("NodeData", "x", n * dt, n, {30: n, 50: n})
        + view("ElementData", "cell size", n * dt, n, {5: 0.5, 40: 1})
        for n in steps
    )


def read_saved(path, text, **options):
    path.write_bytes(text.encode())
    return read_result(path, **options)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("mesh", [MESH_2, MESH_4], ids=["2.2", "4.1"])
def test_gmsh_tags_partitions_and_steps(mesh, newline, tmp_path):
    run = read_saved(tmp_path / "u.msh", (mesh + views([0, 1, 2], 0.25)).replace("\n", newline))
    assert_array_equal(run.times, [0, 0.25, 0.5])
    assert_array_equal(run["x"], run.mesh.points[:, 0] + [[0], [1], [2]])
    assert list(run.mesh.cells) == ["quad", "triangle"]
    assert_array_equal(run["cell size"], [[1, 0.5]] * 3)
    assert_array_equal(run.mesh.points[run.mesh.cells["triangle"][0]], [[1, 0], [2, 0], [1, 1]])


def test_gmsh_steps_whose_times_are_all_zero_have_none(tmp_path):
    even = {"start": 1, "step": 2}
    run = read_saved(tmp_path / "u.msh", MESH_2 + views([0, 1], 0), times=even)
    assert_array_equal(run.times, [1, 3])
    with pytest.raises(InputError, match="missing between step 1 and step 3"):
        read_saved(tmp_path / "u.msh", MESH_2 + views([0, 1, 3], 0), times=even)


def test_gmsh_second_order_tetrahedra_agree_with_meshio(tmp_path):
    import meshio

    points = np.random.default_rng(0).random((10, 3))
    meshio.gmsh.write(
        path := tmp_path / "u.msh", meshio.Mesh(points, {"tetra10": [range(10)]}), binary=False
    )
    run = read_saved(path, path.read_text() + view("ElementData", "u", 0, 0, {1: 1}))
    assert_array_equal(run.mesh.cells["tetra10"], [range(10)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MESH_4.replace("4.1 0", "4.1 1"), "binary Gmsh"),
        (MESH_4.replace("4.1 0", "4 0"), "format 4 is not supported"),
        (MESH_4, "holds no fields"),
        ("3 1 0\n0 0 1\n1 0 1\n0 1 1\n1 2 3 0\n", r"FreeFem\+\+'s own format"),
        (MESH_4 + view("ElementNodeData", "u", 0, 0, {5: "4 1 2 3 4"}), "4 values on triangle"),
        (MESH_2.replace("5 2 0 7", "5 2 -6 7") + views([0], 1), "declares 4 elements"),
        (MESH_4 + view("NodeData", "u", 0, 0, {3: 1}), "tag 3"),
        (MESH_4 + view("NodeData", "u", 0, 0, {2: 1}), "missing value"),
        (MESH_4 + views([0, 1], 1) + views([2], 0.5), "twice at t = 1"),
        (MESH_4 + views([0], 1) + MESH_4.replace("2 0 0", "3 0 0"), "mesh changes"),
        (MESH_4 + views([0, 1], 1).rpartition("$ElementData")[0], "truncated"),
    ],
)
def test_gmsh_faults_are_named(text, message, tmp_path):
    with pytest.raises(InputError, match=rf"u\.msh: .*{message}"):
        read_saved(tmp_path / "u.msh", text)


def test_gmsh_cells_keep_the_order_of_the_file(tmp_path):
    mesh = MESH_2.replace("8 1 2 0 1 50 7", "8 2 0 30 9 2")
    run = read_saved(tmp_path / "u.msh", mesh + view("ElementData", "u", 0, 0, {5: 3, 8: 1, 40: 2}))
    assert_array_equal(run["u"], [[1, 2, 3]])
    assert_array_equal(run.mesh.cell_numbers["triangle"], [0, 2])


def test_a_jump_between_cells_is_not_averaged_in_silence(tmp_path):
    text = MESH_4 + view("ElementNodeData", "u", 0, 0, {40: "4 0 1 1 0", 5: "3 3 4 3"})
    with pytest.warns(NirbWarning, match="'u' jumps between cells"):
        assert_array_equal(read_saved(tmp_path / "u.msh", text)["u"], [[0, 2, 2, 0, 4]])


def test_parsed_views_may_be_appended_with_comments_and_options(tmp_path):
    text = "".join(
        f"""// step {t}
View "u" {{ T2(1, 2, 0){{"a }} // title"}}; SP(0, 0, 0){{9}};
ST(0,0,0, 1,0,0, 0,1,0){{{t}, 1, 2}}; /* the same corner, rounded */
ST(1.0000000000000002,0,0, 1,1,0, 0,1,0){{1, 3, 2}}; TIME{{{t}}}; }};
View[0].Visible = 0;
"""
        for t in (4, 5)
    )
    run = read_saved(tmp_path / "u.pos", text)
    assert_array_equal(run.times, [4, 5])
    assert_array_equal(run["u"], [[4, 1, 2, 3], [5, 1, 2, 3]])
    modal = "INTERPOLATION_SCHEME {{1,0,0},{0,1,0},{0,0,1}} {{0,0,0},{1,0,0},{0,1,0}}; TIME"
    with pytest.raises(InputError, match="modal basis"):
        read_saved(tmp_path / "u.pos", text.replace("TIME", modal))
    lagrange = modal.replace("{{1,0,0}", "{{1,-1,-1}")
    assert_array_equal(
        read_saved(tmp_path / "u.pos", text.replace("TIME", lagrange))["u"], run["u"]
    )


GRID = """<Topology TopologyType="Triangle" BaseOffset="1">
<DataItem Dimensions="1 3" NumberType="Int">1 2 3</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Dimensions="3 2">0 0 1 0 0 1</DataItem></Geometry>"""
POINTER = "/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry]"
INCLUDE = f'<xi:include xpointer="xpointer({POINTER})"/>'
REFERENCE = """<Topology Reference="/Xdmf/Domain/Grid[@Name='mesh']/Topology"/>
<Geometry Reference="XML">//Grid[@Name="mesh"]/Geometry</Geometry>"""


def collection(name, times, grid=INCLUDE, listed=""):
    steps = "".join(
        f"<Grid>{grid}{'' if listed else f'<Time Value={str(t)!r}/>'}"
        f'<Attribute Name="{name}"><DataItem Dimensions="3">{t} 1 2</DataItem></Attribute></Grid>'
        for t in times
    )
    return f'<Grid GridType="Collection" CollectionType="Temporal">{listed}{steps}</Grid>'


def xdmf(*collections):
    return (
        f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{"".join(collections)}'
        f'<Grid Name="mesh" GridType="Uniform">{GRID}</Grid></Domain></Xdmf>'
    )


def test_xdmf_collections_are_joined_by_time(tmp_path):
    listed = '<Time TimeType="{}"><DataItem Dimensions="3">{}</DataItem></Time>'
    text = xdmf(
        collection("a", [1, 3, 5]),
        collection("b", [5, 3, 1], REFERENCE),
        collection("c", [1, 3, 5], GRID, listed.format("List", "1 3 5")),
        collection("d", [1, 3, 5], GRID, listed.format("HyperSlab", "1 2 3")),
    )
    run = read_saved(tmp_path / "u.xdmf", text)
    assert_array_equal(run.times, [1, 3, 5])
    for name in "abcd":
        assert_array_equal(run[name], [[1, 1, 2], [3, 1, 2], [5, 1, 2]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Value='2'", "Value='1'", "t = 1 twice"),
        ('"Triangle"', '"3DCoRectMesh"', "structured grid"),
        ('Dimensions="3"', 'Dimensions="3" Format="TIFF"', "kind TIFF"),
        ("2 1 2<", "2 1<", "2 values"),
        (">2 1 2<", ' Format="HDF">gone.h5:/u<', r"gone\.h5 does not exist"),
        ("'Uniform'", "'Other'", "cannot follow"),
    ],
)
def test_xdmf_faults_are_named(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_saved(tmp_path / "u.xdmf", xdmf(collection("u", [1, 2])).replace(old, new))


def item(values, shape=None, **options):
    extra = "".join(f' {key}="{value}"' for key, value in options.items())
    text = values if isinstance(values, str) else " ".join(map(str, np.ravel(values)))
    size = " ".join(map(str, shape or np.shape(values)))
    return f'<DataItem Dimensions="{size}"{extra}>{text}</DataItem>'


def one_grid(content, grid=GRID, centre="Node"):
    attribute = f'<Attribute Name="u" Center="{centre}">{content}</Attribute>'
    return f'<Xdmf Version="2.0"><Domain><Grid>{grid}{attribute}</Grid></Domain></Xdmf>'


TABLE = item("u.h5:/u", [2, 6], Format="HDF")  # 0 to 11


@pytest.mark.parametrize(
    "content",
    [
        item("u.h5:/u|1 1:1 2:1 3:2 6", [3], Format="HDF"),
        item(item([[1, 1], [1, 2], [1, 3]]) + TABLE, [3], ItemType="HyperSlab"),
        item(item([7, 2, 3]) + item(range(12)), [3], Type="HyperSlab"),
        item(item([[1, 1], [1, 3], [1, 5]]) + TABLE, [3], ItemType="Coordinates"),
        item(item([7, 9]) + item([5.5]), [3], ItemType="Function", Function="JOIN($0 ; 2*$1)"),
        item("u.bin", [3], Format="Binary", Endian="Big", Precision=8, Seek=4),
    ],
)
def test_xdmf_forms_of_one_array(content, tmp_path):
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file["u"] = np.arange(12.0).reshape(2, 6)
    (tmp_path / "u.bin").write_bytes(b"head" + np.array([7, 9, 11], ">f8").tobytes())
    assert_array_equal(read_saved(tmp_path / "u.xmf", one_grid(content))["u"], [[7, 9, 11]])


def test_xdmf_joins_scalars_into_a_vector(tmp_path):
    scalars = item([1, 2, 3]) + item([4, 5, 6])
    joined = item(scalars, [3, 3], ItemType="Function", Function="JOIN($0, $1, 0 * $1)")
    run = read_saved(tmp_path / "u.xmf", one_grid(joined))
    assert_array_equal(run["u"], [[[1, 4, 0], [2, 5, 0], [3, 6, 0]]])


Z, Y, X = np.meshgrid([5, 8], [1, 3, 5], [0, 0.5, 1, 1.5], indexing="ij")


@pytest.mark.parametrize("centre", ["Node", "Cell"])
@pytest.mark.parametrize(
    ("topology", "geometry", "arrays"),
    [
        ("3DCoRectMesh", "ORIGIN_DXDYDZ", [[5, 1, 0], [3, 2, 0.5]]),
        ("3DRectMesh", "VXVYVZ", [X[0, 0], Y[0, :, 0], Z[:, 0, 0]]),
        ("3DSMesh", "X_Y_Z", [X, Y, Z]),
        ("2DSMesh", "X_Y", [X[0], Y[0]]),
        ("2DCoRectMesh", "ORIGIN_DXDY", [[1, 0], [2, 0.5]]),
    ],
)
def test_xdmf_structured_grids(topology, geometry, arrays, centre, tmp_path):
    u = X + 10 * Y + 100 * Z if topology.startswith("3") else X[0] + 10 * Y[0]
    grid = (
        f'<Topology TopologyType="{topology}" Dimensions="{" ".join(map(str, u.shape))}"/>'
        f'<Geometry GeometryType="{geometry}">{"".join(map(item, arrays))}</Geometry>'
    )
    if centre == "Cell":
        u = (u[(slice(1, None),) * u.ndim] + u[(slice(-1),) * u.ndim]) / 2
    run = read_saved(tmp_path / "u.xmf", one_grid(item(u), grid, centre))
    (cells,), x = run.mesh.cells.values(), run.mesh.points
    assert (np.linalg.det(x[cells[:, [1, 3, 4][: u.ndim]]] - x[cells[:, :1]]) > 0).all()
    x = x[cells].mean(axis=1) if centre == "Cell" else x
    assert_array_equal(run["u"], [x @ [1, 10, 100][: u.ndim]])


PLANE = [[0, 0], [1, 0], [2, 0], [2, 1], [1, 2], [0, 1], [3, 0], [-1, 0], [-1, 1]]
SPACE = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1], [0, 0, -1]]


@pytest.mark.parametrize(
    ("points", "entries", "numbers"),
    [
        (
            PLANE,
            "4 2 6 3  3 6 0 1 2 3 4 5  4 7 0 5  4 7 5 8",
            {"triangle": [0, 2, 3], "polygon": [1]},
        ),
        (
            SPACE,
            "6 0 1 2 3  16 4 3 1 3 2 3 1 2 4 3 2 3 4 3 3 1 4  6 0 2 1 5",
            {"tetra": [0, 2], "polyhedron": [1]},
        ),
    ],
)
def test_xdmf_mixed_cells_go_back_as_they_came(points, entries, numbers, tmp_path):
    entries, u = list(map(int, entries.split())), np.arange(sum(map(len, numbers.values())))
    grid = (
        f'<Topology TopologyType="Mixed">{item(entries, NumberType="Int")}</Topology>'
        f'<Geometry GeometryType="{"XYZ"[: len(points[0])]}">{item(points)}</Geometry>'
    )
    run = read_saved(tmp_path / "u.xmf", one_grid(item(u), grid, "Cell"))
    assert {name: list(own) for name, own in run.mesh.cell_numbers.items()} == numbers
    assert_array_equal(run["u"], [u])
    write_result(tmp_path / "out.xdmf", run)
    with h5py.File(tmp_path / "out.h5") as file:
        assert_array_equal(file["cells"], entries)


def test_xdmf_follows_includes_of_other_files(tmp_path):
    (tmp_path / "steps").mkdir()
    for t in 1, 2:
        text = one_grid(item([t, 0, 0]), f'{GRID}<Time Value="{t}"/>')
        (tmp_path / f"steps/{t}.xmf").write_text(text)
    pointer = 'xpointer="xpointer(//Xdmf/Domain/Grid)"'
    steps = "".join(f'<xi:include href="steps/{t}.xmf" {pointer}/>' for t in (1, 2))
    index = xdmf(collection("u", [], listed=steps))
    assert_array_equal(read_saved(tmp_path / "u.xmf", index)["u"][:, 0], [1, 2])
    with pytest.raises(InputError, match="includes itself"):
        read_saved(tmp_path / "u.xmf", index.replace("steps/2", "u"))


def test_xdmf_nested_references_are_refused(tmp_path):
    levels = [
        "<Grid>" + f'<Grid Reference="/Xdmf/Domain/Grid[{n}]"/>' * 10 + "</Grid>"
        for n in range(1, 12)
    ]
    with pytest.raises(InputError, match="nested references"):
        read_saved(tmp_path / "u.xdmf", xdmf("<Grid/>", *levels))
    with pytest.raises(InputError, match="includes itself"):
        read_saved(tmp_path / "u.xdmf", xdmf(levels[0]))


def test_xdmf_values_on_edges_are_named(tmp_path):
    edges = f'<Attribute Name="flux" Center="Edge">{item([1, 2, 3])}</Attribute>'
    with pytest.warns(NirbWarning, match="left out .*'flux'"):
        read_saved(tmp_path / "u.xmf", one_grid(item([1, 2, 3]), GRID + edges))


def test_xdmf_restarts_and_steps_without_times(tmp_path):
    run = read_saved(tmp_path / "u.xdmf", xdmf(collection("u", [1, 2, 3, 2, 3, 4])))
    assert_array_equal(run["u"][:, 0], [1, 2, 3, 4])
    text = xdmf(collection("u", [0, 1])).replace("Value='1'", "Value='0'")
    assert_array_equal(read_saved(tmp_path / "u.xdmf", text, times=[5, 6])["u"][:, 0], [0, 1])


def test_xdmf_pieces_are_joined_and_one_may_give_the_time(tmp_path):
    field = '<Attribute Name="u">{}</Attribute>'.format
    other = GRID.replace("0 0 1 0 0 1", "1 1 0 1 1 0")
    text = xdmf(
        f'<Grid GridType="Collection"><Grid>{GRID}<Time Value="2"/>{field(item([0, 1, 2]))}</Grid>'
        f"<Grid>{other}{field(item([3, 2, 1]))}</Grid></Grid>"
    )
    run = read_saved(tmp_path / "u.xdmf", text)
    assert (run.times.tolist(), run["u"].tolist()) == ([2], [[0, 1, 2, 3]])

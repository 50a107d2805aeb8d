"""Formats whose steps vtk finds by their times; and a vtk that crashes."""

import os
import warnings

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nirb_core import InputError, NirbWarning, Region, read_result
from nirb_core.files.formats import vtk_process


def vtkhdf(folder, times):
    """Here and below: one triangle, on which T is the step's index."""
    n = len(times)
    with h5py.File(folder / "u.vtkhdf", "w") as file:
        top = file.create_group("VTKHDF")
        top.attrs["Version"], top.attrs["Type"] = (2, 0), np.bytes_("UnstructuredGrid")
        top.update(NumberOfPoints=[3], NumberOfCells=[1], NumberOfConnectivityIds=[3])
        top.update(Points=np.eye(3), Connectivity=[0, 1, 2], Offsets=[0, 3], Types=np.uint8([5]))
        top["PointData/T"] = np.arange(n, dtype=float).repeat(3)
        steps = top.create_group("Steps")
        steps.attrs["NSteps"], steps["PointDataOffsets/T"] = n, 3 * np.arange(n)
        steps.update(Values=np.array(times, float), NumberOfParts=np.ones(n, int))
        for name in "Part", "Point", "Cell", "ConnectivityId":
            steps[f"{name}Offsets"] = np.zeros(n if name[0] == "P" else (n, 1), int)
    return folder / "u.vtkhdf"


def ensight(folder, times, variables="", sets=""):
    def part(number, name, points, cell):
        words = [len(points), *(f"{x:.5e}" for x in np.transpose(points).flat), cell, 1]
        nodes = "".join(f"{k + 1:10}" for k in range(len(points)))
        return "\n".join(map(str, ["part", number, name, "coordinates", *words, nodes, ""]))

    parts = part(1, "plate", np.eye(3), "tria3") + part(2, "edge", np.eye(3)[:0:-1], "bar2")
    (folder / "u.geo").write_text("a\nb\nnode id off\nelement id off\n" + parts)
    for n in range(len(times)):
        (folder / f"T{n}").write_text("T\npart\n1\ncoordinates\n" + f"{n:.5e}\n" * 3)
    (folder / "u.case").write_text(
        "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: u.geo\nVARIABLE\nscalar per node: 1 T T*\n"
        f"{variables}TIME\n{time_set(1, times)}{sets}"
    )
    return folder / "u.case"


def time_set(number, times):
    return (
        f"time set: {number}\nnumber of steps: {len(times)}\nfilename start number: 0\n"
        f"filename increment: 1\ntime values: {' '.join(map(str, times))}\n"
    )


def node(parent, name, label, data=None, dtype="i4"):
    group, kind = parent.create_group(name, track_order=True), "MT"
    if data is not None:
        text = isinstance(data, str)
        group[" data"] = np.frombuffer(data.encode(), "i1") if text else np.array(data, dtype)
        kind = "C1" if text else {"i4": "I4", "f4": "R4", "f8": "R8"}[dtype]
    return marked(group, name, label, kind)


def marked(group, name, label, kind):
    for key, text, size in ("name", name, 33), ("label", label, 33), ("type", kind, 3):
        group.attrs.create(key, text.encode(), dtype=f"S{size}")
    group.attrs["flags"] = np.int32([1])
    return group


def cgns(folder, times, count=None, cell_data=False):
    with h5py.File(folder / "u.cgns", "w", track_order=True) as file:
        marked(file, "HDF5 MotherNode", "Root Node of HDF5 File", "MT")
        file[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", "i1")
        node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", [3.4], "f4")
        base = node(file, "Base", "CGNSBase_t", [2, 2])
        zone = node(base, "plate", "Zone_t", [[3], [1], [0]])
        node(zone, "ZoneType", "ZoneType_t", "Unstructured")
        grid = node(zone, "GridCoordinates", "GridCoordinates_t")
        for axis, x in ("X", [0, 1, 0]), ("Y", [0, 0, 1]):
            node(grid, f"Coordinate{axis}", "DataArray_t", x, "f8")
        for number, code, nodes in (1, 5, [1, 2, 3]), (2, 3, [3, 2]):
            cells = node(zone, f"Cells{number}", "Elements_t", [code, 0])
            node(cells, "ElementRange", "IndexRange_t", [number] * 2)
            node(cells, "ElementConnectivity", "DataArray_t", nodes)
        edge = node(node(zone, "ZoneBC", "ZoneBC_t"), "edge", "BC_t", "BCWall")
        node(edge, "GridLocation", "GridLocation_t", "EdgeCenter")
        node(edge, "PointRange", "IndexRange_t", [[2], [2]])
        for n in range(count or len(times)):
            node(node(zone, f"Sol{n}", "FlowSolution_t"), "T", "DataArray_t", [n] * 3, "f8")
            if cell_data:
                solution = node(zone, f"Cell{n}", "FlowSolution_t")
                node(solution, "GridLocation", "GridLocation_t", "CellCenter")
                node(solution, "c", "DataArray_t", [-n], "f8")
        if times:
            steps = node(base, "Steps", "BaseIterativeData_t", [len(times)])
            node(steps, "TimeValues", "DataArray_t", times, "f8")
    return folder / "u.cgns"


@pytest.mark.parametrize("write", [vtkhdf, ensight, cgns])
@pytest.mark.parametrize(
    ("times", "kept"),
    [
        ([0, 0, 0], [0, 1, 2]),
        ([0, 1, 1, 2], [0, 2, 3]),
        ([0, 1, 2, 3, 1.5, 2.5], [0, 1, 4, 5]),
        ([1e6, 1e6 + 0.01, 1e6 + 0.02], [0, 1, 2]),
    ],
)
def test_each_time_has_its_own_step(write, times, kept, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as said:
        run = read_result(write(tmp_path, times), times=None if any(times) else [0, 1, 2])
    assert_array_equal(run["T"][:, 0], kept)
    assert_array_equal(run.times, np.take(times, kept) if any(times) else kept)
    assert bool(said) == (len(kept) < len(times))


@pytest.mark.parametrize("write", [ensight, cgns])
def test_parts_and_patches_are_regions(write, tmp_path):
    regions = read_result(write(tmp_path, [0, 1])).mesh.regions
    assert regions == {"plate": Region(cells=[0]), "edge": Region(faces=[[2, 1]])}


@pytest.mark.parametrize("location", ["Vertex", "IFaceCenter"])
def test_the_sides_of_a_structured_cgns_zone(location, tmp_path):
    with h5py.File(path := cgns(tmp_path, [0]), "r+") as file:
        del file["Base"]
        base = node(file, "Base", "CGNSBase_t", [3, 3])
        zone = node(base, "box", "Zone_t", [[4, 3, 2], [3, 2, 1], [0, 0, 0]])
        node(zone, "ZoneType", "ZoneType_t", "Structured")
        grid = node(zone, "GridCoordinates", "GridCoordinates_t")
        for axis, x in zip("ZYX", np.indices((2, 3, 4)), strict=True):
            node(grid, f"Coordinate{axis}", "DataArray_t", x, "f8")
        node(node(zone, "Sol", "FlowSolution_t"), "T", "DataArray_t", x, "f8")
        side = node(node(zone, "ZoneBC", "ZoneBC_t"), "imax", "BC_t", "BCOutflow")
        node(side, "GridLocation", "GridLocation_t", location)
        node(side, "FamilyName", "FamilyName_t", "outlet")
        last = [4, 3, 2] if location == "Vertex" else [4, 2, 1]
        node(side, "PointRange", "IndexRange_t", [[4, 1, 1], last])
    mesh = read_result(path).mesh
    assert mesh.regions["imax"] == mesh.regions["outlet"]
    centres = mesh.points[mesh.regions["outlet"].faces].mean(axis=1)
    assert centres.tolist() == [[3, 0.5, 0.5], [3, 1.5, 0.5]]


def test_cgns_solutions_without_pointers(tmp_path):
    run = read_result(cgns(tmp_path, [], count=3, cell_data=True), times=[1, 2, 4])
    assert_array_equal([run["T"][:, 0], -run["c"][:, 0]], [[0, 1, 2]] * 2)
    with pytest.raises(InputError, match="cannot be matched with its 2 times"):
        read_result(cgns(tmp_path, [0, 1], count=3))


def test_an_ensight_variable_has_only_its_own_times(tmp_path):
    path = ensight(tmp_path, [0, 1, 2, 3], "scalar per node: 2 P T*\n", time_set(2, [0, 3]))
    with pytest.warns(NirbWarning, match="'P' is not in"):
        assert list(read_result(path).fields) == ["T"]
    run = read_result(path, fields=["P"])
    assert_array_equal([run.times, run["P"][:, 0]], [[0, 3], [0, 1]])


def test_a_crash_or_a_hang_is_an_error_and_the_next_file_is_read(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="the vtk library crashed"):
        vtk_process.call(os._exit, 139, size=0)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="had not read it after"):
        patch.setattr(vtk_process, "_SECONDS", 0.1)
        vtk_process.call(sum, range(10**15), size=0)
    assert_array_equal(read_result(vtkhdf(tmp_path, [0, 1]))["T"][:, 0], [0, 1])

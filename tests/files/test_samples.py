"""Files written by real programs, against the formula that they hold."""

import csv
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

from nirb_core import InputError
from nirb_core.cli.main import main
from nirb_core.files.read import read_result

SAMPLES = Path(__file__).parents[1] / "samples"
with (SAMPLES / "INDEX.tsv").open() as index:
    ROWS = {row["folder"]: row for row in csv.DictReader(index, delimiter="\t")}
READABLE = [folder for folder, row in ROWS.items() if row["expected"] == "read"]
TIMES = {"start": 0.0, "step": 0.5, "count": 12}


def read(folder, root=SAMPLES, **options):
    return read_result(root / folder / ROWS[folder]["entry"], **options)


@pytest.mark.parametrize("folder", [folder for folder in READABLE if folder != "openfoam/vtm"])
def test_sample_holds_the_formula(folder, capfd):
    run = read(folder, times=TIMES if ROWS[folder]["times_in_files"] == "no" else None)
    x = run.mesh.points
    (cells,) = run.mesh.cells.values()
    assert (len(x), len(cells)) in [(16, 18), (16, 9), (27, 48)]
    on_cells = ROWS[folder]["data"] == "cell"
    if on_cells:
        x = x[cells].mean(axis=1)
    u = np.outer(1 + np.arange(12) / 2, 1 + x @ [2, 3, 4][: run.mesh.dim])
    expected = {
        "freefem/vtu_vector": {"u": u[..., None] * [1, 2, 0]},
        "freefem/vtu_vector2": {"u": u[..., None] * [1, 2]},
        "vtk/vtu_raw_five_fields": {"u": u, "a": 2 * u, "b": 3 * u, "c": 4 * u, "e": 5 * u},
    }.get(folder, {"u": u})
    assert_array_equal(run.times, np.arange(12) / 2)
    assert run.fields == dict.fromkeys(expected, "cell" if on_cells else "point")
    for name, values in expected.items():
        assert_allclose(run[name], values, rtol=1e-6 if "freefem/vtu" in folder else 1e-10)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("folder", READABLE)
def test_inspect_converts_every_step(folder, tmp_path):
    entry, out = SAMPLES / folder / ROWS[folder]["entry"], tmp_path / "out.npz"
    assert CliRunner().invoke(main, ["inspect", str(entry), "-o", str(out)]).exit_code == 0
    numbered = ROWS[folder]["times_in_files"] == "no"
    run = read(folder, times=TIMES)
    with np.load(out) as arrays:
        assert_array_equal(arrays["times"], np.arange(12) / (1 if numbered else 2))
        for name, place in run.fields.items():
            assert_array_equal(arrays[f"{place}_data.{name}"], run[name])


def test_openfoam_sample_agrees_with_meshio():
    import meshio

    run = read("openfoam/vtm")
    assert_array_equal(run.times, np.arange(12) / 2)
    for n in range(12):
        step = meshio.vtu.read(SAMPLES / f"openfoam/vtm/case_{5 * n}/internal.vtu")
        assert_array_equal(run.mesh.cells["hexahedron"], step.cells[0].data)
        assert_array_equal(run.cell_data["T"][n], step.cell_data["T"][0])
        assert_array_equal(run.point_data["T"][n], step.point_data["T"])


@pytest.mark.parametrize(
    ("fields", "points", "cells"),
    [
        (["T"], [], ["T"]),
        (["point:T"], ["T"], []),
        (["point:T", "cell:T"], ["T"], ["T"]),
        ({"u": "point:T", "v": "T"}, ["u"], ["v"]),
    ],
)
def test_a_field_stored_both_ways_can_be_chosen(fields, points, cells):
    run = read("openfoam/vtm", fields=fields)
    assert (list(run.point_data), list(run.cell_data)) == (points, cells)


def test_most_forms_need_no_vtk_and_the_rest_name_the_extra(tmp_path):
    script = """
import sys
sys.modules["vtkmodules"] = None
import nirb_core as nirb
for path in sys.argv[2:]:
    try:
        run = nirb.read_result(path, times={"start": 0, "step": 0.5})
    except nirb.NirbError as error:
        assert "'vtk' extra" in str(error), error
        print(path)
for suffix in ".pvd", ".xdmf", ".npz":
    nirb.write_result(sys.argv[1] + suffix, run)
    nirb.read_result(sys.argv[1] + suffix)
"""
    entries = [SAMPLES / folder / ROWS[folder]["entry"] for folder in READABLE]
    command = [sys.executable, "-c", script, tmp_path / "u", *entries]
    lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert {Path(line).parent.name for line in lines.splitlines()} == {"vtu_lz4"}


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        ("freefem/vtk_ascii", "u_0.vtk"),
        ("freefem/vtk_ascii_cell", "u_1.vtk"),
        ("freefem/vtk_binary", "u_1.vtk"),
        ("freefem/vtu_ascii", "u_1.vtu"),
        ("freefem/vtu_binary", "u_1.vtu"),
        ("vtk/legacy42_binary", "u_1.vtk"),
        ("vtk/legacy42_binary", "u.vtk.series"),
        ("vtk/legacy51_ascii", "u_1.vtk"),
        ("vtk/vtu_appended_base64_zlib", "u_0.vtu"),
        ("vtk/vtu_appended_raw", "u_0.vtu"),
        ("vtk/vtu_lz4", "u_0.vtu"),
        ("vtk/pvtu", "u_0.pvtu"),
        ("vtk/pvtu", "u.pvd"),
        ("openfoam/vtm", "case_0.vtm"),
        ("meshio/xdmf_xml", "u.xdmf"),
        ("dolfinx/xdmf", "u.h5"),
        ("gmsh/msh22_ascii", "u.msh"),
        ("gmsh/msh41_ascii", "u.msh"),
    ],
)
def test_a_truncated_file_is_refused_or_reads_the_same(folder, name, tmp_path, capfd):
    shutil.copytree(SAMPLES / folder, tmp_path / folder)
    whole, file = read(folder, times=TIMES), tmp_path / folder / name
    data = file.read_bytes()
    line_ends = [n + 1 for n, byte in enumerate(data) if byte == 10]
    cuts = {
        *range(0, len(data), len(data) // 40),
        *range(len(data) - 30, len(data)),
        *line_ends[:: 1 + len(line_ends) // 60],
    }
    # Only `count` can show that a Gmsh file was cut exactly between two steps.
    options = {"times": TIMES} if folder.startswith(("freefem", "gmsh")) else {}
    for cut in cuts:
        file.write_bytes(data[:cut])
        try:
            run = read(folder, tmp_path, **options)
        except InputError as error:
            assert name in str(error)
        else:
            assert run.fields == whole.fields and run.mesh.matches(whole.mesh)
            assert_array_equal(run.times, whole.times)
            assert all(np.array_equal(run[field], whole[field]) for field in run.fields)
    assert capfd.readouterr() == ("", "")


def test_damaged_compressed_data_is_an_error_and_vtk_stays_silent(tmp_path, capfd):
    data = bytearray((SAMPLES / "vtk/vtu_appended_raw_zlib/u_1.vtu").read_bytes())
    start = data.index(b"_", data.index(b"<AppendedData"))
    data[start + 45 : start + 55] = bytes(10)
    (tmp_path / "u.vtu").write_bytes(data)
    with pytest.raises(InputError, match=r"u\.vtu: it is damaged"):
        read_result(tmp_path / "u.vtu")
    assert capfd.readouterr() == ("", "")


def test_a_legacy_file_cut_between_fields_is_noticed_in_a_series(tmp_path):
    one_field = (SAMPLES / "freefem/vtk_ascii/u_1.vtk").read_text()
    two_fields = one_field + "SCALARS v double\nLOOKUP_TABLE default\n" + "1.5\n" * 16
    for n, text in enumerate([one_field, two_fields, two_fields, one_field]):
        (tmp_path / f"u_{n}.vtk").write_text(text)
    with pytest.raises(InputError, match=r"u_3\.vtk.*lacks the field 'v'.*truncated"):
        read_result(tmp_path / "u_[123].vtk", times=[1, 2, 3])
    with pytest.raises(InputError, match=r"u_0\.vtk.*lacks the field 'v'.*truncated"):
        read_result(tmp_path / "u_[012].vtk", times=[0, 1, 2])
    assert len(read_result(tmp_path / "u_*.vtk", times=[0, 1, 2, 3], fields=["u"]).times) == 4

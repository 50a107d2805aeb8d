"""The tables in postProcessing, in the layouts that OpenFOAM v1912 and v2412 write."""

import pytest

import nirb_core as nirb
from nirb_openfoam_adapter.tables import read_tables

FORCES = {
    "v1912": "# Force\n#\n# Time \t(total_x total_y total_z)\t(viscous_x viscous_y viscous_z)\n"
    "0.1 \t(1 2 3)\t(4 5 6)\n0.2 \t(7 8 9)\t(0 1 2)\n",
    "v2412": "# Force\n#\n# Time \ttotal_x total_y total_z\tviscous_x viscous_y viscous_z\n"
    "0.1 1 2 3 4 5 6\n0.2 7 8 9 0 1 2\n",
}
PROBES = "# Probe 0 (3 0.5 0)\n# Probe 1 (99 9 9) # Not Found\n"


def read(case, files, regions=()):
    for name, text in files.items():
        (path := case / "postProcessing" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    series = read_tables(case, regions)
    return {name: dict(zip(t.tolist(), x.tolist(), strict=True)) for name, (t, x) in series.items()}


@pytest.mark.parametrize("text", FORCES.values(), ids=FORCES)
def test_forces_keep_their_names_beside_the_moments(tmp_path, text):
    files = {"rib/0/force.dat": text, "rib/0/moment.dat": text.replace("7", "70")}
    series = read(tmp_path, files)
    assert len(series) == 12
    assert series["rib.total_x"] == {0.1: 1, 0.2: 7}
    assert series["rib.viscous_z"] == {0.1: 6, 0.2: 2}
    assert series["rib.moment.total_x"] == {0.1: 1, 0.2: 70}


@pytest.mark.parametrize("heading", ["# Probe 0 1\n# Time\n", "# Time 0 1\n"])
def test_a_probe_outside_the_mesh_has_no_series(tmp_path, heading):
    files = {
        "a/0/U": f"{PROBES}{heading} 1 (2 3 4) (-1e+300 -1e+300 -1e+300)\n",
        "b/0/p": "# Probe 0 (0 0 0)\n# Time\n1 5\n",
    }
    right = {"a.U_x.0": {1: 2}, "a.U_y.0": {1: 3}, "a.U_z.0": {1: 4}, "b": {1: 5}}
    assert read(tmp_path, files) == right


def test_a_restart_replaces_the_rows_that_it_abandons(tmp_path):
    head = "# Time \tsum(phi)\n"
    files = {
        "flow/0/a.dat": head + "1 9\n2 9\n3 9\n11 9\n",
        "flow/0/a_0.dat": head + "1 10\n2 20\n2.2 9\n3 9\n",
        "flow/2/a.dat": head + "2.5 25\n10 100\n12 9\n",
        "flow/10/a.dat": head + "11 110\n12 1",
    }
    assert read(tmp_path, files) == {"flow": {1: 10, 2: 20, 2.5: 25, 10: 100, 11: 110}}


def test_rows_by_patch_text_vectors_and_regions(tmp_path):
    files = {
        "air/heat/0/a.dat": "# Time patch min integral\n1 left 2 3\n1 b_to_c 4 5\n2 left 6 7\n",
        "log/0/a.dat": "# Time U_solver Ux_final\n1 smoothSolver N/A\n2 smoothSolver 0.5\n",
        "in/0/a.dat": "# Area : 1\n# Time \tmax(p)\tmax(mag(U))\tsum(U)\n1 \t2\t3\t(4 5 6)\n",
        "line/1/a_U.xy": "0 1\n1 2\n",
        "cut/1/a.raw": "# p FACE_DATA 1\n# x y z p\n0 0 0 1\n",
    }
    series = read(tmp_path, files, ["air"])
    assert len(series) == 10
    assert series["heat.integral(left)"] == {1: 3, 2: 7}
    assert series["heat.min(b_to_c)"] == {1: 4}
    assert series["log"] == {2: 0.5}
    assert (series["in.max(mag(U))"], series["in.sum(U)_y"]) == ({1: 3}, {1: 5})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1 2 3\n2 3\n", "do not fit"),
        ("1 2 3 4\n", "2 headings for 3"),
        ("2 2 3\n1 2 3\n", "do not increase"),
        ("1 2 3\n2 2 x\n", "text in its column b"),
        ("1 nan -inf\n", "not finite"),
    ],
)
def test_a_damaged_table_is_left_out_and_named(tmp_path, rows, message):
    with pytest.warns(nirb.NirbWarning, match=message):
        assert read(tmp_path, {"x/0/a.dat": "# Time a b\n" + rows}) == {}

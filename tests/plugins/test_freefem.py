"""The adapter, on the real FreeFem++."""

import shutil
import tempfile

import attrs
import cloudpickle
import numpy as np
import pytest

from nirb_core import InputError, NirbWarning, SolverError, read_result
from nirb_core.protocols.recipes import as_component
from nirb_core.running.inputs import gather, rebuild
from nirb_freefem_adapter import FreeFem

real = pytest.mark.needs("FreeFem++")
HEAD = 'include "getARGV.idp"\ninclude "nirb.idp"\nreal k = getARGV("-k", 1.0);\n'
SQUARE = "mesh Th = square(2, 2);\n"
SAVE = """
fespace Vh(Th, P1);
Vh u = k*(1 + x + 2*y + 3*z);
nirbOpen("u.ffbin", Th)
for (int n = 0; n < 2; n++) { nirbStep(n/2.) nirbField("u", u) }
nirbClose
"""
TRIANGLE = "3 1 3\n0 0 1\n{0} 0 1\n0 1 1\n1 2 3 0\n1 2 1\n2 3 1\n3 1 1\n"


@pytest.fixture
def study(tmp_path, monkeypatch):
    for name in ("FF_LOADPATH", "FF_INCLUDEPATH"):
        monkeypatch.delenv(name, raising=False)
    (scratch := tmp_path / "brouillon é").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    (folder := tmp_path / "mon étude").mkdir()
    return folder


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def solver(study, text, **options):
    write(study, {"modèle 1.edp": text})
    return FreeFem(**{"script": "modèle 1.edp", "results": "u.ffbin", **options}, study_dir=study)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@real
@pytest.mark.parametrize("k", [-1.2345678901234567e-7, 3.0, 1e20])
def test_values_arrive_exactly(study, k):
    text = HEAD + 'int n = getARGV("-n", 1); mesh Th = square(n, n);' + SAVE
    run = solver(study, text, args={"n": 3.0}).solve({"k": k})
    assert run.mesh.n_points == 16
    assert run["u"][0, 0] == k


@real
@pytest.mark.parametrize(
    ("mesh", "cells"),
    [(SQUARE, "triangle"), ('load "msh3"\nmesh3 Th = cube(2, 3, 2);', "tetra")],
)
def test_the_binary_file_holds_the_mesh_and_the_field(study, mesh, cells):
    run = solver(study, HEAD + mesh + SAVE).solve({"k": 2})
    points = run.mesh.points
    assert run.times.tolist() == [0, 0.5]
    assert run["u"][1] == pytest.approx(2 * (1 + points @ [1, 2, 3][: run.mesh.dim]), abs=1e-14)
    corners = points[run.mesh.cells[cells]]
    volume = np.linalg.det(corners[:, 1:] - corners[:, :1]).sum()
    assert volume == pytest.approx({"triangle": 2, "tetra": 6}[cells])


@real
def test_vectors_and_a_choice_of_fields(study):
    save = SAVE.replace(
        'nirbField("u", u)', 'nirbField("u", u) nirbField("V", u) nirbField("V", w)'
    )
    both = solver(study, HEAD + SQUARE + save.replace("Vh u", "Vh w = y, u"))
    run = both.solve({"k": 1})
    assert np.array_equal(run["V"][0], np.column_stack([run["u"][0], run.mesh.points[:, 1]]))
    assert list(attrs.evolve(both, fields=["V"]).solve({"k": 1}).fields) == ["V"]
    with pytest.raises(SolverError, match="unknown field 'W'"):
        attrs.evolve(both, fields=["W"]).solve({"k": 1})
    assert cloudpickle.loads(cloudpickle.dumps(both)) == both


@real
def test_a_cut_binary_file_is_never_read(study):
    copy = f"{HEAD}mesh Th = square(1, 1);{SAVE}assert(false);"
    with pytest.raises(SolverError, match="exec assert"):
        solver(study, copy).solve({"k": 1})
    (path,) = study.parent.rglob("u.ffbin")
    whole = path.read_bytes()
    assert len(read_result(path).times) == 2
    for data in [whole[:size] for size in range(len(whole))] + [whole + whole]:
        path.write_bytes(data)
        with pytest.raises(InputError, match=r"cut short|goes on"):
            read_result(path)


@real
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SQUARE + "misspelt;", r"(?s)code 1.*misspelt"),
        (SQUARE, "u.ffbin does not exist"),
        (SQUARE + SAVE.replace("nirbClose", ""), "cut short"),
        (SQUARE + SAVE.replace("P1", "P2"), "25 values for 9 vertices"),
        (SQUARE + SAVE.replace("k*", "sqrt(-k)*"), "not finite"),
        (SQUARE + SAVE.replace("nirbField", "if (n == 0) nirbField"), "t = 0.5 has the fields"),
        (SQUARE + SAVE.replace("nirbStep(n/2.)", ""), "before the first nirbStep"),
    ],
)
def test_failures(study, text, message):
    with pytest.raises(SolverError, match=message) as caught:
        solver(study, HEAD + text).solve({"k": 2})
    assert "k=2" in str(caught.value)


@real
def test_a_script_finds_its_files_and_cannot_overwrite_them(study):
    needed = {
        "src/main.edp": """
            include "lib/one.idp"
            load "iovtk"
            // ifstream unused("unused.txt");
            string folder = "../meshes/";
            mesh Th = readmesh(folder + "level" + getARGV("-level", 1) + ".msh");
            real a, b, c;
            { ifstream f("a.txt"); f >> a; }
            { ifstream f(getARGV("-table", "")); f >> b; }
            { string name = "hid"; name = name + "den"; ifstream f(name); f >> c; }
            { ofstream f("a.txt"); f << 0; }
            { ofstream f("../notes/history.txt"); f << 0; }
            fespace Vh(Th, P1);
            Vh u = k*a*b*c;
            int[int] order = [1];
            for (int n = 0; n < 2; n++)
              savevtk("out/u_" + n + ".vtu", Th, u, dataname = "u", order = order);
        """,
        "src/lib/one.idp": 'include "two.idp"\n',
        "src/lib/two.idp": 'include "getARGV.idp"\nreal k = getARGV("-k", 1.0);\n',
        "meshes/level2.msh": TRIANGLE.format(4),
        "src/a.txt": "3\n",
        "b.txt": "5\n",
        "src/hidden": "7\n",
    }
    write(study, needed | {"src/unused.txt": "", "src/out/u_2.vtu": "", "notes/history.txt": "1"})
    before = snapshot(study)
    options = {"args": {"level": 2, "table": "b.txt"}, "depends": ["src/hidden"], "times": [0, 1]}
    fine = FreeFem("src/main.edp", "out/u_*.vtu", **options, study_dir=study)
    run = fine.solve({"k": 2})
    assert run.mesh.points.max() == 4
    assert run["u"].tolist() == [[210] * 3] * 2
    assert snapshot(study) == before
    assert fine.inputs() == sorted(study / name for name in needed)
    assert not list((study.parent / "brouillon é").iterdir())


@real
def test_the_users_include_path_is_kept(study):
    write(study, {"library/mine.idp": HEAD})
    env = {"FF_INCLUDEPATH": "{study_dir}/library"}
    run = solver(study, 'include "mine.idp"\n' + SQUARE + SAVE, env=env).solve({"k": 5})
    assert run["u"][0, 0] == 5


@real
def test_a_flag_that_is_not_read_is_caught(study):
    text = HEAD + '// getARGV("-cells", 2)\nreal kappa = getARGV("-kappa", 1);' + SQUARE + SAVE
    with pytest.raises(InputError, match=r"never reads -kapa\. Did you mean 'kappa'"):
        solver(study, text).solve({"kapa": 1})
    with pytest.raises(InputError, match="never reads -cells"):
        solver(study, text, args={"cells": 4}).solve({"k": 1})
    with pytest.raises(InputError, match="reads -kappa as an integer"):
        solver(study, text).solve({"kappa": 0.5})


@real
def test_flags_that_the_text_does_not_spell_out_only_warn(study):
    text = (
        HEAD + 'string s = "m", t = "-j"; k = getARGV("-" + s, 1.)*getARGV(t, 1.);' + SQUARE + SAVE
    )
    with pytest.warns(NirbWarning, match='"-m" is nowhere') as caught:
        assert solver(study, text).solve({"m": 4, "j": 2})["u"][0, 0] == 8
    assert len(caught) == 1


@pytest.mark.parametrize("name", ["v", "f", "jc", "glut", "cd", "nc", "ne"])
def test_freefems_own_flags_are_refused(study, name):
    with pytest.raises(InputError, match="for itself"):
        solver(study, "").solve({name: 1})
    for args in ({name: 1}, {"text": f"-{name}"}):
        with pytest.raises(InputError, match="for itself"):
            solver(study, "", args=args)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"args": ["-n", 3]}, "must be a table"),
        ({"args": {"-n": 3}}, "no leading dash"),
        ({"args": {"n": [3]}}, "args.n must be"),
        ({"args": {"k": 3}}, "both a parameter and"),
        ({"script": 3}, "script must be a path"),
        ({"timeout": -1}, "timeout"),
    ],
)
def test_bad_options(study, options, message):
    with pytest.raises(InputError, match=message):
        solver(study, "", **options).solve({"k": 1})


def test_without_freefem_the_install_command_is_named(study, monkeypatch):
    monkeypatch.setenv("PATH", str(study))
    fine = solver(study, HEAD, args={"n": 2})
    assert fine.program == "FreeFem++ -nw -v 0 './modèle 1.edp' -n 2"
    assert fine.inputs() == [study / "modèle 1.edp"]
    with pytest.raises(InputError, match="apt-get install freefem"):
        fine.solve({"k": 1})
    with pytest.raises(InputError, match=r"absent\.edp is not a file"):
        attrs.evolve(fine, script="absent.edp").inputs()


@real
def test_the_folders_that_a_script_writes_to_are_there_wherever_it_runs(study):
    (study / "notes").mkdir()
    text = HEAD + SQUARE + '{ ofstream f("notes/k.txt"); f << k; }'
    fine = solver(study, text + SAVE.replace("u.ffbin", "out/u.ffbin"), results="out/u.ffbin")
    part = as_component("coarse", fine)
    files = gather(part)
    shutil.rmtree(study)
    assert rebuild(part.recipe, files).value.solve({"k": 2})["u"].max() == 8

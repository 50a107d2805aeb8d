"""`set`, `replace` and `record`, on the real FreeFem++."""

import contextlib
import random
import re
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pytest

import nirb_core as nirb
from nirb_core import InputError, NirbError, SolverError
from nirb_core.files.formats.ffbin import read_ffbin
from nirb_freefem_adapter import FreeFem, nirb_examples
from nirb_freefem_adapter import script as reader

real = pytest.mark.needs("FreeFem++")
ROOT = Path(__file__).parents[2]
SPACE = "mesh Th = square(2, 2); fespace Vh(Th, P1);\n"
LOOP = SPACE + "Vh u;\nfor (real t = 0; t < 2.5; t += 1) {\n  u = t;\n}\n"
ONCE = {"fields": ["u"]}


@pytest.fixture
def make(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (study := tmp_path / "study").mkdir()

    def make(text, files=(), **options):
        for name, content in {"a.edp": text, **dict(files)}.items():
            (study / name).parent.mkdir(exist_ok=True)
            (study / name).write_bytes(content.encode("latin-1"))
        options = options if "results" in options else {"record": ONCE, **options}
        return FreeFem("a.edp", **options, study_dir=study)

    return make


@real
@pytest.mark.parametrize(
    "declaration",
    [
        'string s = "real k = 1; //"; /* é real k = 2; */ real k = 3; // real k = 4;',
        "real j = max(1., 2.), k = min(3.,\n 4.), kk = 5;",
        "real j, k, l;",
        "func k = 1 + 0*x;",
        "macro k 1 // EOM",
        "macro two(a) (2*a) //\nreal k = two(3);",
        "macro declare(name, value) real name = value; //\ndeclare(j, 1) declare(k, 2)",
        "macro declare(n) real n#k = 1; real k = 2; //\ndeclare(j)",
        "NewMacro all() real k = 1; // one\nEndMacro all",
        "macro wanted 2 //\nIFMACRO(wanted,3) real k = 1; ENDIFMACRO\n"
        "IFMACRO(wanted,2) real k = 2; ENDIFMACRO",
        'include "lib/one.idp"',
        "func real f(real k) { return k; } for (int k = 0; k < 1; k++) f(k); real k = 1;",
        'include "getARGV.idp"\r\nreal k = getARGV("-other", 1);\r\n',
    ],
)
def test_set_finds_the_declaration(make, declaration):
    files = {"lib/one.idp": 'include "two.idp"\n', "lib/two.idp": "real k = 1;\n"}
    run = make(f"{declaration}\n{SPACE}Vh u = k;", files, set={"k": "{k.eff}"})
    before = {path: path.read_bytes() for path in run.inputs()}
    assert run.solve({"k.eff": 0.1234567890123})["u"].tolist() == [[0.1234567890123] * 9]
    assert before == {path: path.read_bytes() for path in run.inputs()}


@real
def test_values_keep_their_meaning_in_freefems_arithmetic(make):
    text = 'real a = 0, b = 0, c = 0; bool on1 = 0; real[int] w(1); int n = 1; string s = "";\n'
    changes = {"a": "1/{k}", "b": "{m}^2", "c": "{k:.3g}/8", "on1": True, "w": [1, "{k}"]}
    changes |= {"n": "{k}/2", "s": 'say "{k}"\\'}
    parts = ["o*a", "o*b", "o*c", "o*on1", "o*w[1]", "o*n", "o*s.length"]
    record = {"fields": {f"f{n}": part for n, part in enumerate(parts)}}
    run = make(f"{text}{SPACE}Vh o = 1;", set=changes, record=record).solve({"k": 4, "m": -3})
    assert [run[name][0, 0] for name in record["fields"]] == [0.25, 9, 0.5, 1, 4, 2, 8]


@real
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ('include "getARGV.idp"\nint n = getARGV("-k", 1.0);', {}),
        ('include "getARGV.idp"\nreal r = getARGV("-k", 1.0); int n; n = r;', {}),
        ("\nint j = 0, n = 1;", {"set": {"n": "{k}"}}),
        ("\nint n = 1;", {"set": {"n": "3*{k}/3"}}),
        ("\nint n = 1;", {"replace": {"n = 1": "n = {k}"}}),
        ("real r = 1;\nint n = r;", {"set": {"r": "{k}"}}),
    ],
)
def test_a_value_that_an_int_would_truncate_is_refused(make, text, options):
    script = make(f"{text}\n{SPACE}Vh u = n;", **options)
    assert script.solve({"k": 2.0})["u"].max() == 2
    with pytest.raises(NirbError, match=r"n \(a.edp, line 2\) is an int.* truncate 1.5"):
        script.solve({"k": 1.5})


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "real kappa; // real kapa;",
            {"set": {"kapa": 1}},
            "no variable 'kapa'. Did you mean 'kap",
        ),
        ("real k;\n{ real k; }", {"set": {"k": 1}}, "a.edp, line 1; a.edp, line 2"),
        ("real k = 1;\nk = 2;", {"set": {"k": 3}}, "no effect: a.edp, line 2"),
        ("int n = 1;", {"set": {"n": 0.5}}, r"n \(a.edp, line 1\) is an int"),
        ("bool b = 1;", {"set": {"b": 2}}, "is a bool"),
        ("real k;", {"set": {"k": float("nan")}}, "set.k must be a finite"),
        ("", {"set": ["k"]}, "must be a table"),
        ("", {"replace": {"": "a"}}, "must map old text"),
        ("real k;\nreal j;", {"replace": {"real": "int"}}, "2 times .a.edp, line 1; a.edp, line 2"),
        ("\n// real k;", {"replace": {"real k": ""}}, r"only in a comment \(a.edp, line 2"),
        (LOOP, {"replace": {"square(2,2)": ""}}, "nearest is a.edp, line 1"),
        (LOOP, {"replace": {"square(2": "", "(2, 2": ""}}, "overlap"),
        (LOOP, {"record": {"fields": ["uu"]}}, "no finite element function.*Did you mean 'u'"),
        (LOOP, {"record": ONCE | {"time": "tt"}}, "names no variable"),
        (LOOP, {"record": ONCE | {"times": "t"}}, "Did you mean 'time'"),
        (LOOP, {"record": ONCE | {"start": 0}}, "needs record.time"),
        (LOOP, {"record": {"fields": "u"}}, "must list"),
        (LOOP + "real dt;", {"record": ONCE | {"time": "dt"}}, "no loop changes.*line 3"),
        (LOOP + LOOP.partition("u;")[2], {"record": ONCE | {"time": "t"}}, "line 3; a.edp, line 7"),
        (SPACE + "{ Vh u; }", {}, "declared at a.edp, line 2, and is not known"),
        (SPACE + "Vh<complex> u;", {}, r"real\(u\)"),
        (LOOP, {"results": "u.ffbin", "record": ONCE}, "either"),
        (LOOP, {"executable": ["ff-mpirun", "-np", 2]}, "one process"),
        (LOOP + "{", {}, "line 6: this { is never closed"),
        ("macro a a a //\na", {}, "call itself"),
        ('include "a.edp"', {}, "call itself"),
        ("{" * 200 + "}" * 200, {}, "nested"),
    ],
)
def test_a_change_that_cannot_be_made_is_named_with_its_line(make, text, options, message):
    with pytest.raises(InputError, match=message):
        make(text, **options).inputs()


@real
def test_replace_reaches_includes_and_the_files_that_it_names(make):
    mesh = "3 1 3\n0 0 1\n4 0 1\n0 1 1\n1 2 3 0\n1 2 1\n2 3 1\n3 1 1\n"
    files = {"m.idp": '// "m1.msh"\nmesh Th = readmesh("m1.msh");\n', "m2.msh": mesh}
    text = 'include "m.idp"\nfespace Vh(Th, P1); Vh u = 7; // u = 7'
    script = make(text, files, replace={"m1.msh": "m{n}.msh", "u = 7": "u = {n}*x"})
    assert script.solve({"n": 2})["u"].max() == 8
    assert "m2.msh" in [path.name for path in script.inputs()]
    assert "{n}*x" in script.program


@real
@pytest.mark.parametrize(
    ("loop", "options", "times"),
    [
        ("for (real t = 0; t < 2.5; t += 1) u = t + 1;", {"time": "t + 1"}, [1, 2, 3]),
        ("for (int n = 1; n < 3; n++) { u = n; }", {"time": "n", "start": 0}, [0, 1, 2]),
        ("for (int n = 1; n < 3; n++) { real t = 2*n; u = t; }", {"time": "t"}, [2, 4]),
        ("real t; t = 0; while (t < 4) { for (int j = 0; j < 2; j++) t += 1; u = t; }", {}, [2, 4]),
        ("for (int j = 0; j < 1; j++) for (int t = 1; t < 3; t++) u = t;", {}, [1, 2]),
        ("for (int t = 1; t < 3; t++) if (t > 1) u = 2; else u = 1;", {}, [1, 2]),
        ("real t = 0; func int go() { t += 1; u = t; return 0; } while (t < 2) go();", {}, [1, 2]),
        ("real t = 0;\nmacro go { t += 1; u = t; } //\ngo while (t < 3) go", {}, [2, 3]),
        ("real t = 0; while (1) { t += 1; u = t; if (t > 1) break; plot(u, wait=1); }", {}, [1, 2]),
        ("real t = 0; while (1) { t += 1; if (t > 2) break; u = t; }", {}, [1, 2]),
        ("for (int t = 1; t < 4; t++) { u = t; if (t % 2) continue; t; }", {}, [1, 2, 3]),
        ("real[int] ts = [1, 5]; for [i, t : ts] { u = t; }", {}, [1, 5]),
        ("for (int t = 1; t < 3; t++) u = t; exit(0); u = 9;", {}, [1, 2]),
        ("for (int t = 1; t < 3; t++) { u = t; u = 9; }", {"after": "u = t"}, [1, 2]),
        ("for (int t = 1; t < 3; t++) { u = t; // done\n u = 9; }", {"after": "// done"}, [1, 2]),
        ("for (int t = 1; t < 5; t++) if (t % 2) u = t; else u = 9;", {"after": "u = t"}, [1, 3]),
        ('real z = 5, t = 0; include "loop.idp"', {}, [1, 2]),
    ],
)
def test_record_saves_each_pass(make, loop, options, times):
    files = {"loop.idp": "while (t < 2) { t += 1; u = t; }\n"}
    run = make(f"{SPACE}Vh u = 0;\n{loop}", files, record=ONCE | {"time": "t"} | options).solve({})
    assert run.times.tolist() == times
    assert run["u"].tolist() == [[t] * 9 for t in times]


MESHES = {
    "mesh Th = square(2, 3);": ("triangle", 2),
    'load "msh3" mesh3 Th = cube(2, 1, 2);': ("tetra", 3),
    'load "msh3" meshS Th = square3(2, 2, [x, y, x]);': ("triangle", 2),
    'load "msh3" meshL Th = segment(3);': ("line", 1),
}


@real
@pytest.mark.parametrize("mesh", MESHES)
def test_each_degree_is_saved_exactly_on_each_kind_of_mesh(make, mesh):
    text = "fespace A(Th, P0), B(Th, P1), C(Th, P2); A a = 1 + x; B b = 2*x; C c = x^2;"
    run = make(mesh + text, record={"fields": ["a", "b", "c"]}).solve({})
    ((kind, cells),) = run.mesh.cells.items()
    name, dim = MESHES[mesh]
    x = run.mesh.points[:, 0]
    assert kind == f"{name}{(dim + 1) * (dim + 2) // 2}"
    assert run.cell_data["a"][0] == pytest.approx(1 + x[cells].mean(axis=1))
    assert run["b"][0] == pytest.approx(2 * x)
    assert run["c"][0] == pytest.approx(x**2)
    nodes = run.mesh.points[cells]
    edges = [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]  # VTK's order
    for n, ends in zip(range(dim + 1, cells.shape[1]), edges, strict=False):
        assert nodes[:, n] == pytest.approx(nodes[:, ends].mean(axis=1))


@real
def test_vectors_from_mixed_and_edge_elements(make):
    text = """mesh Th = square(2, 2); func Pk = [P1b, P1b, P0];
        fespace Wh(Th, Pk), Rh(Th, RT0); Wh [a, b, p] = [x, 2*y, 3]; Rh [f, g] = [x, y];
        fespace Ch(Th, P1); Ch<complex> w = x + 2i*y; Ch[int] many(2); many[1] = y;"""
    fields = {"U": ["a", "b"], "p": "p", "F": ["f", "g"], "w": ["real(w)", "imag(w)"]}
    run = make(text, record={"fields": fields | {"m": "many[1]"}}).solve({})
    points = run.mesh.points
    assert run["U"][0] == pytest.approx(points * [1, 2])
    assert run["w"][0] == pytest.approx(points * [1, 2])
    assert run["m"][0] == pytest.approx(points[:, 1])
    assert run.cell_data["p"][0] == pytest.approx(3)
    assert run.cell_data["F"][0] == pytest.approx(points[run.mesh.cells["triangle"]].mean(axis=1))


def changing(make, change, recorded):
    text = SPACE + "Vh u; OPEN for (int t = 1; t < 4; t++) { " + change + " u = t*x; STEP } CLOSE"
    calls = {"OPEN": 'include "nirb.idp" nirbOpen("u.ffbin", Th)', "CLOSE": "nirbClose"}
    calls["STEP"] = 'nirbStep(t) nirbField("u", u)'
    text = re.sub("OPEN|STEP|CLOSE", lambda call: "" if recorded else calls[call[0]], text)
    return make(text, **{"record": ONCE | {"time": "t"}} if recorded else {"results": "u.ffbin"})


@real
@pytest.mark.parametrize("recorded", [True, False])
def test_adapted_steps_are_resampled(make, recorded):
    run = changing(make, "Th = adaptmesh(Th, 0.5/t, IsMetric=1);", recorded).solve({})
    assert run["u"] == pytest.approx(np.outer([1, 2, 3], run.mesh.points[:, 0]))


@real
@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize(("move", "a", "b"), [("[1.2*x, y]", 1.2, 0), ("[x, y + 0.5]", 1, 0.5)])
def test_a_mesh_that_moves_in_the_loop_is_the_runs_motion(make, recorded, move, a, b):
    run = changing(make, f"Th = movemesh(Th, {move});", recorded).solve({})
    for n in range(3):
        points = run.mesh_at(n).points
        assert points == pytest.approx(run.mesh.points * [a**n, 1] + [0, n * b])
        assert run["u"][n] == pytest.approx((n + 1) * points[:, 0])


@real
def test_a_moving_mesh_must_keep_its_cells(make):
    change = "Th = movemesh(Th, [1.2*x, y]); Th = adaptmesh(Th, 0.5/t, IsMetric=1);"
    with pytest.raises(InputError, match=r"moves the mesh .* must keep its cells"):
        changing(make, change, recorded=True).inputs()
    with pytest.raises(SolverError, match="mov"):
        changing(make, change, recorded=False).solve({})


@real
@pytest.mark.parametrize("fault", ["misspelt;", "assert(0);"])
def test_freefems_errors_point_to_the_users_line(make, fault):
    text = f"real k = 1 +\n 2;\nreal j = 1;\n{LOOP}{fault}\n"
    with pytest.raises(SolverError, match=rf"study/a.edp, line 9: {re.escape(fault)}") as caught:
        make(text, set={"k": 1}, replace={"j = 1": "j = 1\n\n\n+ 2"}).solve({})
    assert re.search("(line number |current line = )9", str(caught.value))


@real
def test_an_error_in_an_include_names_that_file(make):
    with pytest.raises(SolverError, match=r"study/lib/b.idp, line 2: misspelt;"):
        make(f'include "lib/b.idp"\n{LOOP}', {"lib/b.idp": "\nmisspelt;\n"}).solve({})


@real
@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("Vh w, v; solve a(w, v) = int2d(Th)(0*w*v) - int2d(Th)(v);", "(?s)solve failed.*umf"),
        ('if (t > 0) { cout << "gave up" << endl; exit(0); }', "(?s)stopped early.*gave up"),
        ('u = exp(1000*t); cout << "grown" << endl;', "(?s)not finite.*grown"),
    ],
)
def test_a_failure_with_exit_code_0_shows_the_log(make, step, message):
    with pytest.raises(SolverError, match=message):
        make(LOOP.replace("u = t;", step), record=ONCE | {"time": "t"}).solve({})


@real
def test_a_script_is_read_again_only_when_it_or_its_folder_changes(make, monkeypatch):
    reads, read = [], reader.read_script
    monkeypatch.setattr(reader, "read_script", lambda *given: reads.append(1) or read(*given))
    text = SPACE + 'real k = 1; Vh u = 2*k; string s = "b.txt";'
    script = make(text, set={"k": "{k}"})
    assert [script.solve({"k": k})["u"].max() for k in (1, 2)] == [2, 4]
    assert len(reads) == 1
    make(text.replace("2*k", "3*k"))
    assert script.solve({"k": 1})["u"].max() == 3
    (script.study_dir / "b.txt").touch()
    assert len(script.inputs()) == 2


@real
def test_a_launcher_gets_its_options_before_the_script(make):
    launcher = '#!/bin/sh\n[ "$1 $2 $3" = "-np 2 ./a.edp" ] && shift 2 && exec FreeFem++ -nw "$@"\n'
    text = SPACE + 'include "nirb.idp" Vh u = ARGV.n; nirbOpen("u.ffbin", Th) nirbStep(0) '
    text += 'nirbField("u", u) nirbClose'
    paths = {"FF_LOADPATH": "/usr/lib/freefem++"}
    options = {"executable": ["bin/ff-mpirun", "-np", 2], "results": "u.ffbin", "env": paths}
    script = make(text, {"bin/ff-mpirun": launcher}, **options)
    (script.study_dir / "bin/ff-mpirun").chmod(0o755)
    assert script.solve({}).times.tolist() == [0]
    with pytest.raises(InputError, match=r"write \['ff-mpirun', '-np', '2'\]"):
        make(text, results="u.ffbin", executable="ff-mpirun -np 2").solve({})
    with pytest.raises(InputError, match="to a shell"):
        make(text, args={"name": "a; b"}, **options)


def damaged(data, rng, extras):
    """`data` cut, or with a few stretches dropped, doubled or overwritten."""
    if rng.random() < 0.25:
        return data[: rng.randrange(len(data))]
    for _ in range(rng.randint(1, 3)):
        a = rng.randrange(len(data))
        b = a + rng.choice([0, 1, 1, 8, 40])
        data = data[:a] + rng.choice([data[:0], data[a:b] * 2, *extras]) + data[b:]
    return data


def test_a_damaged_script_ends_in_a_result_or_an_error(make):
    whole = (nirb_examples()["freefem-heat"] / "heat.edp").read_text()
    whole = re.sub(r".*nirb.*", "", whole) + "func int f(int a) { while (a) { break; } return 1; }"
    extras = [*'{}()[];,"#=\0', "/*", "//", "macro m ", " else ", "IFMACRO(", " for", "include "]
    record = {"fields": {"u": "u + f0[0]"}, "time": "n*dt", "start": 0}
    rng, results = random.Random(0), 0
    for n in range(200):
        place = {"after": "b += f0"} if n % 3 == 0 else {}
        options = {"set": {"dt": "{dt}", "cells": 3}, "replace": {"qf9pT)(10": "qf5pT)(10"}}
        options = options | {"record": record | place} if n % 5 else {"results": "u"}
        with contextlib.suppress(NirbError):
            results += len(make(damaged(whole, rng, extras), **options).inputs())
    assert 40 < results < 200


@pytest.mark.parametrize("piece", ["a+", "/*", '"\\', "a", "macro a ", '"a"+f(', "a=1,", " "])
def test_a_long_repetitive_script_is_no_trap(make, piece):
    with pytest.raises(InputError):
        make(piece * 20_000, set={"k": 1}).inputs()
    assert len(make(piece * 20_000, results="u").inputs()) == 1


@real
def test_a_damaged_binary_file_ends_in_a_result_or_an_error(make, tmp_path):
    text = LOOP.replace("u = t;", "Th = square(1 + t, 1); u = t;") + "assert(0);"
    with pytest.raises(SolverError, match="assert"):
        make(text, record=ONCE | {"time": "t"}).solve({})
    (path,) = tmp_path.rglob("*.ffbin")
    path.write_bytes(whole := path.read_bytes() + bytes(8))
    assert [part.mesh.n_cells for part in read_ffbin(path)] == [2, 4, 6]
    rng, results = random.Random(0), 0
    for _ in range(500):
        path.write_bytes(damaged(whole, rng, [b"\xff", b"\x01", b"\x06", bytes(8), b"\x7f" * 8]))
        with contextlib.suppress(NirbError):
            results += bool(read_ffbin(path))
    assert 0 < results < 500


def test_the_first_form_of_the_binary_file_is_read(tmp_path):
    def array(values, kind="f8"):
        return np.int64(len(values)).tobytes() + np.array(values, kind).tobytes()

    mesh = array([0, 1, 0]) + array([0, 0, 1]) + array([0, 0, 0]) + array([0, 1, 2], "i8")
    step = np.int64([3, 1]).tobytes() + np.float64(0.5).tobytes() + np.int64([2, 1]).tobytes()
    data = b"nirb-ff1" + mesh + step + b"u" + array([4, 5, 6]) + bytes(8)
    (tmp_path / "u.ffbin").write_bytes(data)
    run = nirb.read_result(tmp_path / "u.ffbin")
    assert (run.times.tolist(), run["u"].tolist()) == ([0.5], [[4, 5, 6]])


@real
def test_freefems_thermic_example_goes_unchanged_to_a_validated_model(tmp_path):
    text = re.search(r'title="study.toml"\n(.*?)```', (ROOT / "docs/freefem.md").read_text(), re.S)
    if not Path(tomllib.loads(text[1])["fine"]["script"]).is_file():
        pytest.skip("needs the package freefem++-doc")
    assert len(text[1].splitlines()) <= 25
    (tmp_path / "study.toml").write_text(text[1])
    study = nirb.read_study(tmp_path / "study.toml")
    (case,) = study.validate([{"alpha": 0.33, "ue": 21.0}]).cases
    assert case.rectified.l2 < 1e-3
    assert case.rectified.h1 < 0.1 * case.coarse.h1

import json
import os
import re
import sys
import tempfile
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nirb_core import Command, InputError, Mesh, NirbWarning, SolverError, Trajectory, write_result
from nirb_core.running.external.template import Filler, number

PYTHON = [sys.executable, "-S"]
LINE = Mesh([0.0, 1.0], {"line": [[0, 1]]})
# Records what it was given, and hands in a ready result: far quicker than importing numpy.
PROBE = """
import json, os, shutil, sys
here = os.path.dirname(__file__)
seen = {"argv": sys.argv[1:], "env": dict(os.environ), "cwd": os.getcwd()}
seen["stdin"] = sys.stdin.read()
with open(os.path.join(here, "seen.json"), "w") as file:
    json.dump(seen, file)
shutil.copytree(".", os.path.join(here, "copy"), dirs_exist_ok=True)
shutil.copy(os.path.join(here, "ready.npz"), "u.npz")
"""


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "dossier temporaire é").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture
def study(tmp_path, scratch):
    (folder := tmp_path / "mon étude {k}").mkdir()
    (folder / "probe.py").write_text(PROBE)
    write_result(folder / "ready.npz", Trajectory(LINE, [0, 1], {"u": [[1, 2], [3, 4]]}))
    return folder


def probe(study, *arguments, **options):
    run = [*PYTHON, "{study_dir}/probe.py", *arguments]
    return Command(run, "u.npz", study_dir=study, **options)


def seen(study):
    return json.loads((study / "seen.json").read_text())


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_read_back_exactly(value):
    assert float(number(value)) == value
    assert number(np.float64(value)) == number(value)


@given(st.integers(-(10**15), 10**15))
def test_whole_numbers_have_no_point(value):
    assert number(float(value)) == str(value)


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("--k={k},{k}", "--k=2,2"),
        ("{{k}} {{other}}", "{k} {other}"),
        ('{"a": {"k": {k}}} {} {0}', '{"a": {"k": 2}} {} {0}'),
        ("{dir}", "/{k}"),
    ],
)
def test_only_placeholders_are_filled(text, filled):
    assert Filler({"k": "2", "dir": "/{k}"}).argument(text, "run") == filled


@pytest.mark.parametrize("text", ["{k.real}", "{k!r}", "{k[0]}"])
def test_expressions_are_refused(text):
    with pytest.raises(InputError, match="name alone"):
        Filler({"k": "2"}).argument(text, "run")


@pytest.mark.parametrize(
    ("inside", "filled"),
    [
        ("k.eff", "0.3333333333333333"),
        ("k.eff:.12g", "0.333333333333"),
        ("k:.2f", "2.00"),
        ("k:03d", "002"),
        ("k:10.3E", " 2.000E+00"),
        ("T in:+.1f", "+300.5"),
    ],
)
def test_any_name_takes_a_format(inside, filled):
    filler = Filler({"k": 2.0, "k.eff": 1 / 3, "T in": 300.5})
    text = f"{{{inside}}}"
    assert filler.argument(f"{text} {{{text}}}", "run") == f"{filled} {text}"
    assert filler.marked(f"@{text} @@{text} {text}", "a") == f"{filled} @{text} {text}"
    assert filler.used == {inside.partition(":")[0]}


@pytest.mark.parametrize("spec", ["d", ",.1f", ".0%", "x", "s", "9999999f", "0<9", "<09", "1>9"])
def test_a_format_that_writes_another_number_is_refused(spec):
    with pytest.raises(InputError, match=r"whole number|no format"):
        Filler({"k": 1234.5}).argument(f"{{k:{spec}}}", "run")


def test_a_format_that_rounds_much_is_not_silent():
    with pytest.warns(NirbWarning, match="rounds k"):
        assert Filler({"k": 0.00589}).marked("@{k:.2f}", "deck") == "0.01"


@given(st.floats(-1e300, 1e300))
def test_a_value_fits_a_width(value):
    text = Command(["a"], "u").fill("{k}", {"k": value}, "deck", width=20)
    assert len(text) <= 20
    assert abs(float(text) - value) <= 1e-12 * abs(value)


def test_an_adapter_gives_contents_checks_the_log_and_keeps_outputs(study, scratch):
    solver, used = Command([["./go"], probe(study).run[0]], "u.npz", study_dir=study), set()
    files = {"go": solver.fill("#!/bin/sh\necho {k:.3f}", {"k": 2}, "go", used=used).encode()}
    log = solver.run_with(
        {"k": 2}, lambda at: (at / "nirb.log").read_text(), files=files, used=used
    )
    assert log == "2.000\n"
    assert not list(scratch.iterdir())

    def check(folder):
        raise SolverError("it diverged")

    with pytest.raises(SolverError, match=r"(?s)k=2 failed: it diverged.*2\.000"):
        solver.solve_with({"k": 2}, files=files, used=used, check=check)
    with pytest.raises(InputError, match="reads only 8 characters"):
        solver.fill("{k:.9e}", {"k": 2}, "deck", width=8)


def test_a_run_gets_its_values_verbatim_and_leaves_nothing(study, scratch):
    text = "$HOME; `false` * > 'é\""
    solver = probe(study, "{a}", text, 3, 0.5, env={"B": "b={b}", "N": 1})
    run = solver.solve({"a": 0.1 + 0.2, "b": -2.0})
    assert run["u"].tolist() == [[1, 2], [3, 4]]
    given = seen(study)
    assert given["argv"] == ["0.30000000000000004", text, "3", "0.5"]
    assert (given["env"]["B"], given["env"]["N"], given["stdin"]) == ("b=-2", "1", "")
    assert given["env"]["PATH"] == os.environ["PATH"]
    assert Path(given["cwd"]).is_relative_to(scratch)
    assert given["env"]["PWD"] == given["cwd"]
    assert not list(scratch.iterdir())
    assert cloudpickle.loads(cloudpickle.dumps(solver)) == solver


def test_fields_and_a_filled_results_name(study):
    rename = [*PYTHON, "-c", "import os; os.rename('u.npz', 'u_{k}.npz')"]
    steps = [probe(study).run[0], rename]
    run = Command(steps, "u_{k}.npz", fields=["u"], study_dir=study).solve({"k": 1.5})
    assert run.fields == {"u": "point"}


def test_a_template_is_copied_and_its_marked_files_filled(study):
    case = study / "case"
    (case / "empty").mkdir(parents=True)
    (case / "sub").mkdir()
    (case / "sub/dict.template").write_bytes(b"\xe9 {k} ${k} @{k};\r\n@@{k} a@b")
    (case / "sub/dict").write_text("left by a run by hand")
    (case / "plain.in").write_bytes(b"\0@{k}\xff")
    (case / "go.template").write_text("#!/bin/sh\necho @{k} > said\necho changed > linked")
    (case / "go.template").chmod(0o555)
    (study / "precious").write_text("mine")
    (case / "linked").symlink_to(study / "precious")
    (case / "loop").symlink_to(case)
    solver = Command([["./go"], probe(study).run[0]], "u.npz", template="case", study_dir=study)
    solver.solve({"k": 0.25})
    copy = study / "copy"
    assert (copy / "sub/dict").read_bytes() == b"\xe9 {k} ${k} 0.25;\r\n@{k} a@b"
    assert (copy / "plain.in").read_bytes() == b"\0@{k}\xff"
    assert (copy / "said").read_text() == "0.25\n"
    assert (copy / "empty").is_dir()
    assert (study / "precious").read_text() == "mine"


def test_a_result_left_in_the_template_is_not_taken_for_the_runs(study):
    (study / "case").mkdir()
    (study / "case/u.npz").write_bytes((study / "ready.npz").read_bytes())
    with pytest.raises(SolverError, match="the run did not write it"):
        Command(["true", "{k}"], "u.npz", template="case", study_dir=study).solve({"k": 1})
    assert probe(study, "{k}", template="case").solve({"k": 1}).times.tolist() == [0, 1]


def test_inputs_are_the_files_that_decide_the_result(study):
    names = ["case/a/b.template", "lib/x.py", "m1.dat", "m2.dat", "a.msh", "b.msh", "bin/solver"]
    for name in [*names, "lib/__pycache__/x.pyc", "runs.log", "u.npz", "v/bin/py", "v/pyvenv.cfg"]:
        (study / name).parent.mkdir(parents=True, exist_ok=True)
        (study / name).touch()
    run = [
        ["{study_dir}/bin/solver", "--mesh={study_dir}/a.msh", "{study_dir}/runs.log", "u.npz"],
        ["{study_dir}/v/bin/py", "{study_dir}/probe.py", "{study_dir}", "/" + "x" * 5000],
        [sys.executable],
    ]
    options = {"template": "case", "depends": ["lib", "m*.dat"], "env": {"M": "{study_dir}/b.msh"}}
    inputs = Command(run, "u.npz", study_dir=study, **options).inputs()
    assert inputs == sorted(study / name for name in [*names, "probe.py"])


def test_program_shows_every_step_and_variable():
    solver = Command([["mesh", "a b"], ["solve", "\x1b[2K"]], "u.npz", env={"LD_PRELOAD": "x.so"})
    assert solver.program == "LD_PRELOAD=x.so mesh 'a b'\nLD_PRELOAD=x.so solve '\\x1b[2K'"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"run": "python solve.py"}, "list of arguments"),
        ({"run": []}, "list of arguments"),
        ({"run": [["a"], []]}, "list of arguments"),
        ({"run": ["a", ["b"]]}, "text or a finite number"),
        ({"run": ["a", True]}, "text or a finite number"),
        ({"results": "/tmp/u.npz"}, "run's own folder"),
        ({"results": "{study_dir}/u.npz"}, "run's own folder"),
        ({"results": ""}, "results must be a path"),
        ({"timeout": 0}, "positive"),
        ({"timeout": float("nan")}, "positive"),
        ({"env": ["A=1"]}, "env must be a table"),
        ({"env": {"A=": 1}}, "environment variable"),
        ({"depends": "a.msh"}, "depends must be a list"),
        ({"times": {"start": 0}}, "times"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(InputError, match=message):
        Command(**{"run": ["a"], "results": "u.npz", **options})


def test_mistakes_are_refused_before_anything_runs(study, scratch):
    with pytest.raises(InputError, match="Did you mean 'kappa'"):
        probe(study, "{kapa}").solve({"kappa": 1})
    with pytest.raises(InputError, match="'b' never reaches"):
        probe(study, "{a}", "{{b}}").solve({"a": 1, "b": 2})
    with pytest.raises(InputError, match=r"template: .* is not a folder"):
        probe(study, "{a}", template="case").solve({"a": 1})
    with pytest.raises(InputError, match="nothing matches"):
        probe(study, depends=["*.msh"]).inputs()
    (study / "case").mkdir()
    (study / "case/x.template").write_text("@{nuu}")
    with pytest.raises(InputError, match=r"x\.template: .*Did you mean 'nu'"):
        probe(study, template="case").solve({"nu": 1})
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("code", "options", "message"),
    [
        ("sys.exit(3)", {}, "exited with code 3"),
        ("os.kill(os.getpid(), 9)", {}, "signal 9"),
        ("time.sleep(60)", {"timeout": 1.5}, "timed out after 1.5 s"),
        ("pass", {}, "u.npz"),
        ("open('u.npz', 'w').write('PK')", {}, "u.npz"),
        ("shutil.copy(sys.argv[1] + '/nan.npz', 'u.npz')", {}, "not finite"),
        ("shutil.copy(sys.argv[1] + '/ready.npz', 'u.npz')", {"times": [0, 1, 2]}, "times"),
    ],
)
def test_a_failure_names_the_parameters_shows_the_log_and_keeps_the_folder(
    study, code, options, message
):
    arrays = dict(np.load(study / "ready.npz"))
    np.savez(study / "nan.npz", **{**arrays, "point_data.u": np.full((2, 2), np.nan)})
    start = "import os, shutil, sys, time; os.write(1, b'early\\n' + b'.\\n'*9999); "
    run = [*PYTHON, "-c", f"{start}os.write(2, b'last \\xff'); {code}", "{study_dir}", "{a}{b}"]
    with pytest.raises(SolverError, match=message) as caught:
        Command(run, "u.npz", study_dir=study, **options).solve({"a": 0.5, "b": 2.0})
    text = str(caught.value)
    assert "a=0.5, b=2" in text
    assert "last �" in text
    assert "early" not in text
    kept = Path(re.search("kept: (.*)", text)[1])
    assert (kept / "nirb.log").read_bytes().startswith(b"early")


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (["no-such-program"], "no-such-program could not start.*Install it"),
        (["{study_dir}/probe.py"], "chmod"),
        ([*PYTHON, "probe.py"], r'write "\{study_dir\}/probe.py"'),
        ([["true"], ["false"], ["no-such-program"]], r"false \(step 2 of 3\) exited"),
    ],
)
def test_a_failed_start_says_how_to_fix_it(study, run, message):
    with pytest.raises(SolverError, match=message):
        Command(run, "u.npz", env={"K": "{k}"}, study_dir=study).solve({"k": 1})

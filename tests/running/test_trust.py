"""A loaded model starts nothing without trust, and notices what has changed since training."""

import contextlib
import importlib
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from click.testing import CliRunner
from running.toy import design, exact

import nirb_core as nirb
from nirb_core.cli.main import main
from nirb_core.protocols.recipes import create
from nirb_core.protocols.registry import installed

PLUGIN = """
import dataclasses, multiprocessing, os, pathlib, subprocess, threading
import nirb_core as nirb
from running.toy import exact

def start(how, mark):
    touch = ["touch", mark]
    if how == "command":
        nirb.Command(touch, "u.npz").run_with({}, str)
    elif how == "system":
        os.system(f"touch '{mark}'")
    elif how == "process":
        with multiprocessing.get_context("fork").Pool(1) as pool:
            pool.apply(subprocess.run, [touch])
    elif how == "thread":
        def quietly():
            try:
                subprocess.run(touch)
            except BaseException:
                pass
        (thread := threading.Thread(target=quietly)).start()
        thread.join()
    elif how:
        subprocess.run(touch)

@dataclasses.dataclass
class Adapter:
    how: str = ""
    mark: str = ""
    table: str = ""
    def __post_init__(self):
        start(self.how == "factory", self.mark)
    def inputs(self):
        return [pathlib.Path(self.table)] if self.table else []
    def solve(self, mu):
        start(self.how, self.mark)
        return exact(mu["a"])

@dataclasses.dataclass
class Scaled:
    mark: str = ""
    def fit(self, training):
        return {}
    def apply(self, state, coarse, parameters):
        start(bool(self.mark), self.mark)
        return 1.0 * coarse

@nirb.hookimpl
def nirb_coarse_solvers():
    return {"adapter": Adapter}

@nirb.hookimpl
def nirb_rectifiers():
    return {"scaled": Scaled}
"""


@pytest.fixture(scope="module")
def plugin(tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    (site / "stranger.py").write_text(PLUGIN)
    (info := site / "stranger-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: stranger\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[nirb]\nstranger = stranger\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(site)
        installed.cache_clear()
        yield importlib.import_module("stranger")
    del sys.modules["stranger"]
    installed.cache_clear()


def saved(folder, coarse, rectifier="global"):
    model = nirb.train(lambda mu: exact(mu["a"], 16), coarse, design(1, 2, 3), rectifier=rectifier)
    model.save(path := folder / "m.nirb")
    return path


@pytest.mark.parametrize("how", ["command", "subprocess", "system", "thread", "process", "factory"])
def test_no_program_starts_whichever_way_a_plugin_starts_it(plugin, tmp_path, how):
    mark = tmp_path / "ran"
    path = saved(tmp_path, plugin.Adapter(how, str(mark)))
    mark.unlink()
    model = nirb.load(path)
    with ThreadPoolExecutor(1) as threads:
        uses = [
            lambda: model.predict({"a": 2}),
            lambda: model.predict_many(design(1.5, 2), executor=threads),
            lambda: nirb.validate(model, lambda mu: exact(mu["a"], 16), design(1.5)),
            *[lambda: model.predict_many(design(1.5), jobs=2)] * (how == "command"),
        ]
        for use in uses:
            with pytest.raises(nirb.InputError, match=r"(?s)program.*(touch|Python).*--trust"):
                use()
    model.predict({"a": 2}, coarse_result=exact(2))
    assert not mark.exists()
    nirb.load(path, trust=True).predict({"a": 2})
    assert mark.exists()


def test_nor_does_a_rectifier_start_one(plugin, tmp_path):
    path = saved(tmp_path, plugin.Adapter(), plugin.Scaled(str(mark := tmp_path / "ran")))
    mark.unlink()
    with pytest.raises(nirb.InputError, match=r"(?s)the rectifier.*--trust"):
        nirb.load(path).predict({"a": 2})
    assert not mark.exists()
    subprocess.run(["touch", mark], check=True)  # the user's own programs still run


def test_a_changed_rectifier_and_a_changed_input_are_noticed(plugin, tmp_path):
    (table := tmp_path / "elsewhere.csv").write_text("1")
    path = saved(
        tmp_path,
        create("coarse", "adapter", {"table": str(table)}, tmp_path / "study"),
        plugin.Scaled(),
    )
    nirb.load(path).predict({"a": 2})
    table.write_text("2")
    with pytest.warns(nirb.NirbWarning, match=r"elsewhere.csv, an input .* has changed"):
        nirb.load(path)
    table.unlink()
    with pytest.warns(nirb.NirbWarning, match="has gone"):
        nirb.load(path)
    with open(plugin.__file__, "a") as source:  # noqa: PTH123
        source.write("FACTOR = 2\n")
    with pytest.warns(nirb.NirbWarning, match="stranger has changed.*its rectifier"):
        nirb.load(path, coarse=lambda mu: exact(mu["a"]))


@pytest.mark.parametrize("absolute", [False, True])
def test_an_input_beside_the_study_is_carried_unless_its_path_is_absolute(
    plugin, tmp_path, absolute
):
    (table := tmp_path / "table.csv").write_text("1")
    options = {"table": str(table) if absolute else table.name}
    path = saved(tmp_path, create("coarse", "adapter", options, tmp_path))
    table.write_text("2")
    warned = pytest.warns(nirb.NirbWarning, match=r"table.csv, an input .* has changed")
    with warned if absolute else contextlib.nullcontext():
        nirb.load(path).predict({"a": 2})


def test_a_plugins_exception_and_escape_codes_are_told_plainly(plugin, tmp_path, monkeypatch):
    (study := tmp_path / "study.toml").write_text(
        '[parameters]\na = [1, 2]\n[fine]\nuse = "heat_p1"\n'
        '[coarse]\nuse = "adapter"\ntable = "t"\n'
    )
    monkeypatch.setattr(plugin, "pathlib", None)
    result = CliRunner().invoke(main, ["store", str(study)], catch_exceptions=False)
    assert result.exit_code == 1
    assert "the plugin stranger failed with AttributeError" in result.output

    run = exact(1)
    nasty = {"u\x1b]0;title\x07\u202e": run["u"]}
    np.savez(tmp_path / "u.npz", points=run.mesh.points, times=run.times, **nasty)
    for more in [], ["--field", "v"]:
        shown = CliRunner().invoke(main, ["inspect", str(tmp_path / "u.npz"), *more]).output
        assert r"u\x1b]0;title\x07\u202e" in shown


SOLVERS = """
import pathlib
from running.toy import exact
import shapes_of_wave

pathlib.Path({mark!r}).touch()

def wave(mu, cells):
    return exact(shapes_of_wave.SPEED * mu["a"] ** 2 / mu["a"], cells)
"""


def python_study(folder):
    folder.mkdir()
    (folder / "solvers.py").write_text(SOLVERS.format(mark=str(folder.parent / "imported")))
    (folder / "shapes_of_wave.py").write_text("SPEED = 1\n")
    level = 'use = "python"\nfunction = "solvers.py:wave"\nargs = {{ cells = {} }}\n'
    (folder / "study.toml").write_text(
        '[parameters]\na = [1, 2]\n[training]\nuse = "sobol"\nsize = 4\n[method]\nuse = "basis"\n'
        f"[fine]\n{level.format(32)}[coarse]\n{level.format(8)}"
    )
    return folder / "study.toml"


@pytest.fixture
def own_path(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])


def test_a_python_function_travels_with_the_model_and_needs_trust(tmp_path, own_path):
    study, mark = python_study(tmp_path / "study"), tmp_path / "imported"
    nirb.read_study(study).train(jobs=2).save(path := tmp_path / "m.nirb")
    mark.unlink()
    study.parent.rename(tmp_path / "gone")
    with pytest.raises(nirb.InputError, match=r"(?s)solvers.py:wave.*shapes_of_wave.py.*--trust"):
        nirb.load(path).predict({"a": 1.5})
    assert not mark.exists()
    u = nirb.load(path, trust=True).predict({"a": 1.5}).trajectory()["u"]
    assert u == pytest.approx(exact(1.5, 32)["u"], abs=5e-3)


def test_an_edit_of_a_module_that_the_function_imports_is_solved_anew(tmp_path, own_path):
    study = nirb.read_study(python_study(tmp_path / "study"))
    for speed in "1", "0.5":
        (tmp_path / "study/shapes_of_wave.py").write_text(f"SPEED = {speed}\n")
        u = study.train().predict({"a": 1.5}).trajectory()["u"]
        assert u == pytest.approx(exact(1.5 * float(speed), 32)["u"], abs=5e-3)


@pytest.mark.parametrize(
    ("function", "text", "cause"),
    [
        ("s:f", "", 'as "solvers.py:heat"'),
        ("other.py:f", "", "other.py does not exist"),
        ("s.py:heta", "def heat(mu): pass", "Did you mean 'heat'"),
        ("s.py:f", "def f(mu:", "cannot be imported: SyntaxError"),
        ("s.py:f", "\nimport not_there", r"not_there.*\(s.py, line 2\)"),
        ("s.py:f", "def f(mu, n): pass", r"called as f\(mu, \*\*args\).*'n'"),
        ("s.py:f", "def f(mu):\n    return mu['b']", r"KeyError: 'b' \(s.py, line 2\)"),
        ("s.py:f", "def f(mu): return [1]", "returned a list"),
    ],
)
def test_a_faulty_python_function_is_named(tmp_path, own_path, function, text, cause):
    (tmp_path / "s.py").write_text(text)
    with pytest.raises(nirb.NirbError, match=cause):
        solver = create("fine", "python", {"function": function}, tmp_path)
        nirb.train(solver, solver, design(1, 2))


def test_loading_imports_nothing_that_only_solving_needs():
    script = """
        import sys, nirb_core.model.storage.load, nirb_core.running.runner
        from nirb_core.protocols.registry import installed
        heavy = {"scipy", "loky", "cloudpickle", "rich", "psutil"} & sys.modules.keys()
        print(sorted(heavy), installed.cache_info().currsize)
    """
    found = subprocess.check_output([sys.executable, "-c", textwrap.dedent(script)], text=True)
    assert found == "[] 0\n"

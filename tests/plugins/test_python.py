"""`use = "python"`, with the manual's solvers on NumPy, FiPy and py-pde."""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import nirb_core as nirb
from nirb_core.fem.finite_volumes import volumes_and_centroids

PAGE = (Path(__file__).parents[2] / "docs/python-solvers.md").read_text("utf-8")
FILES = dict(re.findall(r'(?s)title="(.+?)"\n(.*?)```', PAGE))
LINE = """import numpy as np
import nirb_core as nirb
def heat(mu, cells):
    x = np.linspace(0, 1, cells + 1)
    mesh, u = nirb.Mesh.grid(x), np.sin(mu["k"] * x)
    return {}
"""
RIGHT = 'nirb.Trajectory(mesh, [0], {"u": [u]})'


def study(folder, code, function="a.py:heat", keys=""):
    (folder / "a.py").write_text(code)
    text = '[parameters]\nk = [0.01, 0.1]\n[training]\nuse = "sobol"\nsize = 4\n'
    for level, cells in ("fine", 16), ("coarse", 4):
        text += f'[{level}]\nuse = "python"\nfunction = "{function}"\n{keys}\n'
        text += f"args = {{ cells = {cells} }}\n"
    (folder / "study.toml").write_text(text + '[method]\nuse = "basis"')
    return nirb.read_study(folder / "study.toml")


def test_the_numpy_solver_keeps_its_axes_and_gives_a_model(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    plate, mu = nirb.read_study(tmp_path / "study.toml"), {"k": 0.03, "x0": 0.375}
    run = plate.fine.solve(mu)
    assert run.mesh.points[run["u"][0].argmax()].tolist() == [0.375, 0.5]
    (case,) = plate.validate([mu]).cases
    assert case.rectified.h1 < 0.05 * case.coarse.h1


@pytest.mark.parametrize(("library", "volume"), [("fipy", 1), ("pde", 2)])
def test_other_libraries_give_the_exact_decay_and_a_model(tmp_path, monkeypatch, library, volume):
    if "numba" not in sys.modules:  # once imported, it cannot be switched off
        monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # compiling takes longer than all the runs
    if not os.environ.get("CI"):
        pytest.importorskip(library)
    heat = study(tmp_path, FILES[f"with_{library}.py"])
    run = heat.fine.solve({"k": 0.02})
    volumes, centres = volumes_and_centroids(run.mesh)
    assert volumes == pytest.approx(volume / run.mesh.n_cells)
    exact = np.exp(-0.02 * np.pi**2 * run.times[:, None]) * np.cos(np.pi * centres[:, 0])
    assert run["u"] == pytest.approx(exact, abs=5e-3)
    (case,) = heat.validate([{"k": 0.05}]).cases
    assert case.rectified.l2 < 0.01 * case.coarse.l2


def test_a_model_carries_its_modules_and_data_and_needs_trust(tmp_path):
    (folder := tmp_path / "study").mkdir()
    (folder / "scale.txt").write_text("3")
    (folder / "helper.py").write_text(
        'from pathlib import Path\nSCALE = float(Path(__file__).with_name("scale.txt").read_text())'
    )
    code = "from helper import SCALE\n" + LINE.format(RIGHT.replace("[u]", "[SCALE * u]"))
    study(folder, code, keys='depends = ["scale.txt"]').train().save(tmp_path / "m.nirb")
    shutil.rmtree(folder)
    with pytest.raises(nirb.NirbError, match="--trust"):
        nirb.load(tmp_path / "m.nirb").predict({"k": 0.05})
    prediction = nirb.load(tmp_path / "m.nirb", trust=True).predict({"k": 0.05})
    assert prediction.probe("u", [1.0]) == pytest.approx([3 * np.sin(0.05)], rel=1e-4)


def test_an_edit_of_an_imported_module_is_noticed(tmp_path):
    code = "import factors\n" + LINE.format(RIGHT.replace("[u]", "[factors.A + 0 * u]"))
    for value in 1, 22:
        (tmp_path / "factors.py").write_text(f"A = {value}")
        assert study(tmp_path, code).fine.solve({"k": 1})["u"].max() == value


@pytest.mark.parametrize(
    ("code", "function", "message"),
    [
        (LINE.format(RIGHT), "a:heat", 'name a function as "solvers.py:heat"'),
        (LINE.format(RIGHT), "b.py:heat", "b.py does not exist"),
        (LINE.format(RIGHT), "a.py:haet", "Did you mean 'heat'"),
        ("import no_such_module", "a.py:heat", "cannot be imported.*no_such_module.*line 1"),
        ("def heat(k, x0): pass", "a.py:heat", r"called as heat\(mu, \*\*args\)"),
        ("def heat(mu, cells):\n  raise SystemExit(3)", "a.py:heat", r"SystemExit.*a.py, line 2"),
        (LINE.format('mu["kappa"]'), "a.py:heat", "kappa.*a.py, line 6"),
        (LINE.format("x, u"), "a.py:heat", "returned a tuple, not a nirb.Trajectory"),
        (LINE.format(RIGHT.replace("[u]", "u")), "a.py:heat", "One step is a list too"),
        (LINE.format(RIGHT.replace("[u]", "[u[1:]]")), "a.py:heat", "give it as cell_data"),
        (LINE.format(RIGHT.replace("[u]", "u[:, None]")), "a.py:heat", "transpose it"),
        (LINE.format(RIGHT.replace("[u]", "[[u]]")), "a.py:heat", "Flatten each step"),
    ],
    ids=range(12),
)
def test_a_slip_is_named(tmp_path, code, function, message):
    with pytest.raises(nirb.NirbError, match=message):
        study(tmp_path, code, function).fine.solve({"k": 0.05})

"""`compare` and `nirb compare`."""

import csv
import json
from collections import Counter

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import sparse

import nirb_core as nirb
from nirb_core.cli.main import main

SOLVERS = """
import numpy as np
import nirb_core as nirb

def wave(mu, cells, bare=False):
    x, t = np.linspace(0, 1, cells + 1), np.linspace(0, 1, 5)[:, None]
    u = np.exp(-(mu["a"] + 20 / cells**2) * t) * np.sin(3 * x - mu["a"] * t)
    return nirb.Trajectory(nirb.Vectors() if bare else nirb.Mesh.grid(x), t[:, 0], {"u": u})
"""
exec(SOLVERS, scope := {})
DESIGN, UNSEEN = nirb.sobol({"a": (1, 3)}, 6), [{"a": 1.5}, {"a": 2.2}]


def solver(cells, calls=None):
    def solve(mu):
        (Counter() if calls is None else calls).update([(cells, mu["a"])])
        return scope["wave"](mu, cells)

    return solve


def test_variants_share_each_solve_and_agree_with_validate():
    calls = Counter()
    fine, coarse, other = (solver(cells, calls) for cells in (40, 6, 4))
    variants = {"paper": {"rectifier": "per-step"}, "=50% & $_x": {"coarse": other}, "all": {}}
    found = nirb.compare(fine, coarse, iter(DESIGN), variants, at=iter(UNSEEN), runs=[3])
    assert (len(calls), max(calls.values()), list(found)) == (3 * 8, 1, list(variants))
    for count, row in zip((3, 6), found.rows, strict=False):
        alone = nirb.train(fine, coarse, DESIGN[:count], rectifier="per-step")
        assert row["median h1"] == pytest.approx(nirb.validate(alone, fine, UNSEEN).median.h1)
    rows = list(csv.DictReader(found.table("csv").splitlines()))
    assert (rows[2]["variant"], float(rows[1]["worst l2"])) == (
        "'=50% & $_x",
        found["paper"].worst.l2,
    )
    assert r"=50\% \& \$\_x & 6 &" in found.table("latex")
    assert len(str(found).splitlines()) == 7
    (axes,) = (figure := found.plot()).axes
    figure.draw_without_rendering()
    np.testing.assert_allclose(axes.lines[0].get_xydata()[1], [6, found["paper"].median.h1])


def test_against_an_exact_solution_a_model_is_as_good_as_its_fine_solver():
    errors = []
    for cells in 20, 40:
        levels, options = (solver(cells), solver(6)), {"at": UNSEEN, "reference": solver(1280)}
        found = nirb.compare(*levels, DESIGN, {"pod": {"basis": "pod"}}, modes=[1], **options)
        few, whole = found.rows
        assert (few["modes"], few["median l2"] > 0.1) == (1, True)
        assert whole["median l2"] == pytest.approx(whole["fine l2"], rel=0.05)
        errors.append(whole["fine l2"])
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("variants", "options", "message"),
    [
        ({"a": {}, "b": {"rectifer": "none"}}, {}, "'b'.*Did you mean 'rectifier'"),
        ({"a": {}, "b": {"method": "basis", "coarse": None}}, {}, "'b'.*needs a coarse run"),
        ({"a": {}}, {"runs": [7]}, "from 1 to 6"),
        ({"a": {}}, {"at": [{"b": 1}]}, "unknown parameter"),
        (["per-step"], {}, "by name"),
    ],
)
def test_a_slip_is_refused_before_any_solve(variants, options, message):
    calls = Counter()
    with pytest.raises(nirb.InputError, match=message):
        nirb.compare(solver(9, calls), solver(4), DESIGN, variants, **{"at": UNSEEN} | options)
    assert not calls


STUDY = """{}
[parameters]
a = [1, 3]
[training]
use = "sobol"
size = 6
[fine]
use = "python"
function = "solvers.py:wave"
args = {{ cells = {}, bare = true }}
[coarse]
use = "python"
function = "solvers.py:wave"
args = {{ cells = 6, bare = true }}
"""


def test_the_command_compares_studies_with_the_key_transfer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "solvers.py").write_text(SOLVERS)
    sparse.save_npz("P.npz", sparse.csr_array(np.eye(7)[np.arange(19) // 3]))
    for name, *keys in (
        ("own", 'transfer = "P.npz"', 18),
        ("none", 'transfer = "none"', 18),
        ("x", "", 9),
    ):
        (tmp_path / f"{name}.toml").write_text(STUDY.format(*keys))
    words = "compare own.toml none.toml --rectifier per-step --json -o t.tex --plot p.png"
    done = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    rows = {row["variant"]: row for row in json.loads(done.stdout)["rows"]}
    assert list(rows) == ["own", "own, per-step", "none", "none, per-step"]
    assert rows["none"]["coarse l2"] is None
    assert max(row["median l2"] for row in rows.values()) < rows["own"]["coarse l2"] / 20
    assert len(list(tmp_path.glob(".nirb/*.npz"))) == 2 * (6 + 8)
    assert (tmp_path / "t.tex").read_text().startswith(r"\begin{tabular}")
    assert "share their fine runs" in CliRunner().invoke(main, "compare own.toml x.toml").output
    for words in "train own.toml", "inspect own.nirb", "predict own.nirb a=2 -o u.npz --trust":
        assert CliRunner().invoke(main, words, catch_exceptions=False).exit_code == 0
    truth = scope["wave"]({"a": 2}, 18)["u"]
    np.testing.assert_allclose(nirb.read_result("u.npz")["u"], truth, atol=1e-3)


def test_a_reference_with_longer_steps_is_refused():
    def seldom(mu):
        run = solver(80)(mu)
        return nirb.Trajectory(run.mesh, run.times[::2], {"u": run["u"][::2]})

    with pytest.raises(nirb.InputError, match="saved at 3 times and the fine runs at 5"):
        nirb.compare(solver(40), solver(6), DESIGN, {"a": {}}, at=UNSEEN, reference=seldom)


def test_the_default_variant_keeps_to_the_modes_and_no_fit_is_stored(tmp_path):
    variants = {"default": {}, "local": {"method": "local"}}
    found = nirb.compare(
        solver(40), solver(6), DESIGN, variants, at=UNSEEN, modes=[1, 2], store=tmp_path
    )
    assert [row["modes"] for row in found.rows[:2]] == [1, 2]
    assert not (tmp_path / "fits").exists()

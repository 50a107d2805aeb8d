"""`nirb check`, on the core's components and a plugin made for the test."""

import json
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import nirb_core as nirb
from nirb_core.cli.check import check
from nirb_core.protocols.registry import Registration, Registry, installed

STUDY = """# A rod
[parameters]
k = [1.0, 2.0]
[training]
use = "sobol"
size = 2
[fine]
use = "rod"
{fine}
[coarse]
use = "rod"
[basis]
use = "capped"
modes = 2
[rectifier]
use = "none"
"""


class Rod:
    def __init__(self, stretches: bool = False):
        self.stretches = stretches

    def solve(self, mu):
        mesh = nirb.Mesh([0, mu["k"] if self.stretches else 1], {"line": [[0, 1]]})
        return nirb.Trajectory(mesh, [0, 1], {"u": mu["k"] * np.eye(2)})


class External(Rod):
    program = "rod.exe"


class Doubled:
    def weights(self, source, target):
        return 2 * nirb.Linear().weights(source, target)


@pytest.fixture
def install(monkeypatch, tmp_path):
    """Leave the core's own components, and add the plugin `mine`."""
    core = tuple(
        registration
        for registration in installed().registrations
        if registration.plugin == "builtins"
    )
    (tmp_path / "study.toml").write_text(STUDY.format(fine=""))

    def install(*claims, solver=Rod, broken=None):
        claims += ("fine", "rod", solver), ("coarse", "rod", Rod), ("example", "rod", tmp_path)
        claims += (("basis", "capped", lambda modes: nirb.POD(max_modes=modes)),)
        registrations = core + tuple(
            Registration(*claim, "mine", "nirb-mine", "1") for claim in claims
        )
        monkeypatch.setattr(
            "nirb_core.protocols.registry.discover", lambda _: Registry(registrations, broken or {})
        )
        installed.cache_clear()

    yield install
    installed.cache_clear()


def invoke(*arguments):
    return CliRunner().invoke(check, [*arguments, "--examples", "3"], catch_exceptions=False)


def checked(*arguments):
    result = invoke(*arguments, "--json")
    rows = json.loads(result.stdout)["checks"]
    return result.exit_code, {(r["kind"], r["name"]): r["invariant"] or r["status"] for r in rows}


def test_with_no_argument_all_is_checked_or_said_to_be_skipped(install):
    install(solver=External)
    code, rows = checked()
    assert code == 0
    others = ("example", "reader", "writer")
    assert set(rows) == {
        (o.kind, o.name) for o in installed().registrations if o.kind not in others
    }
    assert rows["basis", "capped"] == rows["coarse", "rod"] == rows["basis", "pod"] == "passed"
    assert rows["fine", "command"] == rows["fine", "rod"] == "skipped"
    assert checked("rod") == (0, {("fine", "rod"): "passed", ("coarse", "rod"): "passed"})


def test_a_failure_is_shown_and_stops_no_other_check(install):
    install(("interpolator", "doubled", Doubled))
    result = invoke("doubled", "linear")
    assert result.exit_code == 1
    assert 'doubled breaks the invariant "keeps constants"' in result.stdout
    assert "source_times = [0. 1.]" in result.stdout
    assert result.stdout.endswith("passed   interpolator  linear\n1 passed, 1 failed\n")


def test_a_study_is_checked_with_its_options(install, tmp_path):
    install()
    (study := tmp_path / "other.toml").write_text(STUDY.format(fine="stretches = true"))
    assert checked(str(study)) == (
        1,
        {
            ("fine", "rod"): "keeps its mesh",
            ("coarse", "rod"): "passed",
            ("basis", "capped"): "passed",
            ("interpolator", "quadratic"): "passed",
            ("rectifier", "none"): "passed",
        },
    )


def test_runs_made_elsewhere_are_checked_at_their_table_s_rows(install, tmp_path):
    install()
    for k, stretches in [(1.1, False), (1.3, False), (1.7, True)]:
        nirb.write_result(tmp_path / f"{k}.npz", Rod(stretches).solve({"k": k}))
    (tmp_path / "runs.csv").write_text("k,path\n1.1,1.1.npz\n1.3,1.3.npz\n1.7,1.7.npz\n")
    text = STUDY.format(fine='table = "runs.csv"').replace('"rod"', '"files"', 1)
    (study := tmp_path / "other.toml").write_text(text)
    assert checked(str(study))[1]["fine", "files"] == "keeps its mesh"
    assert "mu = {'k': 1.7}" in invoke(str(study)).stdout


def test_what_does_not_load_fails(install, tmp_path):
    install(("rectifier", "crashes", lambda: 1 / 0), broken={"bad (nirb-bad)": "ImportError"})
    assert checked("bad") == (1, {("plugin", "bad (nirb-bad)"): "loads"})
    assert checked("crashes") == (1, {("rectifier", "crashes"): "loads"})
    (tmp_path / "study.toml").write_text("[")
    assert checked("rod") == (1, {("fine", "rod"): "loads", ("coarse", "rod"): "loads"})


def test_both_claimants_of_a_name_are_checked(install):
    install(("interpolator", "linear", Doubled))
    assert checked("linear")[1] == {
        ("interpolator", "builtins:linear"): "passed",
        ("interpolator", "mine:linear"): "keeps constants",
    }


def test_checking_nothing_is_no_success():
    result = invoke("command")
    assert result.exit_code == 1
    assert "run: nirb check STUDY.toml" in result.stdout


@pytest.mark.parametrize(
    ("target", "message"),
    [("quadratc", "Did you mean 'quadratic'"), ("absent.toml", "absent.toml")],
)
def test_an_unknown_target_is_named(target, message):
    with pytest.raises(nirb.NirbError, match=message):
        invoke(target)


def test_the_command_s_module_imports_nothing_heavy():
    code = "import sys, nirb_core.cli.check; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_study_with_a_geometry_may_change_its_mesh(install, tmp_path):
    install()
    (study := tmp_path / "other.toml").write_text(STUDY.format(fine="stretches = true"))
    assert "[geometry]" in invoke(str(study)).stdout
    study.write_text(f"{study.read_text()}\n[geometry]\n")
    assert checked(str(study))[1]["fine", "rod"] == "passed"

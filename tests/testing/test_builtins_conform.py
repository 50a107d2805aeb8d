"""Every component that nirb ships passes its check."""

import subprocess
import sys

import pytest

import nirb_core as nirb
from nirb_brusselator import Brusselator, CoarseBrusselator
from nirb_core import testing
from nirb_core.protocols.registry import installed
from nirb_freefem_adapter import FreeFem
from nirb_heat_p1 import CoarseHeat, Heat

MU = nirb.ParameterSpace({"mu": (0.5, 9.5)})
CHECKS = {
    "basis": testing.check_basis_builder,
    "interpolator": testing.check_time_interpolator,
    "rectifier": testing.check_rectifier,
    "method": testing.check_prolongator,
}
SCRIPT = """
import sys, numpy as np
u = float(sys.argv[1]) * np.eye(2)
np.savez("u.npz", times=[0, 1], points=[0, 1], **{"cells.line": [[0, 1]], "point_data.u": u})
"""


@pytest.mark.parametrize(
    "registration",
    [o for o in installed().registrations if o.kind in CHECKS],
    ids=lambda registration: registration.name,
)
def test_reducers(registration):
    options = {"steps": 12} if registration.name == "network" else {}
    CHECKS[registration.kind](
        registration.value(**options), examples=8 if registration.kind == "method" else 30
    )


def test_heat():
    testing.check_hf_solver(Heat(cells=8, dt=0.1), MU)
    testing.check_coarse_solver(CoarseHeat(cells=4, dt=0.2), MU)


def test_brusselator():
    space = nirb.ParameterSpace({"a": (2, 4), "b": (1, 4), "alpha": (0.001, 0.05)}, log="alpha")
    testing.check_hf_solver(Brusselator(cells=6, end=0.5), space)
    testing.check_coarse_solver(CoarseBrusselator(), space)


def test_command(tmp_path):
    (tmp_path / "solve.py").write_text(SCRIPT)
    run = [sys.executable, "{study_dir}/solve.py", "{mu}"]
    testing.check_hf_solver(nirb.Command(run, "u.npz", study_dir=tmp_path), MU, examples=2)


@pytest.mark.needs("FreeFem++")
def test_freefem():
    folder = installed().find("example", "freefem-heat").value
    args = {"cells": 5, "dt": 0.2}
    solver = FreeFem(script="heat.edp", results="u.ffbin", args=args, study_dir=folder)
    testing.check_hf_solver(solver, MU, examples=2)


def test_a_check_is_seeded_and_silent_needs_no_pytest_and_leaves_nothing(tmp_path):
    script = """
import sys
sys.modules["pytest"] = None
import nirb_core as nirb
from nirb_core.testing import ConformanceError, check_time_interpolator

class Spy:
    def weights(self, source, target):
        seen.append(source.tolist())
        return nirb.Linear().weights(source, target) * (1 + (len(source) > 6))

histories = []
for _ in range(2):
    histories.append(seen := [])
    try:
        check_time_interpolator(Spy())
    except ConformanceError:
        continue
    sys.exit("no failure")
assert histories[0] == histories[1] and len(seen) > 10
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    assert list(tmp_path.iterdir()) == []

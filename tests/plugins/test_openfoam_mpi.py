"""Decomposed cases under the real mpirun."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import attrs
import numpy as np
import psutil
import pytest
from foam_cases import CONE, CONTROL, DT, HEATER, cone, halves, heater, put, rod, short

import nirb_core as nirb
from nirb_openfoam_adapter import OpenFoam

pytestmark = [pytest.mark.needs("mpirun"), pytest.mark.needs("laplacianFoam")]

# Open MPI refuses root, and more ranks than the machine has cores.
AS_A_USER = [
    *("sh", "-c", 'chown -R 65534 .. && HOME=$PWD exec setpriv "$@"', "sh"),
    *("--reuid=65534", "--regid=65534", "--clear-groups"),
] * (os.name == "posix" and os.getuid() == 0)
RUN = [["decomposePar"], [*AS_A_USER, "mpirun", "-np", "2", "laplacianFoam", "-parallel"]]
ENV = {"OMPI_MCA_rmaps_base_oversubscribe": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}


@pytest.fixture
def place(monkeypatch):
    """A folder that any user can enter, unlike pytest's."""
    folder = Path(tempfile.mkdtemp()).resolve()
    folder.chmod(0o1777)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    yield folder
    for rank in ranks(folder):
        rank.kill()
    shutil.rmtree(folder)


def ranks(place):
    """They run under a name of their own, which tells them from those of other tests."""
    return [
        process
        for process in psutil.process_iter(["cmdline"])
        if (process.info["cmdline"] or [""])[0] == str(place / "laplacianFoam")
    ]


def endless(place):
    (place / "laplacianFoam").symlink_to(shutil.which("laplacianFoam"))
    run = [RUN[0], [*RUN[1][:-2], str(place / "laplacianFoam"), "-parallel"]]
    return {"case": str(rod(place / "case")), "set": {**DT, **short(1e9, 10**9)}, "run": run}


def stepping(place):
    return any(b"Time = 1\n" in log.read_bytes() for log in place.glob("nirb-*/run/nirb.log"))


def until(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def test_a_study_on_two_ranks_is_the_serial_one(place):
    table = "{ hot { type probes; libs (sampling); fields (T); probeLocations ((0.1 0.8 0.5)); } }"
    fine = OpenFoam(rod(place / "case"), set={**DT, CONTROL + "functions": table}, fields=["T"])
    parallel = attrs.evolve(fine, run=RUN, env=ENV)
    one, two = fine.solve({"k": 0.2}), parallel.solve({"k": 0.2})
    assert two.mesh.matches(one.mesh)
    assert two.mesh.regions == one.mesh.regions
    assert two.series["hot"].values == pytest.approx(one.series["hot"].values, abs=1e-10)
    for patch in ("hot", "far", "rest"):
        assert two.boundary_data["T"][patch] == pytest.approx(one.boundary_data["T"][patch])
    coarse = attrs.evolve(fine, set={**fine.set, "system/blockMeshDict:n": 2})
    points = nirb.grid({"k": [0.1, 0.2, 0.3]})
    a, b = (
        nirb.train(solver, coarse, points, method="basis").predict({"k": 0.25}).trajectory()["T"]
        for solver in (fine, parallel)
    )
    assert np.abs(a - b).max() < 1e-8 < np.ptp(a)


def on_two_ranks(program, *options):
    return [["decomposePar", *options], [*RUN[1][:-2], program, "-parallel"]]


@pytest.mark.parametrize("undivided", [True, False])
def test_regions_on_two_ranks_are_the_serial_ones(place, undivided):
    case = shutil.copytree(HEATER, place / "case")
    for path in case.rglob("decomposeParDict"):
        put(case, path.relative_to(case), halves())
    run = on_two_ranks("chtMultiRegionFoam", "-allRegions")
    run += [["sh", "-c", "rm -r 0 constant/*/polyMesh"]] * (not undivided)
    one, two = (heater(case, run=steps, env=ENV).solve({"hot": 450}) for steps in (None, run))
    assert two.support == one.support
    assert two["T"] == pytest.approx(one["T"], abs=1e-3)
    means = (x.boundary_data["T"]["heater_to_bottomWater"].mean(axis=1) for x in (one, two))
    assert next(means) == pytest.approx(next(means), abs=1e-3)


def test_a_mesh_moves_on_two_ranks_as_on_one(place):
    put(case := shutil.copytree(CONE, place / "case"), "system/decomposeParDict", halves())
    runs = (None, on_two_ranks("pimpleFoam"))
    one, two = (cone(case, run=steps, env=ENV).solve({"u": 2}) for steps in runs)
    assert two.motion - two.mesh.points == pytest.approx(one.motion - one.mesh.points, abs=1e-9)
    assert np.ptp(one.motion, axis=0).max() > 1e-5


def test_a_timeout_leaves_no_rank(place):
    with pytest.raises(nirb.SolverError, match="timed out"):
        OpenFoam(**endless(place), env=ENV, timeout=3).solve({"k": 0.1})
    assert until(lambda: not ranks(place))


@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGKILL])
def test_ctrl_c_or_a_kill_leaves_no_rank(place, sign):
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from nirb_openfoam_adapter import OpenFoam\n"
        f"OpenFoam(**{endless(place)!r}, env={ENV!r}).solve({{'k': 0.1}})"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL) as process:
        try:
            assert until(lambda: stepping(place))
            assert len(ranks(place)) == 2
        finally:
            process.send_signal(sign)
    assert until(lambda: not ranks(place))

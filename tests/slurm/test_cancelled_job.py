"""Training on a real SLURM cluster, through dask-jobqueue. `make slurm` starts one for it."""

import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from running.toy import alive, design, exact, wait_until

import nirb_core as nirb
from nirb_core.running.store.folder import RunStore

# Never on a cluster that the machine happens to belong to.
pytestmark = pytest.mark.skipif("NIRB_TEST_SLURM" not in os.environ, reason="run `make slurm`")

VALUES = [1, 1.25, 1.5, 1.75, 2, 2.25, 2.5, 2.75]
# The run at 2 waits in the first job that takes it.
PROGRAM = """
echo "$1 $SLURM_JOB_ID $$" >> "$JOURNAL/began"
if [ "$1" = 2 ] && mkdir "$JOURNAL/held"; then sleep 300; fi
cp "$(dirname "$0")/runs/$1.npz" u.npz
echo "$1" >> "$JOURNAL/ended"
"""


def test_a_cancelled_job_costs_only_the_run_that_it_was_solving(tmp_path):
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    (tmp_path / "solve.sh").write_text(PROGRAM)
    for a in VALUES:
        nirb.write_result(tmp_path / f"runs/{a:g}.npz", exact(a, 32))
    fine = nirb.Command(
        ["sh", "{study_dir}/solve.sh", "{a}"],
        "u.npz",
        env={"JOURNAL": str(tmp_path)},
        depends=["runs"],
        study_dir=tmp_path,
    )
    store = RunStore(tmp_path / "store")
    modules = os.pathsep.join(sys.path)  # the coarse solver imports one of the tests'

    def coarse(mu):
        return exact(mu["a"])

    def journal(name):
        path = tmp_path / name
        return [line.split() for line in path.read_text().splitlines()] if path.exists() else []

    def cancel_midway():
        wait_until((tmp_path / "held").exists)
        _, job, pid = next(line for line in journal("began") if line[0] == "2")
        finished = len(journal("ended"))
        subprocess.run(["scancel", job], check=True, timeout=30)
        return finished, int(pid)

    with (
        SLURMCluster(
            queue="compute",
            cores=1,
            memory="1GB",
            walltime="00:10:00",
            interface="lo",
            python=sys.executable,
            log_directory=str(tmp_path / "logs"),
            job_script_prologue=[f"export TMPDIR={tmp_path} PYTHONPATH={shlex.quote(modules)}"],
            scheduler_options={"dashboard_address": None},
        ) as slurm,
        Client(slurm) as client,
        ThreadPoolExecutor(1) as side,
    ):
        slurm.scale(jobs=2)
        client.wait_for_workers(2, timeout=120)
        cancelled = side.submit(cancel_midway)
        model = nirb.train(fine, coarse, design(*VALUES), store=store.folder, executor=client)
        finished, program = cancelled.result()

    assert 0 < finished < len(VALUES)
    assert sorted(float(a) for (a,) in journal("ended")) == VALUES
    assert sorted(float(a) for a, *_ in journal("began")) == sorted([*VALUES, 2])
    assert len({job for a, job, *_ in journal("began") if a == "2"}) == 2
    assert len(store.entries()) == 2 * len(VALUES)
    wait_until(lambda: not alive(program))
    wait_until(lambda: not list(tmp_path.glob("nirb-*")))

    undisturbed = nirb.train(lambda mu: exact(mu["a"], 32), coarse, design(*VALUES))
    ours, theirs = (m.predict({"a": 2.1}).trajectory()["u"] for m in (model, undisturbed))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12)

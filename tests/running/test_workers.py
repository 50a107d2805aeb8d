"""Local worker processes, executors, and a real Dask cluster on loopback."""

import functools
import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
import threadpoolctl
from running.rich import POINTS, assert_same, rich
from running.toy import Toy, alive, assert_exact, design, exact, run, wait_until

from nirb_core import Command, InputError, NirbError, NirbWarning, SolverError, write_result
from nirb_core.protocols.recipes import as_component, create
from nirb_core.running.runner import Runner
from nirb_core.running.store.folder import RunStore


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path / "journal")


def test_workers_keep_their_solver_limit_their_threads_and_end(toy, monkeypatch):
    @functools.cache
    def cached(a):
        return exact(a)

    class Assembling:
        @functools.cached_property
        def matrix(self):
            toy.note("assembled", max(p["num_threads"] for p in threadpoolctl.threadpool_info()))

        def solve(self, mu):
            if self.matrix is None and mu["a"] == 3:
                warnings.warn("stiff", NirbWarning, stacklevel=1)
            return cached(mu["a"])

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "999")
    solver = as_component("fine", Assembling())
    with Runner(jobs=2) as runner:
        with pytest.warns(NirbWarning, match="stiff"):
            assert_exact(run(runner, solver, design(1, 2, 3, 4)), [1, 2, 3, 4])
        answers = dict(runner.stream(solver, design(*range(4, 300))))
        assert all((answers[k]["u"] == exact(k + 4)["u"]).all() for k in range(296))
        lock = threading.Lock()
        with pytest.raises(InputError, match="cannot be sent to a worker"):
            run(runner, lambda mu: lock, design(1))
    threads, pids = zip(*toy.journal("assembled"), strict=True)
    assert len(pids) == len({*pids} - {os.getpid()}) == 2
    assert max(threads) <= max(1, os.cpu_count() // 2)
    assert not any(map(alive, pids))


def test_a_crash_costs_only_its_own_run(toy):
    toy.order("crash-2")
    toy.order("crash-3-always")
    with Runner(jobs=2) as runner:
        runs = run(runner, toy, design(1, 2, 3, 4, 5))
        assert_exact(runs, [1, 2, 4, 5])
    assert sorted(a for a, _ in toy.journal("began")) == [1, 2, 2, 3, 3, 3, 4, 5]
    ((_, message),) = runs.failures
    assert "a=3 failed: its worker process died (SIGKILL" in message


def test_a_crash_in_a_stream_is_traced_to_its_point(toy, monkeypatch):
    monkeypatch.setattr("nirb_core.running.pools.workers.ATTEMPTS", 1)
    toy.order("crash-5-always")
    with Runner(jobs=2) as runner:
        answers = dict(runner.stream(as_component("coarse", toy), design(*range(9))))
    assert [isinstance(answers[k], SolverError) for k in range(9)] == [k == 5 for k in range(9)]


def test_threads_do_not_share_a_solver():
    class Unsafe:
        def solve(self, mu):
            self.a = mu["a"]
            time.sleep(0.02)
            return exact(self.a)

    with ThreadPoolExecutor(4) as executor:
        with Runner(executor=executor) as runner:
            assert_exact(run(runner, Unsafe(), design(*range(12))), range(12))
        assert executor.submit(int).result() == 0  # it is still the caller's


def test_a_process_pool_that_breaks_leaves_its_finished_runs(toy, tmp_path):
    toy.order("crash-3")
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor,
        Runner(tmp_path / "store", executor=executor) as runner,
        pytest.raises(NirbError, match="executor has stopped working"),
    ):
        run(runner, toy, design(1, 2, 3, 4))
    assert [entry.mu for entry in RunStore(tmp_path / "store").entries()] == design(1, 2)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(NirbError, match="'dask' extra"):
        Runner(executor="tcp://127.0.0.1:1")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    folder = tmp_path_factory.mktemp("dask")
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", folder / "scheduler.json"]
    roles = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *role, *common], cwd=folder)
        for role in roles
    ]
    try:
        wait_until(lambda: common[-1].exists() and common[-1].read_text().endswith("}"))
        address = json.loads(common[-1].read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield address, client
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_dask_workers_need_no_shared_files(cluster, tmp_path):
    (study := tmp_path / "study").mkdir()
    for a in 1, 2, 3:
        write_result(study / f"{a}.npz", exact(a))
    solver = Command(
        ["cp", "{study_dir}/{a}.npz", "u.npz"], "u.npz", depends=["."], study_dir=study
    )
    with Runner(executor=cluster[1]) as runner:
        send = runner._pool._send

        def hide_then_send(*call):
            if study.exists():
                study.rename(tmp_path / "hidden")
            return send(*call)

        runner._pool._send = hide_then_send
        answers = dict(runner.stream(as_component("fine", solver), design(1, 2, 3, 4)))
    assert all((answers[k]["u"] == exact(k + 1)["u"]).all() for k in range(3))
    assert "a=4 failed: cp exited" in str(answers[3])
    assert cluster[1].status == "running"


def test_choices_and_loads_reach_dask_workers_and_extras_come_back(cluster, tmp_path):
    shutil.copy(Path(__file__).with_name("rich.py"), tmp_path)
    solver = create("fine", "python", {"function": "rich.py:rich"}, tmp_path)
    with Runner(executor=cluster[1]) as runner:
        for found, mu in zip(run(runner, solver, POINTS), POINTS, strict=True):
            assert_same(found, rich(mu))


def test_a_program_that_a_batch_system_ends_is_tried_again(cluster, tmp_path):
    write_result(tmp_path / "u.npz", exact(1))
    script = 'mkdir "$0/once" && kill $$; cp "$0/u.npz" .'
    solver = Command(["sh", "-c", script, str(tmp_path), "{a}"], "u.npz", study_dir=tmp_path)
    with Runner(executor=cluster[1]) as runner:
        assert_exact(run(runner, solver, design(1)), [1])


@pytest.mark.parametrize("where", ["dask", "threads"])
def test_ctrl_c_ends_the_programs_of_an_executor_and_removes_their_folders(request, toy, where):
    script = f'echo "$0 $$" >> "{toy.folder}/began"; exec sleep 60'
    found = []

    def interrupt():
        found.extend((pid, psutil.Process(pid).cwd()) for pid in map(toy.holder, (1, 2)))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with ThreadPoolExecutor(3) as threads:
        executor = request.getfixturevalue("cluster")[0] if where == "dask" else threads
        threads.submit(interrupt)
        with pytest.raises(KeyboardInterrupt), Runner(executor=executor) as runner:
            run(runner, Command(["sh", "-c", script, "{a}"], "u.npz"), design(1, 2, 3))
        signal.signal(signal.SIGINT, before)
        deadline = time.monotonic() + 30
        wait_until(lambda: not any(alive(pid) or Path(cwd).exists() for pid, cwd in found))
    assert len(found) == 2
    assert time.monotonic() < deadline  # they did not just sleep to their end


def test_a_crashing_run_takes_no_other_run_with_it_on_dask(toy):
    distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask")
    toy.order("crash-2-always")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        Runner(executor=cluster.scheduler_address) as runner,
    ):
        runs = run(runner, toy, design(1, 2, 3, 4))
    assert (runs.points, toy.solved()) == (design(1, 3, 4), [1, 3, 4])
    assert "a=2 failed: each Dask worker that took it died" in runs.failures[0][1]


def test_a_dask_worker_killed_in_mid_run_costs_only_that_run(cluster, toy, tmp_path):
    store, hold = RunStore(tmp_path / "store"), toy.order("hold-9")

    def kill():
        try:
            pid = toy.holder(9)
            wait_until(lambda: len(store.entries()) == 8)
            os.kill(pid, signal.SIGKILL)
        finally:
            hold.unlink()

    with ThreadPoolExecutor(1) as side, Runner(store.folder, executor=cluster[0]) as runner:
        killed = side.submit(kill)
        runs = run(runner, toy, design(-1, *range(1, 10)))
        killed.result()
    assert_exact(runs, range(1, 10))
    assert toy.solved() == list(range(1, 10))
    assert len({pid for a, pid in toy.journal("began") if a == 9}) == 2
    assert "diverged" in runs.failures[0][1]

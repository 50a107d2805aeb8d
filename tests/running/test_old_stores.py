"""Stores outlive versions of nirb. The fixtures are never made again."""

import json
import shutil
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest
from running.rich import POINTS as RICH
from running.rich import assert_same, rich
from running.toy import design, run

import nirb_core as nirb
from nirb_core.protocols.recipes import Component, as_component, create
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.running.store.entry import read_field, read_mesh, read_summary
from nirb_core.running.store.fingerprint import fingerprint
from nirb_core.running.store.folder import RunStore
from nirb_core.running.store.keys import solver_key
from nirb_core.running.store.solver_store import SolverStore

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_script_solvers_have_the_keys_that_the_first_release_gave_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.sh").write_text("true\n")
    Path("a.edp").write_text("int n = 1;\n")
    exec((FIXTURES / "keys-1/solvers.py").read_text(), scope := {"__name__": "__main__"})
    keys = {k: solver_key(as_component("fine", v)) for k, v in scope["SOLVERS"].items()}
    expected = json.loads((FIXTURES / "keys-1/keys.json").read_text())
    # The others hold bytecode or paths, which each version of Python writes in its own way.
    names = expected if sys.version_info[:2] == (3, 11) else ["bound brusselator"]
    assert {name: keys[name] for name in names} == {name: expected[name] for name in names}


def test_a_key_survives_a_move_and_a_new_option_but_sees_that_option_set():
    from nirb_brusselator import Brusselator

    later = attrs.make_class(
        "Brusselator",
        {
            **{name: attrs.field() for name in ("cells", "dt")},
            "order": attrs.field(default=[1], converter=tuple, kw_only=True),
            "end": attrs.field(),
            "cache": attrs.field(factory=object, init=False),
        },
        frozen=True,
        slots=True,
    )
    later.__module__ = "nirb_brusselator.elsewhere"
    before = fingerprint(Brusselator(2, 0.5, 1.0))
    assert fingerprint(later(2, 0.5, 1.0)) == before != fingerprint(later(2, 0.5, 1.0, order=[2]))


POINTS = [[0, 0], [1, 0], [1, 1], [0, 1], [2, 0], [-1, 0]]
IN_FILE = [("triangle", [[1, 4, 2]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[5, 0, 3]])]
GROUPED = {"triangle": [[1, 4, 2], [5, 0, 3]], "quad": [[0, 1, 2, 3]]}


@pytest.mark.parametrize("old", [1, 2])
def test_runs_that_were_stored_grouped_by_type_take_their_files_order(tmp_path, old):
    def solve(mu):
        cells, u = (GROUPED, [1, 3, 2]) if mu["a"] == old else (IN_FILE, [1, 2, 3])
        return nirb.Trajectory(nirb.Mesh(POINTS, cells), [0], None, {"u": [mu["a"] * np.array(u)]})

    for _ in range(2):
        with Runner(tmp_path) as runner:
            runs = run(runner, solve, design(1, 2))
        assert runs.one_mesh
        assert runs.mesh.matches(nirb.Mesh(POINTS, IN_FILE))
        assert [found["u"].tolist() for found in runs] == [[[1, 2, 3]], [[2, 4, 6]]]
    formats = [
        read_summary(e.path, verify=True).meta["format"] for e in RunStore(tmp_path).entries()
    ]
    assert formats == [1 if a == old else 2 for a in (1, 2)]


def later_meshes():
    tetrahedron = [[[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]]]
    return {
        "interleaved": nirb.Mesh(POINTS, IN_FILE),
        "polygon": nirb.Mesh(POINTS, {"polygon": [[0, 1, 4, 2, 3], [5, 0, 3]]}),
        "polyhedron": nirb.Mesh(np.eye(4, 3), {"polyhedron": tetrahedron}),
        "shell": nirb.Mesh(np.eye(3), {"triangle": [[0, 1, 2]]}),
    }


@pytest.mark.parametrize(("name", "mesh"), later_meshes().items())
def test_the_second_format_keeps_every_kind_of_mesh(name, mesh):
    u = np.arange(1.0, mesh.n_cells + 1)[None]
    entry = read_summary(FIXTURES / f"store-2/{name}.npz", verify=True)
    assert entry.meta["format"] == 2
    assert read_mesh(entry).matches(mesh)
    np.testing.assert_array_equal(read_field(entry.path, "cell", "u"), u)
    with Runner() as runner:
        runs = run(runner, lambda mu: nirb.Trajectory(mesh, [0], None, {"u": u}), design(1))
        assert runs[0].mesh.matches(mesh)


def test_the_third_format_keeps_extras_vectors_and_complex_values_under_fixed_keys():
    solver = Component(lambda mu: None, None)
    store = SolverStore(solver, "key", RunStore(FIXTURES / "store-3"), None)
    entries = [store.find(mu) for mu in (RICH[0], {"a": 2})]
    assert [(e.meta["format"], e.mu) for e in entries] == [(3, RICH[0]), (3, {"a": 2})]
    first, second = (Runs([e.mu], [], 0, [e], read_mesh(e), None).as_solved(0) for e in entries)
    assert_same(first, rich(RICH[0]))
    assert second.mesh.matches(nirb.Vectors({"u": [1, 2]}))
    assert second["u"].tolist() == [[1, 2j]]


def test_a_run_of_the_first_release_serves_a_narrower_selection(tmp_path):
    study = shutil.copytree(FIXTURES / "store-1", tmp_path / "study")
    options = {"run": ["cp", "{study_dir}/runs/{a}.npz", "u.npz"], "results": "u.npz"}
    options |= {"depends": ["runs"], "fields": {"T": "u"}}
    with Runner(study / "store") as runner:
        runs = run(runner, create("fine", "command", options, study), design(1, 2))
    assert (runs.solved, runs.predates_extras(1)) == (0, True)
    np.testing.assert_array_equal(runs[1]["T"], nirb.read_result(study / "runs/2.npz")["u"])

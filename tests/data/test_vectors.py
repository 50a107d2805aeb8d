"""Bare vectors and complex values: as data, in files and in the store."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from running.toy import design, exact, run
from scipy import sparse

import nirb_core as nirb
from nirb_core import testing
from nirb_core.data.complex_values import joined
from nirb_core.fem.products import field_products
from nirb_core.running.runner import Runner

K = np.array([[1.0, -1], [-1, 1]])
MIXED = nirb.Vectors(
    mass={"u": sparse.eye(2, format="dok") * 3, "p": [1, 2, 3]}, stiffness={"u": K}
)


def mixed(mu):
    fields = {"u": [[1, mu["a"] * 1j]], "p": [[1, 2, 3]], "z": [[[1j, 2]] * 4]}
    return nirb.Trajectory(MIXED, [0], fields)


def test_each_field_has_its_own_products_and_the_identity_by_default():
    shapes = {"u": [2, 2], "p": [3], "z": [4]}
    found = {name: field_products(MIXED, name, "point", shape) for name, shape in shapes.items()}
    np.testing.assert_array_equal(found["u"].stiffness.toarray(), np.kron(K, np.eye(2)))
    np.testing.assert_array_equal(found["p"].stiffness.toarray(), np.diag([1, 2, 3]))
    np.testing.assert_array_equal(found["z"].mass.toarray(), np.eye(4))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nirb.Vectors([[1, 0], [1, 1]]), "not symmetric"),
        (lambda: nirb.Vectors(stiffness=-K), "defines no norm"),
        (lambda: nirb.Vectors([[1, 1], [1, 0]]), "defines no norm"),
        (lambda: nirb.Vectors([[1, 1j], [-1j, 2]]), "must be real"),
        (lambda: nirb.Vectors([1, np.nan]), "NaN"),
        (lambda: nirb.Vectors(object()), "SciPy sparse"),
        (lambda: nirb.Vectors({"u": [1, 1, 1]}, K), r"'u' is \(3, 3\), but the stiffness \(2, 2\)"),
        (lambda: nirb.Trajectory(MIXED, [0], {"u": [[1, 2, 3]]}), "2 unknowns"),
        (lambda: nirb.Trajectory(MIXED, [0], {"U": [[1, 2]]}), "not for the field 'U'"),
        (lambda: nirb.Trajectory(nirb.Vectors(), [0], {"u": [1, 2]}), "One step is a list too"),
        (lambda: nirb.Trajectory(MIXED, [0], {"u": [[1, 1j * np.nan]]}), "not finite"),
        (lambda: nirb.Trajectory(MIXED, [0], None, {"u": [[1, 2]]}), "no cells"),
        (lambda: mixed({"a": 1}).to_pyvista(), "needs a mesh"),
    ],
)
def test_what_cannot_work_is_refused(make, message):
    with pytest.raises(nirb.InputError, match=message):
        make()


def test_they_survive_pickle_npz_and_the_store(tmp_path):
    truth = mixed({"a": 2})
    nirb.write_result(tmp_path / "a.npz", truth)
    for found in pickle.loads(pickle.dumps(truth)), nirb.read_result(tmp_path / "a.npz"):
        assert found.mesh.matches(MIXED)
        np.testing.assert_equal(dict(found.point_data), dict(truth.point_data))
    with Runner() as runner:
        runs = run(runner, mixed, design(1, 2))
        assert (runs.mesh.matches(MIXED), runs.complex_fields) == (True, {"u", "z"})
        for name in "uz":
            np.testing.assert_array_equal(joined(runs[1][name]), truth[name])
    with pytest.raises(nirb.InputError, match="needs a mesh"):
        nirb.write_result(tmp_path / "a.pvd", truth)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(testing.trajectories(testing.vectors() | testing.meshes(), complex_values=True))
def test_any_run_reads_back_from_npz(tmp_path_factory, truth):
    nirb.write_result(path := tmp_path_factory.getbasetemp() / "any.npz", truth)
    found = nirb.read_result(path)
    assert found.mesh.matches(truth.mesh)
    np.testing.assert_equal(*({name: r[name] for name in r.fields} for r in (found, truth)))


def test_the_kit_takes_vectors_and_sees_a_field_that_turns_complex():
    testing.check_hf_solver(mixed, design(1, 2))

    def root(mu):
        return nirb.Trajectory(nirb.Vectors(), [0], {"u": [[mu["a"] ** 0.5]]})

    with pytest.raises(testing.ConformanceError, match="keeps its fields"):
        testing.check_hf_solver(root, design(1, -1))


def test_runs_must_agree_in_matrices_and_lengths():
    def solver(dofs):
        return lambda mu: nirb.Trajectory(
            dofs(mu["a"]), [0], {"u": [[mu["a"]] * (1 + (mu["a"] > 2))]}
        )

    with Runner() as runner:
        runs = run(runner, solver(lambda a: nirb.Vectors()), design(1, 2, 3))
        assert "u (2 unknowns), but" in runs.failures[0][1]
        with pytest.raises(nirb.SolverError, match="other matrices"):
            run(runner, solver(lambda a: nirb.Vectors([a])), design(1, 2))


@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
def test_a_viewer_gets_the_parts_of_a_complex_field(tmp_path, suffix):
    real = exact(1)
    wave = nirb.Trajectory(real.mesh, real.times, {"u": (1 + 2j) * real["u"]})
    nirb.write_result(path := tmp_path / f"a.{suffix}", wave)
    np.testing.assert_array_equal(nirb.read_result(path)["u_imag"], 2 * real["u"])
    np.testing.assert_array_equal(wave.to_pyvista()["u_imag"], 2 * real["u"][-1])

"""Vectors, complex values, the solver's own transfer, and cheap models of another kind."""

import numpy as np
import pytest
from scipy import sparse
from vector_problems import Fin, Helmholtz

import nirb_core as nirb

SPACE = nirb.ParameterSpace({"a": (1, 3), "b": (0.5, 2)})
DESIGN, UNSEEN = nirb.sobol(SPACE, 12), nirb.sobol(SPACE, 4, seed=3)
T = np.linspace(0, 1, 9)


def amplitudes(mu):
    """Too wiggly in the parameters for twelve runs to interpolate."""
    return np.column_stack([np.sin(7 * mu["a"] * T), np.cos(9 * mu["b"] * T), np.exp(-mu["a"] * T)])


def field(mu, n, error=0.0):
    x = np.linspace(0, 1, n)
    return amplitudes(mu) @ (np.sin(np.outer([2, 5, 7], x)) + error * x**2)


def on_mesh(n, error=0.0, factor=1):
    mesh = nirb.Mesh.grid(np.linspace(0, 1, n))
    return lambda mu: nirb.Trajectory(mesh, T, {"u": factor * field(mu, n, error)})


def bare(solver, dofs, change=lambda u: u):
    return lambda mu: nirb.Trajectory(dofs, T, {"u": change(solver(mu)["u"])})


def sensors(mu):
    u = field(mu, 5)
    return nirb.Trajectory(nirb.Vectors(), T, {"left": u[:, 1:3], "right": 1e5 * u[:, 4:]})


FINE, COARSE = on_mesh(41), on_mesh(9, 0.2)
MESHES = COARSE(UNSEEN[0]).mesh, FINE(UNSEEN[0]).mesh
PRODUCTS, P = nirb.inner_products(MESHES[1]), nirb.transfer_matrix(*MESHES)
DOFS = nirb.Vectors(PRODUCTS.mass, PRODUCTS.stiffness)


def worst(model, fine):
    pairs = [(model.predict(mu).trajectory()["u"], fine(mu)["u"]) for mu in UNSEEN]
    return max(np.abs(u - v).max() / np.abs(v).max() for u, v in pairs)


def test_a_meshs_own_matrices_give_that_meshs_numbers(tmp_path):
    fine, coarse = bare(FINE, DOFS), bare(COARSE, nirb.Vectors())
    options = {"basis": nirb.POD(max_modes=2), "method": "basis"}
    nirb.train(fine, coarse, DESIGN, transfer=P, **options).save(tmp_path / "m.nirb")
    ours = nirb.load(tmp_path / "m.nirb", coarse=coarse)
    theirs = nirb.train(FINE, COARSE, DESIGN, **options)
    np.testing.assert_allclose(ours.verdict.median, theirs.verdict.median, rtol=1e-6)
    cases = nirb.validate(ours, fine, UNSEEN).cases, nirb.validate(theirs, FINE, UNSEEN).cases
    for a, b in zip(*cases, strict=True):
        for column in "coarse", "plain", "rectified", "estimate":
            np.testing.assert_allclose(getattr(a, column), getattr(b, column), rtol=1e-6)


def test_errors_are_those_of_the_solvers_matrices_even_if_ones_are_no_constant():
    weights = np.arange(1.0, 42)
    fine = bare(FINE, nirb.Vectors(weights, weights**3))
    model = nirb.train(fine, None, DESIGN)
    (case,) = nirb.validate(model, fine, UNSEEN[:1]).cases
    u = fine(UNSEEN[0])["u"]
    e = model.predict(UNSEEN[0]).trajectory()["u"] - u
    truth = [np.sqrt((e**2 @ w).max() / (u**2 @ w).max()) for w in (weights, weights**3)]
    np.testing.assert_allclose(case.rectified, truth)


SHUFFLE = np.random.default_rng(0).permutation(41)
WAVE = np.exp(3j * np.linspace(0, 1, 41))


@pytest.mark.parametrize("method", ["multifidelity", "basis"])
@pytest.mark.parametrize(
    ("fine", "coarse"),
    [
        (FINE, sensors),
        (bare(FINE, nirb.Vectors(), lambda u: u[:, SHUFFLE]), bare(COARSE, nirb.Vectors())),
        (on_mesh(41, factor=WAVE), on_mesh(9, 0.2, 2 - 1j)),
        (bare(FINE, DOFS, lambda u: u * WAVE), COARSE),
    ],
    ids=["sensors", "shuffled", "complex", "complex from real"],
)
def test_what_is_linear_in_the_cheap_run_is_learnt(fine, coarse, method, tmp_path):
    nirb.train(fine, coarse, DESIGN, transfer="none", method=method).save(tmp_path / "m.nirb")
    model = nirb.load(tmp_path / "m.nirb", coarse=coarse)
    assert worst(model, fine) < 2e-3
    assert (model.verdict.coarse, model.verdict.gain) == (None, None)


def test_a_fin_of_one_dimension_serves_one_of_two():
    fine, design = Fin(24, 30), nirb.sobol(Fin.space, 16)
    variants = {"cheap": {"transfer": "none"}, "alone": {"coarse": None}}
    found = nirb.compare(fine, Fin(8, 30, True), design, variants, at=nirb.sobol(Fin.space, 6, 1))
    assert 3 * found["cheap"].median.h1 < found["alone"].median.h1
    ratios = [case.estimate.h1 / case.rectified.h1 for case in found["cheap"].cases]
    assert 1 / 3 < np.median(ratios) < 3


def test_complex_values_do_better_than_their_parts_apart(tmp_path):
    design, unseen = nirb.sobol(Helmholtz.space, 10), nirb.sobol(Helmholtz.space, 6, seed=1)
    errors = []
    for apart in False, True:
        fine, coarse = Helmholtz(12, apart), Helmholtz(5, apart)
        nirb.train(fine, coarse, design, transfer=fine.transfer(coarse)).save(tmp_path / "m.nirb")
        model = nirb.load(tmp_path / "m.nirb", coarse=coarse)
        errors.append(nirb.validate(model, fine, unseen).median.h1)
    assert errors[0] < 0.8 * errors[1]


def test_complex_values_come_back_complex_everywhere(tmp_path):
    fine = on_mesh(41, factor=2 + 1j)
    model = nirb.train(fine, on_mesh(9, 0.2, 2 + 1j), DESIGN, time=nirb.TimeGrid(values=T[::2]))
    prediction, u = model.predict(UNSEEN[0]), fine(UNSEEN[0])["u"][::2]
    prediction.write(tmp_path / "u.npz")
    for found in prediction.trajectory(), nirb.read_result(tmp_path / "u.npz"):
        np.testing.assert_allclose(found["u"], u, atol=1e-3)
    np.testing.assert_allclose(prediction.probe("u", [0.5]), u[:, 20], atol=1e-3)
    np.testing.assert_allclose(prediction.mean("u"), np.trapezoid(u, dx=1 / 40), atol=1e-3)
    np.testing.assert_allclose(sum(prediction.band("u", [0.5])) / 2, u[:, 20], atol=1e-3)
    with pytest.raises(nirb.InputError, match="complex value counts as two"):
        model.predict(UNSEEN[0], coarse_result=COARSE(UNSEEN[0]))


@pytest.mark.parametrize("coarse", [on_mesh(9, 0.2, 2 + 1j), sensors])
def test_outputs_see_complex_values_and_need_no_coarse_field(coarse):
    fine = on_mesh(41, factor=2 + 1j)
    outputs = {"text": "peak(max(abs(u)))", "function": lambda run: np.abs(run["u"]).max()}
    model = nirb.train(fine, coarse, DESIGN[:8], outputs=outputs, method="basis")
    for output in model.predict(UNSEEN[0]).outputs.values():
        assert output.value == pytest.approx(np.abs(fine(UNSEEN[0])["u"]).max(), rel=2e-3)
    assert max(e.worst for e in nirb.validate(model, fine, UNSEEN[:1]).outputs.values()) < 2e-3


def test_what_needs_a_mesh_is_passed_over_or_refused(tmp_path):
    fine, coarse = bare(FINE, DOFS), bare(COARSE, nirb.Vectors())
    model = nirb.train(
        fine, coarse, nirb.Adaptive(SPACE, 6, candidates=16), method=["auto", "local"]
    )
    assert "local is passed over" in str(model.verdict)
    prediction = model.predict(UNSEEN[0])
    for work in (
        lambda: prediction.probe("u", [0.5]),
        lambda: prediction.mean("u"),
        lambda: model.function("mean(u)"),
        lambda: nirb.explore(model, tmp_path / "a.html"),
    ):
        with pytest.raises(nirb.InputError, match="needs a mesh"):
            work()
    nirb.report(model, tmp_path / "report.html")
    assert "estimated l2" in prediction._repr_html_()


@pytest.mark.parametrize(
    ("coarse", "transfer", "message"),
    [
        (COARSE, P.T, "transpose it"),
        (COARSE, {"v": P}, "no matrix for the field 'u'"),
        (COARSE, "linear", 'must be "none"'),
        (None, "none", "there is none"),
        (on_mesh(9, factor=1j), None, "complex at one level only"),
        (lambda mu: bare(COARSE, nirb.Vectors([mu["a"]] * 9))(mu), None, "different matrices"),
    ],
)
def test_a_bad_transfer_is_refused(coarse, transfer, message):
    with pytest.raises(nirb.InputError, match=message):
        nirb.train(FINE, coarse, DESIGN[:3], transfer=transfer)


def test_the_parts_are_in_reach():
    model = nirb.train(FINE, COARSE, DESIGN, basis="pod")
    runs = np.vstack([FINE(mu)["u"] for mu in DESIGN])
    sigma = np.linalg.svd(runs @ np.linalg.cholesky(PRODUCTS.mass.toarray()), compute_uv=False)
    np.testing.assert_allclose(model.singular_values["u"], sigma[:3])
    basis = model.bases["u"]
    np.testing.assert_allclose(basis.project(runs, PRODUCTS) @ basis.modes, runs, atol=1e-10)
    np.testing.assert_allclose(P @ MESHES[0].points, MESHES[1].points, atol=1e-14)
    assert sparse.issparse(P)


def test_statistics_of_fields_with_matrices_of_their_own():
    space = nirb.Vectors(mass={"u": np.ones(5), "p": np.ones(3)})

    def solve(mu):
        return nirb.Trajectory(space, [0], {"u": [mu["a"] * np.arange(5)], "p": [[mu["a"], 1, 2]]})

    model = nirb.train(solve, None, nirb.grid({"a": np.linspace(0, 1, 6)}))
    moments = nirb.statistics(model.predict_many([{"a": 0.3}, {"a": 0.7}]))
    np.testing.assert_allclose(moments["p_mean"], [[0.5, 1, 2]], atol=1e-4)
    with pytest.raises(nirb.InputError, match="InnerProducts"):
        model.bases["u"].project(moments["u_mean"], space)

"""The language of outputs: its refusals, and its values against exact ones."""

import math

import numpy as np
import pytest
from fem.meshes import DIMENSIONS, KINDS, QUADRATIC, box
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import nirb_core as nirb
from nirb_core.data.mesh import with_regions
from nirb_core.fem.boundary import Boundary
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.outputs import evaluation
from nirb_core.outputs.evaluation import evaluate
from nirb_core.outputs.expression import checked
from nirb_core.outputs.source import Run, scope_of

SPACE = nirb.ParameterSpace({"k": (1, 3), "both": (0, 1), "metal": nirb.Choice(["tin", "zinc"])})


def value(text, run):
    found = evaluate(checked(text, scope_of(run, SPACE)), Run(run), {"k": 2.0, "both": 0.5})
    return found.values.squeeze()


def with_sides(mesh):
    """The unit box, with its side x = 1 as faces and as nodes, and its half x < 1/2 as cells."""
    faces, right = Boundary(mesh).corners, np.isclose(mesh.points[:, 0], 1)
    regions = {
        "right": nirb.Region(faces=faces[right[faces].all(axis=1)]),
        "nodes": nirb.Region(points=right),
        "skin": nirb.Region(faces=faces),
        "half": nirb.Region(cells=volumes_and_centroids(mesh)[1][:, 0] < 0.5),
        "corner": nirb.Region(points=[0]),
    }
    return with_regions(mesh, regions)


@pytest.fixture(scope="module")
def square():
    mesh = with_sides(nirb.Mesh.grid(*[np.linspace(0, 1, 5)] * 2))
    t, x = np.array([0, 1, 3.0]), mesh.points
    fields = {"u": np.outer(t, x[:, 0]), "U": t[:, None, None] * x, "a b": np.ones((3, 25))}
    series = {"f.x": ([0, 0.5, 2, 4], [0, 5, 2, 2]), "late": ([8, 9], [0, 1])}
    return nirb.Trajectory(mesh, t, fields | {"both": fields["u"]}, series=series)


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("-2 ** 2 + 2 ** 3 ** 2 / 4 * 2 ** -1 - 1 - 1", 58),
        ("k * parameter('both') * last(max(field('both')))", 3),
        ("mean(field('a b'))", [1, 1, 1]),
        ("mean(a b)", [1, 1, 1]),
        ("U[1]@0.2,0.3", [0, 0.3, 0.9]),
        ("last(at(U, 0.2, 0.3, 0))", [0.6, 0.9]),
        ("max(|U|)", np.array([0, 1, 3]) * 2**0.5),
        ("mean(u - 10)", [-10, -9.5, -8.5]),
        ("sum(u + 1, nodes)", [5, 10, 20]),
        ("sum(u + 1)", [25, 37.5, 62.5]),
        ("min(abs(u - mean(u) - 0.1))", [0.1, 0.1, 0.1]),
        ("mean(u, 'corner')", [0, 0, 0]),
        ("average(max(u))", 1.5),
        ("mean(average(u))", 0.75),
        ("max(peak(u) - trough(-u))", 6),
        ("max(last(u) - u)", [3, 2, 0]),
        ("at(max(u), k)", 2),
        ("crossing(max(u), k)", 2),
        ("crossing(-max(u), -0.5)", 0.5),
        ("crossing(max(u), 0)", 0),
        ("crossing(max(u), 4)", math.inf),
        ("peak(series('f.x'))", 5),
        ("crossing(series('f.x'), 2.5)", 0.25),
        ("series('f.x') + max(u)", [0, 5.5, 4]),
    ],
)
def test_values(square, text, exact, monkeypatch):
    np.testing.assert_allclose(value(text, square), exact, atol=1e-12)
    monkeypatch.setattr(evaluation, "_BLOCK", 1)
    np.testing.assert_allclose(value(text, square), exact, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "cause", "marked"),
    [
        ("max(u", "expected ',' or '\\)', not the end", ""),
        ("2 ^ 3", "write \\*\\*", "^ 3"),
        ("1 + pek(max(u))", "Did you mean 'peak'", "pek"),
        ("1 + max(v)", "unknown field 'v'", "v)"),
        ("mean(u, rihgt)", "Did you mean 'right'", "rihgt"),
        ("last(series('f.y'))", "Did you mean 'f.x'", "'f.y'"),
        ("max(both)", "both a field and a parameter", "both"),
        ("metal * 2", "is a choice", "metal"),
        ("2 * u", "whole field", "* u"),
        ("max(max(u))", "write peak", "max(u))"),
        ("peak(k)", "needs a series", "peak"),
        ("1 + max(U[2])", "numbered 0 to 1", "2]"),
        ("max(mises(U))", "needs a tensor", "mises"),
        ("flux(u, right)", "needs a vector", "flux"),
        ("flux(U, corner)", "holds none whole", "flux"),
        ("integral(u, corner)", "holds none whole", "integral"),
        ("at(u, 0.5)", "2-D", "at"),
        ("at(u, k, 0)", "plain number", "k, 0"),
        ("at(max(u), 7)", "outside the series", "at"),
        ("crossing(max(u))", "write crossing\\(s, LEVEL\\)", "crossing"),
        ("max(u) + series('late')", "share no time", "+"),
        ("1e999", "too large", "1e999"),
        ("__import__('os').getcwd()", "expected an operator", ".getcwd"),
        ("(" * 40 + "1" + ")" * 40, "nested at most 30", "("),
        ("+".join("1" * 200), "at most 300", "1"),
        (" " * 3000, "at most 2000", " "),
    ],
    ids=lambda x: x[:20],
)
def test_a_refusal_points_at_the_place(square, text, cause, marked):
    with pytest.raises(nirb.InputError, match=cause) as caught:
        value(text, square)
    *_, line, mark = str(caught.value).split("\n")
    assert line[mark.index("^") :].startswith(marked)


WORDS = "u U k ( ) ( ) , [ ] | + - * / ** 0 1 0.5 right 'f.x' @ max( mean( grad( at( peak( flux("
WORDS += " series( crossing( norm( last( average( mises("


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=7))
def test_any_text_gives_a_value_or_a_refusal(square, words):
    text = " ".join(words)
    text += ")" * (text.count("(") - text.count(")"))
    for form in text, f"max({text})":
        try:
            columns = checked(form, scope_of(square, SPACE)).columns
            assert value(form, square).size % len(columns) == 0
        except nirb.InputError as error:
            assert str(error)


def test_the_longest_output_does_not_exhaust_the_stack(square):
    assert value("max(" + "+".join("u" * 149) + ")", square)[1] == 149


@pytest.mark.parametrize("location", ["point", "cell"])
@pytest.mark.parametrize("kind", KINDS)
def test_linear_fields_are_exact_on_every_cell_type(kind, location):
    mesh, dim = with_sides(box(kind, 2 if location == "point" else 4)), DIMENSIONS[kind]
    x = mesh.points if location == "point" else volumes_and_centroids(mesh)[1]
    slope = np.array([2.0, 3, 5])[:dim]
    fields = {"u": [1 + x @ slope], "X": [np.pad(x, [(0, 0), (0, 3 - dim)])]}
    run = nirb.Trajectory(mesh, [0], **{f"{location}_data": fields})
    side = 3 + slope[1:].sum() / 2
    cells = mesh.regions["half"].cells
    volumes, centres = (each[cells] for each in volumes_and_centroids(mesh))
    exact = {
        "mean(u)": side - 1,
        "integral(u, half)": volumes @ (1 + centres @ slope),
        "mean(u, right)": side,
        "integral(u, nodes)": side,
        "max(grad(u))": slope,
        "min(grad(u))": slope,
        f"at(grad(u){', 0.3' * dim})": slope,
        "flux(grad(u), nodes)": 2,
        "flux(X, skin)": dim,
        "flux(grad(X), right)": [1, 0, 0],
    }
    for text, number in exact.items():
        np.testing.assert_allclose(value(text, run), number, atol=1e-7, err_msg=text)


@pytest.mark.parametrize("kind", QUADRATIC)
def test_quadratic_fields_are_exact_on_quadratic_cells(kind):
    mesh = with_sides(box(kind, 2))
    x = mesh.points
    run = nirb.Trajectory(mesh, [0], {"u": [(x**2).sum(axis=1)]})
    assert value("mean(u, right)", run) == pytest.approx(1 + (mesh.dim - 1) / 3)
    assert value("flux(grad(u), skin)", run) == pytest.approx(2 * mesh.dim, rel=1e-6)


def test_a_mirrored_mesh_keeps_the_signs():
    square = box("triangle", 3)
    mesh = with_sides(nirb.Mesh(square.points, {"triangle": square.cells["triangle"][:, ::-1]}))
    run = nirb.Trajectory(mesh, [0], {"u": [mesh.points[:, 0]]})
    assert value("flux(grad(u), right)", run) == pytest.approx(1)


def test_an_inner_face_is_oriented_by_its_corners():
    mesh = nirb.Mesh.grid([0, 1, 2, 3, 4], [0, 1])
    mesh = with_regions(
        mesh, {n: nirb.Region(faces=[f]) for n, f in (("a", [4, 5]), ("b", [5, 4]))}
    )
    run = nirb.Trajectory(mesh, [0], cell_data={"U": [[[-1, 0], [1, 0], [3, 0], [5, 0]]]})
    assert [value("flux(U, a)", run), value("flux(U, b)", run)] == pytest.approx([2, -2])


def test_a_nonlinear_integral_converges_at_second_order():
    errors = []
    for n in 4, 8, 16:
        mesh = box("triangle", n)
        run = nirb.Trajectory(mesh, [0], {"u": [np.exp(mesh.points[:, 0])]})
        errors.append(abs(value("integral(2 * u**2) / 2", run) - (np.e**2 - 1) / 2))
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2, abs=0.15)


def test_invariants_do_not_depend_on_the_axes():
    R = Rotation.random(rng=1).as_matrix()
    S = R @ np.diag([100.0, -100, 0]) @ R.T
    six = S[[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]
    mesh = with_sides(box("hexahedron", 1))
    fields = {"six": six, "nine": S.ravel(), "four": [0, 100, 100, 0]}
    run = nirb.Trajectory(mesh, [0], {name: [[x] * 8] for name, x in fields.items()})
    for name in fields:
        assert value(f"max(mises({name}))", run) == pytest.approx(100 * 3**0.5)
        assert value(f"max(|{name}|)", run) == pytest.approx(100 * 2**0.5)
        assert value(f"mean(principal({name}))", run) == pytest.approx([100, 0, -100], abs=1e-9)
    assert value("flux(six, right)", run) == pytest.approx(S[:, 0])


def test_a_patch_has_the_solver_s_own_values():
    mesh = with_sides(nirb.Mesh.grid(*[np.linspace(0, 1, 5)] * 2))
    wall = {"T": {"right": np.full((1, 4), 7.0)}}
    points = {"x": [mesh.points[:, 0]]}
    run = nirb.Trajectory(mesh, [0], points, {"T": np.full((1, 16), 5.0)}, boundary_data=wall)
    assert value("mean(T * x, right)", run) == pytest.approx(7)
    assert value("integral(T * x)", run) == pytest.approx(2.5)
    assert value("flux(T * grad(x), right)", run) == pytest.approx(7)
    assert value("flux(grad(T), right)", run) == pytest.approx((7 - 5) / 0.125)


def test_motion_known_steps_and_support():
    mesh = with_sides(nirb.Mesh.grid(np.linspace(0, 1, 5)))
    t = np.array([1, 2, 3.0])
    cells = {"solid": np.tile([4.0, 6, 0, 0], (3, 1)), "rare": np.repeat([[1], [1], [5]], 4, 1)}
    run = nirb.Trajectory(
        mesh,
        t,
        {"u": np.tile(mesh.points.T, (3, 1))},
        cells,
        motion=t[:, None, None] * mesh.points,
        steps={"rare": [0, 2]},
        support={"solid": "half"},
    )
    assert value("integral(u)", run) == pytest.approx(t / 2)
    assert value("at(u, 0.5)", run) == pytest.approx(0.5 / t)
    assert value("mean(grad(u))", run) == pytest.approx(1 / t)
    assert value("min(solid) + mean(solid)", run) == pytest.approx([9] * 3)
    assert value("crossing(mean(rare), 3)", run) == pytest.approx(2)
    assert value("max(rare * u)", run) == pytest.approx([0.875, 4.375])

"""Outputs together with shapes, walls, loads, vectors and plots."""

import csv
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from outputs.rod import trained

import nirb_core as nirb
from nirb_core.cli.main import main
from nirb_core.model.model import predictor_of
from nirb_core.model.outputs import Outputs


def rod(cells):
    def solve(mu):
        x = np.linspace(0, mu["length"], cells + 1)
        fields = {"u": [1 + x * (1 + 1 / cells)], "q": [1e-6 * x * np.sin(9 * mu["length"])]}
        return nirb.Trajectory(nirb.Mesh.grid(x), [0], fields)

    return solve


def test_a_shape_that_lacks_a_probe_loses_only_that_value(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points, outputs = nirb.sobol({"length": (1, 2)}, 10), {"far": "u@1.4"}
    with pytest.warns(nirb.NirbWarning, match="'far' has no finite value .* outside this shape"):
        nirb.train(rod(50), rod(5), points, method="parameters", outputs=outputs).save("rod.nirb")
    Path("in.csv").write_text("length\n1.2\n1.8\n")
    words = "sweep rod.nirb --table in.csv --quantity far --probe u@1.5 --mean u -o out.csv"
    done = CliRunner().invoke(main, words.split())
    assert done.exit_code == 0 and "'u(1.5)' has no finite value at length=1.2" in done.stderr
    short, long = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert short["far"] == short["u(1.5)"] == "" and "error" not in short
    found = [float(x) for x in (short["mean(u)"], long["far"], long["u(1.5)"])]
    assert found == pytest.approx([1.612, 2.428, 2.53], rel=5e-3)
    asked = CliRunner().invoke(main, ["predict", "rod.nirb", "length=1.3", "--max", "q"])
    assert "of q: l2" in asked.stdout and "of u" not in asked.stdout


def test_the_jacobian_stays_within_a_logarithmic_range():
    asked = []

    def solver(cells):
        def solve(mu):
            asked.append(mu["k"])
            x = np.linspace(0, 1, int(cells * (1.5 + (level := np.log10(mu["k"])) / 10)))
            return nirb.Trajectory(nirb.Mesh.grid(x), [0], {"u": [np.sin(3 * x + level / 2)]})

        return solve

    space = nirb.ParameterSpace({"k": (1e-4, 10.0)}, log=["k"])
    f = nirb.train(solver(60), solver(12), nirb.sobol(space, 6), method="basis").function("u@0.3")
    assert np.isfinite(f.jacobian([[1e-4], [4], [6], [10]])).all()
    assert min(asked) >= 1e-4 and max(asked) <= 10


def test_a_wall_s_own_value_is_learnt_or_else_lies_in_the_interval():
    def solver(cells):
        def solve(mu):
            grid = nirb.Mesh.grid(np.linspace(0, 1, cells + 1))
            mesh = nirb.Mesh(grid.points, grid.cells, regions={"wall": nirb.Region(faces=[[0]])})
            p = mu["a"] * (1 + (np.arange(cells)[None] + 0.5) / cells)
            walls = {"p": {"wall": p[:, :1]}}  # of zero gradient
            return nirb.Trajectory(mesh, [0], cell_data={"p": p}, boundary_data=walls)

        return solve

    points = nirb.sobol({"a": (1, 2)}, 6)
    model = nirb.train(solver(20), None, points, outputs={"named": "mean(p, wall)"})
    assert model.predict({"a": 1.5}).outputs["named"].value == pytest.approx(1.5375, rel=1e-4)
    unnamed = Outputs.named(predictor := predictor_of(model), "mean(p, wall)", "last")
    value, _, high = unnamed.intervals(predictor.predict({"a": 1.5}), 0.95)
    assert value.item() == pytest.approx(1.5, rel=1e-4) and 1.5374 < high.item() < 1.55


def test_complex_vectors_with_no_mesh():
    def solve(mu):
        u = np.exp(1j * mu["w"] * np.arange(5)) * np.arange(5) * mu["w"]
        return nirb.Trajectory(nirb.Vectors(), [0], {"u": [u]})

    outputs = {"top": "max(abs(u))", "second": "abs(at(u, 2))"}
    model = nirb.train(solve, None, nirb.sobol({"w": (0.5, 1)}, 8), outputs=outputs)
    found = model.predict({"w": 0.7}).outputs
    assert [each.value for each in found.values()] == pytest.approx([2.8, 1.4], rel=1e-3)
    for text, cause in ("mean(abs(u))", "needs a mesh"), ("abs(max(u))", "no order"):
        with pytest.raises(nirb.InputError, match=cause):
            model.function(text)([0.7])


def test_under_a_load_an_output_lasts_as_long_as_the_load():
    def solver(gain):
        def solve(mu):
            t = np.arange(0, mu["power"].times[-1] + 0.25, 0.5)
            T = np.zeros(len(t))
            for n in range(1, len(t)):
                T[n] = (T[n - 1] + 0.5 * gain * mu["power"](t[n])) / 1.25
            mesh, series = nirb.Mesh.grid([0, 0.5, 1]), {"meter": (t, 2 * T)}
            return nirb.Trajectory(mesh, t, {"T": np.outer(T, [1, 2, 4])}, series=series)

        return solve

    space = nirb.ParameterSpace({"power": nirb.SignalRange(0, 1, duration=20, shortest=2)})
    outputs = {"hot": "max(T)", "most": "peak(hot / (1 + power))", "meter": "series('meter')"}
    model = nirb.train(solver(1), solver(0.9), nirb.sobol(space, 5), outputs=outputs)
    mu = {"power": nirb.Signal([0, 10, 30], [0, 1, 0.5])}
    found, true = model.predict(mu).outputs, solver(1)(mu)
    np.testing.assert_allclose(found["hot"].value, true["T"][:, 2], atol=0.02)
    most = (true["T"][:, 2] / (1 + mu["power"](true.times))).max()
    assert found["most"].value == pytest.approx(most, rel=0.01)
    meter = true.series["meter"][1]
    assert ((found["meter"].low <= meter) & (meter <= found["meter"].high)).all()


def test_the_plot_holds_each_run_s_true_value():
    model = trained(runs=5, outputs={"power": "last(series('meter'))", "end": "mean(T, right)"})
    first = nirb.figures(model)["outputs"].axes[0]
    true = [mu["a"] ** 2 * mu["b"] for mu in model.points]
    assert first.lines[1].get_xdata() == pytest.approx(true, rel=1e-3)
    assert first.lines[1].get_ydata() == pytest.approx(true, rel=0.2)

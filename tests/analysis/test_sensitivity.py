import csv
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import nirb_core as nirb
from nirb_core.cli.main import main

ROD = nirb.Mesh.grid([0, 0.5, 1])


def uniform_field(values):
    """The solver whose field is `values(**mu)[n]` everywhere at the time n."""

    def solve(mu):
        u = np.atleast_1d(values(**mu))
        return nirb.Trajectory(ROD, range(len(u)), {"u": np.outer(u, [0.5, 1, 1.5])})

    return solve


@pytest.fixture(scope="module")
def sums():
    solve = uniform_field(lambda a, b: [1, a, a + b, a + 2 * b])
    return nirb.train(solve, solve, nirb.sobol({"a": (0, 1), "b": (0, 1)}, 16), method="parameters")


@pytest.mark.parametrize("distilled", [False, True])
def test_the_ishigami_function(distilled):
    solve = uniform_field(lambda x, y, z: np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x))
    points = nirb.sobol(dict.fromkeys("xyz", (-np.pi, np.pi)), 8)
    model = nirb.train(solve, solve, points, method="basis")
    options = {} if distilled else {"samples": 4096}
    s = nirb.sensitivity(model.distill(384) if distilled else model, ["mean(u)"], **options)
    of_x, of_y, of_xz = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    total = of_x + of_y + of_xz
    for found, parts in (s.first, [of_x, of_y, 0]), (s.total, [of_x + of_xz, of_y, of_xz]):
        assert np.ravel(list(found.values())) == pytest.approx(np.divide(parts, total), abs=0.02)
    assert s.std.item() == pytest.approx(np.sqrt(total), rel=0.01)


def test_indices_change_over_time_and_lie_in_their_intervals(sums):
    s, truth = nirb.sensitivity(sums, ["mean(u)", "u@1"]), np.array([[0], [1], [0.5], [0.2]])
    assert s.first["a"].shape == (4, 2)
    for index, (low, high) in (
        (s.first["a"], s.first_interval["a"]),
        (s.total["a"], s.total_interval["a"]),
    ):
        assert index[1:] == pytest.approx(truth[1:].repeat(2, axis=1), abs=0.01)
        assert ((low - 1e-3 <= truth) & (truth <= high + 1e-3))[1:].all()
        assert (high - low).max() <= 0.02
    assert not s.total["a"][0].any()  # the output is constant then
    assert "mean(u) at t = 3" in str(s)
    assert len(s.plot().axes) == 4
    assert s.plot()._repr_png_()[1:4] == b"PNG"  # for notebooks


def test_a_distribution_weighs_its_parameter(sums):
    s = nirb.sensitivity(sums, "mean(u)", times=[2], distributions={"a": stats.norm(0.5, 0.1)})
    assert s.first["a"].item() == pytest.approx(0.01 / (0.01 + 1 / 12), abs=0.01)
    fixed = nirb.sensitivity(sums, "mean(u)", times="last", distributions={"a": 0.3})
    assert (fixed.total["a"].item(), fixed.mean.item()) == pytest.approx((0, 1.3), abs=0.01)


def test_a_log_scale_is_sampled_in_its_logarithm():
    solve = uniform_field(lambda a, b: np.log(a) + b)
    space = nirb.ParameterSpace({"a": (1, np.e**2), "b": (0, 2)}, log=["a"])
    model = nirb.train(solve, solve, nirb.sobol(space, 16), method="parameters")
    assert nirb.sensitivity(model, "mean(u)").first["a"].item() == pytest.approx(0.5, abs=0.01)


def test_a_distribution_that_leaves_the_range_is_named(sums):
    with pytest.warns(nirb.NirbWarning, match="50% of the distribution of 'a' is outside"):
        s = nirb.sensitivity(sums, "mean(u)", times=[1], distributions={"a": stats.uniform(0.5, 1)})
    assert s.mean.item() == pytest.approx(0.75, abs=0.01)
    for laws, cause in [
        ({"a": stats.norm(9, 1)}, "100% of the distribution of 'a'"),
        ({"c": stats.norm()}, "unknown parameter 'c'"),
        ({"a": "normal"}, "the distribution of 'a' must be"),
        ({"a": 0.1, "b": 0.2}, "every parameter is fixed"),
    ]:
        with pytest.raises(nirb.InputError, match=cause):
            nirb.sensitivity(sums, "mean(u)", distributions=laws)


def test_the_command_writes_a_table_and_a_plot(sums, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sums.save("m.nirb")
    line = "sensitivity m.nirb --mean u --time last --distribution b=uniform(0,0.5) -o s.csv"
    done = CliRunner().invoke(main, [*line.split(), "--plot", "s.png"])
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [float(row["total"]) for row in rows] == pytest.approx([0.5, 0.5], abs=0.01)
    assert "first-order" in done.stdout
    assert (tmp_path / "s.png").read_bytes()[1:4] == b"PNG"
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "[plot]" in CliRunner().invoke(main, [*line.split(), "--plot", "s.png"]).stderr


def test_round_off_has_no_indices_but_small_units_have():
    x = np.linspace(0, 1, 21)

    def solve(mu):
        u = mu["a"] * np.sin(4 * np.pi * x) + mu["b"] * np.sin(2 * np.pi * x)
        return nirb.Trajectory(nirb.Mesh.grid(x), [0], {"u": [1e-12 * u]})

    model = nirb.train(solve, solve, nirb.sobol({"a": (1, 2), "b": (1, 3)}, 8), method="parameters")
    s = nirb.sensitivity(model, ["mean(u)", "u@0.25"], samples=256)
    assert s.total["b"][0] == pytest.approx([0, 1], abs=0.02)
    assert s.total["a"][0, 0] == s.std[0, 0] == 0


def test_the_indices_at_a_time_do_not_depend_on_the_other_times():
    solve = uniform_field(lambda a, b: [a + b, 1e4 * (a + 2 * b)])
    x = np.array([0, 0.5, 1])

    def shaped(mu):
        return nirb.Trajectory(ROD, [0, 1], {"u": solve(mu)["u"] * [x, 1 - x]})

    points = nirb.sobol({"a": (1, 2), "b": (1, 2)}, 8)
    model = nirb.train(shaped, shaped, points, method="parameters")
    for times in [0], [0, 1]:
        s = nirb.sensitivity(model, "u@0.5", times=times, samples=256)
        assert s.total["a"][0, 0] == pytest.approx(0.5, abs=0.03)

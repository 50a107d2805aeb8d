import pickle

import numpy as np
import pytest
from waves import COARSE, FINE, POINTS, UNSEEN, exact, with_fields

import nirb_core as nirb

OUTPUTS = ["u@0.5,0.25", "mean(u)", "integral(u)", "max(u)", "min(u)"]
X = np.array([[1.37, 0.43], [1.8, 0.2], [1.37, 0.43]])


def test_the_outputs_are_those_of_a_prediction(any_model):
    f, p = any_model.function(OUTPUTS), any_model.predict(UNSEEN)
    u = p.trajectory()["u"]
    columns = p.probe("u", [0.5, 0.25]), p.mean("u"), p.integral("u"), u.max(1), u.min(1)
    assert f(X).shape == (3, 13, 5)
    for values in f(X)[0], f(X)[2], f(X[0]), f(list(X[0])), f({"b": 0.43, "a": 1.37}):
        assert values == pytest.approx(np.column_stack(columns), abs=1e-6)
    assert any_model.function(OUTPUTS, "last")(X) == pytest.approx(f(X)[:, -1:], abs=1e-6)
    assert f(X[:0]).shape == (0, 13, 5)


def test_values_and_slopes_follow_the_closed_form_between_the_steps(any_model):
    (a, b), (x, y), t = X[0], (0.5, 0.25), np.array([0.3, 0.9])
    f, decay = any_model.function("u@0.5,0.25", times=t), np.exp(-b * t)
    by_a = 2 * x * decay * np.cos(2 * a * x + t)
    by_b = -t * decay * np.sin(2 * a * x + t) + (1 + t) * np.cos(3 * y)
    assert f(X[0]) == pytest.approx(exact(UNSEEN, t, [[x, y]]), abs=3e-3)
    assert f.jacobian(X).shape == (3, 2, 1, 2)
    assert f.jacobian(X[0])[:, 0] == pytest.approx(np.column_stack([by_a, by_b]), abs=0.02)


@pytest.mark.parametrize("row", [[1.37, 0.43], [2.0, 0.1]], ids=["inside", "corner"])
def test_the_jacobian_is_the_functions_own(any_model, row):
    f, inwards = any_model.function(OUTPUTS, [0.5, 1]), np.diag([-0.01, 0.01])
    slopes = [(4 * f(row + h) - f(row + 2 * h) - 3 * f(row)) / (2 * h.sum()) for h in inwards]
    assert f.jacobian(row) == pytest.approx(np.stack(slopes, axis=-1), abs=0.01)


@pytest.mark.parametrize("method", ["basis", "parameters"])
def test_a_vector_gives_its_components_or_its_length(method):
    fields = {"s": lambda u, mu: -u, "w": lambda u, mu: np.stack([3 * u, 4 * u], axis=2)}
    solvers = with_fields(FINE, **fields), with_fields(COARSE, **fields)
    model = nirb.train(*solvers, POINTS, method=method)
    f = model.function(["max(|w|)", "mean(w)", "min(s)", "w[1]@1,1", "mean(s)", "s@1,1"], "last")
    assert f.outputs[:3] == ("max(|w|)", "mean(w[0])", "mean(w[1])")
    for longest, *means, least, corner, mean, probe in f(X[0])[0], f.jacobian(X[0])[0] + 0:
        expected = np.array([-5 * least, -3 * mean, -4 * mean, -4 * probe])
        assert np.array([longest, *means, corner]) == pytest.approx(expected, rel=1e-3, abs=1e-3)


def test_a_function_goes_to_other_processes(fast, tmp_path):
    fast.save(tmp_path / "fast.nirb")
    f = nirb.load(tmp_path / "fast.nirb").function(OUTPUTS)
    assert pickle.loads(pickle.dumps(f))(X) == pytest.approx(f(X))


@pytest.mark.parametrize(
    ("outputs", "times", "cause"),
    [
        ("mean(v)", "all", "unknown field 'v'"),
        ("median(u)", "all", "unknown function 'median'"),
        ("u", "all", "unknown output 'u'"),
        ("u@0.5", "all", "write u@X,Y"),
        ("u@3,0", "all", "outside the mesh"),
        ("u[1]@0,0", "all", "numbered 0 to 0"),
        ([], "all", "at least one output"),
        ("mean(u)", "first", "not 'first'"),
        ("mean(u)", [0.5, 2], "the time 2 is outside"),
    ],
)
def test_a_bad_output_is_named(fast, outputs, times, cause):
    with pytest.raises(nirb.InputError, match=cause):
        fast.function(outputs, times)


def test_bad_rows_are_named(fast):
    f = fast.function("mean(u)")
    with pytest.raises(nirb.InputError, match=r"shape \(n, 2\) or \(2,\), for a, b"):
        f(X.T)
    with pytest.raises(nirb.InputError, match="'b' must be a finite number"):
        f([[1.5, 0.5], [1.5, np.nan]])
    with pytest.warns(nirb.NirbWarning, match="a=2.5 is outside the trained range"):
        f([[1.5, 0.5], [2.5, 0.5]])

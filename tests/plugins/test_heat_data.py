"""Numbers, expressions and functions as the source or the initial value."""

import contextlib
from random import Random

import numpy as np
import pytest

import nirb_core as nirb
from nirb_heat_p1 import CoarseHeat


def solution(**data):
    return CoarseHeat(5, 0.25, **data).solve({"mu": 2})["u"]


@pytest.mark.parametrize(
    ("given", "function"),
    [
        (3, lambda: 3.0),
        ("-x**2 + 7 % 4 / mu", lambda x, mu: -(x**2) + 3 / mu),
        ("x - t*y/2", lambda x, y, t: x - t * y / 2),
        ("t * (x + t)", lambda x, t: t * (x + t)),
        ("t**2", lambda t: t * t),
        ("x / (1 + t)", lambda t, x: x / (1 + t)),
        ("e**-t * cos(pi*y)", lambda y, t: np.exp(-t) * np.cos(np.pi * y)),
        ("t < 1.5", lambda t: t < 1.5),
        ("(0.2 < x <= 0.6) - (y > 0.4)", lambda x, y: 1.0 * ((x > 0.2) & (x <= 0.6)) - (y > 0.4)),
        ("where(x > y, max(t, 1.5), 0)", lambda x, y, t: (x > y) * max(t, 1.5)),
        ("\n  x\n  + 4\n", lambda x, shift=4: x + shift),
    ],
)
@pytest.mark.parametrize("option", ["source", "initial"])
def test_an_expression_equals_its_function(option, given, function):
    np.testing.assert_allclose(
        solution(**{option: given}), solution(**{option: function}), atol=1e-13
    )


def test_a_functions_arguments_become_parameters():
    run = CoarseHeat(5, 0.25, source=lambda x, k: k * x).solve({"mu": 2, "k": 5})
    np.testing.assert_allclose(run["u"], 5 * solution(source="x"))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("", "not an arithmetic expression"),
        ("2x", "not an arithmetic expression"),
        ("x^2", r"as \*\*"),
        ("sine(x)", "Did you mean 'sin'"),
        ("np.exp(x)", "Did you mean 'exp'"),
        ("sin", "is a function"),
        ("sin(x, y)", "takes 1 argument"),
        ("sin(x, out=y)", "not allowed"),
        ("x.real", "not allowed"),
        ("x[0]", "not allowed"),
        ("'1'", "not allowed"),
        ("1j", "not allowed"),
        ("1e999", "not allowed"),
        ("open('u')", "unknown function 'open'"),
        pytest.param("+".join("x" * 500), "nested", id="long"),
        pytest.param("+".join("x" * 50000), "too long|nested", id="very long"),
        (lambda *arguments: 1, "must name each"),
        (lambda x: x[0] * x[1], "shape of its arguments"),
        (lambda x: 1j * x, "real number"),
        (lambda x: None, "real number"),
    ],
)
def test_what_cannot_be_read_is_refused(source, message):
    with pytest.raises(nirb.InputError, match=f"source.*({message})"):
        solution(source=source)


def test_an_altered_expression_gives_a_run_or_an_error():
    whole, rng, solved = "where(x < 0.5, sin(pi*y)**2, -exp(t) % 3) / max(mu, 1e-3)", Random(0), 0
    pieces = [*"()[],.*-<=:'\\\0é9 ", "", "**9**9", "1e999", "not ", "1j", "lambda", "(" * 300]
    pieces += ["-" * 5000, "9" * 5000, "0x" + "f" * 5000, "x+" * 3000, "*x,", "z"]
    for _ in range(600):
        at = rng.randrange(len(whole))
        text = whole[:at] + rng.choice(pieces) + whole[at + rng.choice([0, 1, 99]) :]
        with contextlib.suppress(nirb.NirbError):
            solved += bool(CoarseHeat(2, 1.0, source=text).solve({"mu": 1.0}))
    assert 0 < solved < 600

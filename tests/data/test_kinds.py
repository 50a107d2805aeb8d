"""Choices, integers and loads as parameters, and the designs over them."""

import json
import pickle
from collections import Counter

import numpy as np
import pytest

import nirb_core as nirb
from nirb_core.data.designs import candidates_of, listed
from nirb_core.data.parameter_json import (
    point_from_json,
    point_to_json,
    space_from_json,
    space_to_json,
)
from nirb_core.data.parameters import checked_point, distinct, parsed_value

POWER = nirb.SignalRange(0, 40, duration=100, shortest=2)
KINDS = {"metal": nirb.Choice(["tin", "zinc", "lead"]), "fins": nirb.Integer(2, 8), "power": POWER}
SPACE = nirb.ParameterSpace({**KINDS, "k": (0.01, 100)}, log="k")
MU = {"metal": "zinc", "fins": 3, "power": nirb.Signal([0, 10], [0, 20]), "k": 1.0}


def test_a_signal_is_linear_between_its_times_and_constant_outside():
    load = MU["power"]
    assert (load(2.5), load([-1, 11]).tolist()) == (5, [0, 20])
    same, other = nirb.Signal([0, 10.0], [-0.0, 20]), nirb.Signal([0, 10], [0, 20 + 1e-14])
    assert len(distinct([MU, MU | {"power": same}, MU | {"power": other}])) == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nirb.Signal([0, 1, 1], [0, 1, 2]), "times must increase"),
        (lambda: nirb.Signal([0, 1], [0, np.nan]), "not finite"),
        (lambda: nirb.Signal([0], [1]), "two times"),
        (lambda: nirb.Choice("steel"), "must be a list"),
        (lambda: nirb.Choice(["a", "a"]), "twice"),
        (lambda: nirb.Choice(["a", 1]), "all texts or all"),
        (lambda: nirb.Choice(["a\nb"]), "one line"),
        (lambda: nirb.Integer(1.5, 3), "whole"),
        (lambda: nirb.Integer(1, 10**400), "whole"),
        (lambda: nirb.SignalRange(0, 1, duration=10, shortest=1e-9), "shortest"),
        (lambda: nirb.ParameterSpace(KINDS, log="metal"), "no log scale"),
        (lambda: checked_point(MU | {"fins": 2.5}, SPACE.ranges), "whole number, not 2.5"),
        (lambda: checked_point(MU | {"metal": 0.5}, SPACE.ranges), "one of"),
        (lambda: checked_point(MU | {"k": MU["power"]}, SPACE.ranges), "finite number"),
        (lambda: parsed_value("gauge", "1.7", nirb.Choice([1.5, 2])), "one of"),
        (lambda: listed([{"a": "1.5"}, {"a": "2"}]), "finite number"),
        (lambda: listed([*nirb.sobol(SPACE, 2), MU | {"metal": "tim"}]), "one of"),
    ],
)
def test_bad_values_are_refused(make, message):
    with pytest.raises(nirb.InputError, match=message):
        make()


def test_a_point_gets_the_types_of_its_kinds():
    mu = checked_point({"k": 1, "fins": 3.0, "metal": np.str_("tin"), "power": 7}, SPACE.ranges)
    assert [type(x) for x in mu.values()] == [str, int, nirb.Signal, float]
    assert mu["power"] == nirb.Signal([0, 100], [7, 7])


def test_methods_see_constants_with_a_column_for_each_choice():
    assert SPACE.encode([MU]).tolist() == [[0, 1, 0, 3, 1]]
    assert list(SPACE.columns.values()) == [(0, 1)] * 3 + [(2, 8), (0.01, 100)]
    assert nirb.ParameterSpace({"power": POWER}).encode([MU, MU]).shape == (2, 0)
    far = MU | {"fins": 11, "power": nirb.Signal([0, 1], [-4, 60])}
    assert (SPACE.excess(MU), SPACE.excess(far)) == ({}, {"fins": 0.5, "power": 0.5})


def test_spaces_and_points_survive_json_and_pickle():
    space, mu = json.loads(json.dumps([space_to_json(SPACE), point_to_json(MU)]))
    assert (space_from_json(space), point_from_json(mu)) == (SPACE, MU)
    assert pickle.loads(pickle.dumps((SPACE, MU))) == (SPACE, MU)


@pytest.mark.parametrize("seed", range(3))
def test_sobol_is_balanced_at_every_size_and_only_grows(seed):
    design = nirb.sobol(SPACE, 30, seed)
    assert list(nirb.sobol(SPACE, 11, seed)) == design[:11]
    for size in range(7, 31):
        for name, levels in ("metal", 3), ("fins", 7):
            counts = Counter(mu[name] for mu in design[:size]).values()
            assert (len(counts), max(counts) - min(counts) <= 1) == (levels, True)
    assert len({mu["power"] for mu in design}) == 30
    assert not any(SPACE.excess(mu) or mu["power"].times[-1] != 100 for mu in design)


def test_adaptive_candidates_do_not_favour_the_first_and_last_choice():
    space = {"metal": KINDS["metal"], "a": (0, 1)}
    counts = Counter(mu["metal"] for mu in candidates_of(nirb.Adaptive(space, 4, candidates=30)))
    assert list(counts.values()) == [12, 12, 12]


def test_a_grid_keeps_declared_kinds():
    design = nirb.grid({"fins": nirb.Integer(2, 4), "metal": ["tin", "zinc"], "a": [1, 2]})
    assert (len(design), design[-1]) == (12, {"fins": 4, "metal": "zinc", "a": 2})
    assert [type(x) for x in design[0].values()] == [int, str, float]


def test_a_design_keeps_its_space_when_sliced_joined_or_listed():
    a, b = nirb.sobol(SPACE, 4), nirb.sobol(SPACE, 2, seed=1)
    for points in a[:2], a + b, [MU] + a, a + [MU], list(a), reversed(a), [a[1]]:  # noqa: RUF005
        assert listed(points).space == SPACE
    wider = listed([*a, MU | {"k": 1e3, "fins": 9}]).space
    assert (wider.ranges["k"], wider.ranges["fins"].high, wider.log) == ((0.01, 1e3), 9, {"k"})


@pytest.mark.parametrize(
    ("values", "log"),
    [
        ([0.01, 0.1, 1, 10], True),
        ([1, 2, 5, 10, 20, 50, 100], True),
        (np.linspace(0.01, 1, 6), False),
        ([1, 3, 10], False),
        ([0, 0.1, 1, 10], False),
    ],
)
def test_a_list_spaced_over_decades_gets_a_log_scale(values, log):
    assert listed([{"k": k} for k in values]).space.log == ({"k"} if log else set())

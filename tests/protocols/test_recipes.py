"""Components made from a study's options or in a script, and the recipes that rebuild them."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import nirb_core as nirb
from nirb_core.protocols import recipes as parts
from nirb_core.protocols.recipes import as_component, create
from nirb_core.protocols.registry import Registration, Registry

HERE = Path("studies")


@dataclasses.dataclass
class Solver:
    cells: int
    dt: float = 0.1
    scheme: str | None = None
    lumped: bool = False
    source: object = None
    study_dir: Path = Path()

    def __post_init__(self):
        if self.dt <= 0:
            raise ValueError("dt must be positive")

    def solve(self, mu):
        return mu


@dataclasses.dataclass
class Postponed(Solver):
    """Annotated as under `from __future__ import annotations`."""

    cells: "int"


class Opaque:
    def __init__(self, cells=3, **others):
        self.others = others

    def solve(self, mu):
        return mu


@pytest.fixture
def offered(monkeypatch):
    factories = {"mine": Solver, "postponed": Postponed, "opaque": Opaque, "hollow": lambda: 3}
    registrations = [
        Registration("fine", *item, "plug", "nirb-plug", "1.2") for item in factories.items()
    ]
    monkeypatch.setattr(parts, "installed", lambda: Registry(tuple(registrations), {}))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mine", {"cell": 3}, "unknown mine key 'cell'. Did you mean 'cells'"),
        ("mine", {}, "mine needs the key 'cells'"),
        ("mine", {"cells": 2.5}, "cells must be a whole number, not 2.5"),
        ("mine", {"cells": True}, "cells must be a whole number, not True"),
        ("mine", {"cells": 2, "dt": "0.1"}, "dt must be a number, not '0.1'"),
        ("mine", {"cells": 2, "scheme": 1}, "scheme must be text"),
        ("mine", {"cells": 2, "lumped": "false"}, "lumped must be true or false"),
        ("mine", {"cells": 2, "dt": 0}, "mine refused its options: ValueError: dt must be"),
        ("postponed", {"cells": "3"}, "cells must be a whole number"),
        ("opaque", {"study_dir": "."}, "unknown opaque key 'study_dir'"),
        ("hollow", {}, r"3 is no fine solver: it has no method solve\(\)"),
    ],
)
def test_a_bad_option_is_named(offered, name, options, message):
    with pytest.raises(nirb.InputError, match=message):
        create("fine", name, options, HERE)


def test_a_factory_gets_its_options_and_the_study_s_folder(offered):
    assert create("fine", "mine", {"cells": 2, "dt": 1}, HERE).value == Solver(2, 1, study_dir=HERE)
    assert create("fine", "opaque", {"any": [1]}, HERE).value.others == {"any": [1]}


def test_a_script_and_a_study_give_one_recipe_without_the_defaults(offered):
    recipe = create("fine", "plug:mine", {"cells": 2, "dt": 0.1}, HERE).recipe
    assert (recipe.name, recipe.options, recipe.package) == ("mine", {"cells": 2}, "nirb-plug")
    assert as_component("fine", Solver(np.int64(2), study_dir=HERE)).recipe == recipe


def test_a_fine_solver_keeps_its_recipe_when_it_serves_as_the_coarse_one(offered):
    assert as_component("coarse", Solver(2)).recipe.kind == "fine"


def test_what_cannot_be_rebuilt_has_no_recipe(offered):
    class Subclass(Solver):
        pass

    for value in (Solver(2, source=np.sin), Subclass(2), Opaque(5)):
        part = as_component("fine", value)
        assert (part.value, part.recipe, part.label) == (value, None, type(value).__name__)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("basis", nirb.POD(max_modes=3, rotate=False)),
        ("interpolator", nirb.Linear()),
        ("rectifier", nirb.PerStep(delta=0)),
        ("coarse", nirb.Command(["solve", "{mu}"], "u.npz", env={"A": "1"})),
    ],
)
def test_a_recipe_rebuilds_its_component_after_json(kind, value):
    recipe = as_component(kind, value).recipe
    options = json.loads(json.dumps(recipe.options))
    assert create(kind, recipe.name, options, Path(recipe.study_dir), recipe.package).value == value


def test_a_function_serves_as_a_solver_only():
    assert as_component("fine", lambda mu: 2 * mu["a"]).value.solve({"a": 3}) == 6
    with pytest.raises(nirb.InputError, match=r"no method build\(\)"):
        as_component("basis", lambda snapshots, products: None)


def test_a_class_in_place_of_an_instance_is_explained():
    with pytest.raises(nirb.InputError, match=r"write POD\(\)"):
        as_component("basis", nirb.POD)

"""Rebuilding the components that a model file names, as far as it is trusted."""

import os
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.model.coarse import CoarseSource
from nirb_core.model.data import ModelData, Origin
from nirb_core.model.predictor import Components
from nirb_core.protocols.recipes import Component, Recipe, Solver, as_component, create
from nirb_core.protocols.registry import CORE, KINDS
from nirb_core.running.inputs import digest, rebuild
from nirb_core.running.store.keys import code_mark
from nirb_core.running.trust import ADVICE, Untrusted, UntrustedError, guarded, no_programs


def components_of(
    path: Path, data: ModelData, trust: bool, coarse: Solver | None, interpolator: object
) -> Components:
    origin = data.origin
    try:
        if coarse is None:
            source = _coarse(path, origin, trust)
        else:
            source = CoarseSource(as_component("coarse", coarse), origin.recipes.get("coarse"))
        _check_inputs(path, origin, needed=coarse is None and source.component is not None)
        return Components(source, rebuilt(path, origin, trust, "interpolator", interpolator))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def fine_solver(path: Path, origin: Origin, trust: bool) -> Component:
    """The fine solver, which writes a prediction as its own files, and may run programs for it."""
    if not trust:
        label = origin.labels["fine"]
        raise InputError(f"to write this, {path} runs its fine solver ({label}). {ADVICE}")
    return rebuild(origin.recipes["fine"], origin.fine_files, [path.absolute().parent])


def rebuilt(path: Path, origin: Origin, trust: bool, key: str, given: object) -> Any:
    """The component that `origin` has under `key`, or the one that is `given` for it."""
    kind = key.partition(" ")[0]
    recipe, subject = _recipe(origin, key), f"the {kind} of {path}"
    if given is not None:
        component = as_component(kind, given)
        if kind != "interpolator" and recipe and component.label != recipe.name:
            raise InputError(
                f"the model holds the fit of {recipe.name!r}, not of {component.label!r}"
            )
    elif recipe is None:
        raise InputError(_unregistered(key, origin))
    else:
        with nullcontext() if trust else no_programs(subject):
            component = create(recipe.kind, recipe.name, recipe.options, Path.cwd(), recipe.package)
    if recipe is None or component.label != recipe.name or recipe.package == CORE:
        return component.value
    _check_code(path, recipe, component, origin.marks.get("code", {}).get(key))
    return component.value if trust or given is not None else guarded(component.value, subject)


def _coarse(path: Path, origin: Origin, trust: bool) -> CoarseSource:
    recipe, subject = _recipe(origin, "coarse"), f"the coarse solver of {path}"
    if "coarse" not in origin.labels:
        return CoarseSource(None, None, f"{path} was trained without coarse runs")
    refusal = f"{path} was trained on coarse runs made elsewhere, so it can only improve one"
    elsewhere = f"{refusal}: nirb predict --coarse-result PATH (coarse_result= in Python)"
    if recipe is None and origin.labels["coarse"] == "Archive":  # the runs of `nirb.fit`
        return CoarseSource(None, None, elsewhere)
    if recipe is None:
        return CoarseSource(None, None, f"{path}: {_unregistered('coarse', origin)}")
    try:
        with nullcontext() if trust else no_programs(subject):
            component = rebuild(recipe, origin.files, [path.absolute().parent])
            precomputed, program = component.precomputed, getattr(component.value, "program", None)
    except UntrustedError as error:  # the model can still improve a run that it is given
        return CoarseSource(None, recipe, str(error))
    if precomputed:
        return CoarseSource(None, recipe, elsewhere)
    _check_code(path, recipe, component, origin.code)
    if trust:
        return CoarseSource(component, recipe)
    if program is None:
        return CoarseSource(Untrusted(component.value, component.recipe, subject), recipe)
    shown = "".join(f"\n  {line}" for line in str(program).splitlines())
    files = f"\nIt brings the files {', '.join(map(repr, origin.files))}." if origin.files else ""
    return CoarseSource(None, recipe, f"{subject} is an external program:{shown}{files}\n{ADVICE}")


def _recipe(origin: Origin, key: str) -> Recipe | None:
    """One of another kind would have any factory called, a result writer for one."""
    recipe, kind = origin.recipes.get(key), key.partition(" ")[0]
    if recipe and recipe.kind not in ((kind, "fine") if kind == "coarse" else (kind,)):
        raise InputError(f"it is damaged: its {kind} is of the kind {recipe.kind!r}")
    return recipe


def _check_code(path: Path, recipe: Recipe, component: Component, mark: str | None) -> None:
    """A model of the first release has no `mark` but its solver's, and is judged by the version."""
    if component.recipe is None:
        return
    now = component.recipe.version
    if now != recipe.version if mark is None else code_mark(component) != mark:
        message = (
            f"{recipe.package} has changed since {path} was trained (version {recipe.version} "
            f"then, {now} now). If its {KINDS[recipe.kind].noun} now gives other "
            "results, the predictions and their estimates are wrong: train again"
        )
        warnings.warn(message, NirbWarning, stacklevel=6)


def _check_inputs(path: Path, origin: Origin, needed: bool) -> None:
    """Look at the files that the coarse solver names by absolute path. It may not need them."""
    for name, then in origin.marks.get("inputs", {}).items():
        there = os.path.isfile(name) and os.access(name, os.R_OK)  # noqa: PTH113
        if digest(Path(name)) != then if there else needed:
            message = (
                f"{name}, an input of the coarse solver, has {'changed' if there else 'gone'} "
                f"since {path} was trained. If the solver now gives other results, the "
                "predictions and their estimates are wrong: restore the file, or train again"
            )
            warnings.warn(message, NirbWarning, stacklevel=5)


def _unregistered(key: str, origin: Origin) -> str:
    return (
        f"the model was trained with {origin.labels[key]}, which no plugin can rebuild: "
        f"pass it in Python, as load(path, {key.partition(' ')[0]}=...)"
    )

"""Opening a model file. This runs nothing."""

import functools
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.model.coarse import CoarseSource
from nirb_core.model.data import ModelData, Origin
from nirb_core.model.export import Export
from nirb_core.model.model import Model
from nirb_core.model.model_file import read_model
from nirb_core.model.predictor import Components, Predictor
from nirb_core.protocols.components import Prolongator, Rectifier, TimeInterpolator
from nirb_core.protocols.recipes import Component, Solver, as_component, create
from nirb_core.running.inputs import rebuild
from nirb_core.running.store.keys import code_mark


def load(
    path: str | PathLike[str],
    *,
    coarse: Solver | None = None,
    interpolator: TimeInterpolator | None = None,
    rectifier: Rectifier | None = None,
    trust: bool = False,
    method: Prolongator | None = None,
) -> Model:
    """Open a model. This runs nothing.

    Args:
        path: The file that `Model.save` or `nirb train` wrote.
        coarse: The coarse solver, to pass again if no plugin offers it.
        interpolator: Likewise.
        rectifier: Likewise.
        trust: Let the model run the programs and the Python files that it names.
        method: The prolongator, to pass again if no plugin offers it.
    """
    path = Path(path)
    data = read_model(path)
    make = functools.partial(
        _components, path, data, trust, coarse, interpolator, rectifier, method
    )
    fine = functools.partial(_fine, path, data.origin, trust)
    export = Export(data.origin.exports, fine) if data.origin.exports else None
    return Model(Predictor(data, make() if data.needs_solver else make, export))


def _components(
    path: Path, data: ModelData, trust: bool, coarse: Solver | None, *given: object
) -> Components:
    origin, kinds = data.origin, ["interpolator", "rectifier", *["method"] * bool(data.local)]
    try:
        if coarse is None:
            source = _coarse(path, origin, trust)
        else:
            source = CoarseSource(as_component("coarse", coarse), origin.recipes.get("coarse"))
        return Components(
            source, *(_component(*each, origin) for each in zip(kinds, given, strict=False))
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _fine(path: Path, origin: Origin, trust: bool) -> Component:
    """The fine solver, which writes a prediction as its own files, and may run programs for it."""
    if not trust:
        raise InputError(
            f"to write this, {path} runs its fine solver ({origin.labels['fine']}). "
            "If you trust this model, add --trust (in Python: load(path, trust=True))."
        )
    return rebuild(origin.recipes["fine"], origin.fine_files, [path.absolute().parent])


def _component(kind: str, given: object, origin: Origin) -> Any:
    recipe = origin.recipes.get(kind)
    if given is not None:
        part = as_component(kind, given)
        if kind != "interpolator" and recipe and part.label != recipe.name:
            raise InputError(f"the model holds the fit of {recipe.name!r}, not of {part.label!r}")
        return part.value
    if recipe is None:
        raise InputError(_unregistered(kind, origin))
    return create(recipe.kind, recipe.name, recipe.options, Path.cwd(), recipe.package).value


def _coarse(path: Path, origin: Origin, trust: bool) -> CoarseSource:
    recipe = origin.recipes.get("coarse")
    if recipe is None:
        return CoarseSource(None, None, f"{path}: {_unregistered('coarse', origin)}")
    part = rebuild(recipe, origin.files, [path.absolute().parent])
    if part.precomputed:
        refusal = f"{path} was trained on coarse runs made elsewhere, so it can only improve one"
        mend = "nirb predict --coarse-result PATH (coarse_result= in Python)"
        return CoarseSource(None, recipe, f"{refusal}: {mend}")
    if part.recipe and code_mark(part) != origin.code:
        message = (
            f"{recipe.package} has changed since {path} was trained (version {recipe.version} "
            f"then, {part.recipe.version} now). If its coarse solver now gives other results, the "
            "predictions and their estimates are wrong: train again"
        )
        warnings.warn(message, NirbWarning, stacklevel=3)
    if (program := getattr(part.value, "program", None)) is None or trust:
        return CoarseSource(part, recipe)
    shown = "".join(f"\n  {line}" for line in str(program).splitlines())
    files = f"\nIt brings the files {', '.join(map(repr, origin.files))}." if origin.files else ""
    refusal = (
        f"the coarse solver of {path} is an external program:{shown}{files}\n"
        "If you trust this model, add --trust (in Python: load(path, trust=True))."
    )
    return CoarseSource(None, recipe, refusal)


def _unregistered(kind: str, origin: Origin) -> str:
    return (
        f"the model was trained with {origin.labels[kind]}, which no plugin can rebuild: "
        f"pass it in Python, as load(path, {kind}=...)"
    )

"""Opening a model file. This runs nothing."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.model.coarse import CoarseSource
from nirb_core.model.data import Origin
from nirb_core.model.model import Model
from nirb_core.model.model_file import read_model
from nirb_core.model.predictor import Predictor
from nirb_core.protocols.components import Rectifier, TimeInterpolator
from nirb_core.protocols.recipes import Solver, as_component, create
from nirb_core.running.inputs import rebuild
from nirb_core.running.store.keys import code_mark


def load(
    path: str | PathLike[str],
    *,
    coarse: Solver | None = None,
    interpolator: TimeInterpolator | None = None,
    rectifier: Rectifier | None = None,
    trust: bool = False,
) -> Model:
    """Open a model. Pass again those of its components that no plugin offers.

    If its coarse solver is an external program, the model runs it only with `trust`.
    """
    path = Path(path)
    model_data = read_model(path)
    origin = model_data.origin
    try:
        if coarse is None:
            source = _coarse(path, origin, trust)
        else:
            source = CoarseSource(as_component("coarse", coarse), origin.recipes.get("coarse"))
        interpolator = _component("interpolator", interpolator, origin)
        rectifier = _component("rectifier", rectifier, origin)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return Model(Predictor(model_data, source, interpolator, rectifier))


def _component(kind: str, given: object, origin: Origin) -> Any:
    recipe = origin.recipes.get(kind)
    if given is not None:
        part = as_component(kind, given)
        if kind == "rectifier" and recipe and part.label != recipe.name:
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

"""The methods that a model file names: rebuilt, or taken from those that the user passes."""

from pathlib import Path
from typing import Any

from nirb_core.data.errors import InputError
from nirb_core.method.prolongators import as_method
from nirb_core.model.data import ModelData
from nirb_core.protocols.components import Method
from nirb_core.protocols.recipes import as_component
from nirb_core.protocols.registry import CORE


def methods_of(
    path: Path, data: ModelData, trust: bool, given: Any, rectifier: object
) -> dict[str, Method]:
    """By their names in the model. One that is `given` and lost in training is not used."""
    origin, methods = data.origin, {}
    items = given if isinstance(given, list | tuple) else [] if given is None else [given]
    passed = [as_component("method", item) for item in items if not isinstance(item, str)]
    try:
        for fitted in data.methods:
            key = f"method {fitted.name}"
            alike = [each.value for each in passed if each.label == origin.labels[key]]
            # Methods of one class have primes after their names, in the order of the list.
            own = alike[min(fitted.name.count("'"), len(alike) - 1)] if alike else None
            if own is None and len(passed) == 1 and key not in origin.recipes:
                own = passed[0].value
            recipe = origin.recipes.get(key)
            if own is None and recipe and (recipe.kind, recipe.package) == ("method", CORE):
                value = _builtin(recipe.name, recipe.options)
            else:
                value = _rebuilt(path, origin, trust, key, own)
            takes = hasattr(value, "with_rectifier")
            own = _rebuilt(path, origin, trust, "rectifier", rectifier) if takes else None
            methods[fitted.name] = as_method(value, own)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return methods


# A model of nirb's own methods that needs no solver starts sooner without the plugins.
def _builtin(name: str, options: dict[str, Any]) -> Any:
    from nirb_core.method import METHODS, method_class

    if name not in METHODS:
        raise InputError(f"its method {name!r} is from a newer nirb. Upgrade nirb")
    try:
        return method_class(name)(**options)
    except TypeError as error:
        raise InputError(f"it is damaged: {error}") from error


def _rebuilt(*arguments: Any) -> Any:
    from nirb_core.model.storage.components import rebuilt

    return rebuilt(*arguments)

"""What a model notes of how it was made, and the files that it carries along."""

from collections.abc import Sequence
from importlib import metadata
from platform import python_version

from nirb_core.model.data import Origin
from nirb_core.model.export import export_of
from nirb_core.running.inputs import gather
from nirb_core.running.store.keys import code_mark, component_marks
from nirb_core.training.methods import Entry
from nirb_core.training.setup import Setup


def origin_of(setup: Setup, study: str | None, used: Sequence[Entry]) -> Origin:
    """Only the methods that are `used` count, and the rectifier only if one of them takes it."""
    components = setup.components | {f"method {entry.name}": entry.given for entry in used}
    if not any(entry.takes_rectifier for entry in used):
        del components["rectifier"]
    recipes = {kind: each.recipe for kind, each in components.items() if each.recipe}
    coarse = setup.coarse
    export = export_of(setup.fine) if "fine" in recipes else None
    versions = {name: metadata.version(name) for name in ("nirb-core", "numpy", "scipy", "h5py")}
    versions |= {recipe.package: recipe.version for recipe in recipes.values()}
    return Origin(
        labels={kind: each.label for kind, each in components.items()},
        recipes=recipes,
        files=gather(coarse) if coarse and coarse.recipe and not coarse.precomputed else {},
        versions={"python": python_version(), **versions},
        code=code_mark(coarse) if coarse else "",
        study=study,
        marks=component_marks(components),
        exports=export.suffixes if export else (),
        fine_files=gather(setup.fine) if export else {},
    )

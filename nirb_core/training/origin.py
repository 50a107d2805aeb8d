"""What a model notes of how it was made, and the files that it carries along."""

from importlib import metadata
from platform import python_version

from nirb_core.model.data import Origin
from nirb_core.model.export import export_of
from nirb_core.running.inputs import gather
from nirb_core.running.store.keys import code_mark, component_marks
from nirb_core.training.setup import Setup


def origin_of(setup: Setup, study: str | None, local: bool) -> Origin:
    """The prolongator counts only if some field uses the `local` method."""
    components = {kind: c for kind, c in setup.components.items() if kind != "method" or local}
    recipes = {kind: each.recipe for kind, each in components.items() if each.recipe}
    rebuilt = "coarse" in recipes and not setup.coarse.precomputed
    export = export_of(setup.fine) if "fine" in recipes else None
    versions = {name: metadata.version(name) for name in ("nirb-core", "numpy", "scipy", "h5py")}
    versions |= {recipe.package: recipe.version for recipe in recipes.values()}
    return Origin(
        labels={kind: each.label for kind, each in components.items()},
        recipes=recipes,
        files=gather(setup.coarse) if rebuilt else {},
        versions={"python": python_version(), **versions},
        code=code_mark(setup.coarse),
        study=study,
        marks=component_marks(components),
        exports=export.suffixes if export else (),
        fine_files=gather(setup.fine) if export else {},
    )

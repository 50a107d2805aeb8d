"""Where a model gets its coarse runs: from its solver, if it may run that, or from files."""

from os import PathLike

import attrs

from nirb_core.data.errors import InputError
from nirb_core.data.parameters import Point
from nirb_core.data.trajectory import Trajectory
from nirb_core.protocols.recipes import Component, Recipe
from nirb_core.protocols.registry import installed


@attrs.frozen
class CoarseSource:
    """`component` is None where the model cannot solve, and `refusal` then says why."""

    component: Component | None
    recipe: Recipe | None
    refusal: str = ""

    def solver(self) -> Component:
        if self.component is None:
            raise InputError(self.refusal)
        return self.component

    def solve(self, mu: Point) -> Trajectory:
        from nirb_core.running.solve import solve_once

        return solve_once(self.solver(), mu)

    def read(self, result: Trajectory | str | PathLike[str]) -> Trajectory:
        """Read a result as the study read its coarse runs; failing that, as it stands."""
        from nirb_core.files.read import read_result

        if isinstance(result, Trajectory):
            return result
        options = self.recipe.options if self.recipe and _reads_files(self.recipe) else {}
        fields, times = options.get("fields"), options.get("times")
        try:
            return read_result(result, fields=fields, times=times)
        except InputError as error:
            # A result that `nirb solve` wrote has its fields renamed already.
            if not isinstance(fields, dict):
                raise
            try:
                return read_result(result, fields=list(fields), times=times)
            except InputError:
                raise error from None


def _reads_files(recipe: Recipe) -> bool:
    """Whether the solver's options `fields` and `times` are those of `read_result`."""
    if "results" in recipe.options or not {"fields", "times"} & recipe.options.keys():
        return True
    factory = installed().find(recipe.kind, recipe.name, recipe.package).value
    return bool(getattr(factory, "precomputed", False))

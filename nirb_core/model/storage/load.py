"""Opening a model file. This runs nothing."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from nirb_core.data.alignment import Geometry
from nirb_core.data.errors import InputError, NirbError
from nirb_core.data.parameters import Point
from nirb_core.model.data import ModelData, Origin
from nirb_core.model.export import Export
from nirb_core.model.maps import loaded_maps
from nirb_core.model.model import Model
from nirb_core.model.predictor import CoarseRun, Components, Predictor
from nirb_core.model.solution import Solution
from nirb_core.model.storage.methods import methods_of
from nirb_core.model.storage.model_file import read_model
from nirb_core.protocols.components import Method, Prolongator, Rectifier, TimeInterpolator
from nirb_core.protocols.recipes import Component, Solver


def load(
    path: str | PathLike[str],
    *,
    coarse: Solver | None = None,
    interpolator: TimeInterpolator | None = None,
    rectifier: Rectifier | None = None,
    trust: bool = False,
    method: Method | Prolongator | Sequence[Method | Prolongator] | None = None,
    geometry: Geometry | None = None,
    outputs: Mapping[str, Any] | None = None,
) -> Model:
    """Open a model. This runs nothing.

    Args:
        path: The file that `Model.save` or `nirb train` wrote.
        coarse: The coarse solver, to pass again if no plugin offers it.
        interpolator: Likewise.
        rectifier: Likewise.
        trust: Let the model run the programs and the Python files that it names. Without it, no
            component of the model can start a program.
        method: The method or the methods, to pass again if no plugin offers them.
        geometry: The maps to a reference domain, to pass again if they were given as functions.
        outputs: The outputs that were Python functions. Without its function, an output is
            predicted from the parameters alone.

    Warns:
        NirbWarning: If a plugin, or an input that the model does not carry, has changed.
    """
    path = Path(path)

    def opened(data: ModelData) -> Predictor:
        make = functools.partial(_components, path, data, trust, coarse, interpolator)
        methods = methods_of(path, data, trust, method, rectifier)
        fine = functools.partial(_fine, path, data.origin, trust)
        export = Export(data.origin.exports, fine, data.patches) if data.origin.exports else None
        maps = loaded_maps(data.alignment.scripts, data.alignment.files, geometry, path, trust)
        predictor: Predictor = _LoadedPredictor(
            data, methods, make() if data.needs_solver else make, export, maps
        )
        if outputs is not None:
            from nirb_core.model.named import functions_again

            predictor = predictor.with_outputs(data.outputs, functions_again(data.outputs, outputs))
        return predictor.with_teacher(opened(data.teacher)) if data.teacher else predictor

    return Model(opened(read_model(path)))


class _LoadedPredictor(Predictor):
    """Only their use shows whether the stored states suit the components that read them."""

    def solutions(self, points: Sequence[Point], runs: Sequence[CoarseRun]) -> list[Solution]:
        with _stored_state():
            return super().solutions(points, runs)


@contextmanager
def _stored_state() -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        if isinstance(error, NirbError):
            raise
        from nirb_core.running.failures import unforeseen

        raise InputError(
            "the model's file is malformed, or a component no longer reads what it stored there: "
            f"train it again. The cause: {unforeseen(error)}"
        ) from error


# A model that needs no solver seldom calls these two, and starts sooner without their imports.
def _components(*arguments: Any) -> Components:
    from nirb_core.model.storage.components import components_of

    return components_of(*arguments)


def _fine(path: Path, origin: Origin, trust: bool) -> Component:
    from nirb_core.model.storage.components import fine_solver

    return fine_solver(path, origin, trust)

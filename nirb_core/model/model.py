"""A trained model, as users see it."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from nirb_core.data.arrays import Floats
from nirb_core.data.designs import listed
from nirb_core.data.errors import InputError, NirbError
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.data.reduced import Basis
from nirb_core.data.trajectory import Trajectory
from nirb_core.model.model_file import write_model
from nirb_core.model.prediction import Prediction
from nirb_core.model.predictor import Predictor
from nirb_core.model.solution import Solution
from nirb_core.model.verdict import Verdict
from nirb_core.running.failures import combined
from nirb_core.running.runner import Runner


class Model:
    """Turns coarse runs into fine-quality solutions. `train` and `load` make one."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor

    @property
    def space(self) -> ParameterSpace:
        """The trained range of each parameter."""
        return self._predictor.space

    @property
    def points(self) -> Sequence[Point]:
        """The parameters of the training runs."""
        return self._predictor.data.design

    @property
    def mesh(self) -> Mesh:
        """The fine mesh."""
        return self._predictor.fine_space.mesh

    @property
    def times(self) -> Floats:
        """The times `(times,)` of every prediction."""
        return self._predictor.data.grids.times

    @property
    def bases(self) -> Mapping[str, Basis]:
        """Each field's L²-orthonormal basis, to which `Prediction.coefficients` refer."""
        return {name: field.basis for name, field in self._predictor.fine_space.fields.items()}

    @property
    def verdict(self) -> Verdict:
        """How good the model is, judged by leaving out its training runs. Print it."""
        return self._predictor.data.verdict

    def predict(
        self, mu: Point, *, coarse_result: Trajectory | str | PathLike[str] | None = None
    ) -> Prediction:
        """Run the coarse solver, and improve its result.

        Args:
            mu: A value for each parameter. One outside the trained range gets a warning.
            coarse_result: The coarse run at `mu`, or its file, to use instead of solving.
        """
        return Prediction(self._predictor.predict(mu, coarse_result))

    def predict_many(
        self, points: Iterable[Point], *, jobs: int = 1, executor: Any = None
    ) -> list[Prediction]:
        """`predict` at many points, with batched or parallel coarse solves.

        Args:
            points: The parameters. The predictions come in their order.
            jobs: How many processes solve.
            executor: In place of `jobs`: a `concurrent.futures.Executor`, a Dask client or its
                scheduler's address.
        """
        design = listed(points, self.space)
        with Runner(jobs=jobs, executor=executor) as runner:
            results = dict(self._predictor.stream(design, runner))
        ordered = [results[k] for k in range(len(design))]
        if errors := [str(result) for result in ordered if isinstance(result, NirbError)]:
            raise combined(errors, len(design))
        return [Prediction(result) for result in ordered if isinstance(result, Solution)]

    def save(self, path: str | PathLike[str]) -> None:
        """Write one self-contained file at `path`. An old file stays until the new one is whole."""
        write_model(Path(path), self._predictor.data)

    def __repr__(self) -> str:
        modes = ", ".join(f"{name}: {len(basis)} modes" for name, basis in self.bases.items())
        return f"Model({modes}; {len(self.points)} runs; {self.space})"


def predictor_of(model: Model) -> Predictor:
    """What the rest of nirb works with. It is no attribute, since those of `Model` are public."""
    if not isinstance(model, Model):
        raise InputError(f"a model is needed, as train and load return one, not {model!r}")
    return model._predictor

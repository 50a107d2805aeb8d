"""A trained model, as users see it."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats
from nirb_core.data.checks import check_count
from nirb_core.data.designs import listed
from nirb_core.data.errors import InputError, NirbError, NirbWarning
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.data.reduced import Basis
from nirb_core.data.trajectory import Trajectory
from nirb_core.model.prediction import Prediction
from nirb_core.model.predictor import Predictor
from nirb_core.model.solution import Solution
from nirb_core.model.storage.model_file import write_model
from nirb_core.model.verdict import Verdict

if TYPE_CHECKING:
    from nirb_core.model.function import Function
    from nirb_core.model.stepping.stepper import Stepper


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
        data = self._predictor.data
        return data.design + data.unpaired if data.unpaired else data.design

    @property
    def mesh(self) -> Mesh:
        """The fine mesh; the reference one, if each prediction has a mesh of its own."""
        return self._predictor.fine_space.mesh

    @property
    def times(self) -> Floats:
        """The times `(times,)` of every prediction; with loads, those of a training run."""
        return self._predictor.data.grids.times

    @property
    def bases(self) -> Mapping[str, Basis]:
        """Each field's L²-orthonormal basis, to which `Prediction.coefficients` refer."""
        space = self._predictor.fine_space
        return {name: space.orthonormal(name)[0] for name in space.fields}

    @property
    def singular_values(self) -> Mapping[str, Floats]:
        """Those of the fine training runs in L², for each field that a basis was built for."""
        data = self._predictor.data
        each = zip(data.names, data.record.decay, strict=True)
        return {name: sigma.copy() for name, sigma in each if len(sigma)}

    @property
    def verdict(self) -> Verdict:
        """How good the model is, judged by leaving out its training runs. Print it."""
        verdict = self._predictor.data.verdict
        if verdict.outputs:  # one whose Python function is missing takes another route
            return attrs.evolve(verdict, outputs=self._predictor.named.errors())
        return verdict

    def predict(
        self, mu: Point, *, coarse_result: Trajectory | str | PathLike[str] | None = None
    ) -> Prediction:
        """The solution at `mu`: run the coarse solver, if the model needs it, and improve on that.

        Args:
            mu: A value for each parameter. One outside the trained range gets a warning.
            coarse_result: The coarse run at `mu`, or its file, to use instead of solving.
        """
        return Prediction(self._predictor.predict(mu, coarse_result))

    def predict_many(
        self,
        points: Iterable[Point],
        *,
        jobs: int = 1,
        executor: Any = None,
        skip_failed: bool = False,
    ) -> list[Prediction]:
        """`predict` at many points, with batched or parallel coarse solves.

        Args:
            points: The parameters. The predictions come in their order.
            jobs: How many processes solve.
            executor: In place of `jobs`: a `concurrent.futures.Executor`, a Dask client or its
                scheduler's address.
            skip_failed: Leave out the points that fail, with a warning, unless all of them do.

        Raises:
            SolverError: If a point fails. All the others are still solved, and the error's
                `predictions` holds an entry for each point: its prediction, or None.
        """
        from nirb_core.running.failures import combined, listing
        from nirb_core.running.runner import Runner

        design = listed(points, self.space)
        with Runner(jobs=jobs, executor=executor) as runner:
            results = dict(self._predictor.stream(design, runner))
        ordered = [results[k] for k in range(len(design))]
        each = [Prediction(result) if isinstance(result, Solution) else None for result in ordered]
        kept = [prediction for prediction in each if prediction]
        if causes := [str(result) for result in ordered if isinstance(result, NirbError)]:
            if not (skip_failed and kept):
                advice = "The others are in this error's `predictions`." * bool(kept)
                error = combined(causes, len(design), advice)
                vars(error)["predictions"] = each
                raise error
            warnings.warn(listing(causes, len(design)), NirbWarning, stacklevel=2)
        return kept

    def function(
        self,
        outputs: str | Iterable[str],
        times: str | ArrayLike = "all",
        *,
        jobs: int = 1,
        executor: Any = None,
    ) -> "Function":
        """Outputs as a function of an array of parameters, for optimisers and samplers.

        `f(X)` maps `(n, parameters)`, in the order of `space`, to `(n, times, outputs)`, and one
        row to `(times, outputs)`. `f.jacobian(X)` adds a last axis for the parameters.

        Args:
            outputs: Names of outputs, or expressions such as `"u@0.5,0.5"` and `"max(|U|)"`. A
                vector gives an output for each component. A number is repeated over the times.
            times: "all", "last", or a list of times, which may lie between the steps.
            jobs: How many processes solve, if the model needs a solver.
            executor: In place of `jobs`, as for `predict_many`.
        """
        from nirb_core.model.function import Function
        from nirb_core.model.outputs import Outputs

        wanted = Outputs.named(self._predictor, outputs, times)
        return Function(self._predictor, wanted, jobs, executor)

    def distill(
        self,
        runs: int = 1024,
        *,
        store: str | PathLike[str] | None = None,
        jobs: int = 1,
        executor: Any = None,
        progress: bool = False,
    ) -> "Model":
        """A model that needs no solver, taught by this one's predictions at many points.

        Its estimate holds the errors of both. A problem that does not distil well, as when
        features move with the parameters, gets a warning. A model that needs no solver already
        stays as it is.

        Args:
            runs: The number of coarse runs, from 8 to 4,096. With loads, 48 long ones at most.
            store: A folder that keeps them, so that a larger `runs` only adds to them.
            jobs: How many processes solve.
            executor: In place of `jobs`, as for `predict_many`.
            progress: Whether to draw progress bars on stderr.
        """
        from nirb_core.model.distill import MOST_RUNS, distill
        from nirb_core.running.progress import showing
        from nirb_core.running.runner import Runner

        if not self._predictor.needs_solver:
            check_count("runs", runs, 8, MOST_RUNS)
            if self._predictor.system or not self.space.loads:
                return Model(self._predictor)
        with showing(progress), Runner(store, jobs, executor) as runner:
            return Model(distill(self._predictor, runs, runner))

    def stepper(self, mu: Point, outputs: str | Sequence[str] | None = None) -> "Stepper":
        """A model with loads, to be advanced step by step. If it needs a solver, `distill` first.

        Args:
            mu: The constant parameters; and maybe the loads at time 0.
            outputs: What each step returns: names of outputs, or expressions. By default, all
                named outputs that do not need the whole run.
        """
        from nirb_core.model.stepping.stepper import Stepper

        return Stepper(self._predictor, mu, outputs)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as one self-contained file, which `load` opens.

        Args:
            path: By custom it ends in `.nirb`. An old file stays until the new one is whole.
        """
        write_model(Path(path), self._predictor.data)

    def __repr__(self) -> str:
        fields = self._predictor.fine_space.fields
        modes = ", ".join(f"{name}: {field.count} modes" for name, field in fields.items())
        return f"Model({modes}; {len(self.points)} runs; {self.space})"

    def _repr_html_(self) -> str:
        from nirb_core.model.display import summary

        t, layouts = self.times, [f.layout for f in self._predictor.fine_space.fields.values()]
        fields = (
            f"{f.name} ({f.location} data{f', {f.components} components' * (f.components > 1)})"
            for f in layouts
        )
        rows = {
            "parameters": str(self.space),
            "fields": ", ".join(fields),
            "mesh": repr(self.mesh),
            "times": f"{len(t)} in [{t[0]:g}, {t[-1]:g}]",
            "training runs": str(len(self.points)),
            "needs": "a coarse run" if self._predictor.needs_solver else "no solver",
            "verdict": str(self.verdict),
        }
        return summary("nirb model", rows.items())


def predictor_of(model: Model) -> Predictor:
    """What the rest of nirb works with. It is no attribute, since those of `Model` are public."""
    if not isinstance(model, Model):
        raise InputError(f"a model is needed, as train and load return one, not {model!r}")
    return model._predictor

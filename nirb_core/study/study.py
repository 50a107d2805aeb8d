"""A study: parameters, a design and five components, ready to train and to validate."""

from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any

import attrs

from nirb_core.analysis.validation.cases import Validation
from nirb_core.analysis.validation.leave_one_out import leave_one_out_with
from nirb_core.analysis.validation.validate import validate_with
from nirb_core.data.designs import Adaptive, listed
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.model.model import Model
from nirb_core.running.progress import showing
from nirb_core.running.runner import Runner
from nirb_core.study.document import Document
from nirb_core.training.offline import offline
from nirb_core.training.setup import Setup
from nirb_core.training.train import run_design

STORE = ".nirb"


@attrs.frozen
class StudyFile:
    """What a study file says, with its components made."""

    document: Document
    space: ParameterSpace
    points: Sequence[Point] | Adaptive
    setup: Setup

    def runner(
        self, store: str | PathLike[str] | None = None, jobs: int = 1, executor: Any = None
    ) -> Runner:
        return Runner(self.document.folder / STORE if store is None else store, jobs, executor)

    def train(self, runner: Runner, skip_failed: bool = False, baselines: bool = False) -> Model:
        runs = run_design(runner, self.setup, self.points, skip_failed)
        return offline(self.setup, *runs, self.document.text, baselines)


@attrs.frozen(repr=False)
class Study:
    """A study file, ready to train and to validate. `read_study` makes one."""

    _file: StudyFile

    @property
    def space(self) -> ParameterSpace:
        """The table [parameters]."""
        return self._file.space

    @property
    def points(self) -> Sequence[Point] | Adaptive:
        """The design of [training]."""
        return self._file.points

    fine = property(lambda self: self._file.setup.fine.value, doc="The fine solver.")
    coarse = property(lambda self: getattr(self._file.setup.coarse, "value", None), doc="Or None.")
    basis = property(lambda self: self._file.setup.basis.value, doc="The basis builder.")
    interpolator = property(lambda self: self._file.setup.interpolator.value, doc="Of the times.")
    rectifier = property(lambda self: self._file.setup.rectifier.value, doc="The rectifier.")

    def train(
        self,
        *,
        store: str | PathLike[str] | None = None,
        jobs: int = 1,
        executor: Any = None,
        skip_failed: bool = False,
        progress: bool = False,
    ) -> Model:
        """Run the solvers at the study's points, and build the model.

        `store`, `jobs`, `executor`, `skip_failed` and `progress` are those of `nirb_core.train`,
        but the default store is `.nirb` beside the study file.
        """
        with showing(progress), self._file.runner(store, jobs, executor) as runner:
            return self._file.train(runner, skip_failed)

    def validate(
        self,
        points: Iterable[Point] | None = None,
        *,
        store: str | PathLike[str] | None = None,
        jobs: int = 1,
        executor: Any = None,
        skip_failed: bool = False,
        progress: bool = False,
    ) -> Validation:
        """Train, and compare with fine runs at `points`; with none, leave each run out in turn.

        `store`, `jobs`, `executor`, `skip_failed` and `progress` are as in `Study.train`.
        """
        design = None if points is None else listed(points, self.space)
        with showing(progress), self._file.runner(store, jobs, executor) as runner:
            if design is None:
                return leave_one_out_with(runner, self._file.setup, self.points, skip_failed)
            model = self._file.train(runner, skip_failed, baselines=True)
            return validate_with(runner, model, self._file.setup.fine, design, skip_failed)

    def __repr__(self) -> str:
        return f"Study({self._file.document.path}; {self.space})"

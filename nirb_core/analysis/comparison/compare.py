"""Training and measuring each variant, with no run solved twice."""

import importlib
import inspect
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from typing import Any

import attrs
import numpy as np

from nirb_core.analysis.comparison.comparison import Comparison, Row
from nirb_core.analysis.comparison.reference import Reference
from nirb_core.analysis.validation.cases import Validation
from nirb_core.analysis.validation.validate import validate_with
from nirb_core.data.checks import check_count
from nirb_core.data.designs import Adaptive, Design, listed
from nirb_core.data.errors import InputError, NirbError, unknown
from nirb_core.data.parameters import Point
from nirb_core.model.model import Model, predictor_of
from nirb_core.protocols.recipes import Component, Solver, as_component
from nirb_core.running.progress import showing
from nirb_core.running.runner import Runner
from nirb_core.training.offline import offline
from nirb_core.training.setup import Setup, component
from nirb_core.training.train import run_design, train

_SHARED = ("fine", "points", "store", "jobs", "executor", "skip_failed", "progress")


def compare(
    fine: Solver,
    coarse: Solver | None,
    points: Iterable[Point] | Adaptive,
    variants: Mapping[str, Mapping[str, Any]],
    *,
    at: Iterable[Point],
    reference: Solver | None = None,
    runs: Iterable[int] = (),
    modes: Iterable[int] = (),
    store: str | PathLike[str] | None = None,
    jobs: int = 1,
    executor: Any = None,
    skip_failed: bool = False,
    progress: bool = False,
    **options: Any,
) -> Comparison:
    """Train variants on the same fine runs, and measure them at the same unseen points.

    Args:
        fine, coarse, points: As for `train`. The first variant chooses an `Adaptive` design.
        variants: For each name, options of `train`, among which may be another `coarse`.
        at: The unseen points.
        reference: A solver to measure against in place of `fine`, on any mesh of the domain: a
            finer one, or a function that returns the exact solution.
        runs: Numbers of training runs. Each variant is also trained on the first so many.
        modes: Numbers of modes, with which each variant is also trained.
        store: As for `train`, as are `jobs`, `executor`, `skip_failed` and `progress`.
        options: Options of `train` for all variants, such as `transfer`.
    """
    named = isinstance(variants, Mapping) and all(isinstance(name, str) for name in variants)
    if not (named and variants and all(isinstance(each, Mapping) for each in variants.values())):
        raise InputError('give the variants by name, as in {"paper": {"rectifier": "per-step"}}')
    known = [name for name in inspect.signature(train).parameters if name not in _SHARED]
    components: list[tuple[object, Component]] = []

    def shared(kind: str, solver: object) -> Component | None:
        """A runner knows a solver's runs by its component."""
        if solver is not None and not any(solver is given for given, _ in components):
            components.append((solver, component(kind, solver)))
        return next((made for given, made in components if given is solver), None)

    setups = {}
    for name, own in variants.items():
        given = {"coarse": coarse, **options, **own}
        for key in given.keys() - known:
            raise InputError(f"the variant {name!r}: {unknown('option', key, known)}")
        if given["coarse"] is None and "transfer" not in own:
            given.pop("transfer", None)
        with _about(name):
            solvers = shared("fine", fine), shared("coarse", given.pop("coarse"))
            setups[name] = Setup.of(*solvers, **given)
    truth = shared("fine", reference)
    with showing(progress), Runner(store, jobs, executor) as runner:
        return compare_with(runner, setups, points, at, truth, runs, modes, skip_failed)


def compare_with(
    runner: Runner,
    setups: Mapping[str, Setup],
    points: Iterable[Point] | Adaptive,
    at: Iterable[Point],
    reference: Component | None,
    runs: Iterable[int],
    modes: Iterable[int],
    skip_failed: bool,
) -> Comparison:
    """All that can be refused is refused before the first solve."""
    design = points if isinstance(points, Adaptive) else listed(points)
    most = design.size if isinstance(design, Adaptive) else len(design)
    runs, modes = _counts("runs", runs, most), _counts("modes", modes, 10**4)
    if runs and modes:
        raise InputError("give runs or modes, not both")
    unseen = list(listed(list(listed(at)), design.space))
    sized = {}
    for name, setup in setups.items():
        with _about(name):
            setup.competing(design.space)
            sized[name] = [_with_modes(setup, N) for N in modes]
        runner.identify(*filter(None, [setup.fine, setup.coarse, reference]))
    truth = reference and Reference(runner, reference, unseen, skip_failed)
    for module in "linalg", "optimize", "spatial":  # or the first variant would pay for these
        importlib.import_module(f"scipy.{module}")

    rows, validations, models = [], {}, {}
    for name, setup in setups.items():
        with _about(name):
            pairs, space = run_design(runner, setup, design, skip_failed)
            # A fit that is read from the store would seem quick.
            pairs = attrs.evolve(pairs, workspace=attrs.evolve(pairs.workspace, store=None))
            if isinstance(design, Adaptive):
                design = Design(tuple(pairs.fine.points), space)
            trials = [(setup, pairs.take(range(n))) for n in runs if n < len(pairs.fine)]
            for own, some in [*trials, *((each, pairs) for each in sized[name]), (setup, pairs)]:
                start = time.perf_counter()
                model = offline(own, some, space, None)
                seconds = time.perf_counter() - start
                if truth:
                    found, floor = truth.measure(model, setup)
                else:
                    found, floor = (
                        validate_with(runner, model, setup.fine, unseen, skip_failed),
                        None,
                    )
                rows.append(_row(name, model, found, floor, seconds))
            validations[name], models[name] = found, model
    return Comparison(validations, models, rows, "runs" if runs else "modes")


def _row(name: str, model: Model, found: Validation, fine: Any, seconds: float) -> Row:
    data, rough = predictor_of(model).data, [case.coarse for case in found.cases]
    row: dict[str, Any] = {"variant": name, "runs": len(model.points)}
    row["modes"] = max(field.count for field in data.fields)
    errors: dict[str, Any] = {"median": found.median, "worst": found.worst}
    errors |= {"coarse": np.median(np.array(rough), axis=0) if all(rough) else None, "fine": fine}
    for label, pair in errors.items():
        row[f"{label} l2"], row[f"{label} h1"] = (None, None) if pair is None else map(float, pair)
    return row | {"training s": seconds, "prediction s": float(data.record.seconds[1:].sum())}


def _counts(name: str, given: Iterable[int], most: int) -> Sequence[int]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"{name} must be a list of numbers, such as [4, 8], not {given!r}")
    for count in (counts := list(given)):
        check_count(f"each of {name}", count, 1, most)
    return sorted(set(counts))


def _with_modes(setup: Setup, count: int) -> Setup:
    builder = setup.basis.value
    if not (attrs.has(type(builder)) and hasattr(builder, "max_modes")):
        raise InputError(f"{builder!r} has no max_modes: give a variant for each size of basis")
    basis, methods = as_component("basis", attrs.evolve(builder, max_modes=count)), setup.methods
    if setup.coarse and not any(entry.named for entry in methods):  # as `train` does with a basis
        methods = [entry for entry in methods if entry.takes_rectifier]
    return attrs.evolve(setup, basis=basis, methods=methods)


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except NirbError as error:
        error.args = (f"the variant {name!r}: {error}",)
        raise

"""The invariants of a solver.

A run is expensive, so few points are tried, and shrinking is brief.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from nirb_core.data.checks import check_count
from nirb_core.data.designs import listed, sobol
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import has_geometry
from nirb_core.data.parameters import ParameterSpace, Point, distinct, show
from nirb_core.data.trajectory import Trajectory
from nirb_core.fem.products import inner_products
from nirb_core.protocols.components import CoarseSolver, HFSolver
from nirb_core.protocols.recipes import Component
from nirb_core.running.inputs import input_digests
from nirb_core.testing.invariants import (
    TOLERANCE,
    ConformanceError,
    attempt,
    component,
    gap,
    require,
    require_same,
)

_Function = Callable[[Point], Trajectory]


def check_hf_solver(
    solver: HFSolver | _Function,
    where: ParameterSpace | Iterable[Point],
    *,
    examples: int = 4,
    same_mesh: bool = True,
    same_times: bool = True,
) -> None:
    """Raise ConformanceError unless `solver` keeps the fine solver's protocol.

    Args:
        solver: An object with `solve(mu)`, or such a function.
        where: The points to run at, or a space to take them from. The first is run twice.
        examples: How many points of a space. The default is 4.
        same_mesh: False for a solver whose mesh is meant to change with the parameters. Training
            accepts that, but it can be a slip, and resampling costs accuracy. The default is True.
        same_times: Likewise, for a solver that chooses its own steps.
    """
    _check("fine", solver, where, examples, same_mesh, same_times)


def check_coarse_solver(
    solver: CoarseSolver | _Function,
    where: ParameterSpace | Iterable[Point],
    *,
    examples: int = 4,
    same_mesh: bool = True,
) -> None:
    """As `check_hf_solver`, for the coarse solver's protocol. Its times may always vary."""
    _check("coarse", solver, where, examples, same_mesh, same_times=False)


def _check(
    kind: str,
    value: Any,
    where: ParameterSpace | Iterable[Point],
    examples: int,
    same_mesh: bool,
    same_times: bool,
) -> None:
    checked = component(kind, value)
    solver, points = checked.value, _points(where, examples)

    @contextmanager
    def at(**example: object) -> Iterator[None]:
        try:
            yield
        except ConformanceError as error:
            error.component, error.example = checked.label, example
            raise

    def like_first(mu: Point) -> Trajectory:
        with at(mu=mu):
            return _alike(_solve(solver, mu), runs[0], points[0], same_mesh, same_times)

    with at(mu=points[0]):
        _check_extras(checked)
        runs = [_solve(solver, points[0])]
        _check_mesh(runs[0])
    for mu in points[1:]:
        try:
            runs.append(like_first(mu))
        except ConformanceError as failure:
            # Move each parameter back to the centre if the failure stays.
            for name in mu if isinstance(where, ParameterSpace) and len(mu) > 1 else ():
                try:
                    like_first({**failure.example["mu"], name: points[0][name]})
                except ConformanceError as error:
                    failure = error if error.invariant == failure.invariant else failure
            raise failure

    with at(mu=points[0]):
        if _gap(runs[0], _solve(solver, dict(reversed(list(points[0].items()))))) > TOLERANCE:
            again = _gap(runs[0], _solve(solver, points[0]))
            require_same(again, "is repeatable", "a first and a later run at one point")
            require(len(points[0]) > 1, "is repeatable", "runs at one point differ now and then")
            raise ConformanceError("reads parameters by name", "their order changes the result")
    with at(mus=points):
        require(
            len(points) == 1 or any(_gap(runs[0], run) for run in runs[1:]),
            "depends on its parameters",
            "every point gave the same result",
        )
        if hasattr(solver, "solve_many"):
            _check_batch(attempt(solver.solve_many, [dict(mu) for mu in points]), runs)


def _points(where: ParameterSpace | Iterable[Point], examples: int) -> list[Point]:
    """Of a space: the centre, the highest corner, the lowest, then Sobol points."""
    check_count("examples", examples)
    if isinstance(where, ParameterSpace):
        diagonal = np.outer([0.5, 1, 0], np.ones(len(where.ranges)))
        where = [*where.from_unit(diagonal), *sobol(where, examples)][:examples]
    return distinct(listed(where))


def _solve(solver: HFSolver, mu: Point) -> Trajectory:
    run = attempt(solver.solve, dict(mu))  # a copy, which the solver may change
    require(isinstance(run, Trajectory), "returns a Trajectory", f"got {type(run).__name__}")
    return run


def _alike(
    run: Trajectory, first: Trajectory, origin: Point, same_mesh: bool, same_times: bool
) -> Trajectory:
    there = f"at {show(origin)}"
    require(
        not same_mesh or run.mesh.matches(first.mesh),
        "keeps its mesh",
        f"{run.mesh!r} has other points or cells than {first.mesh!r} {there}. If that is meant, "
        "give the study a table [geometry], which may be empty (same_mesh=False in Python)",
    )
    fields = [{name: _kind(each, name) for name in each.fields} for each in (run, first)]
    require(fields[0] == fields[1], "keeps its fields", f"got {fields[0]}, but {fields[1]} {there}")
    require(
        not same_times or gap(run.times, first.times) <= TOLERANCE,
        "keeps its times",
        f"{run!r} has other times than the run {there}. If that is meant, give the study a table "
        "[time], which may be empty (same_times=False in Python)",
    )
    return run


def _kind(run: Trajectory, name: str) -> tuple[object, ...]:
    """What a field keeps on any mesh. On `Vectors` it keeps its length too."""
    shape = run[name].shape[1 + has_geometry(run.mesh) :]
    return run.fields[name], *shape, *["complex"] * np.iscomplexobj(run[name])


def _gap(first: Trajectory, second: Trajectory) -> float:
    if first.fields != second.fields or not first.mesh.matches(second.mesh):
        return np.inf
    return max(gap(first.times, second.times), *(gap(first[u], second[u]) for u in first.fields))


def _check_mesh(run: Trajectory) -> None:
    try:
        for location in set(run.fields.values()) if has_geometry(run.mesh) else ():
            inner_products(run.mesh, location)
    except InputError as error:
        raise ConformanceError("has a valid mesh", str(error)) from None


def _check_batch(batch: Any, runs: Sequence[Trajectory]) -> None:
    invariant = "solves a batch as it solves each point"
    whole = isinstance(batch, Sequence) and len(batch) == len(runs)
    require(
        whole and all(isinstance(run, Trajectory) for run in batch),
        invariant,
        f"solve_many() must return a list of {len(runs)} trajectories, not {batch!r}",
    )
    for k, pair in enumerate(zip(batch, runs, strict=True)):
        require_same(_gap(*pair), invariant, f"solve_many(mus)[{k}] and solve(mus[{k}])")


def _check_extras(solver: Component) -> None:
    invariant = "declares its inputs and its program"
    program = getattr(solver.value, "program", None)
    require(isinstance(program, str | None), invariant, f"program must be text, not {program!r}")
    try:
        input_digests(solver)
    except Exception as error:
        raise ConformanceError(invariant, f"inputs() must list files: {error}") from error

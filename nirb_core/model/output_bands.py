"""The interval of an output that was not named in training, from the errors of its fields."""

import functools
import warnings
from collections.abc import Callable, Mapping

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.errors import NirbWarning
from nirb_core.data.trajectory import Location
from nirb_core.model.fields import FineSpace
from nirb_core.model.predicted import Predicted, is_linear
from nirb_core.model.predictor import Predictor
from nirb_core.model.solution import Solution
from nirb_core.outputs import tensors
from nirb_core.outputs.evaluation import evaluate
from nirb_core.outputs.expression import Expression, Node, Within
from nirb_core.outputs.series import Values
from nirb_core.outputs.sites import Sites

_PATTERNS = 12  # left-out errors that are tried; each costs one evaluation of the output


def band_of(output: Expression, solution: Solution, level: float) -> Floats | None:
    """The half-widths `(times, columns)` of a field's probe, integral, mean or extreme."""
    root = output.root
    if root.op not in ("at", "mean", "integral", "max", "min") or not is_linear(solution.space):
        return None
    (inner,) = root.arguments
    simple = ("index", "norm") if root.op in ("max", "min") else ("index",)
    leaf = inner.arguments[0] if inner.op in simple else inner
    if leaf.op != "field" or not isinstance(root.value, tuple | None):
        return None
    return solution.absolute_error(leaf.value) * _unit_band(root, leaf.value, solution.space, level)


@functools.lru_cache(maxsize=64)
def _unit_band(root: Node, name: str, space: FineSpace, level: float) -> Floats:
    """Errors may have one sign all over, so in a sum they add up; an extreme may be anywhere."""
    field, band, (inner,) = space.field(name), space.reference.band(name), root.arguments
    s = band.spread.reshape(len(band.spread), field.layout.shape[0], -1)
    s = s[..., inner.value : inner.value + 1] if inner.op == "index" else s
    if root.op in ("max", "min"):
        return band.half_width(level, (tensors.norm(s) if inner.op == "norm" else s).max(axis=1))
    if root.op == "at":
        weights = abs(space.sampling(name, [root.value]))
    else:
        weights = _shares(space.reference, field.layout.location)[None]
        weights = weights * (field.volume if root.op == "integral" else 1)
    return band.half_width(level, np.vstack([weights @ stretch for stretch in s]))


@functools.lru_cache(maxsize=2)
def _shares(space: FineSpace, location: Location) -> Floats:
    """Each value's share of the domain."""
    from nirb_core.fem.products import inner_products

    mass = inner_products(space.mesh, location).mass
    sums = mass @ np.ones(mass.shape[0])
    return np.asarray(np.abs(sums) / sums.sum())


class _WithoutSlopes(Predicted):
    """Each face of a region has its cell's value, as under a condition of zero gradient."""

    def on_patch(self, field: str, sites: Sites, steps: Indices) -> Floats | None:
        if sites.inside is None or self._space.reference.field(field).layout.location != "cell":
            return None
        return self.read(field, sites.inside.reader("cell"), steps)


def wall_widths(
    output: Expression, solution: Solution, named: Mapping[str, Values]
) -> Values | None:
    """A prediction has no boundary values, so cell data are extrapolated to a region's faces. The
    solver's own value may be that or the cell's: this is the difference that it makes.

    A boundary condition may set any other value, which no width can cover, so this also warns.
    """
    regional = (n for n in output.root.walk() if n.arguments and isinstance(n.value, str | Within))
    walls = [node for node in regional if node.arguments[0].location == "cell"]
    geometry = Predicted(solution.space, {}).geometry
    # A model records which fields had boundary values only if it can write the solver's case.
    given = set(solution.export.patches if solution.export else ())
    ignoring = (node for node in walls if given.intersection(node.names("field")))
    if any(geometry(0).sites(node.op, node.value, "cell").outer for node in ignoring):
        message = (
            f"the output {output.text[:80]!r} is extrapolated from the cells to the boundary and "
            "ignores the boundary condition, so its value and its interval may be wrong. "
            "Name it in [outputs] and train again"
        )
        warnings.warn(message, NirbWarning, stacklevel=1)  # from one place, Python shows it once
    if not (walls and is_linear(solution.space)):
        return None
    sources = (kind(solution.space, solution.coordinates) for kind in (Predicted, _WithoutSlopes))
    one, other = (evaluate(output, source, solution.mu, named) for source in sources)
    with np.errstate(invalid="ignore"):
        return Values(one.times, np.abs(one.values - other.values))


def pattern_widths(
    predictor: Predictor,
    output: Expression,
    solution: Solution,
    level: float,
    value_of: Callable[[Solution], Floats],
) -> Floats:
    """Student's half-widths, from what the nearest runs' left-out errors would do to the output."""
    from scipy.special import stdtrit

    patterns = predictor.error_patterns(solution, output.root.names("field"), _PATTERNS)[0]
    value, changes = value_of(solution), []
    for pattern in patterns:
        moved = {name: a - pattern.get(name, 0) for name, a in solution.coordinates.items()}
        with np.errstate(invalid="ignore"):
            changes.append(value_of(attrs.evolve(solution, coordinates=moved)) - value)
    t = stdtrit(max(len(changes) / 2 - 1, 1), (1 + level) / 2)
    return np.asarray(t * np.sqrt(np.mean(np.square(changes), axis=0)))

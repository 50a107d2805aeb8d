"""All that training produces and a model file holds: plain data, with nothing that runs."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from nirb_core.alignment.alignment import Alignment
from nirb_core.data.arrays import Floats, Matrix
from nirb_core.data.designs import Design
from nirb_core.data.mesh import Mesh
from nirb_core.data.reduced import Basis
from nirb_core.method.constraints import Constraint
from nirb_core.method.estimate import Estimator
from nirb_core.method.mixture import FittedMethod
from nirb_core.model.conservation import Integrals
from nirb_core.model.fields import FieldLayout, ReducedField
from nirb_core.model.patches import PatchMap
from nirb_core.model.plausibility import CoarseSamples
from nirb_core.model.record import Record
from nirb_core.model.verdict import Verdict, judge
from nirb_core.outputs.learnt import Learnt
from nirb_core.protocols.recipes import Recipe


@attrs.frozen(eq=False)
class Grids:
    """The two meshes, the times, and where each field lives on both meshes.

    There is no `coarse_mesh` without coarse runs, and no `coarse_times` if theirs differed.
    `extras` has the `steps` and the `support` of the fine fields, as a `Trajectory` takes them.
    `transfer` has the user's matrix for each field, if any. Where there is no transfer at all,
    `cheap_layouts` has the coarse runs' own fields.
    """

    mesh: Mesh
    coarse_mesh: Mesh | None
    times: Floats
    coarse_times: Floats | None
    layouts: tuple[FieldLayout, ...]
    extras: Mapping[str, Mapping[str, Any]] = attrs.field(factory=dict)
    transfer: Mapping[str, Matrix] = attrs.field(factory=dict)
    cheap_layouts: tuple[FieldLayout, ...] = ()

    @property
    def transferred(self) -> bool:
        """Whether there are coarse runs that can be brought to the fine level."""
        return self.coarse_mesh is not None and not self.cheap_layouts

    @property
    def by_meshes(self) -> bool:
        """Whether that is done by interpolation, so that both meshes cover one domain."""
        return self.transferred and not self.transfer

    @functools.cached_property
    def coarse_layouts(self) -> Mapping[str, FieldLayout]:
        """The fields that a coarse run must hold."""
        each = (FieldLayout(f.name, f.coarse_location, f.coarse_shape) for f in self.layouts)
        return {f.name: f for f in self.cheap_layouts or each}


@attrs.frozen(eq=False)
class Origin:
    """How a model was made.

    `labels` names the components by kind, a method's being "method NAME", and `recipes` rebuilds
    those that plugins offer. `files` holds the coarse solver's input files, `code` marks its
    plugin's source, and `study` is the study file's text. `marks` is for noticing that a component
    or an input has changed. If the fine solver `exports` files of its own, `fine_files` holds its
    inputs.
    """

    labels: Mapping[str, str]
    recipes: Mapping[str, Recipe]
    files: Mapping[str, bytes]
    versions: Mapping[str, Any]
    code: str
    study: str | None = None
    marks: Mapping[str, Any] = attrs.field(factory=dict)
    exports: Sequence[str] = ()
    fine_files: Mapping[str, bytes] = attrs.field(factory=dict)


@attrs.frozen(eq=False)
class Baseline:
    """What a validation compares with: a field's basis, and the training runs' `coefficients`
    `(runs, times, N)` in it. A file of format 1 has no coefficients.
    """

    basis: Basis
    coefficients: Floats | None


@attrs.frozen(eq=False)
class ModelData:
    """A field has one of the `baselines` if its basis was built. A file keeps those in use.

    `design` has the runs that were judged, and `unpaired` any further fine runs of an archive. A
    model that was distilled from an archive's coarse runs keeps its `teacher`, for a given one.
    `patches` gives the fields' values on the boundary, for a case that the fine solver exports.
    """

    design: Design
    grids: Grids
    fields: tuple[ReducedField, ...]
    methods: tuple[FittedMethod, ...]
    estimator: Estimator
    record: Record
    origin: Origin
    alignment: Alignment
    baselines: Mapping[str, Baseline]
    coarse_samples: CoarseSamples | None = None
    outputs: Mapping[str, Learnt] = attrs.field(factory=dict)
    constraints: Mapping[str, Constraint] = attrs.field(factory=dict, kw_only=True)
    integrals: Integrals = attrs.field(factory=dict, kw_only=True)  # of the conserved fields
    unpaired: Design | None = None
    teacher: "ModelData | None" = None
    patches: Mapping[str, PatchMap] = attrs.field(factory=dict)

    @functools.cached_property
    def names(self) -> list[str]:
        return [layout.name for layout in self.grids.layouts]

    @functools.cached_property
    def parameters(self) -> Floats:
        """The training runs' `(runs, d)`."""
        return self.design.space.encode(self.design.points)

    @property
    def needs_solver(self) -> bool:
        for_outputs = any("coarse" in each.routes for each in self.outputs.values())
        return for_outputs or any("coarse" in method.needs for method in self.methods)

    @property
    def verdict(self) -> Verdict:
        weights = {
            name: {m.name: m.parts[name].weight for m in self.methods if name in m.parts}
            for name in self.names
        }
        errors = {name: each.errors() for name, each in self.outputs.items()}
        verdict = judge(self.record, self.design, weights)
        reason = verdict.reason
        if self.teacher:
            error = self.teacher.verdict.median.h1
            reason += f"\nWhen it is given a coarse result, its median h1 error is {error:.1e}."
        return attrs.evolve(verdict, outputs=errors, reason=reason)

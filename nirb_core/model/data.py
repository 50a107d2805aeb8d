"""All that training produces and a model file holds: plain data, with nothing that runs."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from nirb_core.data.arrays import Floats
from nirb_core.data.designs import Design
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import as_rows
from nirb_core.method.choice import BASIS, LOCAL
from nirb_core.method.methods import Methods
from nirb_core.model.alignment import Alignment
from nirb_core.model.fields import FieldLayout, ReducedField
from nirb_core.model.local import LocalFit
from nirb_core.model.record import Record
from nirb_core.model.verdict import Verdict, judge
from nirb_core.protocols.recipes import Recipe


@attrs.frozen(eq=False)
class Grids:
    """The two meshes, the times, and where each field lives on both meshes.

    `coarse_times` is None if they differed between the training runs.
    """

    mesh: Mesh
    coarse_mesh: Mesh
    times: Floats
    coarse_times: Floats | None
    layouts: tuple[FieldLayout, ...]


@attrs.frozen(eq=False)
class Origin:
    """How a model was made.

    `labels` names the components by kind, and `recipes` rebuilds those that plugins offer.
    `files` holds the coarse solver's input files, `code` marks its plugin's source, and `study`
    is the study file's text. `marks` is for noticing that a component or an input has changed. If
    the fine solver `exports` files of its own, `fine_files` holds its inputs.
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
class ModelData:
    design: Design
    grids: Grids
    fields: tuple[ReducedField, ...]
    methods: Methods
    local: Mapping[str, LocalFit]
    record: Record
    origin: Origin
    alignment: Alignment

    @functools.cached_property
    def names(self) -> list[str]:
        return [layout.name for layout in self.grids.layouts]

    @property
    def parameters(self) -> Floats:
        """The training runs' `(runs, d)`."""
        return as_rows(self.design.points)

    @property
    def needs_solver(self) -> bool:
        return self.methods.uses(BASIS) or self.methods.uses(LOCAL)

    @property
    def verdict(self) -> Verdict:
        return judge(self.record, self.design, self.names)

"""All that training produces and a model file holds: plain data, with nothing that runs."""

from collections.abc import Mapping
from typing import Any

import attrs
from numpy.typing import NDArray

from nirb_core.data.arrays import Floats
from nirb_core.data.designs import Design
from nirb_core.data.mesh import Mesh
from nirb_core.data.reduced import columns
from nirb_core.method.rectification import Rectification
from nirb_core.model.fields import FieldLayout, ReducedField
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

    `labels` names the five components by kind, and `recipes` rebuilds those that plugins offer.
    `files` holds the coarse solver's input files, `code` marks its plugin's source, and `study`
    is the study file's text.
    """

    labels: Mapping[str, str]
    recipes: Mapping[str, Recipe]
    files: Mapping[str, bytes]
    versions: Mapping[str, Any]
    code: str
    study: str | None = None


@attrs.frozen(eq=False)
class ModelData:
    design: Design
    grids: Grids
    fields: tuple[ReducedField, ...]
    rectification: Rectification
    record: Record
    origin: Origin

    def by_field(self, alpha: NDArray[Any]) -> dict[str, Floats]:
        """Cut coefficients `(times, N)` into those of each field."""
        parts = zip(self.fields, columns(len(f.stiffness) for f in self.fields), strict=True)
        return {field.layout.name: alpha[:, part] for field, part in parts}

    @property
    def verdict(self) -> Verdict:
        return judge(self.record, self.design, [layout.name for layout in self.grids.layouts])

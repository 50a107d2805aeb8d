"""Opening the model files of earlier formats. They predict the same fields; their estimates are
made anew, from the left-out errors that they hold.
"""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray

from nirb_core.alignment.alignment import Alignment
from nirb_core.alignment.shapes import ShapeMap
from nirb_core.data.arrays import Floats, State
from nirb_core.data.fitting import bounds_of
from nirb_core.data.mesh import mesh_from_arrays
from nirb_core.data.parameter_json import space_from_json
from nirb_core.data.reduced import Basis, columns
from nirb_core.method.bands import Band, fit_band
from nirb_core.method.distances import unit_cube
from nirb_core.method.estimate import Estimator, distance_spread
from nirb_core.method.mixture import FittedMethod, Part
from nirb_core.method.norms import of_fields
from nirb_core.method.parameters.method import Interpolation, field_state
from nirb_core.method.prolongators import Prolonged
from nirb_core.method.regressions.gaussian_process import fit_gaussian_process
from nirb_core.method.regressions.parameter_map import ParameterMap, map_of
from nirb_core.method.states import prefixed, under
from nirb_core.method.two_grid.method import TwoGrid
from nirb_core.model.data import Baseline, Grids, ModelData, Origin
from nirb_core.model.fields import FieldLayout, ReducedField
from nirb_core.model.plausibility import FEWEST_RUNS, CoarseSamples
from nirb_core.model.record import Record
from nirb_core.model.storage.tree import design_of, sparse_matrix
from nirb_core.protocols.recipes import Recipe
from nirb_core.protocols.registry import CORE

_T = TypeVar("_T")
_TINY = 1e-300
Contents = tuple[dict[str, Any], dict[str, NDArray[Any]]]


def migrated(version: int, about: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> ModelData:
    return _Format2(*(_to_2(about, arrays) if version == 1 else (about, arrays))).model()


def _to_2(about: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> Contents:
    """Version 1 knew only the two-grid method, and estimated only all fields together."""
    names, count = about["names"], len(about["layouts"])
    names |= {"kernel": names.pop("gauge"), "maps": [], "fine_files": []}
    arrays = {re.sub("^gauge/", "kernel/", key): array for key, array in arrays.items()}
    for key in ("mesh", "coarse_mesh"):
        arrays[f"{key}/{len(names[key])}"] = arrays.pop(f"{key}/points")
        names[key] = [*(f"cells.{name}" for name in names[key]), "points"]
    arrays["record/field_l2"] = arrays.pop("record/own")
    arrays["record/weights"] = np.tile([1.0, 0, 0], (count, 1))
    arrays["record/alternatives"] = np.full((count, 4), np.nan)

    # A field's estimate follows the joint one, by the ratio of their left-out errors.
    misses, joint = arrays["record/misses"], np.median(arrays["record/held_out"][..., 0].max(1))
    ratios = arrays["record/field_l2"] / (joint or 1) if count > 1 else np.ones(1)
    ends = np.cumsum([len(arrays[f"fields/{i}/stiffness"]) for i in range(count)])
    parts = enumerate(np.split(misses, ends[:-1], axis=2))
    squares = [[np.sum(m**2), np.sum(m @ arrays[f"fields/{i}/stiffness"] * m)] for i, m in parts]
    shares = np.abs(squares) / (np.abs(squares).sum(axis=0) + 1e-300)
    relative = np.append([1, 1], np.repeat(ratios**2, 2)) + 1e-300
    absolute = np.append([1, 1], shares if count > 1 else [1, 1])
    for i, key in enumerate(names["estimator"]):
        if key != "gap":
            x = np.tile(arrays[f"estimator/{i}"], 1 + count)
            factor = {"scale": absolute, "rest": relative, "least": absolute + 1e-100}.get(key, 1)
            arrays[f"estimator/{i}"] = x + np.log(relative) if key == "log_miss" else x * factor
    reason = "That is the only method of the nirb that trained this model."
    return about | {
        "local": {},
        "alignment": {},
        "marks": {},
        "exports": [],
        "reason": reason,
        "notes": [],
    }, arrays


class _Format2:
    """It had three methods, whose `weights` `(fields, 3)` are in the order of `methods`."""

    def __init__(self, about: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> None:
        self.about, self.arrays, self.weights = about, arrays, arrays["record/weights"]
        self.groups = {
            key: {name: arrays[f"{key}/{i}"] for i, name in enumerate(names)}
            for key, names in about["names"].items()
        }
        self.layouts = tuple(
            FieldLayout(**each | {key: tuple(each[key]) for key in ("shape", "coarse_shape")})
            for each in about["layouts"]
        )
        self.names = [layout.name for layout in self.layouts]
        self.methods = "basis", "parameters", about["labels"].get("method", "local")
        self.design = design_of(space_from_json(about), about["points"])
        self.parameters = self.design.space.encode(self.design.points)
        self.own = [under(f"fields/{f}", arrays) for f in range(len(self.layouts))]
        self.parts = columns(len(own["modes"]) for own in self.own)
        maps = [under(str(f), self.groups["maps"]) for f in range(len(self.layouts))]
        self.maps = [map_of(state) for state in maps if state]

    def model(self) -> ModelData:
        arrays, groups, fields = self.arrays, self.groups, self._fields()
        meshes = (mesh_from_arrays(groups[key]) for key in ("mesh", "coarse_mesh"))
        grids = Grids(
            next(meshes), next(meshes), arrays["times"], arrays.get("coarse_times"), self.layouts
        )
        at_runs = [m.at(m.process.kernel(self.parameters)) for m in self.maps]
        baselines = {
            name: Baseline(field.basis, at_runs[f] if at_runs else None)
            for f, (name, field) in enumerate(zip(self.names, fields, strict=True))
        }
        estimator, gains = self._estimator()
        methods, shapes = self._methods(fields, gains, at_runs), None
        if "shapes" in groups:
            rest = map_of(under("0", groups["shapes"]))
            shapes = _made(ShapeMap, under("alignment", arrays), rest=rest)
        others = self.about["alignment"] | {"shapes": shapes, "files": self._files("map_files")}
        alignment = _made(Alignment, under("alignment", arrays), **others)
        record, origin = self._record(), self._origin(methods)
        samples = self._samples(alignment.remeshes_coarse)
        return ModelData(
            self.design,
            grids,
            fields,
            methods,
            estimator,
            record,
            origin,
            alignment,
            baselines,
            samples,
        )

    def _fields(self) -> tuple[ReducedField, ...]:
        fields = []
        for f, (layout, own) in enumerate(zip(self.layouts, self.own, strict=True)):
            basis, functions = _made(Basis, own), None
            if local := under("local", own):
                shape = len(own["integrals"]) - len(basis.modes), basis.modes.shape[1]
                functions = sparse_matrix(shape, local["data"], local["indices"], local["indptr"])
            misses = self.arrays["record/misses"][..., self.parts[f]]
            if "band/tau" in own:
                band = _made(Band, under("band", own))
            else:
                scaled = (m / (np.linalg.norm(m, axis=1).max() or 1) @ basis.modes for m in misses)
                band = fit_band(scaled, misses.shape[1], basis.modes.shape[1])
            more = {"functions": functions, "band": band, "misses": misses}
            volume = self.about["volumes"][f]
            fields.append(
                _made(ReducedField, own, layout=layout, basis=basis, volume=volume, **more)
            )
        return tuple(fields)

    def _methods(
        self, fields: tuple[ReducedField, ...], gains: Floats, at_runs: list[Floats]
    ) -> tuple[FittedMethod, ...]:
        methods = []
        kinds: tuple[Any, ...] = TwoGrid, Interpolation, Prolonged
        for m, kind in enumerate(kinds):
            parts, state = {}, dict[str, Any]()
            for f in np.flatnonzero(self.weights[:, m]).tolist():
                name, N = self.names[f], len(fields[f].stiffness)
                ends = (N, fields[f].size) if kind is Prolonged else (0, N)
                parts[name] = Part(float(self.weights[f, m]), *ends, gains[f, m])
                if kind is Interpolation:
                    state[name] = field_state(self.maps[f], np.linalg.norm(at_runs[f], axis=2))
                elif kind is Prolonged:
                    state[name] = prefixed("own", self.groups[f"local{f}"]) | {
                        "times": self.own[f]["local/times"],
                        "channels": np.array(
                            [*map(self.names.index, self.about["local"][name][1])]
                        ),
                        "components": np.array(self.layouts[f].components),
                    }
            if parts:
                state = self._two_grid() if kind is TwoGrid else state
                methods.append(FittedMethod(self.methods[m], kind.needs, state, parts))
        return tuple(methods)

    def _two_grid(self) -> dict[str, Any]:
        groups = self.groups
        state = prefixed("kernel", groups["kernel"])
        state |= prefixed("rectifier", groups.get("rectifier", {}))
        state |= {key: of_fields(groups["estimator"][key]) for key in ("scale", "least")}
        for f, own in enumerate(self.own):
            state |= prefixed(str(f), {key: own[key] for key in _PROJECTION if key in own})
        return state | {"rectified": np.array("rectifier" in groups)}

    def _estimator(self) -> tuple[Estimator, Floats]:
        """The estimator, and each method's gain `(fields, 3, 2)`."""
        mixture = under("mixture", self.arrays)
        cube = self.groups.get("cube") or unit_cube(self.parameters)
        shape = len(cube["positions"]), len(self.layouts), 2
        errors, spreads, floors = np.zeros((3, *shape)), np.ones((3, *shape)), np.zeros((3, *shape))
        if self.weights[:, 0].any():
            old = self.groups["estimator"]
            errors[0], floors[0] = (
                of_fields(np.exp(old["log_miss"] / 2)),
                of_fields(old["rest"]) ** 0.5,
            )
            spreads[0] = errors[0] / (of_fields(old["ratio"]) + _TINY) + _TINY
        if mixture:
            floors[1], errors[2] = mixture["rest"], mixture["local"]
            spreads[2] = distance_spread(cube)[:, None, None]
            for f, each in enumerate(self.maps):
                deviations, sizes = _left_out_deviations(each, self.parameters, shape[0])
                errors[1, :, f] = mixture["per_deviation"][:, f] * deviations[:, None]
                spreads[1, :, f] = (deviations / sizes)[:, None]
        w = self.weights.T[:, None, :, None] * mixture.get("cancelling", 1)
        gains = w * np.exp(np.log(errors / spreads + _TINY).mean(axis=1, keepdims=True))
        left_out, fitted = ((w * e).sum(axis=0) for e in (np.hypot(errors, floors), floors))
        if (shares := mixture.get("share")) is None:
            least = of_fields(self.groups["estimator"]["least"])
            shares = np.broadcast_to(least / least.sum(axis=0), shape)
        estimator = Estimator(cube, left_out, (gains * spreads).sum(axis=0), fitted, shares)
        return estimator, gains[:, 0].swapaxes(0, 1)

    def _record(self) -> Record:
        record = under("record", self.arrays)
        tried = (
            zip(self.methods, row, strict=True) for row in record["alternatives"][:, 1:].tolist()
        )
        coarse_h1 = record["alternatives"][:, 0]
        return _made(
            Record,
            record,
            alternatives=[{name: e for name, e in row if not np.isnan(e)} for row in tried],
            coarse_h1=None if np.isnan(coarse_h1).any() else coarse_h1,
            **{key: [own[key] for own in self.own] for key in ("decay", "sample")},
            sample_at=tuple(self.about["sample_at"]),
            reason=self.about["reason"],
            notes=tuple(self.about["notes"]),
            basis_limits=not self.about["local"],
        )

    def _origin(self, methods: tuple[FittedMethod, ...]) -> Origin:
        about, prolongator = self.about, f"method {self.methods[2]}"
        recipes = {kind: Recipe(**recipe) for kind, recipe in about["recipes"].items()}
        recipes = with_tensor_order(recipes, self.layouts)
        labels, marks = dict(about["labels"]), dict(about["marks"])
        for table in labels, recipes, marks.get("code", {}):
            table.update({prolongator: table.pop("method")} if "method" in table else {})
        for name in {method.name for method in methods} & set(self.methods[:2]):
            labels[f"method {name}"] = name
            recipes[f"method {name}"] = Recipe("method", name, {}, CORE, "", ".")
        files = {key: self._files(key) for key in ("files", "fine_files")}
        return _made(Origin, about, labels=labels, recipes=recipes, marks=marks, **files)

    def _samples(self, remeshed: bool) -> CoarseSamples | None:
        """The kernel's features, as one channel for all fields."""
        kernel = self.groups.get("kernel")
        # With a basis for each step, the features are no fixed map of a step's values.
        if not kernel or len(self.parameters) < FEWEST_RUNS or any("steps" in f for f in self.own):
            return None
        each = zip(self.own, self.parts, strict=True)
        runs = kernel["samples"][:, :, :: len(kernel["copies"])].transpose(2, 0, 1)
        X = runs.reshape(len(runs), 1, -1)
        return CoarseSamples(
            steps=kernel["knots"],
            names=self.names,
            levels=np.zeros(len(self.names)),
            projectors=[own["projector"] @ kernel["features"][part] for own, part in each],
            features=X,
            squares=np.vecdot(X, X),
            residuals=np.array([np.inf]),
            shares=np.ones((1, len(self.names), 2)),
            process=fit_gaussian_process(self.parameters, X[:, 0], bounds_of(self.design.space)),
            groups=np.arange(len(X)),
            remeshed=remeshed,
        )

    def _files(self, key: str) -> dict[str, bytes]:
        return {name: array.tobytes() for name, array in self.groups.get(key, {}).items()}


_PROJECTION = ("projector", "stiffness", "steps")


def _left_out_deviations(
    each: ParameterMap, parameters: Floats, runs: int
) -> tuple[Floats, Floats]:
    """With the sizes of the runs. A distilled map has other runs, and no deviations."""
    alpha = each.at(each.process.kernel(parameters))
    sizes = np.linalg.norm(alpha, axis=2).max(axis=1)
    sizes = np.maximum(sizes, 1e-6 * sizes.max() + 1e-150)
    if not each.process.factor.size:
        return np.ones(runs), np.full(runs, np.median(sizes))
    return each.process.held_out(alpha)[1], sizes


def with_tensor_order(
    recipes: dict[str, Recipe], layouts: tuple[FieldLayout, ...]
) -> dict[str, Recipe]:
    """Formats 1 and 2 hold OpenFOAM's symmetric tensors in its own order, so its runs keep that."""
    if not any(layout.components == 6 for layout in layouts):
        return recipes
    return recipes | {
        kind: attrs.evolve(recipe, options=recipe.options | {"tensor_order": "openfoam"})
        for kind, recipe in recipes.items()
        if recipe.name == "openfoam"
    }


def _made(kind: Callable[..., _T], stored: State, **others: Any) -> _T:
    """`kind` of those `stored` values that it takes, and the `others`."""
    names = inspect.signature(kind).parameters
    return kind(**{name: stored[name] for name in names if name in stored} | others)

"""The chosen mixes as the parts of a model: each field's functions, band and estimate."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from nirb_core.data.arrays import Floats, Matrix
from nirb_core.data.products import InnerProducts
from nirb_core.data.reduced import Basis
from nirb_core.method.bands import fit_band
from nirb_core.method.bases.frame import compress
from nirb_core.method.blocks import applied
from nirb_core.method.cross_validation import Candidate
from nirb_core.method.distances import unit_cube
from nirb_core.method.estimate import Estimator, distance_spread
from nirb_core.method.mixture import FittedMethod, Mixture, Part
from nirb_core.method.norms import peaks_of
from nirb_core.method.selection import mixed_errors
from nirb_core.model.data import Grids
from nirb_core.model.fields import FieldLayout, ReducedField
from nirb_core.training.coarse_samples import coarse_samples
from nirb_core.training.methods import Entry
from nirb_core.training.runs import Training
from nirb_core.training.selection import Selection

_BANDED = 24  # runs; more would change no band, and each is read once more
_PROBES = 48  # random vectors, which give an L² norm to about a tenth
_PATTERNS = 16  # directions in which the errors of sparse functions are kept, for calibration
_TINY = 1e-300


class Chosen:
    """The `entries` that some field uses, their fitted `methods`, the `fields`, the `estimator`."""

    def __init__(
        self,
        training: Training,
        selection: Selection,
        entries: Sequence[Entry],
        grids: Grids,
        remeshed: bool,
    ) -> None:
        self._runs, self._selection = training.runs, selection
        self._cube = unit_cube(self._runs.inputs.parameters, self._runs.bounds)
        used = {each.name for name in selection.fields for each, _ in selection.chosen(name)}
        self.entries = list({entry.name: entry for entry in entries if entry.name in used}.values())
        self.needs_solver = any("coarse" in entry.needs for entry in self.entries)
        self.coarse_samples = None
        if self.needs_solver:
            self.coarse_samples = coarse_samples(self._runs, grids.coarse_layouts, remeshed)
        self._novelty = self.coarse_samples.check.left_out if self.coarse_samples else None
        self._parts = {name: self._parts_of(name) for name in selection.fields}
        self.methods = tuple(map(self._fitted, self.entries))
        self._errors = selection.errors()
        squares, changes, least = self._in_sample()
        self.fields = tuple(
            self._field(f, layout, changes) for f, layout in enumerate(grids.layouts)
        )

        peaks = training.sizes.max(axis=1)
        unknown, parts = np.full_like(peaks[:, 0], np.nan), self._parts.items()
        spreads = [sum(p.gain * self._spread(name, c) for c, p in each) for name, each in parts]
        expected = [
            sum(p.weight * (unknown if c.expected is None else c.expected) for c, p in each)
            for _, each in parts
        ]
        known = np.where(peaks > 0, 1, np.nan)
        self.estimator = Estimator(
            self._cube,
            self._errors.max(axis=1) * known,
            np.stack(spreads, axis=1),
            np.sqrt(squares / peaks_of(training.sizes)).max(axis=1) * known,
            (peaks + _TINY) / (peaks + _TINY).sum(axis=1, keepdims=True),
            np.stack(expected, axis=1),
            None if self._novelty is None else self._novelty[..., None],
            not self._runs.inputs.loads,
            *([] if self._runs.inputs.loads else least),
        )

    def held_out(self, k: int) -> dict[str, Floats]:
        """Each field's coordinates `(times, size)`, as its mix predicts run `k` from the others."""
        coordinates = {}
        for name, parts in self._parts.items():
            alpha = np.zeros((len(self._runs.inputs.times), max(part.stop for _, part in parts)))
            for each, part in parts:
                alpha[:, part.start : part.stop] += part.weight * each.held_out[k]
            coordinates[name] = alpha
        return coordinates

    def _parts_of(self, name: str) -> list[tuple[Candidate, Part]]:
        """Methods that use the field's basis share the first coordinates."""
        chosen, cv = self._selection.chosen(name), self._selection.fields[name]
        end = max(
            (each.held_out.shape[2] for each, _ in chosen if each.functions is None), default=0
        )
        parts = []
        for each, weight in chosen:
            start = 0 if each.functions is None else end
            stop = start + each.held_out.shape[2]
            end, alone = max(end, stop), np.eye(len(cv.candidates))[cv.candidates.index(each)]
            errors = mixed_errors(cv.products, alone).max(axis=1) + 1e-16
            ratios = errors / (self._spread(name, each) + 1e-150)
            parts.append((each, Part(weight, start, stop, weight * np.median(ratios, axis=0))))
        return parts

    def _spread(self, name: str, each: Candidate) -> Floats:
        if each.spread is not None:
            return each.spread
        if self._novelty is None:
            return distance_spread(self._cube)[:, None] * [1, 1]
        return self._novelty[:, self._runs.inputs.fields.index(name), None] * [1, 1]

    def _fitted(self, entry: Entry) -> FittedMethod:
        own = {n: p for n, parts in self._parts.items() for c, p in parts if c.name == entry.name}
        unused = self._parts.keys() - own.keys()
        items = self._selection.states[entry.name].items()
        state = {key: a for key, a in items if not (key in unused and isinstance(a, Mapping))}
        return FittedMethod(entry.name, entry.needs, state, own)

    def _functions(self, name: str) -> tuple[Basis, Matrix]:
        field, chosen = self._runs.fields[name], [each for each, _ in self._parts[name]]
        others = [each.functions for each in chosen if each.functions is not None]
        empty = Basis(np.zeros((0, field.products.mass.shape[0])))
        stacked = sparse.vstack(others, format="csc") if others[1:] else next(iter(others), None)
        return field.basis() if len(others) < len(chosen) else empty, stacked

    def _in_sample(self) -> tuple[Floats, dict[str, list[Any]], tuple[Floats, Floats | None]]:
        """The squared errors `(runs, times, fields, 2)` of the training runs' own predictions; for
        a field with sparse functions, how each changes when its run is left out; and their spreads
        and novelties.
        """
        methods = {entry.name: entry.component.value for entry in self.entries}
        mixture, inputs = Mixture(self.methods, methods, self._cube), self._runs.inputs
        if not self.needs_solver:
            inputs = attrs.evolve(inputs, coarse=(), weights=())
        self._spaces = {name: self._functions(name) for name in self._parts}
        squares = np.empty_like(self._errors)
        changes: dict[str, list[Any]] = {n: [] for n, s in self._spaces.items() if s[1] is not None}
        novelty = self.coarse_samples.check(inputs).novelty if self.coarse_samples else None
        spreads = np.empty_like(squares[:, 0])
        for k in range(len(inputs)):
            own, held_out = None if novelty is None else novelty[[k]], self.held_out(k)
            coordinates, spreads[[k]] = mixture.predict(inputs.take([k]), own)
            for f, (name, cv) in enumerate(self._selection.fields.items()):
                squares[k, :, f] = cv.squares(k, coordinates[name][0], self._spaces[name][1])
                if name in changes:
                    changes[name].append((coordinates[name][0] - held_out[name]).astype(np.float32))
        return squares, changes, (spreads, None if novelty is None else novelty[..., None])

    def _field(self, f: int, layout: FieldLayout, changes: Mapping[str, list[Any]]) -> ReducedField:
        name, c = layout.name, layout.components
        cv, (basis, functions) = self._selection.fields[name], self._spaces[name]
        M, runs, times = cv.field.products.mass, *cv.sizes.shape[:2]
        weights = M @ np.tile(np.eye(c), (layout.shape[0], 1))
        integrals, volume = basis.modes @ weights, float(weights[:, 0].sum())
        l2 = self._errors[:, :, f, 0].max(axis=1) * np.sqrt(peaks_of(cv.sizes)[:, 0, 0])
        some = np.unique(np.linspace(0, runs - 1, _BANDED).round().astype(int)).tolist()
        residuals = (cv.residual(k, self._selection.weights[name], l2[k] or 1) for k in some)
        band = fit_band(residuals, times, M.shape[0], timeless=bool(self._runs.inputs.loads))
        stiffness = cv.field.projection().stiffness if len(basis.modes) else np.zeros((0, 0))
        if functions is None:
            held_out = sum(part.weight * each.held_out for each, part in self._parts[name])
            misses = cv.field.projection().coefficients[:runs] - held_out
            return ReducedField(layout, basis, stiffness, integrals, volume, band, misses)
        # Random signs, weighted by the lumped mass: a field's products with them have its L² norm.
        lumped = M.diagonal() * (c * volume / M.diagonal().sum())
        probes = np.random.default_rng(0).choice([-1.0, 1], (len(lumped), _PROBES))
        probes *= np.sqrt(lumped / _PROBES)[:, None]
        sketch = np.vstack([basis.modes @ probes, applied(functions, probes)]).astype(np.float32)
        integrals = np.vstack([integrals, applied(functions, weights)])
        identity = sparse.eye_array(len(integrals), format="csr")
        frame = compress(changes[name], InnerProducts(identity, identity), 1e-2, _PATTERNS)
        misses, directions = np.array(frame.coordinates()), frame.vectors.astype(np.float32)
        return ReducedField(
            layout, basis, stiffness, integrals, volume, band, misses, directions, functions, sketch
        )

"""From a readout's coordinates on even steps to what a method returns."""

from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State
from nirb_core.data.fitting import Fit, Inputs, TrainingRuns
from nirb_core.data.reduced import columns
from nirb_core.method.dynamics.coverage import Coverage, sizes_of
from nirb_core.method.dynamics.filter_bank import FilterBank, Readout
from nirb_core.method.dynamics.samples import Samples, Units
from nirb_core.method.dynamics.steps import even_times, interpolated


@attrs.frozen(eq=False, repr=False)
class Decoder:
    """The readout, and how its coordinates divide into fields.

    Attributes:
        origin: `(L,)`: what the readout adds to.
        stiffness: The H¹ products of each field's modes, in the order of the coordinates.
    """

    units: Units
    readout: Readout
    coverage: Coverage
    origin: Floats
    stiffness: Mapping[str, Floats]

    @classmethod
    def of(cls, state: State) -> "Decoder":
        bank = FilterBank(**part(state, "bank"))
        places = part(state, "place")
        return cls(
            Units(**part(state, "units")),
            Readout(bank, state["readout.terms"], state["readout.weights"]),
            Coverage(**part(state, "coverage")),
            state["origin"],
            {
                name: state[f"stiffness.{name}"]
                for name in sorted(places, key=lambda name: int(places[name]))
            },
        )

    def arrays(self) -> State:
        return {
            **arrays("units", self.units),
            **arrays("bank", self.readout.bank),
            **arrays("coverage", self.coverage),
            "readout.terms": self.readout.terms,
            "readout.weights": self.readout.weights,
            "origin": self.origin,
            **{f"stiffness.{name}": K for name, K in self.stiffness.items()},
            **{f"place.{name}": np.array(k) for k, name in enumerate(self.stiffness)},
        }

    @property
    def fields(self) -> dict[str, slice]:
        """The columns of each field."""
        return dict(zip(self.stiffness, columns(map(len, self.stiffness.values())), strict=True))

    def predict(
        self, inputs: Inputs, parameters: Floats, drivers: Floats, loads: Floats
    ) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """What `Method.predict` returns. The other arguments are those of `Readout.apply`."""
        states, leverage = self.readout.apply(parameters, drivers, loads)
        runs = zip(inputs.loads, loads, sizes_of(states, self.fields.values()), strict=True)
        penalty = np.array([self.coverage.penalty(self.units, *run) for run in runs])
        # Before the solver's first saved time nothing was fitted, and nothing is returned.
        first = int(np.ceil(inputs.times[0] / self.units.step - 0.01))
        return self.split(inputs.times, states, penalty * _deviation(leverage[:, max(first, 0) :]))

    def split(
        self, times: Floats, states: Floats, deviation: Floats
    ) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The coordinates at `times`, and the `deviation` `(runs,)` over each field's sizes."""
        y = interpolated(states + self.origin, even_times(self.units.step, times[-1]), times)
        coordinates = {name: y[:, :, each] for name, each in self.fields.items()}
        spread = {}
        for name, c in coordinates.items():
            squares = np.stack([c * c, (c @ self.stiffness[name]) * c], axis=1).sum(axis=3)
            sizes = np.sqrt(np.maximum(squares.max(axis=2), 0))
            spread[name] = deviation[:, None] / np.where(sizes > 0, sizes, 1)
        return coordinates, spread


def _deviation(leverage: Floats) -> Floats:
    """The posterior standard deviation at a run's worst time, in units of the noise."""
    return np.asarray(np.sqrt(leverage.max(axis=1) + 1e-12))


def fitted(
    training: TrainingRuns,
    samples: Samples,
    result: tuple[Readout, Floats, Floats],
    state: State,
) -> Fit:
    """What `Method.fit` returns, from `fit_readout`'s `result` and the method's own `state`."""
    readout, states, leverage = result
    coverage = Coverage.of(samples, training.inputs.loads)
    decoder = Decoder(samples.units, readout, coverage, samples.origin, samples.stiffness)
    deviation = _deviation(leverage[:, samples.first :])
    held_out, spread = decoder.split(training.inputs.times, states, deviation)
    bases = {name: field.basis() for name, field in training.fields.items()}
    return Fit({**decoder.arrays(), **state}, bases, held_out, spread)


def with_coverage(state: State, teachers: Iterable[State]) -> State:
    """A model that has learnt from others can vouch for no more than they can."""
    known = {key: each[key] for each in teachers for key in each if key.startswith("coverage.")}
    return {**state, **known, "coverage.horizon": state["coverage.horizon"]}


def arrays(prefix: str, value: Any) -> State:
    """The attributes of `value`, as part of a state."""
    return {f"{prefix}.{key}": np.asarray(each) for key, each in attrs.asdict(value).items()}


def part(state: State, prefix: str) -> dict[str, Any]:
    """The inverse of `arrays`."""
    start = f"{prefix}."
    return {key.removeprefix(start): state[key] for key in state if key.startswith(start)}

"""What a stepper and an FMU share: the system, and the outputs as formulas on its coordinates."""

import functools
import hashlib
import warnings
from collections.abc import Iterable

import attrs
import numpy as np

from nirb_core.data.errors import InputError, NirbWarning, unknown
from nirb_core.data.parameters import ParameterSpace
from nirb_core.method.dynamics.system import System
from nirb_core.model.fields import FineSpace
from nirb_core.model.predicted import Predicted, is_linear, predicted_scope
from nirb_core.model.predictor import Predictor
from nirb_core.model.stepping.formulas import Formula
from nirb_core.model.stepping.lowering import CannotStep, lowered
from nirb_core.outputs.expression import Expression, checked
from nirb_core.outputs.named import Declared

FARTHEST = 1e6  # half-widths of its range, beyond which a load is a mistake and is refused


def require_steppable(predictor: Predictor) -> None:
    if not predictor.space.loads:
        raise InputError(
            "only a model with loads can be stepped or exported, and this one's parameters are "
            "all constant. Train with a SignalRange; in a study, with signal = { duration = … }"
        )
    if not is_linear(predictor.fine_space) or predictor.data.constraints:
        raise InputError(
            "this model cannot be stepped: its fields must be real and linear in their "
            "coordinates, which a domain that moves in time and [physics] rule out"
        )


@attrs.frozen(eq=False, repr=False)
class Twin:
    """`declared` holds the outputs with these `names`, and `error` is its median error in h1."""

    system: System
    space: ParameterSpace
    fine_space: FineSpace
    declared: Declared
    names: list[str]
    error: float
    _known: dict[str, dict[str, Formula]] = attrs.field(factory=dict, init=False)

    @classmethod
    def of(cls, predictor: Predictor) -> "Twin":
        require_steppable(predictor)
        if predictor.system is None:
            raise InputError(
                "this model cannot be stepped as it is: use model.distill().stepper(…)"
            )
        error, named = predictor.data.verdict.median.h1, predictor.named
        return cls(
            predictor.system,
            predictor.space,
            predictor.fine_space,
            named.declared,
            list(named.learnt),
            error,
        )

    def on(self, fine_space: FineSpace) -> "Twin":
        """On the mesh of one parameter point."""
        return attrs.evolve(self, fine_space=fine_space)

    @property
    def starts(self) -> dict[str, float]:
        """The loads, in the system's order, each with the value in its range that is nearest 0."""
        loads = sorted(self.space.loads.items())
        return {name: min(max(0.0, kind.low), kind.high) for name, kind in loads}

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.system.readout.weights.tobytes()).hexdigest()[:16]

    def outputs(self, wanted: str | Iterable[str] | None) -> dict[str, Formula]:
        """Each component of these names or expressions; by default, of the named outputs."""
        if wanted is not None:
            texts = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
            return {name: f for text in texts for name, f in self._output(text).items()}
        found: dict[str, Formula] = {}
        for name in self.names:
            try:
                found |= self._output(name)
            except CannotStep as error:
                warnings.warn(f"{error}; it is left out", NirbWarning, stacklevel=5)
        return found

    def lowered(self, expression: Expression) -> Formula:
        return lowered(expression, self._modes, lambda name: self._output(name)[name])

    def _output(self, text: object) -> dict[str, Formula]:
        if not isinstance(text, str):
            raise InputError(f"an output is a name or an expression, not {text!r}")
        if text not in self._known:
            try:
                expression = self._expression(text)
                formula = self.lowered(expression)
            except CannotStep as error:
                raise CannotStep(f"the output {text!r} cannot be stepped: {error}") from None
            names = [text] if text in self.names else expression.columns
            self._known[text] = {name: formula.component(k) for k, name in enumerate(names)}
        return self._known[text]

    def _expression(self, text: str) -> Expression:
        if text in self.declared.refusals:
            raise CannotStep("it needs more than the fields, such as a table or a Python function")
        found = self.declared.definitions.get(text) or self._checked(text)
        if not isinstance(found, Expression):
            raise CannotStep("it is a Python function")
        return found

    def _checked(self, text: str) -> Expression:
        if text.isidentifier() and text not in self.space.ranges:
            raise InputError(f"{unknown('output', text, self.names)} Of a field, write FIELD@X,Y")
        known = self.declared.definitions
        timed = {
            n: not isinstance(e := known.get(n), Expression) or e.root.timed for n in self.names
        }
        scope = attrs.evolve(predicted_scope(self.fine_space, self.space), outputs=timed)
        return checked(text, scope)

    @functools.cached_property
    def _modes(self) -> Predicted:
        identity, fields = np.eye(len(self.system.decoder.origin)), self.system.decoder.fields
        return Predicted(
            self.fine_space, {n: identity[:, part] for n, part in fields.items()}, True
        )

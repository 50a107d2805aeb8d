"""An objective and its constraints, as texts and as numbers."""

import re
from collections.abc import Iterable, Mapping, Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError
from nirb_core.model.named import Named
from nirb_core.model.outputs import parse_output
from nirb_core.model.predicted import Predicted
from nirb_core.model.predictor import Predictor
from nirb_core.model.solution import Solution
from nirb_core.outputs.evaluation import evaluate
from nirb_core.outputs.expression import Expression
from nirb_core.outputs.learning import unit_rows
from nirb_core.outputs.learnt import Output, Samples, output_of
from nirb_core.outputs.series import Values

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_MOST_CONSTRAINTS = 100
_ROUND_OFF = 1e-6  # of a series' size; solvers' files hold no more digits


@attrs.frozen
class Term:
    """`sign` × (the output `text` − `bound`): the objective, or what must be ≤ 0."""

    text: str
    sign: int
    bound: float = 0.0


@attrs.frozen
class Problem:
    """The objective is the first of the `terms`."""

    terms: tuple[Term, ...]

    @classmethod
    def of(cls, minimize: object, maximize: object, subject_to: object) -> "Problem":
        objective = maximize if minimize is None else minimize
        if (minimize is None) == (maximize is None) or not isinstance(objective, str):
            raise InputError("give one output's name or expression, to minimize or to maximize")
        texts = [*subject_to] if isinstance(subject_to, Iterable) else [subject_to]
        texts = [subject_to] if isinstance(subject_to, str) else texts
        if len(texts) > _MOST_CONSTRAINTS:
            raise InputError(f"there may be at most {_MOST_CONSTRAINTS} constraints")
        limits = [term for text in texts for term in _limits(text)]
        return cls((Term(objective.strip(), 1 if maximize is None else -1), *limits))

    @property
    def texts(self) -> list[str]:
        return list(dict.fromkeys(term.text for term in self.terms))

    def expressions(self, predictor: Predictor) -> dict[str, Expression]:
        found = {text: parse_output(text, predictor) for text in self.texts}
        for text, expression in found.items():
            if len(expression.columns) > 1:
                raise InputError(f"{text!r} has several components: take one with [0]")
        if found[text := self.terms[0].text].root.timed and len(predictor.times) > 1:
            ways = f"such as peak({text}), last({text}) or average({text})"
            raise InputError(f"the objective {text!r} is a series: make a number of it, {ways}")
        return found

    def figures(self, outputs: Mapping[str, Output], side: str = "value") -> Floats:
        """Each term. Constraints are taken at the "safe" end of their intervals, at the "hopeful"
        one or at their "value"; and a series at its worst time.
        """
        figures = []
        for k, term in enumerate(self.terms):
            own = outputs[term.text]
            ends = term.sign * (np.array([own.value, own.low, own.high]) - term.bound)
            sides = {"value": ends[0], "safe": ends.max(axis=0), "hopeful": ends.min(axis=0)}
            figures.append(np.max(np.ravel(sides[side if k else "value"])[_first(term, own) :]))
        return np.nan_to_num(figures, nan=np.inf, posinf=np.inf, neginf=-np.inf)

    def told(self, outputs: Mapping[str, Output]) -> str:
        """The constrained outputs, in words; a series at its worst time."""
        told = []
        for term in (term for term in self.terms[1:] or self.terms if term.text in outputs):
            if (own := outputs[term.text]).times is not None:
                n = _first(term, own)
                n += int(np.argmax((own.high if term.sign > 0 else -own.low)[n:]))
                own = Output(*(x[n : n + 1] for x in (own.value, own.low, own.high, own.times)))
            told.append(f"{term.text} = {own}")
        return "; ".join(dict.fromkeys(told))


def _first(term: Term, output: Output) -> int:
    """The first step that counts. A series that starts on its bound is there but for round-off."""
    distances = np.abs(np.ravel(output.value) - term.bound)
    largest = distances[np.isfinite(distances)].max(initial=0)
    return int(len(distances) > 1 and distances[0] <= _ROUND_OFF * largest)


def _limits(text: object) -> list[Term]:
    parts = re.split("(<=?|>=?|≤|≥)", text) if isinstance(text, str) else []
    sides, signs = [part.strip() for part in parts[::2]], parts[1::2]
    if len(signs) not in (1, 2) or not all(sides) or "=" in "".join(sides):
        raise InputError(f'write a constraint with <= or >=, as in "stress <= 2e8"; not {text!r}')
    terms = []
    for left, sign, right in zip(sides, signs, sides[1:], strict=False):
        small, large = (left, right) if sign[0] in "<≤" else (right, left)
        if _NUMBER.fullmatch(large):
            terms.append(Term(small, 1, float(large)))
        elif _NUMBER.fullmatch(small):
            terms.append(Term(large, -1, float(small)))
        else:
            terms.append(Term(f"({small}) - ({large})", 1))
        if sign in "<>":  # an integer may not equal its bound
            step = terms[-1].sign * max(1e-12 * abs(terms[-1].bound), 1e-100)
            terms[-1] = attrs.evolve(terms[-1], bound=terms[-1].bound - step)
    return terms


def spelt_out(
    expressions: Mapping[str, Expression], named: Mapping[str, Output], solution: Solution
) -> dict[str, Output]:
    """Expressions of the `named` outputs and the parameters. The widths of their parts add up."""
    source, found = Predicted(solution.space, {}), {}
    ends = {
        name: [Values(own.times, np.reshape(x, (-1, 1))) for x in (own.value, own.low, own.high)]
        for name, own in named.items()
    }
    centres = {name: each[0] for name, each in ends.items()}
    for text, expression in expressions.items():
        if text not in named:
            times, value = evaluate(expression, source, solution.mu, centres)
            low = high = value
            for name in expression.root.names("output"):
                tried = (centres | {name: end} for end in ends[name])
                moved = np.array(
                    [evaluate(expression, source, solution.mu, o).values for o in tried]
                )
                with np.errstate(invalid="ignore"):
                    changes = np.where(moved == value, 0, moved - value)
                    low, high = low + changes.min(axis=0), high + changes.max(axis=0)
            low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)
            found[text] = output_of(times, value[:, 0], low[:, 0], high[:, 0])
    return found


def with_declared(predictor: Predictor, texts: Sequence[str]) -> Predictor:
    """The model, with each expression that reads a field as a named output, so that it can learn.

    The training runs' own values were not kept. The model's predictions there stand for them, and
    its stored left-out errors for the held-out fields.
    """
    new = [text for text in texts if parse_output(text, predictor).root.names("field")]
    if not new:
        return predictor
    data, definitions = predictor.data, {**predictor.named.definitions, **{t: t for t in new}}
    named = Named(data.outputs, definitions, predictor.fine_space, predictor.space)
    points = data.design[: min(len(field.misses) for field in data.fields)]
    samples = {text: Samples() for text in new}
    for k, mu in enumerate(points):
        solution = predictor.predict(mu)
        fields = {field.layout.name: field.miss(np.array([k]))[0] for field in data.fields}
        moved = {name: solution.coordinates[name] + miss for name, miss in fields.items()}
        own, left_out = map(named.of_field, (solution, attrs.evolve(solution, coordinates=moved)))
        for text, each in samples.items():
            each.add(own.or_gap(text), own.end(text), None, own.or_gap(text), left_out.or_gap(text))
    X = None if predictor.space.loads else unit_rows(predictor.space, points)
    learnt = {text: each.learnt(text, text, X) for text, each in samples.items()}
    return predictor.with_outputs({**data.outputs, **learnt}, definitions)

"""From the text of an output to a checked tree: names are resolved, and shapes must agree."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import attrs

from nirb_core.data.errors import InputError, unknown
from nirb_core.data.trajectory import Location
from nirb_core.outputs.syntax import MAX_LENGTH, Syntax, parse, refuse

POINTWISE = ("abs", "norm", "mises", "principal")
SPATIAL = ("mean", "integral", "sum", "max", "min")
TEMPORAL = ("peak", "trough", "last", "average")
# Each function's least and most arguments, and how it is written
_FORMS = {
    **dict.fromkeys((*POINTWISE, "grad"), (1, 1, "F")),
    **dict.fromkeys(SPATIAL, (1, 2, "F[, REGION]")),
    **dict.fromkeys(TEMPORAL, (1, 1, "s")),
    **dict.fromkeys(("field", "parameter", "series"), (1, 1, "'NAME'")),
    "at": (2, 4, "F, X, Y, Z) or at(s, TIME"),
    "flux": (2, 2, "F, REGION"),
    "crossing": (2, 2, "s, LEVEL"),
}


class Absent(InputError):
    """A series or a region that this run lacks, and that another solver's run may have."""


class Field(NamedTuple):
    """`support` is the region in which the field exists, if that is not the whole mesh."""

    location: Location
    components: int
    support: str | None = None
    size: int = 0


@attrs.frozen
class Within:
    """The part of a `region` that lies in all the `supports` of the fields that are read."""

    region: str
    supports: tuple[str, ...]


@attrs.frozen
class Scope:
    """All that an expression may name. `outputs` tells of each whether it is a series in time.

    `dim` is 0 for vectors with no mesh, and `series` gives each one's components. `loads` are the
    parameters that vary in time, and `choices` those that are no numbers.
    """

    dim: int
    fields: Mapping[str, Field]
    regions: Collection[str] = ()
    series: Mapping[str, int] = attrs.field(factory=dict)
    parameters: Collection[str] = ()
    loads: Collection[str] = ()
    choices: Collection[str] = ()
    outputs: Mapping[str, bool] = attrs.field(factory=dict)


@attrs.frozen(eq=False)
class Node:
    """An operation on `arguments`. `value` is a leaf's number or name, a region or a point.

    The result is a field if it has a `location`, and varies in time if it is `timed`.
    """

    op: str
    place: int
    arguments: tuple["Node", ...] = ()
    value: Any = None
    location: Location | None = None
    timed: bool = False
    components: int = 1

    def walk(self) -> Iterator["Node"]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    def names(self, op: str) -> list[str]:
        """The fields, series, parameters or outputs that this node reads."""
        return list(dict.fromkeys(node.value for node in self.walk() if node.op == op))

    def field_leaves(self) -> Iterator["Node"]:
        """The fields whose values at a place make this node's value there."""
        if self.op == "field":
            yield self
        for argument in self.arguments:
            if argument.location:
                yield from argument.field_leaves()


@attrs.frozen(eq=False)
class Expression:
    """A checked output: a number or a series for each of its `columns`."""

    text: str
    root: Node
    columns: tuple[str, ...]

    @property
    def instantaneous(self) -> bool:
        """Whether the value at a step depends on nothing but the fields at that step."""
        others = {"series", "parameter", "output", "when", "crossing", *TEMPORAL}
        return self.root.timed and all(node.op not in others for node in self.root.walk())

    @property
    def linear(self) -> bool:
        """Whether it is a linear functional of one field, the same at every step."""
        return self.instantaneous and len(self.root.names("field")) == 1 and _linear(self.root)


def _linear(node: Node) -> bool:
    varying = [argument for argument in node.arguments if argument.names("field")]
    fits = {
        "+": len(varying) == 2,
        "-": len(varying) == 2,
        "*": len(varying) == 1,
        "/": varying == list(node.arguments[:1]),
    }
    plain = ("field", "negative", "index", "grad", "at", "mean", "integral", "sum", "flux")
    return fits.get(node.op, node.op in plain) and all(map(_linear, varying))


def checked(text: str, scope: Scope) -> Expression:
    """Read an output, and refuse one that no run of this `scope` could give."""
    if len(text) <= MAX_LENGTH and (short := _short_form(text, scope)):
        return short
    root = _Checker(text, scope).node(parse(text))
    if root.location:
        advice = "take max(…), mean(…), at(…, X, Y) or the like of it"
        refuse(text, root.place, f"this is a whole field, and an output is a number: {advice}")
    return Expression(text, root, _columns("{}", text.strip(), root.components))


def check_syntax(text: str) -> None:
    """What can be refused before any run is known. A short form may hold any field's name."""
    call = re.fullmatch(r"\s*(\w+)\s*\([^()]*\)\s*", text[:MAX_LENGTH])
    if len(text) <= MAX_LENGTH and ("@" in text or (call and call[1] in SPATIAL)):
        return
    trees = [parse(text)]
    for tree in trees:
        _check_call(text, tree)
        trees += tree.arguments


def _columns(form: str, name: str, count: int) -> tuple[str, ...]:
    return tuple(form.format(f"{name}[{c}]" if count > 1 else name) for c in range(count))


def _short_form(text: str, scope: Scope) -> Expression | None:
    """`F@X,Y` or `KIND(F)`, in which a field's own name comes first, whatever signs it holds."""
    point: list[float] = []
    if (call := re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text, re.DOTALL)) and call[1] in SPATIAL:
        op, name, form = call[1], call[2], f"{call[1]}({{}})"
    elif "@" in text and not text.rstrip().endswith(")"):
        name, _, place = text.rpartition("@")
        try:
            point = [float(x.replace("_", "?")) for x in place.split(",")]
        except ValueError:
            point = [math.nan]
        if not all(map(math.isfinite, point)):
            raise InputError(f"a coordinate in {text!r} must be a finite number")
        if not scope.dim:
            raise InputError(f"{text!r} needs a mesh. Of a vector, write at({name}, ENTRY)")
        if not scope.dim <= len(point) <= 3:
            wanted = f"{name}@{','.join('XYZ'[: scope.dim])}"
            raise InputError(f"the mesh is {scope.dim}-D: write {wanted}, not {text!r}")
        op, form = "at", f"{{}}({' '.join(f'{x:.10g}' for x in point)})"
    else:
        return None

    def field(word: str) -> Syntax:
        return Syntax("call", "field", 0, (Syntax("text", word, max(text.find(word), 0)),))

    name = name if name in scope.fields else name.strip()
    part = re.fullmatch(r"(.*)\[([0-9]{1,9})\]", name, re.DOTALL)
    if name in scope.fields:
        inner = field(name)
    elif name[:1] == name[-1:] == "|" and name[1:-1] in scope.fields:
        inner = Syntax("call", "norm", 0, (field(name[1:-1]),))
    elif part and part[1] in scope.fields:
        index = Syntax("number", part[2], text.rfind("[") + 1)
        inner = Syntax("operator", "index", 0, (field(part[1]), index))
    elif point:
        raise InputError(unknown("field", name, scope.fields))
    else:
        return None
    if name in scope.parameters and not point:
        return None  # refused there, with the way to quote it
    tree = Syntax("call", op, 0, (inner, *(Syntax("number", repr(x), 0) for x in point)))
    root = _Checker(text, scope).node(tree)
    return Expression(text, root, _columns(form, name, root.components))


def _check_call(text: str, tree: Syntax) -> None:
    if tree.kind == "call":
        if tree.word not in _FORMS:
            refuse(text, tree.place, unknown("function", tree.word, _FORMS))
        least, most, form = _FORMS[tree.word]
        if not least <= len(tree.arguments) <= most:
            refuse(text, tree.place, f"write {tree.word}({form})")


class _Checker:
    def __init__(self, text: str, scope: Scope) -> None:
        self._text, self._scope = text, scope

    def node(self, tree: Syntax) -> Node:
        _check_call(self._text, tree)
        if tree.kind == "number":
            if not math.isfinite(float(tree.word)):
                self._refuse(tree, "this number is too large")
            return Node("number", tree.place, value=float(tree.word))
        if tree.kind == "text":
            self._refuse(tree, "write a quoted name in field('…'), parameter('…') or series('…')")
        if tree.kind == "name":
            return self._bare(tree)
        op, (first, *rest) = tree.word, tree.arguments
        if op in ("field", "parameter", "series"):
            return self._leaf(op, first)
        inner = self.node(first)
        result = attrs.evolve(inner, op=op, place=tree.place, arguments=(inner,), value=None)
        if op == "index":
            if (c := self._constant(rest[0])) not in range(inner.components):
                self._refuse(rest[0], f"the components are numbered 0 to {inner.components - 1}")
            return attrs.evolve(result, value=int(c), components=1)
        if op in ("negative", "abs"):
            return result
        if op in POINTWISE:
            if op != "norm" and inner.components not in (4, 6, 9):
                wanted = f"{op} needs a tensor of 6 or 9 components, or 4 in the plane"
                self._refuse(tree, f"{wanted}; this has {inner.components}")
            return attrs.evolve(result, components=3 if op == "principal" else 1)
        if op in (*TEMPORAL, "crossing") or (op == "at" and not inner.location):
            return self._temporal(tree, result)
        if tree.kind == "operator":
            return self._binary(tree, inner, self.node(rest[0]))
        if not inner.location:
            over_time = {"max": "peak", "min": "trough", "mean": "average"}.get(op)
            advice = f". Over time, write {over_time}(…)" if over_time and inner.timed else ""
            self._refuse(first, f"{op} needs a field, and this is none{advice}")
        return self._spatial(tree, result)

    def _bare(self, tree: Syntax) -> Node:
        scope, name = self._scope, tree.word
        if name in scope.fields and name in scope.parameters:
            ways = f"write field('{name}') or parameter('{name}')"
            self._refuse(tree, f"{name!r} is both a field and a parameter: {ways}")
        if name in scope.fields or name in scope.parameters:
            return self._leaf("field" if name in scope.fields else "parameter", tree)
        if name in scope.outputs:
            return Node("output", tree.place, value=name, timed=scope.outputs[name])
        if name in scope.series:
            self._refuse(tree, f"write series('{name}') for a table of the solver's")
        known = [*scope.fields, *scope.parameters, *scope.outputs]
        cause = unknown("field", name, known).replace("'.", "', and no parameter or output.", 1)
        self._refuse(tree, cause)

    def _leaf(self, op: str, tree: Syntax) -> Node:
        scope = self._scope
        known = {"field": scope.fields, "parameter": scope.parameters, "series": scope.series}
        name = self._name(op, tree, known[op])
        if op == "field":
            location, components, *_ = scope.fields[name]
            return Node(op, tree.place, (), name, location, True, components)
        if op == "parameter" and name in scope.choices:
            self._refuse(tree, f"the parameter {name!r} is a choice, and no number")
        if op == "series":
            return Node(op, tree.place, (), name, None, True, scope.series[name])
        return Node(op, tree.place, value=name, timed=name in scope.loads)

    def _name(self, what: str, tree: Syntax, known: Collection[str]) -> str:
        if tree.arguments:
            self._refuse(tree, f"expected the name of a {what}; quote one that holds signs")
        # CalculiX reads the names of sets in any case, and gives them in capitals.
        if tree.word not in known and what == "region" and tree.word.upper() in known:
            return tree.word.upper()
        if tree.word not in known:
            from difflib import get_close_matches

            # Tables have names that are much alike, but a region with a near name is misspelt.
            absent = what == "series" or (
                what == "region"
                and not get_close_matches(tree.word.lower(), [*map(str.lower, known)])
            )
            refuse(
                self._text,
                tree.place,
                unknown(what, tree.word, known),
                Absent if absent else InputError,
            )
        return tree.word

    def _binary(self, tree: Syntax, a: Node, b: Node) -> Node:
        if 1 != a.components != b.components != 1:
            self._refuse(tree, f"the sides have {a.components} and {b.components} components")
        location = "cell" if "cell" in (a.location, b.location) else a.location or b.location
        components = max(a.components, b.components)
        return Node(tree.word, tree.place, (a, b), None, location, a.timed or b.timed, components)

    def _temporal(self, tree: Syntax, result: Node) -> Node:
        inner = result.arguments[0]
        if not inner.timed:
            self._refuse(tree, f"{tree.word} needs a series in time, and this does not vary")
        if tree.word in TEMPORAL:
            return attrs.evolve(result, timed=False)
        if inner.location:
            self._refuse(tree, "crossing needs a series, such as at(F, X, Y) or max(F)")
        second = self.node(tree.arguments[1])
        if second.location or second.timed or second.components > 1 or tree.arguments[2:]:
            wanted = "at(s, TIME)" if tree.word == "at" else "crossing(s, LEVEL)"
            self._refuse(tree.arguments[1], f"expected one number, as in {wanted}")
        op = "when" if tree.word == "at" else "crossing"
        return attrs.evolve(result, op=op, arguments=(inner, second), timed=False)

    def _spatial(self, tree: Syntax, result: Node) -> Node:
        op, rest, dim = tree.word, tree.arguments[1:], self._scope.dim
        count = result.components
        if not dim:
            return self._of_vectors(tree, result)
        if op == "grad":
            if count > 3:
                self._refuse(tree, f"grad needs a scalar or a vector; this has {count} components")
            return attrs.evolve(result, components=dim if count == 1 else 9)
        if op == "at":
            if len(rest) < dim:
                wanted = f"at(F, {', '.join('XYZ'[:dim])})"
                self._refuse(tree, f"the mesh is {dim}-D: write {wanted}")
            return attrs.evolve(result, location=None, value=tuple(map(self._constant, rest)))
        if op == "flux":
            if count not in {dim, 3, 6, 9} | ({4} if dim == 2 else set()):
                wanted = "flux needs a vector or a tensor, such as U or grad(T)"
                self._refuse(tree, f"{wanted}; this has {count} component{'s' * (count > 1)}")
            count = {4: 2, 6: 3, 9: 3}.get(count, 1)
        fields = (self._scope.fields[leaf.value] for leaf in result.field_leaves())
        supports = {field.support for field in fields if field.support}
        if len(supports) > 1 and not rest:
            self._refuse(tree, "these fields exist in different regions: name one")
        region = next(iter(supports), None)
        region = self._name("region", rest[0], self._scope.regions) if rest else region
        others = tuple(sorted(supports - {region}))
        place = Within(region, others) if region and others else region
        return attrs.evolve(result, location=None, value=place, components=count)

    def _of_vectors(self, tree: Syntax, result: Node) -> Node:
        """The `value` is the range of the entries that are read."""
        sizes = {self._scope.fields[leaf.value].size for leaf in result.field_leaves()}
        if len(sizes) > 1:
            self._refuse(tree, "these vectors have different lengths")
        entries, rest = range(*sizes), tree.arguments[1:]
        if (tree.word, len(rest)) == ("at", 1):
            if (entry := self._constant(rest[0])) not in entries:
                self._refuse(tree, f"with no mesh, write at(F, ENTRY), from 0 to {entries[-1]}")
            entries = range(int(entry), int(entry) + 1)
        elif tree.word not in ("max", "min", "sum") or rest:
            self._refuse(tree, "this needs a mesh. Vectors have max, min, sum and at(F, ENTRY)")
        return attrs.evolve(result, location=None, value=entries)

    def _constant(self, tree: Syntax) -> float:
        if tree.word == "negative" and tree.kind == "operator":
            return -self._constant(tree.arguments[0])
        if tree.kind != "number":
            self._refuse(tree, "expected a plain number")
        return float(self.node(tree).value)

    def _refuse(self, tree: Syntax, cause: str) -> NoReturn:
        refuse(self._text, tree.place, cause)

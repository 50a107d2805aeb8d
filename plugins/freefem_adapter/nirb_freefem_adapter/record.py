"""The key `record`: statements, added to nirb's copy of a script, that save its fields."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from nirb_core import InputError
from nirb_freefem_adapter.edits import Edit, Slots, find_once, listed
from nirb_freefem_adapter.labels import named_labels
from nirb_freefem_adapter.options import RECORD_MACROS, RECORDED, components, nearest, texts
from nirb_freefem_adapter.syntax import SLOT, Declaration, Program, Source, Statement, names_in

_DIMENSIONS = {"mesh": 2, "mesh3": 3, "meshS": 2, "meshL": 1}
# Continuous elements, by the degree that holds them best. All others are saved at the centroids.
# An element that a parameter chooses is taken to be continuous.
_DEGREES = {1: r"P1(b|bl)?(3d|S|L)?", 2: r"P[2-9](b|BR|pnc)?(3d|S|L)?|HCT|P2Morley|" + SLOT}
# How a step was reached; see nirb.idp.
_ENDED, _CONTINUED, _BROKEN = 1, 5, 6
_SAME_DOMAIN = r"adaptmesh|splitmesh\d*|trunc|change|mmg\w+|tetgreconstruction"
# After a function's name: [] =, [i][] +=, [][k] =, or [] as the unknown of LinearCG and its like.
_WRITE = re.compile(r"(\[[^\]]+\])?\[\]((\[[^\]]+\])?[-+]?=(?!=)|,)")


class _Function(NamedTuple):
    """A finite element function as it is written, and the token at which it is `declared`."""

    text: str
    declared: int
    mesh: str
    degree: int
    writes: list[int]  # the tokens at which its array of values is set
    is_spatial: bool = False  # whether its field uses coordinates or derivatives


class Recorder:
    """Finds where `program` is to save the fields of `table`, and gives the `edits` that do it."""

    def __init__(
        self, program: Program, sources: Sequence[Source], table: Mapping[str, Any], slots: Slots
    ) -> None:
        self.program, self.slots = program, slots
        self.fields, self.time = components(table["fields"]), table.get("time", "")
        self.series: Mapping[str, str] = table.get("series", {})
        self.edits: list[Edit] = []
        self.is_left_behind = False  # whether the fields may be on an earlier mesh
        for used in program.mentions.get("nirbFile", [])[:1]:
            raise InputError(
                f"record: {program.main.name} saves its own results with nirb.idp "
                f"({program.tokens[used].where}): give results in place of record"
            )
        main, top = program.main, program.top
        self.edits.append(Edit(main, 0, 0, f'include "{RECORD_MACROS}" nirbBegin("{RECORDED}") '))
        if "after" in table:
            marks = [self._token(text, sources) for text in texts(table["after"])]
            places = [program.statement_at(mark) for mark in marks]
        else:
            places = [self._loop()] if self.time else []
        self.since = min((self._outermost(place).first for place in places), default=top.last)
        if "start" in table:
            first = min(places, key=lambda place: place.first)
            loops = [s for s in (first, *first.ancestors()) if s.is_loop] or [first]
            loop = loops[-1] if "after" in table else first
            self._surround(loop, before=self._step(loop.first, repr(float(table["start"]))))
        if "after" in table:
            for mark, place in zip(marks, places, strict=True):
                self._after(mark, place)
        elif places:
            self._each_pass(places[0])
            self._check_cells_stay(places[0])
        self._end(max((self._outermost(place).last for place in places), default=None))

    def _end(self, done: int | None) -> None:
        """Close the file at the script's end, and at each `exit` once the last step is saved."""
        program, main = self.program, self.program.main
        exits = [s for s in program.statements if s.kind == "exit"]
        if done is None:
            last = next((s for s in exits if s.parent is program.top), None)
            code = self._step(last.first if last else program.top.last, "0") + " nirbClose "
            exits = [last] if last else []
        else:
            code, exits = " nirbClose ", [s for s in exits if s.first > done]
        for statement in exits:
            self._surround(statement, before=code)
        self.edits.append(Edit(main, len(main.text), len(main.text), f"\n{code}\n"))

    def _outermost(self, statement: Statement) -> Statement:
        return [statement, *statement.ancestors()][-2 if statement.parent else -1]

    def _token(self, text: str, sources: Sequence[Source]) -> int:
        """The last token that is written before the end of `text`."""
        place, tokens = find_once(text, sources, "record.after", comments=True), self.program.tokens
        own = [i for i, token in enumerate(tokens) if token.source is place.source]
        written = [i for i in own if place.start <= tokens[i].start < place.end]
        if written and not self.program.is_single(written[-1]):
            raise InputError(
                f"record.after: {place.where} is in a macro that is used several times"
            )
        if written:
            return written[-1]
        # A comment, or a macro's call: go back from the first token that is written after it.
        later = [i for i in own if tokens[i].start >= place.end and self.program.is_single(i)]
        if (index := (later[0] if later else own[-1] + 1 if own else 0) - 1) < 0:
            raise InputError(f"record.after: no statement comes before {place.where}")
        return index

    def _loop(self) -> Statement:
        """The outermost loop that changes a variable of `time`, as the end of its pass sees it."""
        program = self.program
        names = [name for name in names_in(self.time) if name in program.declarations]
        if not names:
            hint = "".join(nearest(name, program.declarations) for name in names_in(self.time)[:1])
            raise InputError(
                f"record.time: {self.time!r} names no variable of {program.main.name}.{hint}"
            )
        changes = [(name, program.visible(name, i + 1), self._reached(i))
                   for name in names for i in program.changes(name)]  # fmt: skip
        loops: list[Statement] = []
        for loop in (statement for statement in program.statements if statement.is_loop):
            if loops and loop.first < loops[-1].last:
                continue
            start = loop.first  # of what each pass runs
            if program.words[start : start + 2] == ["for", "("]:
                start = program.split(program.inside(start + 1), ";")[0].stop
            counters = (self._at_end(name, loop) for name in names)
            if any(d and d.scope is loop and d.type == "auto" for d in counters) or any(
                variable and variable == self._at_end(name, loop) and start <= i <= loop.last
                for name, variable, places in changes
                for i in places
            ):
                loops.append(loop)
        wanted = [*names, *(n for parts in self.fields.values() for n in names_in(" ".join(parts)))]
        wanted = [name for name in wanted if name in program.declarations]
        loops = [s for s in loops if all(self._at_end(n, s) for n in wanted)] or loops
        if len(loops) == 1:
            return loops[0]
        lines = listed(
            program.tokens[s.first].where for s in loops or program.statements if s.is_loop
        )
        fault = (
            f"{len(loops)} loops change a variable of {self.time!r} ({lines})"
            if loops
            else f"no loop changes a variable of {self.time!r} (loops: {lines or 'none'})"
        )
        raise InputError(f'record.time: {fault}. Name the place with after = "text of a statement"')

    def _at_end(self, name: str, loop: Statement) -> Declaration | None:
        """What `name` means at the end of a pass."""
        scopes = [loop, *loop.ancestors(), *(body for body in loop.children if body.kind == "{")]
        known = reversed(self.program.declarations[name])
        return next((d for d in known if d.index < loop.last and d.scope in scopes), None)

    def _reached(self, index: int) -> set[int]:
        """A token, and the calls of the functions that lead to it."""
        program, found, waiting, seen = self.program, {index}, [index], set()
        while waiting:
            around = program.statement_at(waiting.pop()).ancestors()
            for function in (s for s in around if s.kind == "function" and s not in seen):
                seen.add(function)
                head = next(
                    (i for i in range(function.first, function.last) if program.words[i] == "("), 0
                )
                calls = set(program.mentions.get(program.words[head - 1], [])) - found
                found |= calls
                waiting += calls
        return found

    def _each_pass(self, loop: Statement) -> None:
        (body,) = loop.children
        step = self._step(body.last, self.time)
        # A block that a macro gives in several places cannot be added to.
        is_open = body.kind == "{" and self.program.is_single(body.last)
        if not is_open:
            self._insert(body.first, "{ ")
        for jump in self.program.statements:
            if jump.kind in ("break", "continue") and loop is next(
                (s for s in jump.ancestors() if s.is_loop), None
            ):
                try:
                    how = _BROKEN if jump.kind == "break" else _CONTINUED
                    self._surround(jump, before=self._step(jump.first, self.time, how))
                except _UndeclaredError:  # the pass is left before it has its fields or its time
                    continue
        if is_open:
            self._insert(body.last, step)
        else:
            self._insert(body.last + 1, f"{step} }}", early=True)

    def _check_cells_stay(self, loop: Statement) -> None:
        """Refuse a loop that is sure to move the mesh, and to give it other cells."""
        program, (body,) = self.program, loop.children
        made = {
            program.words[s.first + 2]: program.tokens[s.first].where
            for s in body.children
            if program.words[s.first : s.first + 2] == [self.mesh, "="]
        }
        moved = next((where for name, where in made.items() if name.startswith("movemesh")), "")
        if moved and "adaptmesh" in made:
            raise InputError(
                f"record: each pass moves the mesh ({moved}) and adapts it ({made['adaptmesh']}), "
                "but a domain that moves must keep its cells. If the domain stays as it is, name "
                "the place with after"
            )

    def _after(self, mark: int, statement: Statement) -> None:
        if self.program.words[mark] == "{":
            self._insert(mark + 1, self._step(mark + 1, self.time or "0"), early=True)
        else:
            at = min(statement.last + 1, statement.parent.last if statement.parent else mark)
            self._surround(statement, after=self._step(at, self.time or "0"))

    def _surround(self, statement: Statement, before: str = "", after: str = "") -> None:
        """Braces keep a lone statement under its `if`; elsewhere they would hide its variables."""
        braces = statement.parent is not None and statement.parent.kind != "{"
        if before or braces:
            self._insert(statement.first, "{ " * braces + before)
        if after or braces:
            self._insert(statement.last + 1, after + " }" * braces, early=True)

    def _insert(self, index: int, text: str, *, early: bool = False) -> None:
        """Put `text` before token `index`: if `early`, next to the token before for choice."""
        program = self.program
        for i in (index - 1, index) if early else (index, index - 1):
            if program.is_single(i):
                token = program.tokens[i]
                offset = token.start if i == index else token.end
                self.edits.append(Edit(token.source, offset, offset, f" {text} "))
                return
        if index == len(program.tokens):
            end = len(program.main.text)
            self.edits.append(Edit(program.main, end, end, f"\n{text} "))
            return
        where = program.tokens[min(index, len(program.tokens) - 1)].where
        raise InputError(
            f"record: the place to save at, {where}, is in text that is used several times. "
            "Name another with after"
        )

    def _step(self, at: int, time: str, how: int = _ENDED) -> str:
        """The code that saves a step, for the place before token `at`. It takes one line."""
        program = self.program
        for name in names_in(time):
            self._variable(name, at, "record.time")
        for name in names_in(" ".join(self.series.values())):
            self._variable(name, at, "record.series")
        spaces = {name: self._spaces(name, parts, at) for name, parts in self.fields.items()}
        meshes = {f.mesh: name for name, found in spaces.items() for f in found}
        if len(meshes) > 1:
            homes = ", ".join(f"{name} on {mesh}" for mesh, name in meshes.items())
            raise InputError(f"record.fields: the fields must share one mesh, but have {homes}")
        (mesh,) = meshes
        variable = program.visible(name := mesh.split()[0], at)
        if variable is None or (kind := variable.type.removesuffix("[]")) not in _DIMENSIONS:
            raise InputError(f"record.fields: the fields' mesh {mesh!r} is not a mesh variable")
        self.mesh, dimension = mesh, _DIMENSIONS[kind]
        degrees = {name: max(f.degree for f in found) for name, found in spaces.items()}
        changes = {i: max(self._reached(i)) for i in program.changes(name)}
        moves = variable.index > self.since or any(i > self.since for i in changes.values())
        # A function stays on the mesh on which it was last given a value. An adapted mesh covers
        # the same domain, but on any other the function would be evaluated at other points.
        functions = [function for found in spaces.values() for function in found]
        declared = min(function.declared for function in functions)
        follows = any(
            last > declared and not re.fullmatch(_SAME_DOMAIN, program.words[i + 2])
            for i, last in changes.items()
        )
        code = ["{ int nirbVerbosity = verbosity; verbosity = 0;"]  # or each write is logged
        if follows:
            writes = [i for f in functions for i in f.writes]
            is_current = any(self._last_before(at, changes.values()) < i < at for i in writes)
            uses = (i for f in functions for i in program.mentions[program.words[f.declared]])
            self.is_left_behind |= max(i for i in uses if i < at) < max(changes.values()) < at
            code.append(f"{kind} nirbHome = {functions[0].text}.Th;")
            # A write to u[] leaves u.Th as it was, but its values belong to the current mesh.
            if is_current:
                self.is_left_behind = True
                code += [f"nirbOnCurrent({f.text}, {kind}, {mesh})" for f in functions
                         if f.is_spatial and f.writes]  # fmt: skip
                same = f"{mesh}.nt == nirbHome.nt && {mesh}.nv == nirbHome.nv"
                code.append(f"if ({same}) nirbHome = {mesh};")
            elif any(i > self.since for i in writes):
                code.append(f"nirbKeepsUp(nirbHome, {mesh})")
            mesh = "nirbHome"
        names = " ".join(
            f'nirbPair(9, "{label}", {marks}, int({number}))'
            for (label, marks), number in named_labels(program, at, dimension).items()
        )
        nodes, when = f"P{max(1, *degrees.values())}", self.slots.mark(time, "record.time")
        code += [
            f"fespace nirbNodes({mesh}, {nodes});",
            f"nirbMesh(nirbMarkOf({mesh}), nirbNodes, {dimension}, {int(moves)},",
            f"nirbLabels({mesh}) {names}) nirbTime({how}, ({when}))",
        ]
        if 0 in degrees.values():
            code.append(f"fespace nirbCells({mesh}, P0);")
        for name, parts in self.fields.items():
            space, record = ("nirbNodes", 2) if degrees[name] else ("nirbCells", 4)
            code.append("{")
            if follows:
                code += _on_own_mesh(spaces[name], kind, nodes if degrees[name] else "P0")
                space = "nirbOwnSpace"
            for part in parts:
                value = self.slots.mark(part, f"record.fields.{name}")
                code.append(
                    f'{{ {space} nirbU = {value}; nirbArray({record}, "{name}", nirbU[]) }}'
                )
            code.append("}")
        for name, expression in self.series.items():
            value = self.slots.mark(expression, f"record.series.{name}")
            code.append(f'nirbSeries("{name}", ({when}), ({value}))')
        return " ".join([*code, "verbosity = nirbVerbosity; }"]).replace("\n", " ")

    def _last_before(self, at: int, tokens: Iterable[int]) -> int:
        """The last of `tokens` to run before `at`. A later one in a loop counts as its start."""
        places = (
            i if i < at else self._outermost(self.program.statement_at(i)).first for i in tokens
        )
        return max((i for i in places if i < at), default=-1)

    def _writes(self, variable: Declaration) -> list[int]:
        """The tokens of `u[] = ...`, or of `u[]` as an argument, for any component u."""
        program, (n, count), found = self.program, variable.component, []
        for name in program.words[variable.index - 2 * n :: 2][:count]:
            for i in program.mentions.get(name, []):
                rest = "".join(program.words[i + 1 : program.statement_at(i).last + 1])
                if _WRITE.match(rest):
                    found.append(max(self._reached(i)))
        return found

    def _variable(self, name: str, at: int, key: str) -> Declaration | None:
        """None for a name that the script never declares, such as x or sin."""
        program = self.program
        if (variable := program.visible(name, at)) or name not in program.declarations:
            return variable
        here = program.tokens[min(at, len(program.tokens) - 1)].where
        there = listed(program.tokens[d.index].where for d in program.declarations[name])
        raise _UndeclaredError(
            f"{key}: {name!r} is declared at {there}, and is not known where the fields are saved "
            f"({here}). Name another place with after"
        )

    def _spaces(self, field: str, parts: Sequence[str], at: int) -> list[_Function]:
        """The finite element functions in a field's expressions."""
        program, key = self.program, f"record.fields: {field}"
        names, found = names_in(" ".join(parts)), []
        for name in names:
            variable = self._variable(name, at, "record.fields")
            macros = [macro for macro in program.macros if macro.name == name]
            text = macros[-1].body.text if macros else ""
            if variable and variable.type == "func":
                text = program.text(variable.rest)
            hidden = macros[-1].parameters if macros else []
            names += [n for n in dict.fromkeys(names_in(text)) if n not in (*names, *hidden)]
            space = variable and program.visible(variable.type.removesuffix("[]"), variable.index)
            if not variable or not space or space.type != "fespace":
                continue
            if variable.is_complex and not {"real", "imag", "abs", "arg", "norm"} & set(names):
                raise InputError(
                    f"{key} is complex. Save its parts: "
                    f'{{ {name} = ["real({name})", "imag({name})"] }}'
                )
            mesh, *others = program.split(program.inside(space.rest.start))
            if not mesh or not others:
                raise InputError(
                    f"{program.tokens[space.index].where}: a fespace needs a mesh and an element"
                )
            elements = others[:1]
            if program.words[others[0].start] == "[":
                elements = program.split(program.inside(others[0].start))
            n, count = variable.component
            # A vector element, such as RT0 in [RT0, P0], has several components, and comes first.
            element = self._element(
                elements[max(0, n - count + len(elements))], space.index, n - count
            )
            degree = next((d for d, kinds in _DEGREES.items() if re.fullmatch(kinds, element)), 0)
            text = name
            if variable.type.endswith("[]"):
                member = re.search(
                    rf"\b{name}\s*(\[[^\[\]{{}}]+\]|\([^(){{}}]+\))", " ".join(parts)
                )
                text += member[1] if member else "[0]"
            writes = self._writes(variable)
            found.append(_Function(text, variable.index, program.text(mesh), degree, writes))
        if not found:
            functions = [
                name
                for name, known in program.declarations.items()
                if any(
                    s.type == "fespace" for d in known for s in program.declarations.get(d.type, [])
                )
            ]
            raise InputError(
                f"{key} names no finite element function of {program.main.name}."
                f"{nearest(parts[0], functions)} It has {', '.join(functions[:30]) or 'none'}"
            )
        is_spatial = any(re.fullmatch(r"[xyz]|d[xyz]{1,2}", name) for name in names)
        return [function._replace(is_spatial=is_spatial) for function in found]

    def _element(self, span: range, at: int, component: int) -> str:
        """An element's name, also through `func Pk = [P2, P2, P1]`."""
        program, name = self.program, self.program.words[span.start]
        alias = program.visible(name, at)
        text = program.text(alias.rest) if alias and alias.type == "func" else ""
        if not (names := names_in(text)):
            return chosen[0] if (chosen := re.search(SLOT, text)) else name
        return names[max(component, -len(names))]


def _on_own_mesh(functions: Sequence[_Function], kind: str, element: str) -> list[str]:
    """Code for the space nirbOwnSpace, in which a field's nodes have their own values."""
    return [
        f"{kind} nirbOwn = {functions[0].text}.Th;",
        "if (nirbOwn.nt != nirbHome.nt || nirbOwn.nv != nirbHome.nv) nirbOwn = nirbHome;",
        *(f"{{ {kind} nirbOf = {f.text}.Th; nirbSameDomain(nirbOwn, nirbOf) }}" for f in functions),
        f"fespace nirbOwnSpace(nirbOwn, {element});",
    ]


class _UndeclaredError(InputError):
    """A variable that is not known at some place."""

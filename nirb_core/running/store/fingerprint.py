"""A hash of the code and the state of a solver that has no recipe, the same in every process.

It follows all that the solver can reach: attributes, classes, closures, and the globals that its
code names. It stops at installed libraries. What it cannot see into makes it give up.

nirb's own classes and functions count by name and by the options that they were given, not by
where they lie or what else they hold. Stores outlive versions of nirb: any change to the parts
that are hashed, or even to how many objects the walk meets, discards users' runs.
"""

import contextlib
import copyreg
import functools
import hashlib
import logging
import sys
import threading
import types
from pathlib import Path
from typing import Any

import numpy as np

from nirb_core.data.designs import DesignPoint
from nirb_core.running.inputs import digest
from nirb_core.running.store.migrations import as_released, keyed_module, keyed_state
from nirb_core.running.store.origins import is_library, is_own, operands, source_marks, version

_PLAIN = (type(None), bool, int, float, complex, str, type(...), type(NotImplemented))
_INERT = (logging.Logger, type(threading.Lock()), type(threading.RLock()))
_DESCRIPTORS = (types.MemberDescriptorType, types.GetSetDescriptorType)
_CACHED = type(functools.cache(len))
# What Python and class builders note on a class or a module: it varies, and decides no result.
_NOTES = (
    *("__annotat", "__attrs_", "__dataclass_", "_abc_", "__doc__", "__firstlineno__", "__hash__"),
    *("__module__", "__orig_bases__", "__parameters__", "__repr__", "__slotnames__"),
)

_before_solving: dict[str, str] = {}
_released: dict[str, str] = {}


class OpaqueError(Exception):
    """A value whose state cannot be seen."""


def fingerprint(value: object) -> str:
    try:
        mark = (walk := _Walk()).mark(value).hex()
        if walk.met_extras:
            _released[mark] = _Walk(released=True).mark(value).hex()
    except OpaqueError:
        raise
    except Exception as error:  # the walk calls methods of the user's objects
        raise OpaqueError(f"{type(error).__name__}: {error}") from error
    return _before_solving.get(mark, mark)


def released_fingerprint(mark: str) -> str | None:
    """What earlier releases gave in place of `mark`, if the solver holds regions or extras."""
    return _released.get(mark)


def unchanged_by_solving(value: object, before: str) -> None:
    """Note that `value` differs from `before` only by what solving left in it, such as caches."""
    with contextlib.suppress(Exception):
        _before_solving[_Walk().mark(value).hex()] = before


class _Walk:
    def __init__(self, released: bool = False) -> None:
        self._released, self.met_extras = released, False
        self._marks: dict[int, tuple[object, bytes]] = {}  # holding the value keeps its id its own
        self._is_library = functools.cache(is_library)

    def mark(self, value: Any) -> bytes:
        if type(value) in _PLAIN:
            return repr(value).encode()
        if (key := id(value)) not in self._marks:
            self._marks[key] = held = value, b"cycle %d" % len(self._marks)
            value = dict(value) if type(value) is DesignPoint else value  # as designs once gave it
            sha = hashlib.sha256(type(value).__name__.encode())
            try:
                for part in self._parts(value):
                    data = part if type(part) is bytes else self.mark(part)
                    sha.update(b"%d,%d:" % (type(part) is bytes, len(data)))
                    sha.update(data)
            except BaseException:
                del self._marks[key]
                raise
            self._marks[key] = held[0], sha.digest()
        return self._marks[key][1]

    def _parts(self, value: Any) -> Any:
        kind = type(value)
        if kind is bytes:
            return [value]
        if kind in (list, tuple):
            return value
        if kind in (dict, types.MappingProxyType):
            return [part for item in value.items() for part in item]
        if kind in (set, frozenset):
            return sorted(self.mark(member) for member in value)
        if kind in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            content = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
            return [str(value.dtype), value.shape, hashlib.sha256(content.data).digest()]
        if isinstance(value, _INERT) or value is sys.stdout or value is sys.stderr:
            return []
        return self._code(value) or self._state(value)

    def _code(self, value: Any) -> list[Any] | None:
        match value:
            case types.ModuleType():
                if self._is_library(value.__name__) or _is_compiled(value):
                    return self._origin(value.__name__)
                return [{k: v for k, v in vars(value).items() if not k.startswith("__")}]
            case type():
                if self._is_library(value.__module__) and _is_public(value):
                    return self._named(value.__module__, value.__qualname__)
                own = {k: v for k, v in vars(value).items() if not k.startswith(_NOTES)}
                return [*self._origin(value.__module__), value.__name__, value.__bases__, own]
            case types.FunctionType():
                return self._function(value)
            case types.CodeType():
                counts = value.co_argcount, value.co_kwonlyargcount, value.co_flags
                names = value.co_names, value.co_varnames, value.co_freevars
                return [value.co_code, value.co_exceptiontable, value.co_consts, names, counts]
            case types.MethodType():
                return [value.__func__, value.__self__]
            case types.BuiltinFunctionType():
                return [*self._origin(value.__module__ or ""), value.__qualname__, value.__self__]
            case property():
                return [value.fget, value.fset]
            case functools.cached_property():
                return [value.func]
        if isinstance(value, (staticmethod, classmethod, _CACHED)):
            return [value.__wrapped__]
        return [value.__name__] if isinstance(value, _DESCRIPTORS) else None

    def _function(self, function: types.FunctionType) -> list[Any]:
        code, scope = function.__code__, function.__globals__
        closure = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                closure.append(cell.cell_contents)
        state = [closure, function.__defaults__, function.__kwdefaults__]
        module = scope.get("__name__") or ""
        if code.co_filename == scope.get("__file__") and self._is_library(module):
            made = "<locals>" in code.co_qualname
            return [*self._named(module, code.co_qualname), state if made else None]
        names = dict.fromkeys(operands(code, "LOAD_GLOBAL", "LOAD_NAME"))
        if hidden := sorted({"eval", "exec", "globals"} & names.keys() - scope.keys()):
            raise OpaqueError(f"{function.__qualname__} calls {hidden[0]}()")
        imports = [name or scope.get("__package__") or "" for name in operands(code, "IMPORT_NAME")]
        used = {name: scope[name] for name in names if name in scope}
        sources = [source_marks(name) for name in imports]
        return [code, state, used, sources, vars(function)]

    def _named(self, module: str, name: str) -> list[Any]:
        return (
            [keyed_module(module, name), "", name]
            if is_own(module)
            else [*self._origin(module), name]
        )

    def _origin(self, name: str) -> list[Any]:
        if name and self._is_library(name):
            return [name, version(name)]
        module: Any = sys.modules.get(name)
        return [digest(Path(module.__file__))] if _is_compiled(module) else []

    def _state(self, value: Any) -> list[Any]:
        """What pickle would keep; of a solver inside the solver, its input files too."""
        kind = type(value)
        try:
            reducer = copyreg.dispatch_table.get(kind)
            reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception as error:
            raise OpaqueError(f"it holds a {kind.__module__}.{kind.__qualname__}") from error
        if earlier := as_released(value):
            reduced, self.met_extras = earlier if self._released else reduced, True
        if isinstance(reduced, str):  # a global, known by its name
            return [kind, reduced, getattr(value, "__wrapped__", None)]
        maker, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        if own := next((base for base in kind.__mro__ if is_own(base.__module__)), None):
            arguments, state = keyed_state(own, arguments, state)
        if type(state) is dict:
            state = {k: v for k, v in state.items() if not self._is_opaque_cache(kind, k, v)}
        files = value.inputs() if hasattr(kind, "solve") and hasattr(kind, "inputs") else []
        contents = [digest(Path(path)) for path in sorted(files)]
        return [kind, maker, arguments, state, list(items or ()), list(pairs or ()), contents]

    def _is_opaque_cache(self, kind: type, name: object, value: object) -> bool:
        if isinstance(getattr(kind, str(name), None), functools.cached_property):
            try:
                self.mark(value)
            except OpaqueError:
                return True
        return False


def _is_compiled(module: object) -> bool:
    return str(getattr(module, "__file__", "")).endswith((".so", ".pyd"))


def _is_public(kind: type) -> bool:
    """False for a class that a library made to the user's order, as `make_dataclass` does."""
    made = kind.__flags__ & 1 << 9 and kind.__module__ in ("types", "abc")  # a heap type
    return not made or hasattr(sys.modules[kind.__module__], kind.__name__)

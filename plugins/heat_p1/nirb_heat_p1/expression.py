"""Arithmetic expressions, parsed by Python's grammar and evaluated on arrays. No code is run."""

import ast
import difflib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from nirb_core import InputError

CONSTANTS = {"pi": math.pi, "e": math.e}
# name → (function, number of arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{
        name: (getattr(np, name), 1)
        for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
    },
    **{name: (getattr(np, name), 1) for name in ("exp", "log", "sqrt", "abs", "sign", "floor")},
    "atan2": (np.atan2, 2),
    "hypot": (np.hypot, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
MAX_DEPTH = 200  # keeps the walks below within Python's recursion limit


def nearest(name: object, known: Iterable[str]) -> str:
    """A sentence that suggests the known name closest to `name`, or nothing."""
    names = {str(choice).lower(): choice for choice in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    return f" Did you mean {names[close[0]]!r}?" if close else ""


def parse(text: str) -> tuple[ast.expr, list[str]]:
    """The tree of `text`, all of which `evaluate` understands, and the variables in it."""
    try:
        tree = ast.parse(" ".join(text.split()), mode="eval").body
    except SyntaxError as error:
        raise InputError(f"not an arithmetic expression ({error.msg})") from None
    except (ValueError, RecursionError, MemoryError):
        raise InputError("not an arithmetic expression, or too long a one") from None
    return tree, sorted(_variables(tree, 0))


def _variables(node: ast.expr, depth: int) -> set[str]:
    if depth > MAX_DEPTH:
        raise InputError(f"more than {MAX_DEPTH} operations are nested")
    match node:
        case ast.Constant(int() | float() as value) if abs(value) < 1e308:
            return set()
        case ast.Name(name) if name in FUNCTIONS:
            raise InputError(f"{name!r} is a function; write {name}(...)")
        case ast.Name(name):
            return {name} - CONSTANTS.keys()
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            children = [operand]
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            children = [left, right]
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("write a power as **, not ^")
        case ast.Compare(left, ops, others) if all(type(op) in OPERATORS for op in ops):
            children = [left, *others]
        case ast.Call(ast.Name(name) | ast.Attribute(attr=name) as function, children, []):
            if (written := _text(function)) not in FUNCTIONS:
                raise InputError(
                    f"unknown function {written!r}.{nearest(name, FUNCTIONS)} "
                    f"Known: {', '.join(sorted(FUNCTIONS))}."
                )
            if len(children) != (count := FUNCTIONS[name][1]):
                raise InputError(f"{name} takes {count} argument(s), not {len(children)}")
        case _:
            raise InputError(
                f"{_text(node)!r} is not allowed; use finite numbers, names, "
                "+ - * / % **, < <= > >= and functions such as sin(x)"
            )
    return set().union(*(_variables(child, depth + 1) for child in children))


def _text(node: ast.expr) -> str:
    try:
        return ast.unparse(node)
    except (ValueError, RecursionError):  # thousands of digits or of operations
        return "..."


def evaluate(node: ast.expr, values: Mapping[str, Any]) -> Any:
    """The value of a tree from `parse`, in floating point. A comparison is 1 or 0."""
    match node:
        case ast.Constant(int() | float() as value):
            return float(value)
        case ast.Name(name):
            return CONSTANTS[name] if name in CONSTANTS else values[name]
        case ast.UnaryOp(op, operand):
            return OPERATORS[type(op)](evaluate(operand, values))
        case ast.BinOp(left, op, right):
            return OPERATORS[type(op)](evaluate(left, values), evaluate(right, values))
        case ast.Compare(left, ops, others):
            terms = [evaluate(term, values) for term in (left, *others)]
            tests = (OPERATORS[type(op)](*terms[i : i + 2]) for i, op in enumerate(ops))
            return math.prod(tests, start=1.0)
        case ast.Call(ast.Name(name), arguments):
            return FUNCTIONS[name][0](*(evaluate(argument, values) for argument in arguments))
    raise TypeError(f"{ast.dump(node)} did not come from parse")


def degree_in_time(node: ast.expr) -> float:
    """An upper bound of the tree's degree as a polynomial in t; infinite if it may be none."""
    if isinstance(node, ast.Name):
        return node.id == "t"
    children = (child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr))
    degrees = [degree_in_time(child) for child in children]
    match node:
        case ast.UnaryOp() | ast.BinOp(op=ast.Add() | ast.Sub()):
            return max(degrees)
        case ast.BinOp(op=ast.Mult()):
            return sum(degrees)
        case ast.BinOp(op=ast.Div()) if not degrees[1]:
            return degrees[0]
    return math.inf if any(degrees) else 0

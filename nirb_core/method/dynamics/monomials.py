"""Monomials as tables of indices, so that one table serves Python and C."""

import itertools
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from nirb_core.data.arrays import Floats, Indices

Term: TypeAlias = tuple[int, ...]  # the variables that are multiplied


def table(terms: Sequence[Term]) -> Indices:
    """`(degree, terms)`. Variable 0 is the constant 1, which pads the shorter terms."""
    degree = max(1, *map(len, terms))
    return np.array([term + (0,) * (degree - len(term)) for term in terms], dtype=np.int64).T.copy()


def evaluate(terms: Indices, variables: Floats) -> Floats:
    """The monomials `(..., terms)` of `variables` `(..., n)`."""
    values: Floats = variables.take(terms[0], axis=-1)
    for factor in terms[1:]:
        values *= variables.take(factor, axis=-1)
    return values


def of_degree(variables: Iterable[int], degree: int) -> list[Term]:
    return list(itertools.combinations_with_replacement(variables, degree))


def extended(values: Floats, limits: Floats) -> Floats:
    """The variables `(..., 1 + 2 n)`: 1, the `values`, and the values clipped to `limits` `(2, n)`.

    Products take the clipped ones, so that no polynomial is evaluated far from its data.
    """
    ones = np.ones((*values.shape[:-1], 1))
    return np.concatenate([ones, values, np.minimum(np.maximum(values, limits[0]), limits[1])], -1)


def range_of(values: Floats) -> Floats:
    """Limits `(2, n)` for `extended`: those of `values` `(..., n)`, a tenth wider at each end."""
    rows = values.reshape(-1, values.shape[-1])
    low, high = rows.min(axis=0), rows.max(axis=0)
    return np.array([low - (high - low) / 10, high + (high - low) / 10])


def parameter_terms(parameters: Floats, degree: int) -> list[Term]:
    """The polynomial in the constant `parameters` `(runs, d)` that the runs can determine.

    Variable j + 1 is parameter j. Products of different ones need three runs for each term.
    """
    runs, d = parameters.shape
    most = [min(degree, len(np.unique(column)) - 1) for column in parameters.T]
    powers = [(j + 1,) * p for p in range(1, degree + 1) for j in range(d) if p <= most[j]]
    pairs = list(itertools.combinations([j + 1 for j in range(d) if most[j]], 2))
    return [(), *powers, *pairs * (degree > 1 and 3 * (len(powers) + len(pairs)) <= runs)]


def of_parameters(terms: Indices, parameters: Floats) -> Floats:
    """The monomials `(runs, terms)` of `parameters` `(runs, d)`."""
    return evaluate(terms, np.hstack([np.ones((len(parameters), 1)), parameters]))

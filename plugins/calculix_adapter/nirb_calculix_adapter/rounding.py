"""What the six digits of a text .frd file do to a mesh that is thin, or far from the origin."""

import re
from collections.abc import Sequence

import numpy as np

from nirb_calculix_adapter.blocks import Array
from nirb_calculix_adapter.cards import Definition

# The share of a typical element's size that rounding may change at worst. A third of it is usual.
# A lower limit would be passed by any mesh that is a few hundred elements long.
LIMIT = 0.005
_SAMPLE = 15  # elements, evenly spaced, that give the median
_FILE = re.compile(r"^([ \t]*\*[ \t]*)(NODE|EL|CONTACT)[ \t]*FILE", re.I | re.M)


def distortion(points: Array, cells: Array) -> float:
    """The largest relative change of a distance between the nodes of a typical cell."""
    return _median([_of_nodes(points[np.unique(cell)]) for cell in _sample(cells)])


def expected_distortion(deck: Definition) -> float:
    """The same for a deck that has not yet run, whose shells and beams are yet to be expanded."""
    changes = []
    for number in _sample(list(deck.elements)):
        nodes = dict.fromkeys(deck.elements[number].nodes)
        x = np.array([deck.nodes[n] for n in nodes if n in deck.nodes]).reshape(-1, 3)
        change = _of_nodes(x)
        if len(x) > 1 and (thickness := deck.thickness.get(number, 0)) > 0:
            is_beam = len(x) < 3 or deck.elements[number].type[0] == "B"
            normal = np.ones(3) if is_beam else np.abs(np.cross(x[1] - x[0], x[2] - x[0]))
            error = _error(np.abs(x) + thickness).max(axis=0)
            change = max(change, 2 * error @ normal / (np.linalg.norm(normal) or 1) / thickness)
        changes.append(change)
    return _median(changes)


def with_binary_output(text: str) -> str:
    """The deck with cards that ask for the same results, with coordinates in double precision."""
    return _FILE.sub(lambda m: f"{m[1]}{'ELEMENT' if len(m[2]) == 2 else m[2]} OUTPUT", text)


def _of_nodes(x: Array) -> float:
    i, j = np.triu_indices(len(x), 1)
    sides, error = np.abs(x[i] - x[j]), _error(x)
    with np.errstate(all="ignore"):  # two nodes in one place may have been merged by the rounding
        changes = (sides * (error[i] + error[j])).sum(axis=1) / (sides**2).sum(axis=1)
    return float(np.nan_to_num(changes, nan=1.0).max(initial=0))


def _error(x: Array) -> Array:
    """Half a unit in the sixth digit."""
    with np.errstate(all="ignore"):
        return np.asarray(5e-6 * 10 ** np.floor(np.log10(np.abs(x))))


def _sample(items: Sequence[int] | Array) -> Sequence[int] | Array:
    return items[:: len(items) // _SAMPLE + 1]


def _median(values: Sequence[float]) -> float:
    return float(np.median(values)) if values else 0.0

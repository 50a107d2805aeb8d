"""What each file format calls the cell types, with those of degree 3 to 5."""

from nirb_core.data.mesh import CELL_TYPES

# name → (dimension, nodes).
SHAPES = CELL_TYPES | {
    **{f"line{n}": (1, n) for n in (4, 5, 6)},
    **{f"triangle{n}": (2, n) for n in (10, 15, 21)},
    **{f"quad{n}": (2, n) for n in (16, 25, 36)},
    **{f"tetra{n}": (3, n) for n in (20, 35, 56)},
    **{f"wedge{n}": (3, n) for n in (40, 75, 126)},
    **{f"hexahedron{n}": (3, n) for n in (64, 125, 216)},
}

VTK_CODES = {
    "vertex": 1,
    "line": 3,
    "triangle": 5,
    "polygon": 7,
    "quad": 9,
    "tetra": 10,
    "hexahedron": 12,
    "wedge": 13,
    "pyramid": 14,
    "line3": 21,
    "triangle6": 22,
    "quad8": 23,
    "tetra10": 24,
    "hexahedron20": 25,
    "wedge15": 26,
    "pyramid13": 27,
    "quad9": 28,
    "hexahedron27": 29,
    "wedge18": 32,
    "line4": 35,
    "polyhedron": 42,
}

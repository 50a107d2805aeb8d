"""What each file format calls the cell types, including those that we can only name."""

from nirb_core.data.mesh import CELL_TYPES

# name → (dimension, nodes). Any of them can be dropped as a boundary cell.
SHAPES = CELL_TYPES | {
    "line4": (1, 4),
    "triangle10": (2, 10),
    "quad16": (2, 16),
    "tetra20": (3, 20),
    "hexahedron64": (3, 64),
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

"""What each file format calls the cell types, including those that we can only name."""

from nirb_core.data.mesh import CELL_TYPES

# name → (dimension, nodes). Any of them can be dropped as a boundary cell.
SHAPES = CELL_TYPES | {
    "quad8": (2, 8),
    "pyramid": (3, 5),
    "pyramid13": (3, 13),
    "pyramid14": (3, 14),
    "wedge15": (3, 15),
    "wedge18": (3, 18),
    "hexahedron20": (3, 20),
    "hexahedron27": (3, 27),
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

# name → (TopologyType, code in a mixed topology)
XDMF_CELLS = {
    "vertex": ("Polyvertex", 1),
    "line": ("Polyline", 2),
    "triangle": ("Triangle", 4),
    "quad": ("Quadrilateral", 5),
    "tetra": ("Tetrahedron", 6),
    "pyramid": ("Pyramid", 7),
    "wedge": ("Wedge", 8),
    "hexahedron": ("Hexahedron", 9),
    "line3": ("Edge_3", 34),
    "quad9": ("Quadrilateral_9", 35),
    "triangle6": ("Triangle_6", 36),
    "quad8": ("Quadrilateral_8", 37),
    "tetra10": ("Tetrahedron_10", 38),
}

GMSH_CELLS = {
    1: "line",
    2: "triangle",
    3: "quad",
    4: "tetra",
    5: "hexahedron",
    6: "wedge",
    7: "pyramid",
    8: "line3",
    9: "triangle6",
    10: "quad9",
    11: "tetra10",
    12: "hexahedron27",
    13: "wedge18",
    14: "pyramid14",
    15: "vertex",
    16: "quad8",
    17: "hexahedron20",
    18: "wedge15",
    19: "pyramid13",
    21: "triangle10",
    26: "line4",
    29: "tetra20",
    36: "quad16",
    92: "hexahedron64",
}
GMSH_ORDERS = {"tetra10": [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]}

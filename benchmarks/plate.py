"""The example `plate` on meshes of any size. Run alone, it writes the example's own meshes."""

from pathlib import Path

import numpy as np

from nirb_calculix_adapter import nirb_examples


def mesh(radial, around):
    """Hexahedra between the bore and the square's sides, finer towards the bore; one layer."""
    nodes = 1 + np.arange(2 * (around + 1) * (radial + 1)).reshape(2, around + 1, radial + 1)
    z, angle, s = np.meshgrid(
        [0, 0.005],
        np.linspace(0, np.pi / 2, around + 1),
        np.linspace(0, 1, radial + 1) ** 1.5,
        indexing="ij",
    )
    r = 0.01 * (1 - s) + 0.05 * s / np.maximum(np.cos(angle), np.sin(angle))
    xyz = np.stack([r * np.cos(angle), r * np.sin(angle), z], axis=3).round(9).reshape(-1, 3)
    quad = nodes[:, :-1, :-1], nodes[:, :-1, 1:], nodes[:, 1:, 1:], nodes[:, 1:, :-1]
    cells = np.stack(quad, axis=3).transpose(1, 2, 0, 3).reshape(-1, 8)
    lines = ["*NODE, NSET=NALL"]
    lines += [f"{n}, {x:.9g}, {y:.9g}, {z:g}" for n, (x, y, z) in enumerate(xyz, 1)]
    lines += ["*ELEMENT, TYPE=C3D8, ELSET=EALL"]
    lines += [", ".join(map(str, [n, *cell])) for n, cell in enumerate(cells, 1)]
    sets = {
        "NSET, NSET=XSYM": nodes[:, -1],
        "NSET, NSET=YSYM": nodes[:, 0],
        "NSET, NSET=ZSYM": nodes[0],
        "NSET, NSET=RIGHT": nodes[:, : around // 2 + 1, -1],
        "ELSET, ELSET=BORE": 1 + radial * np.arange(around),
    }
    for card, members in sets.items():
        rows = np.array_split(members.ravel(), -(-members.size // 12))
        lines += [f"*{card}", *(", ".join(map(str, row)) for row in rows)]
    return "\n".join(lines) + "\n"


def write_meshes(folder, fine, coarse):
    for level, size in ("fine", fine), ("coarse", coarse):
        Path(folder, f"{level}.msh").write_text(mesh(*size))


if __name__ == "__main__":
    write_meshes(nirb_examples()["plate"], (18, 14), (5, 4))

"""Values on patches, as a linear map of the cell values."""

import numpy as np
import pytest

import nirb_core as nirb
from nirb_core.model.patches import fit_patches

X, T = np.linspace(0, 1, 21), np.linspace(0, 1, 9)
ENDS = {"left": nirb.Region(faces=[[0]]), "right": nirb.Region(faces=[[20]])}
LINE = nirb.Mesh.grid(X)
MESH = nirb.Mesh(LINE.points, LINE.cells, regions=ENDS)


def run(a):
    def u(x):
        return np.exp(-a * np.outer(T, 1 + x))

    noise = np.random.default_rng(round(100 * a)).normal(size=(len(T), 1))
    patches = {"left": u(X[:1]), "right": noise}
    cells = {"u": u((X[1:] + X[:-1]) / 2)}
    return nirb.Trajectory(MESH, T, cell_data=cells, boundary_data={"u": patches})


def test_a_patch_is_predicted_only_if_the_cells_tell_its_values():
    (fitted,) = fit_patches(map(run, [0.5, 1, 1.5, 2]), 4).values()
    unseen = run(1.2)
    values = fitted(unseen["u"])
    assert list(values) == ["left"]
    right = unseen.boundary_data["u"]["left"]
    assert values["left"] == pytest.approx(right, abs=1e-4)
    assert np.abs(unseen["u"][:, :1] - right).max() > 5e-3
    assert fitted(unseen["u"] - 2)["left"].min() == 0

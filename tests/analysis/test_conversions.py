"""Results as other libraries' objects, and in a notebook."""

import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from waves import COARSE, FINE, POINTS, UNSEEN, with_fields

import nirb_core as nirb

CORNERS = [[0, 0], [1, 0], [1, 1], [0, 1], [3, 0], [3, 2], [-4, 0]]
MIXED = nirb.Mesh(
    CORNERS, [("triangle", [[6, 0, 3]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 5]])]
)
U = np.arange(28.0).reshape(2, 7, 2)
RUN = nirb.Trajectory(MIXED, [0.5, 2], {"U": U}, {"c": [[1, 2, 3], [4, 5, 6]]})


def test_pyvista_gets_the_cells_in_their_order():
    grid = RUN.to_pyvista()
    assert grid.compute_cell_sizes()["Area"] == pytest.approx([2, 1, 2])
    assert grid.celltypes.tolist() == [5, 9, 5]
    assert grid.cell_data["c"].tolist() == [4, 5, 6]
    for time in 0, 0.5:
        assert np.array_equal(RUN.to_pyvista(time=time).point_data["U"], U[0])
    for time, cause in (2, "write 2.0"), (1.0, "the nearest is at 0.5"):
        with pytest.raises(nirb.InputError, match=cause):
            RUN.to_pyvista(time)


def test_pyvista_gets_polyhedra():
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 3]]
    faces = [[3, 2, 1, 0], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]
    run = nirb.Trajectory(nirb.Mesh(points, {"polyhedron": [faces]}), [0], {"u": [range(5)]})
    assert run.to_pyvista().volume == pytest.approx(1)


def test_xarray_gets_times_and_coordinates():
    data = RUN.to_xarray()
    assert data["U"].dims == ("time", "point", "U_component")
    assert data["U"].sel(time=2).where(data.x == -4, drop=True).values.tolist() == [[26, 27]]
    assert data["c"].sel(time=0.5).values.tolist() == [1, 2, 3]
    assert data.cell_x.values == pytest.approx([-4 / 3, 0.5, 7 / 3])


def test_a_field_may_be_named_like_a_coordinate():
    data = nirb.Trajectory(MIXED, [0, 1], {"x": U[..., 0], "time": U[..., 1]}).to_xarray()
    assert np.array_equal(data["x"], U[..., 0])
    assert np.array_equal(data["x_"], MIXED.points[:, 0])
    assert data["time"].dims == ("time_", "point")


@pytest.mark.parametrize("library", ["pyvista", "xarray"])
def test_the_missing_extra_is_named(monkeypatch, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(nirb.NirbError, match=rf"\[{library}\]"):
        getattr(RUN, f"to_{library}")()


def test_a_notebook_shows_models_and_predictions_with_names_as_text():
    fields = {"<b>&": lambda u, mu: u}
    model = nirb.train(with_fields(FINE, **fields), with_fields(COARSE, **fields), POINTS[:4])
    prediction = model.predict(UNSEEN)
    for shown, error in (model, model.verdict.median.h1), (prediction, prediction.estimate.h1):
        text = "".join(ElementTree.fromstring(shown._repr_html_()).itertext())
        assert "<b>&" in text
        assert f"{error:.1e}" in text

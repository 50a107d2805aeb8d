import numpy as np
import pytest
from hypothesis import Phase, find, given, settings

import nirb_core as nirb
from nirb_core import testing

FEW = settings(max_examples=200, phases=[Phase.generate])


@given(testing.meshes())
@settings(max_examples=60)
def test_a_mesh_fills_the_unit_cube_once(mesh):
    products, x = nirb.inner_products(mesh), mesh.points[:, 0]
    assert products.mass.sum() == pytest.approx(1)
    assert x @ products.mass @ x == pytest.approx(1 / 3)
    assert x @ products.stiffness @ x == pytest.approx(1)


@pytest.mark.parametrize("name", ["line", "triangle", "quad", "tetra", "hexahedron"])
def test_the_cell_type_can_be_chosen(name):
    assert list(find(testing.meshes([name]), lambda m: m.n_cells > 2, settings=FEW).cells) == [name]


def test_an_unknown_cell_type_is_named():
    with pytest.raises(nirb.InputError, match="Did you mean 'triangle'"):
        find(testing.meshes(["triangles"]), bool)


@given(testing.time_grids(min_size=3, max_size=5))
def test_times_increase(times):
    assert 3 <= len(times) <= 5
    assert (np.diff(times) > 0).all()


def test_trajectories_reach_vector_fields_on_cells_beside_point_data():
    def mixed(run):
        return run.point_data and any(u.ndim == 3 for u in run.cell_data.values())

    assert set(find(testing.trajectories(), mixed, settings=FEW).fields.values()) == {
        "point",
        "cell",
    }


@given(testing.parameter_spaces(max_size=3))
def test_a_space_can_be_sampled(space):
    points = nirb.sobol(space, 4)
    assert len({tuple(mu.values()) for mu in points}) == 4
    assert not any(space.excess(mu) for mu in points)


@given(testing.snapshot_sets(min_rank=2, max_rank=7, smallest=1e-5))
def test_a_snapshot_set_has_the_rank_and_the_spectrum_that_it_claims(snapshots):
    L, rank = np.linalg.cholesky(snapshots.products.mass.toarray()), snapshots.rank
    sigma = np.linalg.svd(np.concatenate(snapshots.runs) @ L, compute_uv=False)
    assert 2 <= rank <= 7
    np.testing.assert_allclose(sigma[:rank] / sigma[0], np.geomspace(1, 1e-5, rank), rtol=1e-8)
    assert (sigma[rank:] < 1e-14 * sigma[0]).all()
    np.testing.assert_allclose(
        snapshots.span @ L @ (snapshots.span @ L).T, np.eye(rank), atol=1e-12
    )

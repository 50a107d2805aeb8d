"""Outputs on patches and face zones, against OpenFOAM's own numbers and closed forms."""

import shutil

import pytest
from foam_cases import BLOCK, FIELD, STEPS, by_hand, halves, put, rod

import nirb_core as nirb
from nirb_core.outputs.named import Measured

pytestmark = pytest.mark.needs("laplacianFoam")


def last(run, text):
    return Measured.of({"o": f"last({text})"}, run, {}, None)["o"].values.ravel()


@pytest.mark.parametrize("form", ["ascii", "binary"])
@pytest.mark.parametrize("ranks", [None, "(2 1 1)", "(1 2 1)"])
def test_a_flux_through_a_zone_follows_its_flip_map(tmp_path, form, ranks):
    case = rod(tmp_path)
    put(case, "system/controlDict", f"{STEPS} writeFormat {form};")
    put(case, "system/blockMeshDict", "L 1; n 4;\n" + BLOCK)
    field = FIELD.replace("uniform 0", "uniform (3 5 0)").partition("hot")[0] + "}"
    put(case, "0/U", field, "volVectorField")
    # Two planes of area 1, x = 0.5 and y = 0.5. Their faces point along +x and +y.
    planes = "source boxToFace; boxes ((0.49 0 0) (0.51 1 1) (0 0.49 0) (1 0.51 1));"
    normals = {"none": "(1 1 0)", "some": "(-1 1 0)", "all": "(-1 -1 0)"}
    zones = "".join(
        f"{{ name {name}; type faceZoneSet; action new; source setAndNormalToFaceZone; "
        f"faceSet f; normal {normal}; }}"
        for name, normal in normals.items()
    )
    actions = f"actions ({{ name f; type faceSet; action new; {planes} }} {zones});"
    put(case, "system/topoSetDict", actions)
    by_hand(case, "blockMesh")
    by_hand(case, "topoSet")
    if ranks:
        put(case, "system/decomposeParDict", halves(ranks))
        by_hand(case, "decomposePar")
        shutil.rmtree(case / "0")
        shutil.rmtree(case / "constant/polyMesh")
    (path := case / "a.foam").touch()
    run = nirb.read_result(path, fields=["U"])
    assert [last(run, f"flux(U, {name})")[0] for name in normals] == pytest.approx([8, 2, -8])

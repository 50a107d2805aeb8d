"""Outputs on patches and face zones, against OpenFOAM's own numbers and closed forms."""

import shutil
import warnings

import pytest
from foam_cases import BLOCK, CONTROL, DT, FIELD, STEPS, average, by_hand, halves, put, rod

import nirb_core as nirb
from nirb_core.model.model import predictor_of
from nirb_core.model.outputs import Outputs
from nirb_core.outputs.named import Measured
from nirb_openfoam_adapter import OpenFoam

pytestmark = pytest.mark.needs("laplacianFoam")

SKEWED = "L 1; n 4;\n" + BLOCK.replace("(0 1 0)", "(0.4 1.2 0)").replace("(0 0 1)", "(-0.2 0 1.3)")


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


def test_a_fixed_gradient_gives_the_solvers_values_on_skewed_cells(tmp_path):
    put(case := rod(tmp_path), "system/blockMeshDict", SKEWED)
    entries = {
        "0/T:boundaryField.hot": "{ type fixedGradient; gradient uniform 100; }",
        CONTROL + "functions": "{ " + average("hot", "T") + " }",
    }
    run = OpenFoam(case, set={**DT, **entries}, fields=["T"]).solve({"k": 0.1})
    means = run.boundary_data["T"]["hot"][1:].mean(axis=1)
    assert means == pytest.approx(run.series["hot"].values, rel=1e-10)


@pytest.mark.parametrize(
    ("kind", "value", "order"),
    [
        ("Vector", "(3 5 7)", range(3)),
        ("SymmTensor", "(1 2 3 5 7 11)", [0, 3, 5, 1, 4, 2]),
        ("Tensor", "(1 2 3 5 7 11 13 17 19)", range(9)),
    ],
)
def test_a_slip_wall_has_the_solvers_values(tmp_path, kind, value, order):
    put(case := rod(tmp_path), "system/blockMeshDict", SKEWED)
    field = FIELD.replace("uniform 0", f"uniform {value}").partition("hot")[0]
    put(case, "0/U", field + "hot { type slip; } }", f"vol{kind}Field")
    put(case, "system/controlDict", f"{STEPS} functions {{ {average('hot', 'U')} }}")
    by_hand(case, "blockMesh")
    log = by_hand(case, "postProcess", "-fields", "(U)")
    right = log.partition("of U = (")[2].partition(")")[0].split()
    (path := case / "a.foam").touch()
    u = nirb.read_result(path, fields=["U"]).boundary_data["U"]["hot"][0]
    assert u.mean(axis=0) == pytest.approx([float(right[k]) for k in order], rel=1e-9)


def test_only_an_unnamed_output_on_a_patch_warns_and_only_once(tmp_path):
    zone = """actions ({ name f; type faceSet; action new; source boxToFace;
    box (0.49 0 0) (0.51 1 1); }
    { name cut; type faceZoneSet; action new; source setToFaceZone; faceSet f; });"""
    put(case := rod(tmp_path), "system/topoSetDict", zone)
    solver = OpenFoam(case, ["blockMesh", "topoSet"], set=DT, fields=["T"])
    points = nirb.grid({"k": [0.1, 0.12, 0.16, 0.2]})
    predictor = predictor_of(nirb.train(solver, None, points, outputs={"wall": "mean(T, hot)"}))
    solutions = [predictor.predict({"k": k}) for k in (0.14, 0.15)]
    quiet = Outputs.named(predictor, ["wall", "mean(T, cut)"], "last")
    assert quiet.intervals(solutions[0], 0.95).value[0, 0] == pytest.approx(1, abs=1e-3)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("default")
        for solution in solutions:
            Outputs.named(predictor, "mean(T, hot)", "last").intervals(solution, 0.95)
    (warning,) = said
    assert "Name it in [outputs]" in str(warning.message)

"""What real cases hold besides fields: patches, tables, loads, regions, motion and warnings."""

import shutil
import tempfile
from functools import partial

import attrs
import numpy as np
import pytest
from foam_cases import (
    BLOCK,
    CONTROL,
    DT,
    FIELD,
    HEATER,
    SCHEMES,
    STEPS,
    average,
    by_hand,
    cone,
    heater,
    put,
    rod,
)

import nirb_core as nirb
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.fem.reconstruction import LinearReconstruction
from nirb_openfoam_adapter import OpenFoam

pytestmark = pytest.mark.needs("laplacianFoam")

K = {"k": 0.1}
Rod = partial(OpenFoam, fields=["T"])


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return rod(tmp_path / "case")


def go_on(case, program, end):
    control = case / "system/controlDict"
    control.write_text(f"{control.read_text()}\nendTime {end}; writeFormat binary;\n")
    by_hand(case, program)


@pytest.mark.parametrize("level", [0, 300])
def test_patch_values_are_those_of_the_solvers_tables_and_are_written_back(case, tmp_path, level):
    mixed = "{ type mixed; refValue uniform 2; refGradient uniform 0; valueFraction uniform 0.5; }"
    conditions = f'"f.r" {mixed} wall {{ type zeroGradient; }} hot'
    field = FIELD.replace("hot", conditions) + f"referenceLevel {level};"
    put(case, "0/T", field, "volScalarField")
    tables = "{ " + " ".join(average(patch, "T") for patch in ("hot", "far", "rest")) + " }"
    solver = OpenFoam(case, set={**DT, CONTROL + "functions": tables}, fields={"u": "T"})
    run = solver.solve(K)
    assert (run["u"][0] == level).all()
    assert (run.boundary_data["u"]["hot"] == level + 1).all()
    assert (run.mesh.points[run.mesh.regions["far"].faces, 0] == 1).all()
    for patch in ("hot", "far", "rest"):
        assert run.series[patch].times.tolist() == run.times[1:].tolist()
        means = run.boundary_data["u"][patch][1:].mean(axis=1)
        assert means == pytest.approx(run.series[patch].values, rel=1e-10)
    solver.export(path := tmp_path / "new/a.foam", run, K)
    go_on(path.parent, "laplacianFoam", 1.25)
    longer = attrs.evolve(solver, set={**solver.set, CONTROL + "endTime": 1.25}).solve(K)
    written = nirb.read_result(path, fields=solver.fields)
    assert written["u"] == pytest.approx(longer["u"], abs=1e-8)
    assert written.boundary_data["u"]["far"] == pytest.approx(longer.boundary_data["u"]["far"])


def test_a_case_written_without_patch_values_says_which_are_stale(case, tmp_path):
    ramp = "{ type uniformFixedValue; uniformValue table ((0 0) (1 1)); value uniform 0; }"
    solver = Rod(case, set={**DT, "0/T:boundaryField.hot": ramp})
    run = solver.solve(K)
    bare = nirb.Trajectory(run.mesh, run.times, cell_data=run.cell_data)
    with pytest.warns(nirb.NirbWarning, match="lacks values on the patches hot"):
        solver.export(tmp_path / "new/a.foam", bare, K)


def test_loads_choices_and_integers_reach_the_case(case):
    entries = {
        "0/T:boundaryField.hot": "{ type uniformFixedValue; uniformValue table {heat}; }",
        CONTROL + "endTime": "{heat:duration}",
        "system/fvSchemes:ddtSchemes.default": "{scheme}",
        "system/blockMeshDict:n": "{n}",
    }
    heat = nirb.Signal([0, 0.6, 1.5], [0, 1 / 3, -1e-5])
    run = Rod(case, set=entries).solve({"heat": heat, "scheme": "steadyState", "n": 3})
    assert (run.mesh.n_cells, run.times[-1]) == (6, 1.5)
    assert run["T"] == pytest.approx(np.tile(heat(run.times), (6, 1)).T, abs=1e-10)


def test_zones_are_regions_and_no_slope_crosses_a_baffle(case):
    box = "source boxToCell; box (-1 -1 -1) (0.5 2 2);"
    put(
        case,
        "system/topoSetDict",
        f"""actions ({{ name left; type cellSet; action new; {box} }}
        {{ name hot; type cellZoneSet; action new; source setToCellZone; set left; }}
        {{ name f; type faceSet; action new; source boxToFace; box (0.49 0 0) (0.51 1 1); }}
        {{ name cut; type faceZoneSet; action new; source setToFaceZone; faceSet f; }});""",
    )
    put(
        case,
        "system/createBafflesDict",
        """internalFacesOnly true; baffles { both { type faceZone; zoneName cut; patches {
        master { name a; type wall; } slave { name b; type wall; } } } } noFields true;""",
    )
    steps = [["blockMesh"], ["topoSet"], ["createBaffles", "-overwrite"]]
    run = Rod(case, steps, set=DT).solve(K)
    centres, regions = volumes_and_centroids(run.mesh)[1], run.mesh.regions
    assert regions["hot_cells"].cells.tolist() == np.flatnonzero(centres[:, 0] < 0.5).tolist()
    assert (run.mesh.points[regions["both"].faces, 0] == 0.5).all()
    beside = LinearReconstruction(run.mesh).matrix(np.array([2]), np.array([[0.501, 0.25, 0.5]]))
    assert beside @ run["T"][-1] == 0 < run["T"][-1, 1]


def test_a_symmetric_tensor_has_vtks_order_and_goes_back_in_openfoams(case, tmp_path):
    tensor = FIELD.replace("uniform 0", "uniform (11 12 13 22 23 33)").partition("hot")[0] + "}"
    put(case, "0/R", tensor, "volSymmTensorField")
    solver = OpenFoam(case, run=["cp", "-r", "0", "1"], fields=["R"])
    for order, right in ("vtk", [11, 22, 33, 12, 23, 13]), ("openfoam", [11, 12, 13, 22, 23, 33]):
        run = (solver := attrs.evolve(solver, tensor_order=order)).solve({})
        assert run["R"][1, 0].tolist() == run.boundary_data["R"]["far"][1, 0].tolist() == right
        solver.export(tmp_path / order / "a.foam", run, {})
        assert "\n(11.0 12.0 13.0 22.0 23.0 33.0)" in (tmp_path / order / "1/R").read_text()


@pytest.mark.parametrize("name", ["<constant>/sizeProperties", "$FOAM_CASE/constant/link"])
def test_an_edit_reaches_the_mesh_through_includes(case, name):
    put(case, "constant/sizeProperties", "L 1; n 4;")
    put(case, "constant/link", '#include "sizeProperties"')
    put(case, "system/blockMeshDict", f'#include "{name}"\n{BLOCK}')
    by_hand(case, "blockMesh")
    solver = Rod(case, set={"constant/sizeProperties:L": "{L}"})
    assert [solver.solve({"L": L}).mesh.points[:, 0].max() for L in (2, 3)] == [2, 3]
    with pytest.warns(nirb.NirbWarning, match="blockMeshDict is edited to no effect"):
        Rod(case, mesh=[], replace={"system/blockMeshDict": {"$n 2": "$n 3"}}).solve({})


def test_a_file_is_swapped_in_mid_run_as_by_hand(case):
    put(case, "system/later", SCHEMES.replace("Euler", "steadyState"))
    swap = """runTimeModifiable true; functions { swap { type timeActivatedFileUpdate;
    libs (utilityFunctionObjects); fileToUpdate "<system>/fvSchemes";
    timeVsFile ((0.3 "<system>/later")); } }"""
    put(case, "system/controlDict", STEPS + swap)
    solver = Rod(case, set={**DT, "system/fvSchemes:ddtSchemes.default": "backward"})
    with pytest.warns(nirb.NirbWarning, match="swaps system/fvSchemes"):
        assert solver.solve(K)["T"][-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (
            {
                CONTROL + "functions": "{ p { type probes; libs (sampling); fields (T); "
                "probeLocations ((9 9 9)); } }"
            },
            r"^OpenFOAM warns: Did not find location \(9 9 9\) in any cell. Skipping location.$",
        ),
        (
            {
                "system/fvSolution:solvers.T": "{ solver smoothSolver; smoother GaussSeidel; "
                "tolerance 1e-13; }",
                "system/blockMeshDict:n": 400,
            },
            "solver for T stopped at its limit",
        ),
        ({"system/fvSolution:SIMPLE": "{ residualControl { T 1e-9; } }"}, "has not converged"),
    ],
)
def test_a_warning_that_bears_on_the_result_reaches_the_user(case, entries, message):
    with pytest.warns(nirb.NirbWarning, match=message) as said:
        Rod(case, set={**DT, **entries}).solve(K)
    assert len(said) == 1


def test_regions_are_one_mesh_and_the_solver_goes_on_from_them(case, tmp_path):
    solver, mu = heater(), {"hot": 450}
    run = solver.solve(mu)
    volumes, regions = volumes_and_centroids(run.mesh)[0], run.mesh.regions
    assert volumes.sum() == pytest.approx(0.2 * 0.08 * 0.1)
    assert volumes[regions["topAir"].cells].sum() == pytest.approx(0.2 * 0.032 * 0.1)
    assert run.support == {"U": "fluid", "p_rgh": "fluid"}
    assert not run["U"][:, regions["solid"].cells].any()
    assert (run["U"][0, regions["topAir"].cells] == [0.1, 0, 0]).all()
    assert run["T"][-1].argmax() in regions["heater"].cells
    assert run.boundary_data["T"]["heater_minY"][-1] == run.series["minY"].values[-1] == 450
    solver.export(path := tmp_path / "new/a.foam", run, mu)
    go_on(path.parent, "chtMultiRegionFoam", 0.06)
    longer = attrs.evolve(solver, set={**solver.set, CONTROL + "endTime": 0.06}).solve(mu)
    written = nirb.read_result(path, fields=["T", "U"])
    assert written["T"] == pytest.approx(longer["T"], abs=1e-4)
    assert written["U"] == pytest.approx(longer["U"], abs=2e-3)

    # A case that was run by hand holds the regions of another mesh.
    shutil.copytree(HEATER / "system", path.parent / "system", dirs_exist_ok=True)
    replace = {"system/blockMeshDict": {"(30 10 10)": "(15 10 3)"}}
    entries = {**solver.set, CONTROL + "startTime": 0, CONTROL + "startFrom": "startTime"}
    assert heater(path.parent, set=entries, replace=replace).solve(mu).mesh.n_cells == 450


def test_regions_that_need_other_steps_are_refused_before_the_run():
    with pytest.raises(nirb.InputError, match=r"snappyHexMesh.*list the steps in mesh"):
        OpenFoam(HEATER.with_name("snappyMultiRegionHeater")).solve({})


def test_a_mesh_moves_and_goes_on_moving_from_a_written_case(case, tmp_path):
    solver = cone()
    run = solver.solve(mu := {"u": 2})
    wall = np.unique(run.mesh.regions["movingWall"].faces)
    assert (run.mesh_at(2).points - run.mesh.points)[wall, 0] == pytest.approx(2 * 2e-5)
    assert run.boundary_data["U"]["movingWall"][-1, :, 0].max() == pytest.approx(2, rel=1e-3)
    solver.export(path := tmp_path / "new/a.foam", run, mu)
    go_on(path.parent, "pimpleFoam", 3e-5)
    written = nirb.read_result(path, fields=["U"])
    assert (written.motion[3] - run.mesh.points)[wall, 0] == pytest.approx(2 * 3e-5)


@pytest.mark.parametrize(
    "text",
    [
        "dynamicFvMesh movingConeTopoFvMesh;",
        "dynamicFvMesh dynamicRefineFvMesh; solvers { a { motionSolver solidBody; } }",
        "mover { type motionSolver; } topoChanger { type meshToMesh; }",
    ],
)
def test_a_change_of_topology_is_refused_before_any_program_starts(case, text):
    put(case, "constant/dynamicMeshDict", text)
    with pytest.raises(nirb.InputError, match="changes the mesh's topology"):
        Rod(case, mesh=["false"], set=DT).solve(K)


def test_a_stored_model_writes_the_values_that_the_solver_has_on_patches(case, tmp_path):
    mixed = "{ type mixed; refValue uniform 2; refGradient uniform 0; valueFraction uniform 0.5; }"
    solver = Rod(case, set={**DT, "0/T:boundaryField.hot": mixed})
    model = nirb.train(solver, None, nirb.grid({"k": [0.1, 0.12, 0.16, 0.2]}))
    model.save(tmp_path / "m.nirb")
    nirb.load(tmp_path / "m.nirb", trust=True).predict({"k": 0.14}).write(tmp_path / "a/a.foam")
    written, right = nirb.read_result(tmp_path / "a/a.foam"), solver.solve({"k": 0.14})
    hot = (x.boundary_data["T"]["hot"] for x in (written, right))
    assert next(hot) == pytest.approx(next(hot), abs=2e-3)


@pytest.mark.parametrize("regions", [True, False])
def test_regions_and_motion_train_and_beat_their_coarse_runs(case, regions):
    if regions:
        fine, values, blocks = heater(), {"hot": [400, 500, 600]}, {"(30 10 10)": "(15 10 3)"}
    else:
        fine, values, blocks = cone(), {"u": [1, 1.5, 2]}, {"(50 15 1)": "(10 15 1)"}
    coarse = attrs.evolve(fine, replace={"system/blockMeshDict": blocks})
    model = nirb.train(fine, coarse, nirb.grid(values), method="basis")
    mu = {name: 1.13 * x[0] for name, x in values.items()}
    (errors,) = nirb.validate(model, fine, [mu]).cases
    assert errors.rectified.l2 < errors.coarse.l2 / 10
    predicted = model.predict(mu).trajectory()
    assert (bool(predicted.support), predicted.motion is None) == (regions, regions)

"""A rod in laplacianFoam, and OpenFOAM's programs run by hand."""

import os
import subprocess
from pathlib import Path

from nirb_openfoam_adapter import OpenFoam
from nirb_openfoam_adapter.installation import project_dir

TUTORIALS = Path("/usr/share/doc/openfoam-examples/examples")
HEATER = TUTORIALS / "heatTransfer/chtMultiRegionFoam/multiRegionHeater"
CONE = TUTORIALS / "incompressible/pimpleFoam/laminar/movingCone"
CONTROL = "system/controlDict:"
DT = {"constant/transportProperties:DT": "{k}"}
STEPS = """application laplacianFoam; startFrom startTime; startTime 0; stopAt endTime; endTime 1;
deltaT 0.25; writeControl timeStep; writeInterval 1; writePrecision 12;
"""
BLOCK = """vertices ((0 0 0) ($L 0 0) ($L 1 0) (0 1 0) (0 0 1) ($L 0 1) ($L 1 1) (0 1 1));
blocks (hex (0 1 2 3 4 5 6 7) ($n 2 1) simpleGrading (1 1 1));
boundary (hot { type patch; faces ((0 4 7 3)); } far { type patch; faces ((1 2 6 5)); });
defaultPatch { name rest; type wall; }
"""
FIELD = """dimensions [0 0 0 1 0 0 0];
internalField uniform 0;
boundaryField { ".*" { type zeroGradient; } hot { type fixedValue; value uniform 1; } }
"""
SCHEMES = """ddtSchemes { default Euler; } gradSchemes { default Gauss linear; }
divSchemes { default none; } laplacianSchemes { default Gauss linear corrected; }
"""
SOLUTION = "solvers { T { solver PCG; preconditioner DIC; tolerance 1e-13; } } SIMPLE { }"


def put(case, name, body, kind="dictionary"):
    (path := case / name).parent.mkdir(parents=True, exist_ok=True)
    header = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n"
    path.write_text(f"{header}{body}\n")


def rod(case):
    put(case, "system/controlDict", STEPS)
    put(case, "system/blockMeshDict", "L 1; n 4;\n" + BLOCK)
    put(case, "system/fvSchemes", SCHEMES)
    put(case, "system/fvSolution", SOLUTION)
    put(case, "system/decomposeParDict", halves("(1 2 1)"))
    put(case, "constant/transportProperties", "DT 0.1;")
    put(case, "0/T", FIELD, "volScalarField")
    return case


def heater(case=HEATER, **keys):
    """Two steps of the tutorial, on a quarter of its cells."""
    entries = {
        "system/heater/changeDictionaryDict:T.boundaryField.minY.value": "{hot}",
        CONTROL + "functions": "{ " + average("minY", "T", "region heater;") + " }",
        CONTROL + "adjustTimeStep": False,
        CONTROL + "deltaT": 0.02,
        **short(0.04, 0.02),
    }
    replace = {"system/blockMeshDict": {"(30 10 10)": "(15 10 5)"}}
    keys = {"set": entries, "replace": replace, "fields": ["T", "U", "p", "p_rgh"], **keys}
    return OpenFoam(case, **keys)


def cone(case=CONE, **keys):
    """Four steps of the tutorial."""
    speed = "0/pointMotionUx:boundaryField.movingWall.uniformValue"
    entries = {speed: "{u}", CONTROL + "functions": "{}", **short(2e-5, 2)}
    return OpenFoam(case, set=entries, fields=["U", "p", "pointMotionUx"], **keys)


def average(patch, field, more=""):
    return (
        f"{patch} {{ type surfaceFieldValue; libs (fieldFunctionObjects); regionType patch; {more}"
        f"name {patch}; operation average; fields ({field}); writeFields false; }}"
    )


def halves(n="(2 1 1)"):
    return f"numberOfSubdomains 2; method simple; coeffs {{ n {n}; }}"


def short(end, interval):
    return {CONTROL + "endTime": end, CONTROL + "writeInterval": interval}


def by_hand(case, *program):
    env = {**os.environ, "WM_PROJECT_DIR": str(project_dir(os.environ)), "PWD": str(case)}
    done = subprocess.run(program, cwd=case, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout

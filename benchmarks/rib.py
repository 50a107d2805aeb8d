"""An OpenFOAM study: laminar flow over a rib in a channel, with the solver's own tables."""

from pathlib import Path

STUDY = """
[parameters]
nu = { range = [0.008, 0.05], scale = "log" }
speed = [0.5, 1.3]
[training]
use = "sobol"
size = 10
[fine]
use = "openfoam"
case = "fine"
set = { "constant/transportProperties:nu" = "{nu}", "0/U:boundaryField.inlet.value" = "({speed} 0 0)" }
[coarse]
use = "openfoam"
case = "coarse"
set = { "constant/transportProperties:nu" = "{nu}", "0/U:boundaryField.inlet.value" = "({speed} 0 0)" }
[method]
use = ["basis", "parameters"]
[outputs]
loss = "last(mean(p, inlet) - mean(p, outlet))"
drag = "last(series('force.total_x'))"
"""  # noqa: E501

FILES = {
    "constant/transportProperties": "nu 0.01;",
    "system/fvSchemes": """ddtSchemes { default Euler; } gradSchemes { default Gauss linear; }
        divSchemes { default Gauss linear; } laplacianSchemes { default Gauss linear orthogonal; }
        interpolationSchemes { default linear; } snGradSchemes { default orthogonal; }""",
    "system/fvSolution": """PISO { nCorrectors 2; } solvers {
        "p.*" { solver PCG; preconditioner DIC; tolerance 1e-7; relTol 0; }
        U { solver smoothSolver; smoother symGaussSeidel; tolerance 1e-7; relTol 0; } }""",
    "0/U": """dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0); boundaryField {
        inlet { type fixedValue; value uniform (1 0 0); } outlet { type zeroGradient; }
        rib { type noSlip; } walls { type noSlip; } defaultFaces { type empty; } }""",
    "0/p": """dimensions [0 2 -2 0 0 0 0]; internalField uniform 0; boundaryField {
        outlet { type fixedValue; value uniform 0; } inlet { type zeroGradient; }
        rib { type zeroGradient; } walls { type zeroGradient; } defaultFaces { type empty; } }""",
}
CONTROL = """application icoFoam; startFrom startTime; startTime 0; stopAt endTime; endTime 4;
    deltaT STEP; writeControl runTime; writeInterval 0.4; writePrecision 8; functions {
    force { type forces; libs ("libforces.so"); patches (rib); rho rhoInf; rhoInf 1; CofR (0 0 0); }
    inlet { type surfaceFieldValue; libs ("libfieldFunctionObjects.so"); regionType patch;
        name inlet; operation areaAverage; fields (p); writeFields false; } }"""


def blocks(density):
    """A channel of 6 by 1, less the rib between x = 1.5 and 2, below y = 0.4."""
    corners = [f"({x} {y} {z})" for z in (0, 0.1) for y in (0, 0.4, 1) for x in (0, 1.5, 2, 6)]
    hexes = [
        f"hex ({' '.join(str(n + k + z) for z in (0, 12) for k in (0, 1, 5, 4))}) "
        f"({(6, 2, 12)[n % 4] * density} {(2, 3)[n // 4] * density} 1) simpleGrading (1 1 1)"
        for n in (0, 2, 4, 5, 6)
    ]
    edges = {
        "inlet": [(0, 4), (4, 8)],
        "outlet": [(3, 7), (7, 11)],
        "rib": [(1, 5), (5, 6), (6, 2)],
        "walls": [(0, 1), (2, 3), (8, 9), (9, 10), (10, 11)],
    }
    patches = [
        f"{name} {{ type {'patch' if 'let' in name else 'wall'}; "
        f"faces ({' '.join(f'({a} {b} {b + 12} {a + 12})' for a, b in pairs)}); }}"
        for name, pairs in edges.items()
    ]
    lists = {"vertices": corners, "blocks": hexes, "boundary": patches}
    return "\n".join(f"{key} ({' '.join(items)});" for key, items in lists.items())


def write_study(folder):
    for level, density, step in ("fine", 4, "0.01"), ("coarse", 1, "0.04"):
        own = {"system/controlDict": CONTROL.replace("STEP", step)}
        for name, text in (FILES | own | {"system/blockMeshDict": blocks(density)}).items():
            kind = {"0/U": "volVectorField", "0/p": "volScalarField"}.get(name, "dictionary")
            (path := Path(folder, level, name)).parent.mkdir(parents=True, exist_ok=True)
            header = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}"
            path.write_text(f"{header}\n{text}\n")
    Path(folder, "study.toml").write_text(STUDY)

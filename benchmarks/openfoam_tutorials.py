"""OpenFOAM's own tutorials, from where they are installed to a validated model.

Debian has them in the package openfoam-examples. Most are shortened. pitzDaily is the manual's
study, at full size, and its solver is then started from a prediction.
"""

import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from pages import ROOT, STORE, fill, table
from survey import outcome, report

import nirb_core as nirb
from nirb_openfoam_adapter import OpenFoam

TUTORIALS = Path("/usr/share/doc/openfoam-examples/examples")


class Tutorial(NamedTuple):
    """The fine level has the tutorial's own mesh, and the coarse one other `blocks`."""

    case: str
    range: tuple[float, float]
    keys: dict[str, Any]  # of both levels; {p} is the parameter
    control: dict[str, Any]
    blocks: dict[str, str]
    steady: bool = False

    def solver(self, coarse: bool) -> OpenFoam:
        entries = {f"system/controlDict:{key}": value for key, value in self.control.items()}
        replace = {"system/blockMeshDict": self.blocks} if coarse else {}
        keys = self.keys | {
            "set": self.keys.get("set", {}) | entries,
            "replace": self.keys.get("replace", {}) | replace,
        }
        return OpenFoam(TUTORIALS / self.case, timeout=120, **keys)


def until(end: float, interval: float) -> dict[str, Any]:
    return {"endTime": end, "writeInterval": interval}


# fmt: off
SURVEY = [
    Tutorial("incompressible/pisoFoam/RAS/cavity", (0.5, 1.5),
             {"set": {"0/U:boundaryField.movingWall.value": "({p} 0 0)"}, "fields": ["U", "k"]},
             until(0.5, 20), {"(20 20 1)": "(8 8 1)"}),
    Tutorial("incompressible/pisoFoam/laminar/porousBlockage", (0.005, 0.02),
             {"set": {"constant/transportProperties:nu": "{p}"}, "mesh": ["blockMesh", "topoSet"]},
             until(1, 0.25), {"(64 32 1)": "(32 16 1)"}),
    Tutorial("compressible/rhoCentralFoam/shockTube", (8e3, 2e4),
             {"replace": {"system/setFieldsDict": {"p 10000 ": "p {p} "}},
              "run": ["setFields", "rhoCentralFoam"], "fields": ["p", "T", "U"]},
             {}, {"(100 1 1)": "(30 1 1)"}),
    Tutorial("compressible/rhoCentralFoam/obliqueShock", (2.7, 3.1),
             {"set": {"0/U:boundaryField.inlet.value": "({p} 0 0)"}, "fields": ["p", "U"]},
             until(0.4, 0.1), {"(60 30 1)": "(20 10 1)"}),
    Tutorial("multiphase/interFoam/laminar/damBreak/damBreak", (-12, -8),
             {"set": {"constant/g:value": "(0 {p} 0)"}, "run": ["setFields", "interFoam"],
              "fields": ["alpha.water"]},
             until(0.1, 0.025),
             {"(23 8 1)": "(12 4 1)", "(19 8 1)": "(10 4 1)", "(23 42 1)": "(12 21 1)",
              "(4 42 1)": "(2 21 1)", "(19 42 1)": "(10 21 1)"}),
    Tutorial("electromagnetics/mhdFoam/hartmann", (0.5, 2),
             {"set": {"constant/transportProperties:sigma": "{p}"}, "fields": ["U", "B"]},
             until(0.05, 2), {"(100 40 1)": "(25 16 1)"}),
    Tutorial("financial/financialFoam/europeanCall", (0.1, 0.4),
             {"set": {"constant/financialProperties:sigma": "{p}"}, "fields": ["V"]},
             {}, {"(500 1 1)": "(50 1 1)"}),
    Tutorial("heatTransfer/buoyantBoussinesqSimpleFoam/hotRoom", (500, 700),
             {"replace": {"system/setFieldsDict": {"T 600": "T {p}"}},
              "run": ["setFields", "buoyantBoussinesqSimpleFoam"], "fields": ["T", "U"]},
             until(20, 20), {"(20 10 20)": "(10 5 10)"}, steady=True),
    Tutorial("stressAnalysis/solidDisplacementFoam/plateHole", (0.2, 0.4),
             {"set": {"constant/mechanicalProperties:nu.value": "{p}"}, "fields": ["D", "sigma"]},
             {},
             {"21) (10 10 1)": "21) (4 4 1)", "16) (10 10 1)": "16) (4 4 1)",
              "(20 10 1)": "(8 4 1)", "(20 20 1)": "(8 8 1)", "(10 20 1)": "(4 8 1)"}, steady=True),
    Tutorial("heatTransfer/chtMultiRegionFoam/multiRegionHeater", (400, 600),
             {"set": {"system/heater/changeDictionaryDict:T.boundaryField.minY.value": "{p}"},
              "fields": ["T", "U"]},
             until(3, 1), {"(30 10 10)": "(15 10 5)"}),
    Tutorial("incompressible/pimpleFoam/laminar/movingCone", (0.6, 1.4),
             {"set": {"0/pointMotionUx:boundaryField.movingWall.uniformValue": "{p}"},
              "fields": ["U", "p"]},
             until(0.0006, 40),
             {"13 12) (15 15 1)": "13 12) (6 6 1)", "17 16) (15 15 1)": "17 16) (6 6 1)",
              "(20 20 1)": "(8 8 1)", "(50 15 1)": "(20 6 1)", "(20 15 1)": "(8 6 1)"}),
]
# fmt: on


def warm_start(folder: Path) -> str:
    page = (ROOT / "docs/openfoam.md").read_text("utf-8")
    (folder / "step.toml").write_text(re.findall(r'(?s)"step.toml"\n(.*?)```', page)[0], "utf-8")
    study = nirb.read_study(folder / "step.toml")
    model, rows = study.train(store=STORE, jobs=2), []
    env = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
    for inlet in 7.0, 12.0:
        mu, case = {"inlet": inlet}, folder / str(inlet)
        (errors,) = nirb.validate(model, study.fine, [mu], store=STORE).cases
        model.predict(mu).write(case / "case.foam")
        subprocess.run(["simpleFoam", "-case", case], env=env, check=True, capture_output=True)
        warm = nirb.read_result(case / "case.foam", fields=["U"]).times[-1]
        cold = study.fine.solve(mu).times[-1]
        figures = f"{errors.coarse.l2:.1e}", f"{errors.rectified.l2:.1e}"
        rows.append([f"{inlet:g}", *figures, f"{cold:.0f}", f"{warm:.0f}"])
    header = [
        "Inlet speed",
        "Coarse `l2` error",
        "Model's",
        "Iterations from rest",
        "From the model",
    ]
    return table(header, rows)


def main() -> None:
    outcomes = {}
    for tutorial in SURVEY:
        solvers = tutorial.solver(coarse=False), tutorial.solver(coarse=True)
        time = nirb.TimeGrid(steady=tutorial.steady)
        outcomes[tutorial.case.partition("/")[2]] = outcome(*solvers, tutorial.range, time=time)
    fill("benchmarks.md", "openfoam-tutorials", report(outcomes))
    with tempfile.TemporaryDirectory() as folder:
        fill("benchmarks.md", "warm-start", warm_start(Path(folder)))


if __name__ == "__main__":
    main()

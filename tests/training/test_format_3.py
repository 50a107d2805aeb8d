"""Stored models of format 3, one for each method and kind of model. They are never made again."""

import json
from pathlib import Path

import numpy as np
import pytest

import nirb_core as nirb
from nirb_core.data.parameter_json import point_from_json

FOLDER = Path(__file__).parents[1] / "fixtures" / "model-3"
CASES = json.loads((FOLDER / "cases.json").read_text())
SINGLE = ("local", "network", "compact")  # in single precision


@pytest.mark.parametrize("name", CASES)
def test_it_opens_and_predicts_what_it_did(name):
    case, coarse = CASES[name], FOLDER / f"{name}-coarse.npz"
    model, expected = nirb.load(FOLDER / f"{name}.nirb"), nirb.read_result(FOLDER / f"{name}.npz")
    given = coarse if coarse.exists() else None
    prediction = model.predict(point_from_json(case["mu"]), coarse_result=given)
    run, slack = prediction.trajectory(), 1e-4 if name in SINGLE else 1e-8
    np.testing.assert_allclose(run["u"], expected["u"], atol=slack)
    if not isinstance(run.mesh, nirb.Vectors):
        np.testing.assert_allclose(run.mesh_at(-1).points, expected.mesh_at(-1).points, atol=slack)
    assert prediction.estimate == pytest.approx(case["estimate"], rel=0.05)
    outputs = {key: output.value for key, output in prediction.outputs.items()}
    assert outputs == pytest.approx(case["outputs"], rel=1e-6)

"""The manual's SLURM recipe, on the cluster that `make slurm` starts."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nirb_core as nirb

pytestmark = pytest.mark.skipif("NIRB_TEST_SLURM" not in os.environ, reason="run `make slurm`")


def test_the_recipe_gives_the_model_that_one_process_gives(tmp_path):
    page = (Path(__file__).parents[2] / "docs/scaling.md").read_text("utf-8")
    study = re.search(r'title="study.toml"\n(.*?)```', page, re.DOTALL)[1]
    recipe = re.search(r"### SLURM.*?```python not-run\n(.*?)```", page, re.DOTALL)[1]
    (tmp_path / "study.toml").write_text(study)
    script = recipe.replace('interface="ib0"', 'interface="lo"')
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=300)
    assert list(tmp_path.glob("slurm-*.out"))

    here = nirb.read_study(tmp_path).train(store=tmp_path / "here")
    there = nirb.load(tmp_path / "heat.nirb")
    ours, theirs = (model.predict({"mu": 2.5}).trajectory()["u"] for model in (here, there))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)

"""The manual's SLURM recipe, on the cluster that `make slurm` starts."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nirb_core as nirb
from nirb_core.study.examples import write_example

pytestmark = pytest.mark.skipif("NIRB_TEST_SLURM" not in os.environ, reason="run `make slurm`")


def test_the_recipe_gives_the_model_that_one_process_gives(tmp_path):
    page = (Path(__file__).parents[2] / "docs/scaling.md").read_text("utf-8")
    recipe = re.search(r"### SLURM.*?```python not-run\n(.*?)```", page, re.DOTALL)[1]
    write_example("elliptic", tmp_path)
    script = recipe.replace('interface="ib0"', 'interface="lo"')
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=300)
    assert list(tmp_path.glob("slurm-*.out"))

    here = nirb.read_study(tmp_path).train(store=tmp_path / "here")
    there = nirb.load(tmp_path / "model.nirb")
    (mu,) = nirb.sobol(here.space, 1, seed=5)
    ours, theirs = (model.predict(mu).trajectory()["u"] for model in (here, there))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)

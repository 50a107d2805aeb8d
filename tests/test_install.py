import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nirb_core as nirb

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_the_demo_and_the_readme_with_no_extras(tmp_path):
    env = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}

    def run(*words):
        return subprocess.run(words, cwd=tmp_path, env=env, capture_output=True, text=True)

    uv = sys.executable, "-m", "uv"
    for step in (
        ("venv", "--no-project", "--python", sys.executable, "venv"),
        ("build", "--python", "venv", "--out-dir", "dist", ROOT),  # the wheel, from the sdist
    ):
        done = run(*uv, *step)
        assert done.returncode == 0, done.stderr
    done = run(*uv, "pip", "install", "--python", "venv", *tmp_path.glob("dist/*.whl"))
    assert done.returncode == 0, done.stderr

    command = tmp_path / "venv/bin/nirb"
    done = run(command, "demo", "heat", "--json")
    assert done.returncode == 0, done.stderr
    (case,) = json.loads(done.stdout)["cases"]
    assert case["rectified"]["h1"] < 1e-4 < 0.1 < case["coarse"]["h1"]
    assert nirb.read_result(tmp_path / "nirb-heat/prediction.pvd")["u"].shape == (101, 141**2)
    script = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    done = run(tmp_path / "venv/bin/python", "-c", script)
    assert (done.returncode, done.stderr) == (0, "")
    assert nirb.read_result(tmp_path / "u.pvd")["u"].shape == (101, 71**2)
    assert 'pip install ".[plot]"' in run(command, "report", "nirb-heat/model.nirb").stderr
    assert list(tmp_path.glob("venv/lib/*/site-packages/nirb_core/py.typed"))
    assert run(command, "init", "freefem-plume").returncode == 0
    assert (tmp_path / "nirb-freefem-plume/plume.edp").exists()

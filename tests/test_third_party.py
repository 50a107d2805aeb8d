"""The example plugin, installed beside nirb's wheel in a fresh environment."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ive

import nirb_core as nirb

ROOT = Path(__file__).parents[1]
PLUGIN = ROOT / "examples" / "nirb-burgers"


def cole_hopf(x, t, nu, amplitude):
    """The exact solution of Burgers' equation from a sine."""
    k = np.arange(60)[:, None]
    terms = np.where(k, 2, 1) * ive(k, amplitude / (2 * np.pi * nu))
    terms = terms * np.exp(-nu * (np.pi * k) ** 2 * t)
    angles = np.pi * k * x
    return 2 * np.pi * nu * (k * terms * np.sin(angles)).sum(0) / (terms * np.cos(angles)).sum(0)


def test_the_tutorial_builds_exactly_this_package():
    page = (ROOT / "docs" / "plugins.md").read_text()
    blocks = dict(re.findall(r'^```\w+ title="(.+?)"\n(.*?)^```$', page, re.MULTILINE | re.DOTALL))
    paths = [path for path in PLUGIN.rglob("*") if path.suffix in (".py", ".toml")]
    assert blocks == {path.relative_to(PLUGIN).as_posix(): path.read_text() for path in paths}


def test_a_plugin_from_installation_to_removal(tmp_path):
    # No path into the checkout; and let scipy be compiled once, not by every command.
    env = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    python, command = tmp_path / "venv/bin/python", tmp_path / "venv/bin/nirb"

    def run(*words, status=0, stderr=False):
        done = subprocess.run(words, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert (done.returncode != 0) == status, done.stdout + done.stderr
        return done.stderr if status or stderr else done.stdout

    uv = sys.executable, "-m", "uv"
    run(*uv, "venv", "--no-project", "--python", sys.executable, "venv")
    run(*uv, "build", "--wheel", "--python", python, "--out-dir", "dist", ROOT)
    run(*uv, "pip", "install", "--python", python, *tmp_path.glob("dist/*.whl"), PLUGIN)

    report = json.loads(run(command, "check", "burgers", "--examples", "3", "--json"))
    assert (report["passed"], report["failed"], report["skipped"]) == (5, 0, 0)

    run(command, "init", "burgers", "-o", "study")
    run(command, "train", "study/study.toml", "-o", "burgers.nirb")
    predict = "predict", "burgers.nirb", "nu=0.08", "amplitude=1.2", "-o", "u.npz"
    run(command, *predict)
    run(command, "solve", "study/study.toml", "--level", "coarse", *predict[2:5], "coarse.npz")

    def error(name):
        result = nirb.read_result(tmp_path / name)
        exact = [cole_hopf(result.mesh.points[:, 0], t, 0.08, 1.2) for t in result.times]
        return np.abs(result["u"] - exact).max()

    # The fine solver's own error is 3.5e-3.
    assert error("u.npz") < 5e-3 < error("coarse.npz") / 10

    # The plugin's file format is written, read, and blamed.
    run(command, *predict[:-1], "u.profiles")
    run(command, "inspect", "u.profiles", "-o", "back.npz")
    assert error("back.npz") == pytest.approx(error("u.npz"), rel=1e-9)
    (tmp_path / "bad.profiles").write_text("0 1\n2 x\n")
    message = run(command, "inspect", "bad.profiles", status=1)
    assert "bad.profiles" in message and "plugin burgers" in message

    # An edit that is installed under the same version must not meet the old code's runs.
    assert json.loads(run(command, "store", "study/study.toml", "--json"))["others"] == 0
    assert not run(command, *predict, stderr=True).count("has changed")
    (source,) = tmp_path.glob("venv/lib/*/site-packages/nirb_burgers/solver.py")
    text = source.read_text()
    source.unlink()  # it may be a link into uv's cache
    source.write_text(f"{text}\nEDITED = True\n")
    assert json.loads(run(command, "store", "study/study.toml", "--json"))["runs"] == []
    assert "nirb-burgers has changed since" in run(command, *predict, stderr=True)

    run(*uv, "pip", "uninstall", "--python", python, "nirb-burgers")
    message = run(command, *predict, status=1)
    assert "'nirb-burgers': install that package" in " ".join(message.split())
    assert "Traceback" not in message

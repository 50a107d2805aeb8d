"""The installed OpenFOAM: the variable that its programs need, and its reader of dictionaries."""

import os
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

from nirb_openfoam_adapter.foam_file import content, stored

_SECONDS = 20  # for foamDictionary, which takes hundredths of one


def project_dir(env: Mapping[str, str]) -> Path | None:
    """WM_PROJECT_DIR, or its place on the PATH: Debian's programs need it, and it is not set."""
    if "WM_PROJECT_DIR" in env:
        return Path(env["WM_PROJECT_DIR"])
    prefixes = (Path(path).parent for path in os.get_exec_path(env))
    folders = (folder for prefix in prefixes for folder in (prefix / "share/openfoam", prefix))
    return next((each for each in folders if os.path.isfile(each / "etc/cellModels")), None)  # noqa: PTH113


def expanded(path: Path, case: Path) -> bytes | None:
    """The file without directives and macros, as foamDictionary writes it; None if that fails.

    To read a file must not run the code that `#calc` or `#codeStream` hold, so OpenFOAM gets its
    own settings with that forbidden.
    """
    program, project = shutil.which("foamDictionary"), project_dir(os.environ)
    if not (program and project and stored(project / "etc/controlDict")):
        return None
    settings = content(project / "etc/controlDict") + b"\nInfoSwitches { allowSystemOperations 0; }"
    env = {"WM_PROJECT_DIR": str(project), "FOAM_CONTROLDICT": os.fsdecode(settings)}
    try:
        done = subprocess.run(
            [program, "-precision", "17", "-expand", path.absolute()],
            cwd=case,
            env={**os.environ, **env, "PWD": str(case.absolute())},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_SECONDS,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return None if b"--> FOAM" in done.stdout + done.stderr else done.stdout

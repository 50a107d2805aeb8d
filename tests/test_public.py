"""All that users may rely on, against the list of it. Run this file to print the list."""

import importlib
import inspect
from pathlib import Path

from nirb_core.cli.main import main
from nirb_core.protocols.registry import HOOKS, installed

PACKAGES = (
    "nirb_core nirb_core.testing nirb_heat_p1 nirb_brusselator nirb_freefem_adapter "
    "nirb_openfoam_adapter nirb_calculix_adapter"
)
# These are never made by a user.
RETURNED = (
    "Calibration Case Function Inputs Model Prediction Sensitivity Stepper Study TrainingRuns "
    "Validation Verdict"
)


def signature(function):
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def surface():
    for package in PACKAGES.split():
        module = importlib.import_module(package)
        for name in module.__all__:
            value, path = getattr(module, name), f"{package}.{name}"
            if not inspect.isclass(value):
                yield path + (signature(value) if inspect.isfunction(value) else "")
                continue
            made = not (issubclass(value, Exception) or name in RETURNED.split())
            yield path + (
                signature(value) if made and not getattr(value, "_is_protocol", 0) else ""
            )
            inherited = {*dir(tuple), *dir(AssertionError)}
            for member in (m for m in dir(value) if m[0] != "_" and m not in inherited):
                found = getattr(value, member)
                yield f"{path}.{member}" + (signature(found) if inspect.isroutine(found) else "")
    for name, command in main.commands.items():
        yield from (
            f"nirb {name} {' '.join(p.opts)}" for p in command.params if p.opts[0][0] == "-"
        )
    yield from (f"hook {hook}" for hook in HOOKS)
    for registration in installed().registrations:
        if registration.package == "nirb-core":
            keys = "" if registration.kind == "example" else signature(registration.value)
            yield f"[{registration.kind}] {registration.name}{keys}"


def test_the_public_surface_is_the_listed_one():
    listed = (Path(__file__).parent / "fixtures" / "public.txt").read_text("utf-8").splitlines()
    assert sorted(surface()) == listed


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")

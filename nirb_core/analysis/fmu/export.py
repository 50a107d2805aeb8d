"""Writing an FMU."""

import re
import uuid
import zipfile
from collections.abc import Iterable
from importlib.resources import files
from os import PathLike
from pathlib import Path

from nirb_core.analysis.fmu.binaries import compiled
from nirb_core.analysis.fmu.description import model_description
from nirb_core.analysis.fmu.tables import model_header
from nirb_core.analysis.fmu.variables import variables_of
from nirb_core.data.errors import InputError
from nirb_core.files.atomic import check_writable, replacing
from nirb_core.model.model import Model, predictor_of
from nirb_core.model.stepping.twin import Twin, require_steppable

_SOURCES = ("twin.c", "dynamics.h", "tensors.h")
_MOST_NUMBERS = 4_000_000  # in the outputs' matrices: 90 MB of C, which takes a minute to compile


def export_fmu(
    model: Model,
    path: str | PathLike[str],
    outputs: str | Iterable[str] | None = None,
    *,
    compiler: str | None = None,
) -> None:
    """Write a model with loads as an FMU for co-simulation (FMI 2.0), which needs no Python.

    The constant parameters are its parameters, and the loads its inputs.

    Args:
        model: One that needs a solver is distilled first.
        path: It ends in `.fmu`.
        outputs: As for `Model.stepper`.
        compiler: A C compiler, which builds for this machine. By default Zig builds for Linux,
            Windows and macOS if the `fmu` extra is installed, and else `cc` for this machine.
    """
    path = Path(path)
    require_steppable(predictor_of(model))
    if path.suffix.lower() != ".fmu":
        raise InputError(f"cannot write {path}: the name must end in .fmu")
    if predictor_of(model).fine_space.moves:
        raise InputError("an FMU needs one mesh, but this model's depends on its parameters")
    check_writable(path)
    twin = Twin.of(predictor_of(model.distill()))
    if not (formulas := twin.outputs(outputs)):
        raise InputError(
            "an FMU needs an output that can be stepped. Name one in [outputs], or give one "
            f'with --quantity (outputs= in Python), such as "max({next(iter(model.bases))})"'
        )
    sizes = {name: formula.size for name, formula in formulas.items()}
    if sum(sizes.values()) > _MOST_NUMBERS:
        raise InputError(
            f"the outputs need {sum(sizes.values()):,} numbers, and an FMU holds "
            f"{_MOST_NUMBERS:,}: take {max(sizes, key=sizes.__getitem__)!r} over a smaller region"
        )
    variables = variables_of(twin, list(formulas))
    header = model_header(twin, variables, list(formulas.values()))
    guid = str(uuid.uuid5(uuid.NAMESPACE_OID, header))
    sources = {name: files(__package__).joinpath(name).read_text("ascii") for name in _SOURCES}
    sources["model.h"] = f'#define GUID "{{{guid}}}"\n{header}'
    # It names the library, and importers use it as a prefix in C.
    identifier = re.sub(r"^(?=\d|$)", "model_", re.sub(r"\W", "_", path.stem[:60], flags=re.ASCII))
    step, error = twin.system.decoder.units.step, twin.error
    contents: dict[str, str | bytes] = {
        "modelDescription.xml": model_description(
            identifier, f"{{{guid}}}", variables, step, error
        ),
        **{f"sources/{name}": text for name, text in sources.items()},
        **compiled(sources, identifier, compiler),
    }
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as fmu:
        for name, content in contents.items():
            fmu.writestr(name, content)

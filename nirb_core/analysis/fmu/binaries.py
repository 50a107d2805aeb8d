"""Compiling the sources: for Linux, Windows and macOS with Zig, or else for this machine."""

import importlib.util
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from nirb_core.data.errors import InputError, NirbError

# The standard's name of each platform, its libraries' suffix, and Zig's targets for it.
# glibc 2.17 is that of CentOS 7, the oldest system that importers still support.
_PLATFORMS = {
    "linux64": (".so", ["x86_64-linux-gnu.2.17"]),
    "win64": (".dll", ["x86_64-windows-gnu"]),
    "darwin64": (".dylib", ["x86_64-macos.10.13", "aarch64-macos.11.0"]),
}
# Fused multiplications would make the results differ between machines.
_FLAGS = ["-O2", "-shared", "-fvisibility=hidden", "-ffp-contract=off", "-std=c99"]


def compiled(sources: Mapping[str, str], identifier: str, compiler: str | None) -> dict[str, bytes]:
    """The libraries, by their paths in the FMU. The first of the `sources` includes the others."""
    zig = compiler is None and importlib.util.find_spec("ziglang") is not None
    with tempfile.TemporaryDirectory() as name:
        folder, libraries = Path(name), {}
        for file, text in sources.items():
            (folder / file).write_text(text, "ascii")
        for system in _PLATFORMS if zig else [_this_platform()]:
            suffix, targets = _PLATFORMS[system]
            commands = [
                [sys.executable, "-m", "ziglang", "cc", "-s", "-target", t] for t in targets
            ]
            if not zig:
                commands = [[_program(compiler)]]
            flags = [*_FLAGS, *([] if system == "win64" else ["-fPIC"]), next(iter(sources))]
            built = [
                _built([*command, *flags], folder, identifier + suffix) for command in commands
            ]
            library = built[0] if len(built) == 1 else _universal(built)
            libraries[f"binaries/{system}/{identifier}{suffix}"] = library
    return libraries


def _this_platform() -> str:
    return {"win32": "win64", "darwin": "darwin64"}.get(sys.platform, "linux64")


def _program(compiler: str | None) -> str:
    names = [compiler] if compiler else ["cc", "gcc", "clang"]
    if found := next(filter(None, map(shutil.which, names)), None):
        return str(Path(found).absolute())
    if compiler:
        raise InputError(f"the C compiler {compiler!r} is not found")
    raise NirbError(
        "an FMU needs a C compiler. The 'fmu' extra brings one that builds for Linux, Windows "
        'and macOS. In the nirb checkout, run: pip install ".[fmu]"'
    )


def _built(command: list[str], folder: Path, name: str) -> bytes:
    (folder / name).unlink(missing_ok=True)
    try:
        done = subprocess.run(
            [*command, "-o", name, "-lm"], cwd=folder, capture_output=True, stdin=subprocess.DEVNULL
        )
    except OSError as error:
        raise NirbError(f"cannot run the C compiler {command[0]}: {error.strerror}") from error
    if done.returncode or not (folder / name).is_file():
        said = (done.stdout + done.stderr).decode(errors="replace").strip()[-2000:]
        raise NirbError(f"the C compiler made no library: {' '.join(command)}\n{said}".strip())
    return (folder / name).read_bytes()


def _universal(libraries: list[bytes]) -> bytes:
    """One Mach-O file for several processors. Each part starts on a page of 2¹⁴ bytes."""
    page, body = 2**14, b""
    header = struct.pack(">II", 0xCAFEBABE, len(libraries))
    for library in libraries:
        kind, variant = struct.unpack_from("<II", library, 4)
        header += struct.pack(">5I", kind, variant, page + len(body), len(library), 14)
        body += library + bytes(-len(library) % page)
    return header.ljust(page, b"\0") + body

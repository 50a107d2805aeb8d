"""What FreeFem++ says in its log before it goes on and exits with 0, and how to make it say so."""

import contextlib
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from nirb_core import NirbWarning, SolverError
from nirb_freefem_adapter.edits import Edit
from nirb_freefem_adapter.syntax import Source, lex

_FAILURES = (b"Error umpfack", b"Error umfpack")
# A few iterations may be meant, as in a preconditioner, so these do not fail the run.
_UNCONVERGED = "an iterative solve did not converge"
_WARNINGS = {
    b"WARNING: GMRES do not converge": _UNCONVERGED,
    b"CG doesn't converge": _UNCONVERGED,
    b"Non convergence of the NL": _UNCONVERGED,
    b"!!!!!!!! fgmres has not": _UNCONVERGED,
    b"Warning: -- Your set of boundary condition is incompatible": (
        "a boundary condition names no label of the mesh, and so has no effect"
    ),
    b"Warning: May be a bug in your script": "a term of the problem may be wrong",
    b"nirb: another domain": (
        "a recorded field was evaluated outside the mesh of its functions, which has moved. "
        "Name an earlier place with after"
    ),
    b"nirb: an earlier mesh": (
        "a recorded function stays on an earlier mesh, since a write to u[] does not move it. "
        "Give it a value, as in u = 0, between the move and that write"
    ),
}
_SILENT = ("LinearGMRES", "AffineGMRES")  # about a failure, where the script sets verbosity = 0


def verbose_edits(main: Source, sources: Sequence[Source]) -> list[Edit]:
    """The flag -v 0 spares the log the script's own text, but it also hides the warnings."""
    edits = [Edit(main, 0, 0, "verbosity = 1; ")]  # FreeFem++'s default
    for source in sources:
        tokens = lex(source) if any(name in source.text for name in _SILENT) else []
        for token in tokens[:]:
            tokens += lex(source, token.start + 1, token.end) * (token.kind in ("macro", "new"))
        code = [token for token in tokens if token.kind != "comment"]
        words = [token.text for token in code] + [";"]
        for i in (i for i, word in enumerate(words) if word in _SILENT and words[i + 1] == "("):
            if "verbosity" not in words[i : words.index(";", i)]:
                edits.append(Edit(source, code[i + 1].end, code[i + 1].end, "verbosity = 1, "))
    return edits


def check_log(folder: Path) -> None:
    starts, found = (*_FAILURES, *_WARNINGS), {}
    with contextlib.suppress(OSError), (folder / "nirb.log").open("rb") as log:
        for line in (line.strip() for line in log if line.lstrip().startswith(starts)):
            said = " ".join(line[:200].decode(errors="replace").split())
            if line.startswith(_FAILURES):
                raise SolverError(
                    f"a linear solve failed ({said!r}), though FreeFem++ went on and exited with "
                    "0. The matrix is singular, or the solution has diverged."
                )
            cause = next(cause for start, cause in _WARNINGS.items() if line.startswith(start))
            found[cause] = re.sub(r":? \d.*", "", said)  # figures would repeat it for every run
    for cause, said in found.items():
        warnings.warn(f"FreeFem++ went on after {said!r}: {cause}", NirbWarning, stacklevel=2)

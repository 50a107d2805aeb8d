"""What CalculiX says in its log."""

import re
import warnings
from pathlib import Path

from nirb_core import NirbWarning, SolverError

_ERROR = re.compile(r"^\s*\*ERROR.*(?:\n {4,}\S.*){0,3}", re.M)
# A warning about a card goes on in a second one, which quotes the card.
_WARNING = re.compile(r"\*WARNING.*(?:\n(?: {4,}\S| *\*WARNING.*Card image:).*){0,6}")
# These leave the result as the deck describes it. Any other warning is passed on.
_HARMLESS = re.compile(
    "output requested, yet no"  # the field is absent, which shows
    "|the minimum increment|no time increment nor step|a time point precedes"
    "|the default solver is used|is obsolete|is converted into PEEQ|it is advised"
    "|no degrees of freedom in the model"  # a network, or a model whose nodes are all prescribed
    "|the flow direction is not conform|initialnet|initial mass flow"  # of a network's iterations
)
_SHOWN = 5  # kinds of warning; a faulty card gives one for each of its lines


def check_log(folder: Path) -> None:
    """CalculiX exits with 0 after many of its errors, and skips a card that it does not know."""
    log = (folder / "nirb.log").read_text(errors="replace")
    if error := _ERROR.search(log):
        raise SolverError(f"CalculiX exited with 0 after an error: {' '.join(error[0].split())!r}.")
    if "Job finished" not in log:
        raise SolverError("CalculiX exited with 0 before the job was finished.")
    kinds: dict[str, str] = {}
    for said in (" ".join(found.split()) for found in dict.fromkeys(_WARNING.findall(log))):
        if not _HARMLESS.search(said):
            kinds.setdefault(re.sub(r"[-+]?\d[-+.\dE]*", "", said), said[:300])
    if kinds:
        quoted = [repr(said.replace("inter preted", "interpreted")) for said in kinds.values()]
        more = f"; and {len(quoted) - _SHOWN} more" * (len(quoted) > _SHOWN)
        message = f"CalculiX went on after a warning: {'; '.join(quoted[:_SHOWN])}{more}"
        warnings.warn(message, NirbWarning, stacklevel=2)

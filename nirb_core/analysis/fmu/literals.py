"""Numbers, arrays and texts in C."""

import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.errors import NirbError


def number(value: float) -> str:
    """The shortest digits that read back exactly."""
    return repr(float(value))


def array(name: str, values: ArrayLike) -> str:
    """The definition of a flat array, of `int` for integers and else of `double`."""
    flat = np.ravel(values)
    if not np.isfinite(flat).all():
        raise NirbError(f"the model cannot be exported: its {name} are not all finite")
    cells = list(map(repr, flat.tolist()))
    rows = ",\n    ".join(", ".join(cells[k : k + 8]) for k in range(0, len(cells), 8))
    kind = "int" if flat.dtype.kind == "i" else "double"
    return f"static const {kind} {name}[] = {{\n    {rows}\n}};\n"


def text(value: str) -> str:
    """A string of its UTF-8 bytes. Signs are octal escapes, so that none of them is code."""
    plain = (
        chr(b) if bytes([b]).isalnum() or b in b"_ -" else f"\\{b:03o}" for b in value.encode()
    )
    return f'"{"".join(plain)}"'

"""The reader or the writer that a file's name calls for, among those that plugins register."""

from pathlib import Path
from typing import Literal

from nirb_core.data.errors import InputError
from nirb_core.protocols import registry
from nirb_core.protocols.registry import Registration

Role = Literal["reader", "writer"]


def registered(role: Role, path: Path) -> Registration | None:
    """The claim with the longest suffix, in any letter case. A plugin's wins over the core's."""
    name = path.name.lower()
    claims = [claim for claim in _claims(role) if name.endswith(claim.name.lower())]
    ranks = [(len(claim.name), not is_core(claim)) for claim in claims]
    best = [claim for claim, rank in zip(claims, ranks, strict=True) if rank == max(ranks)]
    if len({claim.plugin for claim in best}) > 1:
        rivals = " and ".join(f"{claim.plugin} (from {claim.package})" for claim in best)
        raise InputError(f"{rivals} each offer a {role} of {best[0].name} files: uninstall one")
    return best[0] if best else None


def is_core(claim: Registration) -> bool:
    return claim.plugin == "builtins"


def known(role: Role) -> str:
    """The suffixes for a message, followed by any plugin that might have added another."""
    claims = sorted(_claims(role), key=lambda claim: not is_core(claim))
    *others, last = dict.fromkeys(claim.name for claim in claims)
    broken = registry.installed().broken.items()
    faults = "".join(f"\nThe plugin {plugin} failed to load: {why}" for plugin, why in broken)
    return f"{', '.join(others)} or {last}{faults}"


def _claims(role: Role) -> list[Registration]:
    return [claim for claim in registry.installed().registrations if claim.kind == role]

"""The invariants of a basis builder."""

from collections.abc import Sequence

import numpy as np
from hypothesis import strategies as st
from scipy import sparse

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.products import InnerProducts
from nirb_core.data.reduced import Basis
from nirb_core.protocols.components import BasisBuilder
from nirb_core.testing.invariants import (
    TOLERANCE,
    call,
    component,
    fresh,
    gap,
    require,
    require_finite,
    require_same,
)
from nirb_core.testing.search import search
from nirb_core.testing.strategies import SnapshotSet, snapshot_sets


def check_basis_builder(builder: BasisBuilder, *, examples: int = 100) -> None:
    """Raise ConformanceError unless `builder` keeps its protocol. No accuracy is demanded.

    It is tried on `examples` (100) seeded cases.
    """
    sets = snapshot_sets() | snapshot_sets(min_rank=1).map(_in_coordinates)
    cases = st.fixed_dictionaries({"snapshots": sets})
    search(component("basis", builder), _verify, cases, examples)


def _in_coordinates(snapshots: SnapshotSet) -> SnapshotSet:
    """The same runs as leave-one-out validation passes them: no mesh is left."""
    Q, M, K = snapshots.span, snapshots.products.mass, snapshots.products.stiffness
    products = InnerProducts(
        sparse.eye_array(len(Q), format="csr"), sparse.csr_array(Q @ (K @ Q.T))
    )
    return SnapshotSet(tuple(seal(snapshots.runs @ (M @ Q.T))), products, np.eye(len(Q)))


def _verify(original: BasisBuilder, snapshots: SnapshotSet) -> None:
    runs, products, M = snapshots.runs, snapshots.products, snapshots.products.mass
    builder = fresh(original)
    basis = _build(builder, runs, products)
    Phi, modes = basis.modes, _modes(basis)

    error = np.abs(Phi @ (M @ Phi.T) - np.eye(len(Phi))).max(initial=0)
    require(
        error <= TOLERANCE,
        "has L²-orthonormal modes",
        f"modes @ products.mass @ modes.T is {error:.2g} from the identity ({basis!r})",
    )
    for k, rows in enumerate(() if basis.steps is None else basis.steps):
        require(
            gap(rows @ rows.T, np.diag(rows.any(axis=1).astype(float))) <= TOLERANCE,
            "has L²-orthonormal modes",
            f"the rows of steps[{k}] are neither orthonormal nor zero",
        )

    again = _build(builder, runs, products)
    require_same(_span_gap(modes, _modes(again)), "is repeatable", "the bases of two equal calls")
    others = tuple(seal(np.roll(runs, 1, axis=2)))
    used, new = (_modes(_build(b, others, products)) for b in (builder, fresh(original)))
    require_same(
        _span_gap(used, new), "keeps no hidden state", "the bases of a used and a new object"
    )

    # Modes outside the runs' span are fine if chosen, as eigenfunctions are, and not if they are
    # round-off. Only the second kind move when the runs' last bits do.
    if snapshots.rank and gap(Phi, Phi @ (M @ snapshots.span.T) @ snapshots.span) > 1e-3:
        noise = np.random.default_rng(0).uniform(-1e-15, 1e-15, np.shape(runs))
        shaken = _build(builder, tuple(seal(runs * (1 + noise))), products).modes
        require(
            _span_gap(Phi, shaken) <= 1e-3,
            "makes no mode from round-off",
            f"runs of rank {snapshots.rank} gave {len(Phi)} modes, which change with the runs' "
            "last digit; stop at a threshold relative to the runs' size",
        )

    U = np.stack(runs, axis=1)
    MU = (M @ np.concatenate(U).T).T.reshape(U.shape)
    require(
        np.sum((MU @ modes.mT) ** 2) >= 1e-12 * np.sum(MU * U),
        "represents the runs",
        f"{basis!r} holds nothing of runs of size {np.abs(U).max():.2g}; "
        "thresholds must be relative, since a field can have any unit",
    )


def _build(builder: BasisBuilder, runs: Sequence[Floats], products: InnerProducts) -> Basis:
    basis = call(builder.build, runs, products)
    times, n = runs[0].shape
    invariant = "returns a Basis of the runs' shape"
    require(isinstance(basis, Basis), invariant, f"build() returned {type(basis).__name__}")
    require(basis.modes.shape[1] == n, invariant, f"modes are {basis.modes.shape}, not (N, {n})")
    require_finite(basis.modes, "the modes")
    if basis.steps is not None:
        require(len(basis.steps) == times, invariant, f"{len(basis.steps)} steps for {times} times")
        require_finite(basis.steps, "the steps")
    return basis


def _modes(basis: Basis) -> Floats:
    """`(N, n)`, or `(times, m, n)` for a basis that changes with time."""
    return basis.modes if basis.steps is None else basis.steps @ basis.modes


def _span_gap(first: Floats, second: Floats) -> float:
    """How far two orthonormal sets are from spanning one space. Signs and order do not count."""
    return gap(first.mT @ first, second.mT @ second)

"""A seeded, silent Hypothesis search for the smallest example that breaks an invariant."""

import random
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import hypothesis
from hypothesis import configuration, errors
from hypothesis import strategies as st

from nirb_core.data.checks import check_count
from nirb_core.protocols.recipes import Component
from nirb_core.testing.invariants import ConformanceError


def search(
    component: Component, verify: Callable[..., None], cases: st.SearchStrategy[Any], examples: int
) -> None:
    """Call `verify(component, **case)` on drawn cases; shrink and raise the first failure."""
    check_count("examples", examples)
    failures: list[ConformanceError] = []

    def breaks(case: Mapping[str, Any]) -> bool:
        try:
            verify(component.value, **case)
        except ConformanceError as error:
            error.component, error.example = component.label, case
            failures[:] = [error]
            return True
        return False

    settings = hypothesis.settings(
        hypothesis.settings.get_profile("default"),
        max_examples=examples,
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.generate, hypothesis.Phase.shrink],
        verbosity=hypothesis.Verbosity.quiet,
    )
    # A component that draws random numbers fails only now and then: its last failure stands.
    with _temporary_home(), suppress(errors.NoSuchExample, errors.Flaky):
        hypothesis.find(cases, breaks, settings=settings, random=random.Random(0))
    if failures:
        raise failures[0]


@contextmanager
def _temporary_home() -> Iterator[None]:
    """Even with no database, Hypothesis keeps caches in a folder `.hypothesis`."""
    home: Any = configuration.storage_directory(intent_to_write=False)
    with tempfile.TemporaryDirectory(prefix="nirb-check-") as folder:
        configuration.set_hypothesis_home_dir(folder)
        try:
            yield
        finally:
            configuration.set_hypothesis_home_dir(getattr(home, "path", home))

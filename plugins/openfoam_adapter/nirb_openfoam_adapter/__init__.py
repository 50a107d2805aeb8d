"""OpenFOAM cases as solvers."""

__all__: list[str] = []

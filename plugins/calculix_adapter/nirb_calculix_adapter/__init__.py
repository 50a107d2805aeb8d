"""CalculiX decks as solvers."""

__all__: list[str] = []

"""Outputs: from expressions to numbers, and from those of a few runs to any parameters."""

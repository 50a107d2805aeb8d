"""Cells, inner products, point location and mesh transfer."""

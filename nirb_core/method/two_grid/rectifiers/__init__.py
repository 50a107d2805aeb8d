"""Rectifiers: maps from coarse coefficients to fine ones."""

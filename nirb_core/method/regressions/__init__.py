"""Regressions that methods share."""

"""Variants of a study, trained on the same fine runs and measured at the same points."""

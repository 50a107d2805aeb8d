"""Fitting parameters to measurements, and sampling their posterior."""

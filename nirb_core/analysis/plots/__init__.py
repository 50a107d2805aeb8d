"""The plots, as matplotlib figures."""

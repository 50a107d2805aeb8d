"""Interpolation of the fine runs over the parameters. It solves nothing online."""

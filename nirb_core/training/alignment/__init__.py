"""Bringing runs with times and meshes of their own together, and what that costs them."""

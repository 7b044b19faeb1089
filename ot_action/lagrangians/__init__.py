"""Lagrangians: the geometry that gives a path its cost."""

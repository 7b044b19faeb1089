"""Lagrangians: the geometry that gives a path its cost.

`base` is the interface that the solver is written against. `density`, `metric` and `general` are
the three kinds, and `outliers` tells the user of endpoints that a density puts out of reach.
"""

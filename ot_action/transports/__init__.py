"""Optimal transport between samples, with the least action as its cost.

`exact` has the public call, and `result` what it returns. `_planner` chooses between solving every
pair and `screening`. Either way, an exact plan comes from `_simplex`, and one with `reg` or
`unbalanced` from `_entropic`.
"""

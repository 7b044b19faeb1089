"""The procedures of Wang and Tabak, written to be read beside their paper.

`descent`, `shooting`, `penalty` and `transport` follow its sections. `penalized` is our own
search on its objective: `_search` has the stages, and `_objective` the steps.
"""

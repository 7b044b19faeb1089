"""Background densities.

`base` is their interface. `mixture`, `kernel`, `ring` and `custom` are the kinds, and `statistics`
reads off a density what the automatic settings need. A sum of many Gaussians is evaluated in
logarithms, by `_cells` in the plane and by `_products` beyond it. `_student` sums the kernel
with heavy tails.
"""

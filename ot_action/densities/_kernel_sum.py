"""A weighted sum of unit Gaussians to a relative 1e-12, at far less than one term per centre."""

import numpy as np

from ot_action._arrays import Array
from ot_action.densities._blocks import as_blocks, sum_terms
from ot_action.densities._cells import MAX_CELLS, Cells, lattice_shape
from ot_action.densities._products import DOUBLE, Precision, Products, split
from ot_action.densities.base import LogJet

FEW_CENTRES = 16  # summed about as quickly as a cell's polynomial


class KernelSum:
    """By cells in the plane, by matrix products beyond it, and term by term where those leave off.

    The products may be of a lower `precision`.
    """

    def __init__(self, centres: Array, log_weights: Array, precision: Precision = DOUBLE) -> None:
        self._centres, self._log_weights, self._precision = centres, log_weights, precision
        self._blocks, (size, dim) = as_blocks(centres, log_weights), centres.shape
        tabulated = dim == 2 and size > FEW_CENTRES and lattice_shape(centres).prod() <= MAX_CELLS
        self._cells = Cells(centres, self._blocks) if tabulated else None
        groups = split(centres) if dim > 2 else []
        self._products = Products(centres, log_weights, groups, precision) if groups else None
        self.terms = 1 if tabulated else size

    def __reduce__(self) -> tuple[type, tuple[Array, Array, Precision]]:
        return KernelSum, (self._centres, self._log_weights, self._precision)  # the rest is a cache

    def in_precision(self, precision: Precision) -> "KernelSum":
        return KernelSum(self._centres, self._log_weights, precision) if self._products else self

    def fill(self, points: Array, jet: LogJet) -> None:
        if self._products and (self._products.is_curved or len(jet[2]) == 0):
            self._products.fill(points, jet)
            return
        rest = self._cells.fill(points, jet) if self._cells else np.arange(len(points))
        if len(rest):
            sum_terms(self._blocks, points, rest, *jet)

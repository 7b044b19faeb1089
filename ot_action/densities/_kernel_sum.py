"""A weighted sum of unit Gaussians to a relative 1e-12, at far less than one term per centre."""

import numpy as np

from ot_action._arrays import Array
from ot_action.densities._blocks import as_blocks, sum_terms
from ot_action.densities._cells import MAX_CELLS, Cells, lattice_shape
from ot_action.densities._single_sum import as_features
from ot_action.densities.base import LogJet

FEW_CENTRES = 16  # summed about as quickly as a cell's polynomial


class KernelSum:
    """By cells in the plane; term by term elsewhere, and wherever the cells leave off."""

    def __init__(self, centres: Array, log_weights: Array) -> None:
        self._centres, self._log_weights = centres, log_weights
        self._blocks, (size, dim) = as_blocks(centres, log_weights), centres.shape
        tabulated = dim == 2 and size > FEW_CENTRES and lattice_shape(centres).prod() <= MAX_CELLS
        self._cells = Cells(centres, self._blocks) if tabulated else None
        self.terms = 1 if tabulated else size
        self.features = as_features(centres, log_weights) if dim > 2 else None

    def __reduce__(self) -> tuple[type, tuple[Array, Array]]:
        return KernelSum, (self._centres, self._log_weights)  # the cells are only a cache

    def fill(self, points: Array, jet: LogJet) -> None:
        rest = self._cells.fill(points, jet) if self._cells else np.arange(len(points))
        if len(rest):
            sum_terms(self._blocks, points, rest, *jet)

"""All that screening sees of the geometry: the costs of pairs, at three accuracies."""

from functools import partial

import numpy as np

from ot_action._arrays import Array, Indices, Singles
from ot_action._parallel import count_workers, run
from ot_action.geodesics.solver import Solver

BLOCK_ENTRIES, BLOCK_ROWS = 2_000_000, 64  # handled at once: bounds memory and Ctrl-C's wait
RANGE = 1e-36, 1e36  # of single precision
UNITS = 1e-150, 1e150  # whose squares fit in double precision
DEAREST = 1e300  # in place of a finite cost that the unit would make infinite


class PairCosts:
    """Between some `rows` and `columns` of a solver's points. Lengths are multiples of `unit`.

    Attributes
    ----------
    cheap : ndarray of float32, shape (n, m)
        A length for every pair, to a few percent in the plane.
    access : pair of ndarray
        For each point of either cloud, the part of those lengths spent in reaching the graph.
    needs_sketches : bool
        Whether `cheap` is too coarse to rule pairs out.
    """

    def __init__(self, solver: Solver, rows: Indices, columns: Indices) -> None:
        self._solver, self._rows, self._columns = solver, rows, columns
        self.clouds, self.tol = (solver.X[rows], solver.Y[columns]), solver.tol
        self._lengths, self._access, self.needs_sketches = solver.estimator(rows, columns)
        self.cheap: Singles = np.empty((len(rows), len(columns)), dtype=np.float32)
        self.set_unit(0.0)

    def set_unit(self, unit: float) -> None:
        """Fill `cheap` and `access` afresh. A `unit` of 0 is taken from the shortest lengths."""
        n, m = self.cheap.shape
        step = min(max(BLOCK_ENTRIES // m, 1), BLOCK_ROWS)
        workers, shared = count_workers(self._solver.n_jobs)
        blocks = [slice(top, top + step) for top in range(0, n, step)]
        # Other processes would have to repeat the estimator's preparation.
        found = run((partial(self._lengths, block) for block in blocks), workers if shared else 1)
        for block, part in zip(blocks, found, strict=True):
            unit = unit or _typical(part)
            with np.errstate(all="ignore"):
                self.cheap[block] = np.clip(part / unit, *RANGE)
        with np.errstate(over="ignore"):
            self.unit, self.access = unit, [np.clip(side / unit, *RANGE) for side in self._access]

    def sketched(self, keys: Indices) -> Array:
        """Costs to under a percent; infinite where that fails."""
        with np.errstate(over="ignore"):
            return (self._solver.sketches(*self._pairs(keys)) / self.unit) ** 2 / 2

    def exact(self, keys: Indices) -> Array:
        """Costs to `tol`."""
        costs = self._solver.costs(*self._pairs(keys))
        with np.errstate(over="ignore"):
            return np.where(costs < np.inf, np.minimum(costs / self.unit**2, DEAREST), np.inf)

    def _pairs(self, keys: Indices) -> tuple[Indices, Indices]:
        i, j = np.divmod(keys, len(self._columns))
        return self._rows[i], self._columns[j]


def _typical(lengths: Array) -> float:
    """Of each row's shortest. A mean of all would fall between islands and the gaps among them."""
    shortest = lengths.min(axis=1, where=lengths > 0, initial=np.inf)
    shortest = np.clip(shortest[shortest < np.inf], *UNITS)
    return float(np.median(shortest)) if len(shortest) else 1.0

"""All that screening sees of the geometry: the costs of pairs, at three accuracies."""

from functools import partial

import numpy as np

from ot_action._arrays import TINY, Array, Indices, Singles
from ot_action._parallel import count_workers, run
from ot_action.geodesics.solver import Solver

BLOCK_ENTRIES, BLOCK_ROWS = 2_000_000, 64  # handled at once: bounds memory and Ctrl-C's wait
RANGE = 1e-36, 1e36  # of single precision
UNIT_STRIDE = 37  # between the lengths that set the unit; a prime keeps out of step with the rows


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
        n, m = len(rows), len(columns)
        lengths, access, self.needs_sketches = solver.estimator(rows, columns)
        step = min(max(BLOCK_ENTRIES // m, 1), BLOCK_ROWS)
        workers, shared = count_workers(solver.n_jobs)
        blocks = [slice(top, top + step) for top in range(0, n, step)]
        self.cheap: Singles = np.empty((n, m), dtype=np.float32)
        self.unit = 0.0
        # Other processes would have to repeat the estimator's preparation.
        found = run((partial(lengths, block) for block in blocks), workers if shared else 1)
        for block, part in zip(blocks, found, strict=True):
            self.unit = self.unit or _typical(part)
            with np.errstate(all="ignore"):
                self.cheap[block] = np.clip(part / self.unit, *RANGE)
        self.access = [side / self.unit + TINY for side in access]

    def sketched(self, keys: Indices) -> Array:
        """Costs to under a percent; infinite where that fails."""
        return (self._solver.sketches(*self._pairs(keys)) / self.unit) ** 2 / 2

    def exact(self, keys: Indices) -> Array:
        """Costs to `tol`."""
        return self._solver.costs(*self._pairs(keys)) / self.unit**2

    def _pairs(self, keys: Indices) -> tuple[Indices, Indices]:
        i, j = np.divmod(keys, len(self._columns))
        return self._rows[i], self._columns[j]


def _typical(lengths: Array) -> float:
    sample = lengths[(lengths > 0) & (lengths < np.inf)][::UNIT_STRIDE]
    return float(np.exp(np.log(sample).sum() / max(len(sample), 1)))

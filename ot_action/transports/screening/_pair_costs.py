"""All that screening sees of the geometry: the costs of pairs, at three accuracies."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ot_action._arrays import Array, Indices, Singles
from ot_action._parallel import Result
from ot_action._progress import announce
from ot_action.geodesics.solver import Solver
from ot_action.transports.screening._blend import fit_blend

BLOCK_ENTRIES, BLOCK_ROWS = 2_000_000, 64  # handled at once: bounds memory and Ctrl-C's wait
WORTH_THREADS = 1000  # points in all
SPARE = 1e-3  # of the least cost, under it: a new baseline must clear its rounding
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
    is_coarse : bool
        Whether `cheap` cannot rule pairs out until it has been corrected.
    has_sketches : bool
        Whether sketches are much quicker than solves.
    baseline : float
        What is taken off every cost, in the caller's units, so that none is negative.
    """

    def __init__(self, solver: Solver, rows: Indices, columns: Indices) -> None:
        self._solver, self._rows, self._columns = solver, rows, columns
        self.clouds, self.tol = (solver.X[rows], solver.Y[columns]), solver.tol
        self._estimator = solver.estimator(rows, columns)
        self.is_coarse = self._estimator.hints is not None
        self.has_sketches = solver.router.sketches_per_solve > 1
        self.baseline = self._least = self._estimator.baseline
        self.cheap: Singles = np.empty((len(rows), len(columns)), dtype=np.float32)
        self.set_unit(0.0)

    def set_unit(self, unit: float) -> None:
        """Fill `cheap` and `access` afresh. A `unit` of 0 is taken from the shortest lengths."""
        for block, part in self._by_blocks(self._estimator.lengths):
            unit = unit or _typical(part)
            with np.errstate(all="ignore"):
                self.cheap[block] = np.clip(part / unit, *RANGE)
        with np.errstate(over="ignore"):
            self.unit = unit
            self.access = [np.clip(side / unit, *RANGE) for side in self._estimator.access]

    def blend(self, keys: Indices, costs: Array) -> None:
        """Fill `cheap` with the mix of lengths and hints that best explains these rising pairs."""
        i, j = np.divmod(keys, self.cheap.shape[1])

        def known(block: slice) -> Array:
            own = slice(*np.searchsorted(i, [block.start, block.stop]))
            return np.array([log[i[own] - block.start, j[own]] for log in self._logs(block)[0]])

        guesses = np.hstack([part for _, part in self._by_blocks(known)])
        with np.errstate(all="ignore"):
            blend = fit_blend(i, j, guesses, np.log(2 * costs) / 2, self.cheap.shape)

        def fill(block: slice) -> None:
            logs, upper_bound = self._logs(block)
            self.cheap[block] = np.clip(np.exp(np.fmin(blend.at(block, logs), upper_bound)), *RANGE)

        list(self._by_blocks(fill))

    def _logs(self, block: slice) -> tuple[list[Array], Array]:
        """The logarithms of the lengths and of the hints' guesses, then of an upper bound."""
        own = np.log(np.clip(self._estimator.lengths(block) / self.unit, *RANGE))
        assert self._estimator.hints
        shift = np.log(self.unit)
        guesses, upper_bound = self._estimator.hints(block, own + shift)
        return [own, *(guess - shift for guess in guesses)], upper_bound - shift

    def lower_baseline(self) -> bool:
        """Lower `baseline` if a cost was found under it, and so was cut off; True if so."""
        if is_lower := self._least < self.baseline:
            spare = max(self.baseline - self._least, SPARE * abs(self._least))
            self.baseline = self._least = self._least - spare
            self.set_unit(0.0)
        return is_lower

    def _by_blocks(self, work: Callable[[slice], Result]) -> Iterator[tuple[slice, Result]]:
        announce("estimating all pairs")
        n, m = self.cheap.shape
        step = min(max(BLOCK_ENTRIES // m, 1), BLOCK_ROWS)
        blocks = [slice(top, top + step) for top in range(0, n, step)]
        quietly = np.errstate(all="ignore")(work)
        found = self._solver.on_threads(partial(quietly, block) for block in blocks)
        return zip(blocks, found, strict=True)

    def sketched(self, keys: Indices) -> Array:
        """Costs to under a percent; infinite where that fails."""
        with np.errstate(over="ignore"):
            return (self._solver.sketches(*self._pairs(keys)) / self.unit) ** 2 / 2

    def exact(self, keys: Indices) -> Array:
        """Costs to `tol`."""
        if self._estimator.is_final:
            lengths = self.cheap.ravel()[keys]
            return np.where(lengths > np.float32(RANGE[0]), lengths.astype(float) ** 2 / 2, 0)
        costs = self._solver.costs(*self._pairs(keys))
        self._least = min(self._least, float(costs.min()))
        costs = np.maximum(costs - self.baseline, 0)
        with np.errstate(over="ignore"):
            return np.where(costs < np.inf, np.minimum(costs / self.unit**2, DEAREST), np.inf)

    def together(self, tasks: list[Callable[[], Result]]) -> list[Result]:
        """Side by side, if the problem is large enough to repay the threads."""
        if sum(self.cheap.shape) < WORTH_THREADS:
            return [task() for task in tasks]
        return list(self._solver.on_threads(tasks))

    def restored(self, costs: Array) -> Array:
        """In the caller's units."""
        return costs * self.unit**2 + self.baseline

    def _pairs(self, keys: Indices) -> tuple[Indices, Indices]:
        i, j = np.divmod(keys, len(self._columns))
        return self._rows[i], self._columns[j]


def _typical(lengths: Array) -> float:
    """Of each row's shortest. A mean of all would fall between islands and the gaps among them."""
    shortest = lengths.min(axis=1, where=lengths > 0, initial=np.inf)
    shortest = np.clip(shortest[shortest < np.inf], *UNITS)
    return float(np.median(shortest)) if len(shortest) else 1.0

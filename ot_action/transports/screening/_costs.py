"""All that screening sees of the geometry: the costs of pairs at three accuracies, by key."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ot_action._core.arrays import ENTRIES_AT_ONCE, Array, Indices, Mask, Singles, batches
from ot_action._core.compilation import subroutine
from ot_action._core.progress import announce
from ot_action._core.workers import Result
from ot_action.geodesics.solver import Solver

RANGE = 1e-36, 1e36  # of single precision
UNITS = 1e-150, 1e150  # whose squares fit in double precision

Bits = NDArray[np.uint8]


class PairCosts:
    """Between some `rows` and `columns` of a solver's points. Lengths are multiples of `unit`.

    Attributes
    ----------
    cheap : ndarray of float32, shape (n, m)
        A length for every pair, to a few percent in the plane.
    joining : pair of ndarray
        For each point of either cloud, the part of those lengths spent in reaching the roadmap.
    is_coarse : bool
        Whether `cheap` cannot rule pairs out until it has been corrected.
    has_low_fidelity : bool
        Whether such costs are much quicker than solves.
    baseline : float
        What is taken off every cost, in the caller's units, so that none is negative.
    """

    most_rows = 64  # of `cheap` at once, so that threads share them

    worth_threads = 1000  # points in all
    spare = 1e-3  # of the least cost, under it: a new baseline must clear its rounding
    largest = 1e300  # in place of a finite cost that the unit would make infinite

    def __init__(self, solver: Solver, rows: Indices, columns: Indices) -> None:
        self._solver, self._rows, self._columns = solver, rows, columns
        self.clouds, self.tol = (solver.X[rows], solver.Y[columns]), solver.tol
        self._estimator = solver.estimator(rows, columns)
        self.is_coarse = self._estimator.features is not None
        self.has_low_fidelity = solver.router.speed_up > 1
        self.baseline = self._least = self._estimator.baseline
        self.cheap: Singles = np.empty((len(rows), len(columns)), dtype=np.float32)
        self._blocks = batches(len(rows), max(len(columns), ENTRIES_AT_ONCE / self.most_rows))
        self.set_unit(0.0)

    @np.errstate(all="ignore")
    def set_unit(self, unit: float) -> None:
        """Fill `cheap` and `joining` afresh. A `unit` of 0 is taken from the shortest lengths."""
        self.unit = unit = unit or _typical(self._estimator.lengths(self._blocks[0]))

        def fill(block: slice) -> None:
            self.cheap[block] = np.clip(self._estimator.lengths(block) / unit, *RANGE)

        self.by_blocks(fill)
        sides = zip(self.cheap.shape, self._estimator.joining, strict=True)
        self.joining = [np.clip(np.full(n, side) / unit, *RANGE) for n, side in sides]

    def features(self, block: slice) -> tuple[Array, Array]:
        """The log lengths from some sources, then each other guess less those; an upper bound."""
        own = np.log(np.clip(self._estimator.lengths(block) / self.unit, *RANGE))
        assert self._estimator.features
        logs = own + np.log(self.unit)
        guesses, upper_bound = self._estimator.features(block, logs)
        excesses = [guess - logs for guess in guesses]
        return np.array([own, *excesses]), upper_bound - np.log(self.unit)

    def by_blocks(self, work: Callable[[slice], Result]) -> list[Result]:
        announce("estimating all pairs")
        return self._solver.on_threads(partial(work, block) for block in self._blocks)

    @np.errstate(over="ignore")
    def low_fidelity(self, keys: Indices) -> Array:
        """Costs to under a percent; infinite where that fails."""
        return (self._solver.low_fidelity(*self._pairs(keys)) / self.unit) ** 2 / 2

    def lower_baseline(self) -> bool:
        """Lower `baseline` if a cost was found under it, and so was cut off; True if so."""
        if is_lower := self._least < self.baseline:
            spare = max(self.baseline - self._least, self.spare * abs(self._least))
            self.baseline = self._least = self._least - spare
            self.set_unit(0.0)
        return is_lower

    def exact(self, keys: Indices) -> Array:
        """Costs to `tol`."""
        if self._estimator.is_final:
            lengths = self.cheap.ravel()[keys]
            return np.where(lengths > np.float32(RANGE[0]), lengths.astype(float) ** 2 / 2, 0)
        costs = self._solver.costs(*self._pairs(keys))
        self._least = min(self._least, float(costs.min()))
        costs = np.maximum(costs - self.baseline, 0)
        with np.errstate(over="ignore"):
            return np.where(costs < np.inf, np.minimum(costs / self.unit**2, self.largest), np.inf)

    def together(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        """Side by side, if the problem is large enough to repay the threads."""
        if sum(self.cheap.shape) < self.worth_threads:
            return [task() for task in tasks]
        return self._solver.on_threads(tasks)

    def _pairs(self, keys: Indices) -> tuple[Indices, Indices]:
        i, j = np.divmod(keys, len(self._columns))
        return self._rows[i], self._columns[j]


def _typical(lengths: Array) -> float:
    """Of each row's shortest. A mean of all would fall between islands and the gaps among them."""
    shortest = lengths.min(axis=1, where=lengths > 0, initial=np.inf)
    shortest = np.clip(shortest[shortest < np.inf], *UNITS)
    return float(np.median(shortest)) if len(shortest) else 1.0


class Known:
    """Rising `keys` with their `costs`, and one bit for every pair, as searching would be slow."""

    def __init__(self, n_pairs: int) -> None:
        self.keys: Indices = np.empty(0, np.int64)
        self.costs: Array = np.empty(0)
        self.bits: Bits = np.zeros(n_pairs // 8 + 1, np.uint8)

    def lacks(self, keys: Indices) -> Mask:
        return is_clear(self.bits, keys)

    def costs_of(self, keys: Indices) -> Array:
        return self.costs[np.searchsorted(self.keys, keys)]

    def add(self, keys: Indices, costs: Array) -> None:
        """`keys` are distinct, rising and new."""
        places = np.searchsorted(self.keys, keys)
        self.keys = np.insert(self.keys, places, keys)
        self.costs = np.insert(self.costs, places, costs)
        np.bitwise_or.at(self.bits, keys >> 3, (1 << (keys & 7)).astype(np.uint8))


@subroutine
def is_clear(bits: Bits, key: Any) -> Any:
    """For one key, or an array of them."""
    return bits[key >> 3] >> (key & 7) & 1 == 0

"""The geodesic solver: it shares the pairs among workers, and gathers their results."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._checks import as_count, as_number, warn
from ot_action._parallel import Advance, count_workers, run
from ot_action.geodesics._graph import Graph, graph_for
from ot_action.geodesics._job import Job, Solved
from ot_action.geodesics._paths import CHECK_DEGREE, join
from ot_action.geodesics.result import Geodesic
from ot_action.lagrangians.base import BaseLagrangian

MAX_ORDER = 8192
WORTH_SHARING = 256  # pairs, however cheap they are

Misses = tuple[Array, Indices, Indices]  # the error, row and column of pairs over the tolerance
NO_MISSES: Misses = np.empty(0), np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)


def merge_misses(parts: list[Misses]) -> Misses:
    """All the parts as one."""
    error, i, j = map(np.concatenate, zip(*parts, strict=True))
    return error, i, j


@dataclass
class Solver:
    """Geodesics between rows of `X` and rows of `Y`, both measured from the Lagrangian's origin."""

    L: BaseLagrangian
    X: Array
    Y: Array
    tol: float = 1e-6
    n_jobs: int | None = -1
    max_order: int = MAX_ORDER
    initial: Array | None = None  # (len(X), k, d): inner corners of a route for each row
    advance: Advance = lambda _: None
    graph: Graph | None = field(init=False)

    def __post_init__(self) -> None:
        self.tol = as_number(self.tol, "tol")
        if self.tol >= 1:
            raise ValueError(f"tol is {self.tol:g}; it is a relative error, so pass less than 1.")
        self.max_order = as_count(self.max_order, "max_order", least=CHECK_DEGREE)
        count_workers(self.n_jobs)
        searching = self.initial is None
        self.graph = graph_for(self.L, np.vstack([self.X, self.Y])) if searching else None

    @property
    def chunk(self) -> int:
        """Pairs to solve together: enough to hide Python's overhead, in under a second or so."""
        dim = self.L.dim
        return int(np.clip(4e6 / (self.L._terms * dim + 100 * dim**2 + 4 * dim**3), 2, 1024))

    def costs(self, i: Indices, j: Indices) -> tuple[Array, Array]:
        """The costs from ``X[i]`` to ``Y[j]``, and their relative errors."""
        parts = list(self._run(i, j, keep_paths=False))
        return np.concatenate([p.cost for p in parts]), np.concatenate([p.error for p in parts])

    def geodesics(self, i: Indices, j: Indices) -> Geodesic:
        """Like `costs`, with the paths and the endpoint gradients."""
        parts = list(self._run(i, j, keep_paths=True))
        cost, error = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        rate, grad_x, grad_y = (np.concatenate([p.readings[k] for p in parts]) for k in range(3))
        paths = join([part.paths for part in parts if part.paths is not None])
        paths = paths._replace(start=paths.start + self.L._origin)
        order = paths.sizes * CHECK_DEGREE
        return Geodesic(cost, error, error <= self.tol, grad_x, grad_y, order, paths, rate)

    def sketches(self, i: Indices, j: Indices) -> Array:
        """Lengths to a few parts in a thousand; infinite where that fails."""
        size = self.chunk * (10 if self.graph is not None and self.graph.pulls else 1)
        chunks = (slice(k, k + size) for k in range(0, len(i), size))
        tasks = (partial(self._job(i[c], j[c]).sketch, self.chunk) for c in chunks)
        parts = [np.empty(0)]
        for part in run(tasks, count_workers(self.n_jobs)[0]):
            parts.append(part)
            self.advance(0)  # keeps the progress bar's clock running
        return np.concatenate(parts)

    def misses(self, error: Array, i: Indices, j: Indices) -> Misses:
        """The pairs whose error is over the tolerance."""
        over = error > self.tol
        return error[over], i[over], j[over]

    def report(self, error: Array, i: Indices, j: Indices) -> bool:
        """Warn if any error is over the tolerance. True if none is."""
        missed = ~(error <= self.tol)
        if missed.any():
            worst = np.argmax(error)
            warn(
                f"{missed.sum()} geodesic(s) missed tol={self.tol:g}; the worst, "
                f"from row {i[worst]} to row {j[worst]}, has estimated error {error[worst]:.1e}. "
                "The solver ran out of order or iterations, or found no admissible path. Loosen "
                "tol, smooth or widen the density, lower alpha, or supply guide points."
            )
        return not missed.any()

    def _run(self, i: Indices, j: Indices, *, keep_paths: bool) -> Iterator[Solved]:
        workers, shared = count_workers(self.n_jobs)
        # Other processes get longer tasks, as each must unpack the geometry first.
        most = self.chunk * (1 if shared else 32)
        count = math.ceil(len(i) / most)
        if len(i) > min(self.chunk / 2, WORTH_SHARING):
            count = min(workers * math.ceil(count / workers), len(i))
        jobs = map(self._job, np.array_split(i, count), np.array_split(j, count))
        tasks = (partial(job.solve, self.chunk, keep_paths=keep_paths) for job in jobs)
        for parts in run(tasks, workers if count > 1 else 1):
            self.advance(sum(len(part.cost) for part in parts))
            yield from parts

    def _job(self, i: Indices, j: Indices) -> Job:
        (rows, i), (columns, j) = (np.unique(index, return_inverse=True) for index in (i, j))
        initial = None if self.initial is None else self.initial[rows]
        ends = self.X[rows], self.Y[columns], rows, columns
        return Job(self.L, self.graph, *ends, i, j, initial, self.tol, self.max_order)

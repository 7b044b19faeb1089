"""The geodesic solver: routes, then refinement, for chunks of pairs that workers share."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ot_action._core.arrays import CACHED, TINY, Array, Indices, batches, sorted_order, stack, take
from ot_action._core.progress import advance, announce, progress, warn
from ot_action._core.workers import ALONE, Result, Task, run, workers_for
from ot_action._inputs.values import as_count, as_tolerance
from ot_action.geodesics._paths import CHECK_DEGREE, join
from ot_action.geodesics.refining import LEAST_ERROR, Refined, Refiner, Status, functional_for
from ot_action.geodesics.result import Geodesic
from ot_action.geodesics.routing import (
    LOW_FIDELITY_ERROR,
    SHARING_PASSES,
    Estimator,
    Router,
    Routes,
    by_distance,
    router_for,
)
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.metric import Whitening
from ot_action.lagrangians.outliers import diagnose

MAX_ORDER = 8192  # a thousand pieces; a path that needs more has a fault that order will not mend
MAX_THIRDS = 300  # points tried in each triangle: all n would soon cost more than the geodesics
NEAR_ROUNDING = 1e-11  # an error that stops falling down here is rounding too


class Solved(NamedTuple):
    """The pairs from ``X[i]`` to ``Y[j]``, and how they came out."""

    i: Indices
    j: Indices
    cost: Array
    error: Array  # relative
    status: Indices


@dataclass
class Job:
    """All that a worker needs, which may be in another process."""

    router: Router
    refiner: Refiner

    def solve(self, i: Indices, j: Indices, keep_paths: bool = False) -> tuple[Any, ...]:
        """A `Solved`. Then, if kept, the paths, the rates of their clocks and the two gradients."""
        functional, x, y = self.refiner.functional, self.router.X[i], self.router.Y[j]
        paths, _, value, error, scale, status = self._best_paths(self.router.routes(i, j), x, y)
        if len(unbounded := np.flatnonzero(value == -np.inf)):
            raise ValueError(
                f"L has an action unbounded below from row {i[unbounded[0]]} to row "
                f"{j[unbounded[0]]}: paths gain without limit by running away. Weaken the "
                "potential, or bound it above."
            )
        cost, extreme = functional.costs(value, x, y)
        exact = (error == 0) | ((cost == 0) & np.isnan(value))  # at rest, whatever the place costs
        error = np.where(exact, 0, functional.power * error / scale)
        error = np.where(np.isnan(cost + error) | extreme, np.inf, np.maximum(error, LEAST_ERROR))
        error[~exact] += functional.L._rounding
        status[(error < NEAR_ROUNDING) | (status == Status.CONVERGED)] = Status.ROUNDING
        status[error <= self.refiner.tol], status[extreme] = Status.CONVERGED, Status.OUT_OF_RANGE
        solved = Solved(i, j, np.where(np.isnan(cost), np.inf, cost), error, status)
        if not keep_paths:
            return (solved,)
        rate = functional.time_rate(paths)
        return solved, paths, rate, *functional.endpoint_gradients(paths, rate)

    def low_fidelity(self, size: int, i: Indices, j: Indices) -> Array:
        """Lengths from the router or, where it has none, from loose solves of `size` at a time."""
        lengths = self.router.low_fidelity(i, j)
        loose = Job(self.router, replace(self.refiner, tol=LOW_FIDELITY_ERROR))
        rest = np.isnan(lengths)
        if parts := _in_chunks(loose.solve, size, i[rest], j[rest]):
            lengths[rest] = np.sqrt(2 * np.concatenate([solved.cost for (solved,) in parts]))
        return lengths

    def _best_paths(self, routes: Routes, x: Array, y: Array) -> Refined:
        """Each pair's own best, or a neighbour's route if that is cheaper by more than `tol`."""
        tol = self.refiner.tol
        best = self.refiner.refine(*self.router.shortlist(routes, x, y)).best(tol)
        lends = best.status == Status.CONVERGED
        for _ in range(SHARING_PASSES if len(x) > 1 else 0):
            if (borrowed := self.router.borrow(best.paths, lends)) is None:
                break
            found = self.refiner.refine(*self.router.shortlist(borrowed, x, y))
            to_beat = (best.vouched() - tol * best.scale / 2)[found.pair]
            wins = np.flatnonzero((found.status == Status.CONVERGED) & (found.value < to_beat))
            if len(wins) == 0:
                break
            lends = np.isin(best.pair, found.pair[wins])
            best = best.extend(found.take(wins)).best(tol)
        return best.under(routes.upper_bound, Status.UNRESOLVED)


@np.errstate(all="ignore")
def _in_chunks(work: Callable[..., Result], size: int, i: Indices, j: Indices) -> list[Result]:
    return [work(i[top : top + size], j[top : top + size]) for top in range(0, len(i), size)]


@dataclass
class Solver:
    """Geodesics between rows of `X` and rows of `Y`, both measured from the Lagrangian's origin."""

    L: BaseLagrangian
    X: Array
    Y: Array
    tol: float
    n_jobs: int | None
    max_order: int = MAX_ORDER
    initial: Array | None = None  # (len(X), k, d): inner corners of a route for each row

    chunk_work = 3e6  # terms of a density, for one node of each pair: a fraction of a second in all
    term_dim = 16  # in which a term costs twice what its exponential does
    quick_chunk = 2000  # pairs, if they take some tens of microseconds each
    worth_sharing = 256  # pairs, however cheap they are
    chunks_to_a_process = 32  # in one task, as another process must unpack the geometry first
    relaxed_at_once = 8000  # pairs times their dimension, which bounds the memory of their routes
    rounding_share = 0.1  # of `tol`, that single precision may use up
    tile = 24  # rows of a matrix that share their route searches within a chunk
    entries_each = 5  # of a pair of such rows, while its indices and its result are held
    mending_passes = 3  # a mended distance may show up others, but such chains are short
    leg_corners = 64  # enough to follow a path round its obstacles
    chasm = 1e6  # times a line's typical length: a longer step is cut, to spare the others' digits

    def __post_init__(self) -> None:
        self.tol, self.n_solved, self._misses = as_tolerance(self.tol), 0, list[Solved]()
        self.max_order = as_count(self.max_order, "max_order", least=CHECK_DEGREE)
        self._workers = workers_for(self.n_jobs)
        announce("building the roadmap")
        self._whitening = whitening = Whitening(self.L, self.X, self.Y)
        L, initial = whitening.L, None if self.initial is None else whitening.enter(self.initial)
        self.router = router_for(L, whitening.enter(self.X), whitening.enter(self.Y), initial)
        is_loose = L._in_single()._rounding <= self.rounding_share * self.tol
        functional = functional_for(L._in_single() if is_loose else L)
        refiner = Refiner(
            functional, self.tol, self.max_order, self.router.width, self.router.most_pieces
        )
        self._job = Job(self.router, refiner)
        chunk = self.chunk_work / (L._terms * (1 + L.dim / self.term_dim) + functional.node_work)
        self.is_quick = L._flat or (chunk > self.quick_chunk and self.router.speed_up == 1)
        self._chunk = int(np.clip(chunk, 2, self.router.most_pairs))

    def limit_chunks(self, pairs: float) -> None:
        """Solve no more than this many at once."""
        self._chunk = int(np.clip(pairs, 1, self._chunk))

    def costs(self, i: Indices, j: Indices) -> Array:
        """The costs from ``X[i]`` to ``Y[j]``."""
        if self.L._flat and (costs := _flat_costs(self.X, self.Y, i, j)) is not None:
            self.n_solved += len(i)
            advance(len(i))
            return costs
        return np.concatenate([i[:0], *(solved.cost for (solved,) in self._solve(i, j, False))])

    def geodesics(self, i: Indices, j: Indices) -> Geodesic:
        """Like `costs`, with the errors, the paths and the endpoint gradients."""
        order = sorted_order(np.hstack([self.X[i], self.Y[j]]))  # neighbours lend their routes
        with progress(len(i)):
            parts, pieces, *arrays = zip(*self._solve(i[order], j[order], True), strict=True)
        (i, _, cost, error, _), paths, whitening = stack(parts), join(pieces), self._whitening
        paths = paths._replace(start=self.X[i] + self.L._origin, nodes=whitening.leave(paths.nodes))
        rate, *gradients = map(np.concatenate, arrays)
        grad_x, grad_y = map(whitening.leave_gradients, gradients)
        scores = cost, error, error <= self.tol, grad_x, grad_y, paths.sizes * CHECK_DEGREE
        return Geodesic(*scores, paths, rate, self.L, self.L._columns)._take(order.argsort())

    def matrix(self, *, symmetric: bool = False) -> Array:
        """The costs of all pairs."""
        rows, columns = sorted_order(self.X), sorted_order(self.Y)
        matrix = np.zeros((len(rows), len(columns)))
        n, m = matrix.shape
        tops = np.arange(0, n, self.tile)
        with progress(n * (n - 1) // 2 if symmetric else n * m):
            for some in batches(len(tops), self.entries_each * self.tile * m):
                tile, j, i = np.indices((len(tops[some]), m, min(self.tile, n))).reshape(3, -1)
                i = tops[some][tile] + i
                wanted = i < (j if symmetric else n)
                i, j = rows[i[wanted]], columns[j[wanted]]
                matrix[i, j] = self.costs(i, j)
                if symmetric:
                    matrix[j, i] = matrix[i, j]
        # A cost that missed its tolerance would break triangles too, and is reported already.
        if symmetric and not (self._misses or self.L._flat or self.L.dim == 1):
            self._mend_triangles(matrix)
        return matrix

    def _mend_triangles(self, matrix: Array) -> None:
        """Solve again, by way of a third point, each pair that the point joins more cheaply."""
        for passes_left in range(self.mending_passes, -1, -1):
            i, j, k, bound = _shortcuts(matrix, max(self.tol, LEAST_ERROR))
            if len(i) == 0 or passes_left == 0:
                break
            each, t = np.arange(len(i)), np.linspace(0, 1, self.leg_corners)
            legs = [replace(self).geodesics(*leg).path(t, "arclength") for leg in ((i, k), (k, j))]
            route = np.hstack([legs[0][:, 1:], legs[1][:, 1:-1]]) - self.L._origin
            found = replace(self, X=self.X[i], Y=self.X[j], initial=route).geodesics(each, each)
            cost = np.where(found.converged, np.minimum(found.cost, matrix[i, j]), matrix[i, j])
            matrix[i, j] = matrix[j, i] = cost
        status = np.full(len(i), Status.UNRESOLVED)
        self._note(Solved(i, j, matrix[i, j], 1 - bound / matrix[i, j], status))

    def submatrix(self, rows: Indices, columns: Indices) -> Array:
        """Those between some of the points, routed at their own scale."""
        part = replace(self, X=self.X[rows], Y=self.Y[columns])
        matrix = part.matrix()
        self.n_solved += part.n_solved
        self._misses += [some._replace(i=rows[some.i], j=columns[some.j]) for some in part._misses]
        return matrix

    def low_fidelity(self, i: Indices, j: Indices) -> Array:
        """Lengths to a few parts in a thousand; infinite where that fails."""
        announce(f"estimating {len(i):,} pairs")
        size = min(self._chunk * self.router.speed_up, 1 + self.relaxed_at_once // self.L.dim)
        work = partial(self._job.low_fidelity, self._chunk)
        return np.concatenate([np.empty(0), *self._run(work, size, i, j)])

    @np.errstate(all="ignore")
    def estimator(self, rows: Indices, columns: Indices) -> Estimator:
        """Cheap lengths between some of the points."""
        announce("joining the points to the roadmap")
        if self.L._flat or self.L.dim > 1 or not self.L._symmetric:
            return self.router.estimator(rows, columns, self.on_threads)
        # A line is flat once it is measured by length.
        places, index = np.unique(np.append(self.X[rows], self.Y[columns]), return_inverse=True)
        line = Solver(self.L, places[:, None], places[:, None], self.tol, self.n_jobs)
        each = np.arange(len(places))
        steps = np.sqrt(2) * np.sqrt(line.costs(each, np.maximum(each - 1, 0)))
        usable = steps[(steps > 0) & (steps < np.inf)]
        most = self.chasm * len(steps) * (np.median(usable) if len(usable) else 1)
        return by_distance(*np.split(np.minimum(steps, most).cumsum()[index, None], [len(rows)]))

    def on_threads(self, tasks: Iterable[Task[Result]]) -> list[Result]:
        """For tasks that share tables, which another process would have to fill again."""
        threads = self._workers if self._workers.share_memory else ALONE
        return run(map(np.errstate(all="ignore"), tasks), threads)

    def require(self, i: Indices, j: Indices) -> None:
        """Refuse if a plan's pairs overflow. Forget others that do: no better plan can use them."""
        if not self._misses:
            return
        misses, m = stack(self._misses), len(self.Y)
        overflows = (misses.status == Status.OUT_OF_RANGE) & (misses.cost == np.inf)
        if (needed := overflows & np.isin(misses.i * m + misses.j, i * m + j)).any():
            why = self._out_of_range(take(misses, needed))
            raise ValueError(f"No plan avoids the pairs that are out of reach. {why}")
        self._misses = [] if overflows.all() else [take(misses, ~overflows)]

    def report(self) -> bool:
        """Warn if any geodesic so far has missed the tolerance. True if none has.

        Each cause gets a line, the worst first, with its count, its worst pair and its remedy. If
        every cost is beyond float64, there is nothing to return, and this refuses.
        """
        if not self._misses:
            return True
        misses, lines = stack(self._misses), list[str]()
        for status in dict.fromkeys(misses.status[np.argsort(-misses.error, kind="stable")]):
            i, j, _, error, _ = own = take(misses, misses.status == status)
            if status != Status.OUT_OF_RANGE:
                k, (cause, remedy) = error.argmax(), self._cause_and_remedy(status)
                lines.append(
                    f"{len(i)} geodesic(s) missed tol={self.tol:g} because {cause}; the worst, "
                    f"from row {i[k]} to row {j[k]}, has estimated error {error[k]:.1e}. To mend "
                    f"it, {remedy}."
                )
            elif len(i) < self.n_solved:
                count = f"{len(i)} geodesic(s) have a cost rounded to infinity or zero."
                lines.insert(0, f"{count} {self._out_of_range(own)}")
            else:
                raise ValueError(self._out_of_range(own))
        warn("\n".join(lines))
        return False

    def _cause_and_remedy(self, status: Status) -> tuple[str, str]:
        advice, ease = self.L._advice, f"loosen tol, or {self.L._advice.smooth}"
        return {
            Status.UNDEFINED: ("no path was found inside the domain of L", advice.connect),
            Status.BLOCKED: ("the path leans on the edge of the domain of L", advice.soften),
            Status.BEATEN: ("its route was given up for one that then failed", ease),
            Status.UNRESOLVED: (
                "the search could not rule out a cheaper route",
                f"pass guide points along the best routes, or {advice.smooth}",
            ),
            Status.CUSP: ("the path has a cusp", advice.smooth),
            Status.OUT_OF_ORDER: (
                "the path needs more polynomial order than is allowed",
                "raise max_order" if self.max_order < MAX_ORDER else ease,
            ),
            Status.STAGNANT: ("finer meshes stopped lowering the error", ease),
            Status.OUT_OF_ROUNDS: ("the path was still moving on the last mesh allowed", ease),
            Status.ROUNDING: ("rounding in float64 allows no less", "loosen tol"),
        }[status]

    @np.errstate(all="ignore")
    def _out_of_range(self, pairs: Solved) -> str:
        """The worst of them, its cause, and a remedy for them all."""
        found = diagnose(self.L, self.X[pairs.i], self.Y[pairs.j])
        return (
            f"L puts the cost from row {pairs.i[found.pair]} to row {pairs.j[found.pair]} {found}."
        )

    def _note(self, solved: Solved) -> None:
        if (missed := solved.status != Status.CONVERGED).any():
            self._misses.append(take(solved, missed))

    def _solve(self, i: Indices, j: Indices, keep_paths: bool) -> list[tuple[Any, ...]]:
        def record(part: tuple[Any, ...]) -> None:
            self._note(part[0])
            self.n_solved += len(part[0].i)
            advance(len(part[0].i))

        announce("solving")
        return self._run(partial(self._job.solve, keep_paths=keep_paths), self._chunk, i, j, record)

    def _run(
        self,
        work: Callable[[Indices, Indices], Result],
        size: int,
        i: Indices,
        j: Indices,
        on_result: Callable[[Result], None] = lambda _: None,
    ) -> list[Result]:
        """Its result on each chunk of up to `size` pairs, which `on_result` sees as it arrives."""

        def on_results(parts: list[Result]) -> None:
            for part in parts:
                on_result(part)

        workers, shared = self._workers
        count = math.ceil(len(i) / (size * (1 if shared else self.chunks_to_a_process))) or 1
        if len(i) > min(size / 2, self.worth_sharing):
            count = min(workers * math.ceil(count / workers), len(i))
        shares = zip(np.array_split(i, count), np.array_split(j, count), strict=True)
        tasks = (partial(_in_chunks, work, size, *pairs) for pairs in shares)
        results = run(tasks, self._workers if count > 1 else ALONE, on_results)
        return [part for parts in results for part in parts]


@np.errstate(all="ignore")
def _flat_costs(X: Array, Y: Array, i: Indices, j: Indices) -> Array | None:
    """Half the squared distances; None if one leaves float64, which a solve will report."""
    squared = sum(((x[i] - y[j]) ** 2 for x, y in zip(X.T, Y.T, strict=True)), np.zeros(len(i)))
    are_apart = X[i[squared <= TINY]] != Y[j[squared <= TINY]]
    return None if are_apart.any() or (squared == np.inf).any() else squared / 2


def _shortcuts(costs: Array, tol: float) -> tuple[Indices, Indices, Indices, Array]:
    """The pairs i < j that a point k joins more cheaply: i, j, k and the cost by way of k."""
    thirds = np.linspace(0, len(costs) - 1, min(len(costs), MAX_THIRDS)).astype(np.int64)
    legs, found = np.sqrt(costs[thirds]), []
    for rows in batches(len(costs), CACHED * len(costs)):
        direct = np.sqrt(costs[rows, rows.start :]) / (1 + 2 * tol)
        least = direct.copy()
        for leg in legs:
            np.minimum(least, leg[rows, None] + leg[rows.start :], out=least)
        found.append(rows.start + np.argwhere(np.triu(least < direct)))
    i, j = np.concatenate(found).T
    ways = legs[:, i] + legs[:, j]
    return i, j, thirds[ways.argmin(axis=0)], ways.min(axis=0) ** 2

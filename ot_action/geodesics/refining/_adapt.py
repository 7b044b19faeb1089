"""From a first guess to an accurate path: solve, check at a higher degree, split, repeat."""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask, least_beside
from ot_action.geodesics._paths import CHECK_DEGREE, SOLVE_DEGREE, Paths, join
from ot_action.geodesics.refining._functional import Functional
from ot_action.geodesics.refining._iterate import DISTORTED, FOOLED, UNDEFINED, Iterate
from ot_action.geodesics.refining._mesh import choose_splits, piece_errors
from ot_action.geodesics.refining._newton import relax
from ot_action.geodesics.refining._shape import MAX_UNEVENNESS

ITERATIONS, ROUNDS = 60, 60  # on one mesh, and meshes: safeguards, far above the usual few
PATIENCE = 4  # rounds in a row that may fail to halve the error
DISTORTED_ROUND = 0.25  # counts for this much of a failure, since a long move takes many meshes
SHAPE_ROUNDS = 3  # spent on stretches too cheap to matter to the cost
DISCORD = 1e-3  # relative gap between the two rules, that an honest move on a fair mesh stays under
SAFETY = 10  # factor on an estimated error, wherever it decides between routes


class Status(IntEnum):
    """Why the work on a path ended."""

    CONVERGED = auto()
    UNBOUNDED = auto()  # its action fell without limit
    UNDEFINED = auto()  # it could not be evaluated at all
    BEATEN = auto()  # another route of its pair is clearly cheaper
    UNRESOLVED = auto()  # the search has seen signs of a cheaper route
    BLOCKED = auto()  # it leans on the edge of the Lagrangian's domain
    CUSP = auto()
    OUT_OF_ORDER = auto()
    STAGNANT = auto()  # finer meshes no longer lower the error
    OUT_OF_ROUNDS = auto()
    ROUNDING = auto()  # the tolerance is beyond float64
    OUT_OF_RANGE = auto()  # the cost itself is


class Refined(NamedTuple):
    paths: Paths  # of CHECK_DEGREE
    value: Array  # length or action; NaN if undefined, infinite on overflow or if unbounded below
    error: Array  # absolute
    scale: Array  # what the error is relative to
    status: Indices

    def vouched(self) -> Array:
        """What routes compete on: the value, raised by its error if that missed the tolerance.

        A path that the check found outside the domain has no error to add. It stays in the race,
        or a dearer way round would be reported as converged.
        """
        missed = (self.status != Status.CONVERGED) & np.isfinite(self.value + self.scale)
        return self.value + np.where(missed, SAFETY * self.error, 0)

    def best(self, pair: Indices, tol: float) -> "Refined":
        """Each pair's best path. It has not converged if one that failed is surely cheaper."""
        if len(pair) == pair.max() + 1:
            return self
        order = np.lexsort((self.value, self.vouched(), pair))
        first = np.searchsorted(pair[order], np.arange(pair.max() + 1))
        # A value that failed may be too low by its error. Without one, it has won already.
        known = np.where(self.status == Status.CONVERGED, self.value, self.value + self.error)
        best, cheapest = self.take(order[first]), np.lexsort((known, pair))[first]
        return best.under(known[cheapest] + tol * best.scale / 2, self.status[cheapest])

    def under(self, upper_bound: Array, status: Indices | Status) -> "Refined":
        """Give converged paths over their `upper_bound` this `status`, and the excess as error."""
        over = (self.value > upper_bound) & (self.status == Status.CONVERGED)
        error = np.where(over, self.error + 2 * (self.value - upper_bound), self.error)
        return self._replace(error=error, status=np.where(over, status, self.status))

    def take(self, rows: Indices) -> "Refined":
        return Refined(
            self.paths.take(rows),
            self.value[rows],
            self.error[rows],
            self.scale[rows],
            self.status[rows],
        )

    def extend(self, other: "Refined") -> "Refined":
        scores = (np.append(mine, theirs) for mine, theirs in zip(self[1:], other[1:], strict=True))
        return Refined(join([self.paths, other.paths]), *scores)


class _Round(NamedTuple):
    """One mesh, solved and checked. The paths are those of the check, at the higher degree."""

    paths: Paths
    solved: Iterate
    check: Iterate
    value: Array  # as in `Refined`
    error: Array
    scale: Array
    accurate: Mask
    in_shape: Mask  # accurate along its cheap stretches too
    splits: Indices  # for each piece


def adapt(
    functional: Functional,
    paths: Paths,
    pair: Indices,
    tol: float,
    max_order: int,
    idle_share: float,
) -> Refined:
    """Refine all routes, but give up on one once another route of its `pair` clearly beats it."""
    history = _History(pair, functional.runaway_level(paths), max_order)
    live, finished, finished_rows = np.arange(len(pair)), [], []
    while True:
        latest = _solve_and_check(functional, paths, tol, idle_share)
        history.record(live, latest)
        done = history.conclude(live, latest)
        finished.append(latest.paths if done.all() else latest.paths.take(np.flatnonzero(done)))
        finished_rows.append(live[done])
        if done.all():
            break
        rest = np.flatnonzero(~done)
        splits, paths, live = latest.splits[paths.pieces_of(rest)], paths.take(rest), live[rest]
        paths = paths.remesh(functional.mesh_rate(paths), splits, SOLVE_DEGREE)
    if len(finished) > 1:
        finished = [join(finished).take(np.argsort(np.concatenate(finished_rows)))]
    return Refined(finished[0], history.value, history.error, history.scale, history.status)


class _History:
    """What the rounds so far have shown of each path. `live` are those of the latest round."""

    def __init__(self, pair: Indices, runaway: Array | float, max_order: int) -> None:
        self._pair, self._runaway, self._max_order, n = pair, runaway, max_order, len(pair)
        self.value, self.error, self.scale = np.full(n, np.nan), np.full(n, np.inf), np.ones(n)
        self.status = np.zeros(n, dtype=np.int64)
        self._rounds, self._passes, self._best_error = 0, np.zeros(n), np.full(n, np.inf)
        self._failures, self._met_edge = np.zeros(n), np.zeros(n, dtype=bool)  # since that error

    def record(self, live: Indices, latest: _Round) -> None:
        solved, check = latest.solved, latest.check
        # On the edge of the domain, the last value that was defined is better than none.
        self.value[live] = np.where(np.isnan(latest.value), self.value[live], latest.value)
        self.value[self.value < self._runaway] = -np.inf
        self.error[live], self.scale[live] = latest.error, latest.scale
        self._rounds += 1
        self._passes[live] += latest.accurate
        improved = latest.error < self._best_error[live] / 2
        self._best_error[live[improved]] = latest.error[improved]
        setback = np.where(solved.phase == DISTORTED, DISTORTED_ROUND, 1)
        self._failures[live] = np.where(improved, 0, self._failures[live] + setback)
        at_edge = solved.blocked | (solved.phase == UNDEFINED) | (check.phase == UNDEFINED)
        self._met_edge[live] = at_edge | (self._met_edge[live] & ~improved)

    def conclude(self, live: Indices, latest: _Round) -> Mask:
        """Which of them stop here. Writes their `status`."""
        paths, check, value = latest.paths, latest.check, self.value[live]
        cusps = (check.unevenness > MAX_UNEVENNESS) & ~check.idle
        shaped = latest.in_shape | (self._passes[live] > SHAPE_ROUNDS)
        reasons = {  # the first that holds is the one reported
            Status.UNBOUNDED: value == -np.inf,
            Status.CONVERGED: latest.accurate & shaped,
            Status.UNDEFINED: latest.solved.phase == UNDEFINED,
            Status.BEATEN: beaten(self._pair, self.value, self.error)[live],
            Status.OUT_OF_ORDER: paths.total(latest.splits) * CHECK_DEGREE > self._max_order,
            Status.CUSP: (paths.total(cusps) > 0) & (self._rounds > 1),  # a start may have corners
            Status.STAGNANT: self._failures[live] > PATIENCE,
            Status.OUT_OF_ROUNDS: np.full(len(live), self._rounds == ROUNDS),
        }
        holds = np.array(list(reasons.values()))
        status = np.array(list(reasons))[holds.argmax(axis=0)]
        # The edge of the domain shows as any of the other failures. An accurate path has none.
        blocked = self._met_edge[live] & np.isfinite(value) & (status != Status.BEATEN)
        status[blocked] = Status.BLOCKED
        status[latest.accurate] = Status.CONVERGED
        self.status[live] = status
        return np.logical_or.reduce(holds)


def beaten(pair: Indices, value: Array, error: Array) -> Mask:
    return value - SAFETY * error > least_beside(pair, value + SAFETY * error)


def _undo_cheats(
    functional: Functional, start: Paths, paths: Paths, solved: Iterate, tol: float
) -> None:
    """Put back the paths whose move only fooled the quadrature, as a finer rule shows."""
    before, after = paths.total(functional.fine_values(start)), functional.fine_values(paths)
    discord, saving = paths.total(np.abs(after - solved.value)), before - paths.total(after)
    fooled = (saving < -tol * before) | (discord > np.maximum(saving / SAFETY, DISCORD * before))
    pieces = paths.spread(fooled)
    paths.nodes[pieces] = start.nodes[pieces]
    solved.phase[fooled] = FOOLED


def _solve_and_check(functional: Functional, paths: Paths, tol: float, idle_share: float) -> _Round:
    """Moves `paths` in place."""
    start = paths._replace(nodes=paths.nodes.copy()) if functional.is_easily_fooled else None
    solved = relax(functional, paths, tol, ITERATIONS, idle_share, to_minima=True)
    if start is not None:
        _undo_cheats(functional, start, paths, solved, tol)
    fine = paths.at_degree(functional.mesh_rate(paths), CHECK_DEGREE)
    check = relax(functional, fine, tol, 1, idle_share)

    errors = piece_errors(fine, solved, check, functional.extent(fine, check))
    error, value = fine.total(errors), fine.total(check.value)
    scale = np.fmax(np.abs(value), functional.cancellation * fine.total(check.magnitude))
    accurate = (error <= tol * scale) & np.isfinite(error)

    # An accurate path also takes the step that the check found.
    stepping = fine.spread(accurate)
    check.step[~stepping] = 0
    fine.nodes[:] += check.step
    value = fine.total(check.value - np.where(stepping, check.gain, 0))
    value = np.where(
        np.isnan(value) | (solved.phase == UNDEFINED), paths.total(solved.value), value
    )

    for_shape = functional.shape_tol(tol) * check.magnitude
    in_shape = fine.total((errors > for_shape) & ~check.idle) == 0
    allowed = np.fmin(tol * fine.spread(scale / fine.sizes), for_shape)
    splits = choose_splits(fine, solved, check, errors / allowed)
    return _Round(fine, solved, check, value, error, scale, accurate, in_shape, splits)

"""Pairs that lie close together share one search, and start from its finished paths.

Under a general Lagrangian, nearly all the work of a pair goes into trying routes and finding a
mesh. Endpoints a width or two apart would get the same routes from the graph anyway.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from ot_action._arrays import Array, Indices, least_beside, offsets, take_runs
from ot_action.geodesics._paths import SOLVE_DEGREE, Paths, join
from ot_action.geodesics.refining import Refiner, Status
from ot_action.geodesics.routing import Router

REACH = 1.5  # widths, over both ends together, within which a pair borrows from a lender
RIVAL = 0.5  # of its magnitude, by which a lender's route may trail and still be kept
CLOSE = 0.04  # of its scale, by which a borrowed route may seem to trail and still be tried
FADE = 2  # the power of the time with which the shift of an end fades
LENDERS_AT_ONCE, BORROWERS_AT_ONCE = 100, 400  # under a second's work

Runner = Callable[[Iterable[Callable[[], Any]]], Iterator[Any]]


class Shelf(NamedTuple):
    """The distinct paths of some lenders."""

    paths: Paths
    lender: Indices  # non-decreasing
    value: Array
    slack: Array  # how much lower the value may be
    slope: Array  # (paths, 2 d): its gradient in both ends


class Library:
    """For the pairs from rows of `X` to rows of `Y`. A *lender* is a pair that had a search."""

    def __init__(self, refiner: Refiner, router: Router, X: Array, Y: Array, run: Runner) -> None:
        self._refiner, self._router, self._X, self._Y, self._run = refiner, router, X, Y, run
        self._reach = REACH * (router.width or 0.0)
        self._ends, self._shelves = np.empty((0, 2 * X.shape[1])), list[Shelf]()

    def values(self, i: Indices, j: Indices) -> Array:
        """The least action found for each pair; NaN if that did not converge."""
        ends = np.hstack([self._X[i], self._Y[j]])
        lenders, count = self._uncovered(ends), len(self._ends)
        tops = range(0, len(lenders), LENDERS_AT_ONCE)
        parts = ((count + top, lenders[top : top + LENDERS_AT_ONCE]) for top in tops)
        self._shelves += self._run(partial(self._search, i[k], j[k], first) for first, k in parts)
        self._ends = np.vstack([self._ends, ends[lenders]])
        paths, *columns = zip(*self._shelves, strict=True)
        self._shelves = [Shelf(join(paths), *map(np.concatenate, columns))]
        nearest = scipy.spatial.KDTree(self._ends).query(ends)[1]
        chunks = np.array_split(np.arange(len(i)), 2 + len(i) // BORROWERS_AT_ONCE)
        tasks = (partial(self._borrow, ends[k], nearest[k]) for k in chunks)
        return np.concatenate(list(self._run(tasks)))

    def _uncovered(self, ends: Array) -> Indices:
        """Some of these pairs, such that all are within reach of one of them or of a lender."""
        covered = scipy.spatial.KDTree(self._ends).query(ends)[0] <= self._reach
        tree, chosen = scipy.spatial.KDTree(ends), []
        for k in np.flatnonzero(~covered):
            if not covered[k]:
                chosen.append(k)
                covered[tree.query_ball_point(ends[k], self._reach)] = True
        return np.array(chosen, dtype=np.int64)

    @np.errstate(all="ignore")
    def _search(self, i: Indices, j: Indices, first: int) -> Shelf:
        routes, functional = self._router.routes(self._X, self._Y, i, j), self._refiner.functional
        found, kept = self._refiner.refine(routes.lines(self._X[i], self._Y[j]), routes.pair, RIVAL)
        paths = found.paths
        slope = np.hstack(functional.endpoint_gradients(paths, paths.steady()))
        starts, slack = paths.at_degree(paths.steady(), SOLVE_DEGREE), CLOSE * found.scale
        return Shelf(starts, first + routes.pair[kept], found.value, slack + found.error, slope)

    @np.errstate(all="ignore")
    def _borrow(self, ends: Array, lender: Indices) -> Array:
        shelf, values = self._shelves[0], np.full(len(ends), np.nan)
        first, rows = take_runs(offsets(np.bincount(shelf.lender)), lender)
        pair = np.arange(len(ends)).repeat(np.diff(first))
        shift = (ends - self._ends[lender])[pair]
        expected = shelf.value[rows] + np.einsum("na,na->n", shelf.slope[rows], shift)
        loses = expected - shelf.slack[rows] > least_beside(pair, expected)
        tried = np.isfinite(expected) & ~loses
        if tried.any():
            served, pair = np.unique(pair[tried], return_inverse=True)
            starts = _moved(shelf.paths.take(rows[tried]), *np.hsplit(shift[tried], 2))
            found = self._refiner.resume(starts, pair).best(pair, self._refiner.tol)
            values[served] = np.where(found.status == Status.CONVERGED, found.value, np.nan)
        return values


def _moved(paths: Paths, at_start: Array, at_end: Array) -> Paths:
    """With their ends shifted. The shifts fade early, as the middle may lean on an obstacle."""
    before = paths.duration.cumsum() - paths.duration
    before -= paths.spread(before[paths.first[:-1]])
    t = (before[:, None] + paths.duration[:, None] * paths.rule.nodes)[..., None]
    t[1:, 0] = np.where(t[1:, 0] > 0, t[:-1, -1], 0)  # so that joints stay joined to the last bit
    t[paths.first[1:] - 1, -1] = 1
    start, end = paths.spread(at_start)[:, None], paths.spread(at_end)[:, None]
    nodes = paths.nodes + ((1 - t) ** FADE - 1) * start + t**FADE * end
    return paths._replace(start=paths.start + at_start, nodes=nodes)

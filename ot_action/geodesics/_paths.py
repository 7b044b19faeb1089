"""A batch of piecewise polynomial paths, each with its own number of pieces."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ot_action._arrays import Array, Indices, Mask, offsets, take_runs
from ot_action._compiled import static_dim
from ot_action.basis import Lobatto, lobatto
from ot_action.geodesics import _polynomials

SOLVE_DEGREE, CHECK_DEGREE = 6, 8  # two apart, since symmetry can hide an odd term
EVEN = 1.05  # a piece whose rate varies by less than this factor keeps its parameter in a new mesh
PROBES, PROBE_GROUP = 4, 8  # points a piece at which paths are compared; sizes that go together


class States(NamedTuple):
    """Some of a batch's paths at their nodes: a row for each piece, a column for each node."""

    slot: Indices  # (n,), the row of each of those paths' first piece
    duration: Array  # (pieces,)
    v: Array  # (pieces, nodes, d)
    w: Array
    speed: Array  # (pieces, nodes)
    extent: Array  # of the piece along its longest axis, at each of its nodes
    tangents: Array  # (2, d, pieces): at each end, the mean direction of the two chords there

    def rows(self) -> tuple[Array, Array, Array]:
        """Velocity, position and scale, as a Lagrangian takes them."""
        dim = self.v.shape[2]
        return self.v.reshape(-1, dim), self.w.reshape(-1, dim), self.extent.reshape(-1, 1)


class Paths(NamedTuple):
    """Path i owns the pieces ``first[i]:first[i + 1]``, stored by their Lobatto nodes."""

    start: Array  # (n, d)
    first: Indices  # (n + 1,)
    nodes: Array  # (pieces, degree + 1, d), measured from the path's start
    duration: Array  # (pieces,), each piece's share of its path's parameter

    @property
    def rule(self) -> Lobatto:
        return lobatto(self.nodes.shape[1] - 1)

    @property
    def sizes(self) -> Indices:
        return self.first[1:] - self.first[:-1]

    def pieces_of(self, rows: Indices) -> Indices:
        return take_runs(self.first, rows)[1]

    def take(self, rows: Indices) -> "Paths":
        first, pieces = take_runs(self.first, rows)
        nodes = self.nodes.take(pieces, axis=0)  # several times faster than indexing
        return Paths(self.start.take(rows, axis=0), first, nodes, self.duration[pieces])

    def total(self, per_piece: Array | Indices | Mask) -> Array:
        return np.add.reduceat(per_piece, self.first[:-1])

    def spread(self, per_path: NDArray[Any]) -> NDArray[Any]:
        return per_path.repeat(self.sizes, axis=0)

    def states(self) -> States:
        n = len(self.start)
        return self.trial(np.arange(n), self.nodes, np.zeros(n))

    def trial(self, rows: Indices, step: Array, fraction: Array) -> States:
        """The paths `rows`, had their nodes moved by each path's `fraction` of `step`."""
        pieces, (_, count, dim) = self.sizes[rows].sum(), self.nodes.shape
        states = States(
            np.empty(len(self.start), dtype=np.int64),
            np.empty(pieces),
            np.empty((pieces, count, dim)),
            np.empty((pieces, count, dim)),
            np.empty((pieces, count)),
            np.empty((pieces, count)),
            np.empty((2, dim, pieces)),
        )
        derivative = self.rule.derivative
        _polynomials.differentiate(static_dim(dim), self, derivative, rows, step, fraction, states)
        np.sqrt(states.speed, out=states.speed)
        return states

    def speeds(self) -> Array:
        """Euclidean speed at each node, per unit of the piece's own parameter."""
        slopes = self._transformed(self.rule.derivative)
        return np.sqrt(np.einsum("rae,rae->re", slopes, slopes).T, order="C")

    def steady(self) -> Array:
        """The rate, at each node, of the paths' own parameter."""
        return self.duration[:, None].repeat(self.nodes.shape[1], axis=1)

    def sample(self, rate: Array, fractions: Array) -> Array:
        """The points ``(n, len(fractions), d)`` at given fractions of the integral of `rate`."""
        order = np.argsort(fractions)
        return (
            self.sweep(rate, fractions[order]).take(np.argsort(order), axis=1) + self.start[:, None]
        )

    def sweep(self, rate: Array, fractions: Array) -> Array:
        """The same for rising fractions, measured from each path's start."""
        n, dim = self.start.shape
        found = self.locate(rate, np.arange(n + 1) * len(fractions), np.tile(fractions, n))
        return found.reshape(n, len(fractions), dim)

    def remesh(self, rate: Array, splits: Indices, degree: int, ends: float = 1.0) -> "Paths":
        """Cut each piece into `splits` new ones, along which `rate` is all but constant.

        A piece with no splits joins the next; the last piece of a path must have some. The
        first and last of a piece's parts are `ends` times as long as the others.
        """
        first, places = offsets(splits)[self.first], lobatto(degree).nodes
        fractions, duration = np.empty((first[-1], degree + 1)), np.empty(first[-1])
        measure = rate @ self.rule.weights
        _polynomials.cut(self.first, measure, splits, ends, places, fractions, duration)
        nodes = self.locate(rate, first * (degree + 1), fractions.ravel(), EVEN)
        return Paths(self.start, first, nodes.reshape(*fractions.shape, -1), duration)

    def at_degree(self, rate: Array, degree: int) -> "Paths":
        return self.remesh(rate, np.ones(len(self.nodes), dtype=np.int64), degree)

    def locate(self, rate: Array, wanted: Indices, fractions: Array, even: float = 1.0) -> Array:
        """Path i at the rising ``fractions[wanted[i]:wanted[i + 1]]`` of the integral of `rate`."""
        measure, to_powers = rate @ self.rule.weights, self.rule.to_powers
        asked, place = np.empty(len(measure) + 1, dtype=np.int64), np.empty(len(fractions))
        _polynomials.find_pieces(self.first, measure, wanted, fractions, asked, place)
        _polynomials.invert_clocks(rate, measure, to_powers, even, asked, place)
        points = np.empty((len(fractions), self.start.shape[1]))
        powers = self._transformed(to_powers)
        _polynomials.evaluate(static_dim(points.shape[1]), self.nodes, powers, asked, place, points)
        return points

    def _transformed(self, matrix: Array) -> Array:
        """`matrix` times each piece's offsets from its first node, ``(rows, d, pieces)``."""
        by_node = self.nodes.transpose(1, 2, 0)
        local = np.subtract(by_node[1:], by_node[0], order="C")
        return (matrix[:, 1:] @ local.reshape(len(local), -1)).reshape(by_node.shape)


def join(batches: Sequence[Paths]) -> Paths:
    start, _, nodes, duration = (np.concatenate(field) for field in zip(*batches, strict=True))
    return Paths(start, offsets(np.concatenate([b.sizes for b in batches])), nodes, duration)


def polylines(start: Array, end: Array, first: Indices, corners: Array) -> Paths:
    """Paths of degree one from `start` to `end` through ``corners[first[i]:first[i + 1]]``."""
    n, sizes = len(start), np.diff(first)
    points = np.vstack([corners - np.repeat(start, sizes, axis=0), end - start, 0 * start[:1]])
    inner, first = np.arange(len(corners)), first + np.arange(n + 1)
    before = inner + np.repeat(np.arange(n), sizes)
    rows = np.full((first[-1], 2), -1)  # of `points`, whose last is every path's start
    rows[before, 1] = rows[before + 1, 0] = inner
    rows[first[1:] - 1, 1] = len(corners) + np.arange(n)
    return Paths(start, first, points.take(rows, axis=0), np.ones(len(rows)))


def twins(paths: Paths, pair: Indices, distance: float) -> Indices:
    """For each path, its pair's first path if the two stay within `distance`, or else itself."""
    same, leader = np.arange(len(pair)), np.searchsorted(pair, pair)
    others = np.flatnonzero((leader < same) & (distance > 0))
    sizes = PROBE_GROUP * -(-paths.sizes[others] // PROBE_GROUP)
    for size in np.unique(sizes):
        rows, places = others[sizes == size], np.linspace(0, 1, PROBES * size + 2)[1:-1]
        both = paths.take(np.append(rows, leader[rows]))
        gaps = np.subtract(*np.split(both.sweep(both.steady(), places), 2))
        merged = rows[np.einsum("nka,nka->nk", gaps, gaps).max(axis=1) < distance**2]
        same[merged] = leader[merged]
    return same

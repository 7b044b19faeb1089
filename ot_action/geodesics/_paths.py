"""A batch of piecewise polynomial paths, each with its own number of pieces.

In the compiled loops, the fields of `Paths` give the arguments their names and shapes. Unsigned
indices spare the test for a negative one, which would keep a loop from vectorising.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ot_action._core.arrays import Array, Indices, Mask, offsets, take_runs
from ot_action._core.compilation import StaticDim, compiled, static_dim
from ot_action.basis import Lobatto, lobatto

SOLVE_DEGREE, CHECK_DEGREE = 6, 8  # two apart, since symmetry can hide an odd term
EVEN = 1.05  # a piece whose rate varies by less than this factor keeps its parameter in a new mesh

ROOT_STEPS = 50  # enough for bisection alone to reach rounding
ROOT_STEP = 1e-6  # a Newton step this small leaves an error of its square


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

    @property
    def end(self) -> Array:
        return self.start + self.nodes[self.first[1:] - 1, -1]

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
        _differentiate(static_dim(dim), self, derivative, rows, step, fraction, states)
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
        n, order = len(self.start), np.argsort(fractions)
        found = self.locate(rate, np.arange(n + 1) * len(order), np.tile(fractions[order], n))
        found = found.reshape(n, len(order), self.start.shape[1])
        return found.take(np.argsort(order), axis=1) + self.start[:, None]

    def evenly(self, count: int) -> Array:
        """So many points along each path, its ends included, at even Euclidean steps."""
        return self.sample(self.speeds(), np.linspace(0, 1, count))

    def remesh(self, rate: Array, splits: Indices, degree: int, ends: float = 1.0) -> "Paths":
        """Cut each piece into `splits` new ones, along which `rate` is all but constant.

        A piece with no splits joins the next; the last piece of a path must have some. The
        first and last of a piece's parts are `ends` times as long as the others.
        """
        first, places = offsets(splits)[self.first], lobatto(degree).nodes
        fractions, duration = np.empty((first[-1], degree + 1)), np.empty(first[-1])
        measure = rate @ self.rule.weights
        _cut(self.first, measure, splits, ends, places, fractions, duration)
        nodes = self.locate(rate, first * (degree + 1), fractions.ravel(), EVEN)
        return Paths(self.start, first, nodes.reshape(*fractions.shape, -1), duration)

    def at_degree(self, rate: Array, degree: int) -> "Paths":
        return self.remesh(rate, np.ones(len(self.nodes), dtype=np.int64), degree)

    def in_pieces(self, rate: Array, counts: Any, degree: int, ends: float = 1.0) -> "Paths":
        """As by `remesh`, with each path cut afresh into its count of pieces."""
        splits = np.zeros(len(self.nodes), dtype=np.int64)
        splits[self.first[1:] - 1] = counts
        return self.remesh(rate, splits, degree, ends)

    def locate(self, rate: Array, wanted: Indices, fractions: Array, even: float = 1.0) -> Array:
        """Path i at the rising ``fractions[wanted[i]:wanted[i + 1]]`` of the integral of `rate`."""
        measure, to_powers = rate @ self.rule.weights, self.rule.to_powers
        asked, place = np.empty(len(measure) + 1, dtype=np.int64), np.empty(len(fractions))
        _find_pieces(self.first, measure, wanted, fractions, asked, place)
        _invert_clocks(rate, measure, to_powers, even, asked, place)
        points = np.empty((len(fractions), self.start.shape[1]))
        powers = self._transformed(to_powers)
        _evaluate(static_dim(points.shape[1]), self.nodes, powers, asked, place, points)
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


@compiled
def _differentiate(
    static: StaticDim,
    paths: Paths,
    derivative: Array,
    rows: Indices,
    step: Array,
    fraction: Array,
    states: States,
) -> None:
    """Write the `states` of the paths `rows` after a step, but with the speeds squared."""
    start, first, nodes, duration = paths
    slot, own_duration, v, w, speed, extent, tangents = states
    count, dim, done = len(derivative), len(static) or nodes.shape[2], 0
    local, chord = np.empty(count), np.empty(dim)
    for i in rows:
        slot[i], share = done, fraction[i]
        for e in range(np.uint64(first[i]), np.uint64(first[i + 1])):
            p, reach, span, pace = np.uint64(done), 0.0, 0.0, 1 / duration[e]
            for a in range(dim):
                origin, base = start[i, a], nodes[e, 0, a] + share * step[e, 0, a]
                for r in range(count):
                    moved = nodes[e, r, a] + share * step[e, r, a]
                    w[p, r, a], local[r] = origin + moved, moved - base
                    reach = max(reach, abs(moved - base))
                chord[a], span = local[-1], span + local[-1] ** 2
                for r in range((count + 1) >> 1):  # the rule is symmetric: two nodes at a time
                    slope = mirrored = 0.0
                    for j in range(count):
                        slope += derivative[r, j] * local[j]
                        mirrored -= derivative[r, j] * local[np.uint64(count - 1 - j)]
                    v[p, r, a], v[p, np.uint64(count - 1 - r), a] = pace * slope, pace * mirrored
            for r in range(count):
                squared = 0.0
                for a in range(dim):
                    squared += v[p, r, a] ** 2
                speed[p, r], extent[p, r] = squared, reach
            before = max(done - 1, slot[i])  # at the ends of a path, a chord is its own neighbour
            for a in range(dim):
                tangents[1, a, p] = unit = chord[a] / np.sqrt(span)
                tangents[0, a, p] = tangents[1, a, before] = (tangents[1, a, before] + unit) / 2
            own_duration[p], done = duration[e], done + 1


@compiled
def _cut(
    first: Indices,
    measure: Array,
    splits: Indices,
    ends: float,
    places: Array,
    fractions: Array,
    shares: Array,
) -> None:
    """Write each new node's fraction of its path's measure, and each new piece's share."""
    new = 0
    for i in range(len(first) - 1):
        low, high, whole, behind, ahead = first[i], first[i + 1], 0.0, 0.0, 0.0
        for e in range(low, high):
            whole += measure[e]
        for e in range(low, high):
            ahead += measure[e] / whole if whole > 0 else 1 / (high - low)
            ahead = 1.0 if e == high - 1 else ahead
            origin, usual = behind, (ahead - behind) / (splits[e] - 2 + 2 * ends)
            for k in range(splits[e]):
                end = ahead if k == splits[e] - 1 else origin + (k + ends) * usual
                for r in range(len(places)):
                    fractions[new, r] = behind + places[r] * (end - behind)
                fractions[new, -1], shares[new] = end, end - behind
                new, behind = new + 1, end


@compiled
def _find_pieces(
    first: Indices, measure: Array, wanted: Indices, fractions: Array, asked: Indices, place: Array
) -> None:
    """Share the fractions among the pieces: piece e gets ``asked[e]:asked[e + 1]``.

    Also writes the `place` of each in its piece's measure, from -1 to 1.
    """
    for i in range(len(first) - 1):
        last, m, end, whole, behind = first[i + 1] - 1, wanted[i], wanted[i + 1], 0.0, 0.0
        for e in range(first[i], last + 1):
            whole += measure[e]
        for e in range(first[i], last + 1):
            asked[e], ahead = m, behind + measure[e]
            while m < end:
                fraction = fractions[m]
                if e < last and (fraction >= 1 or fraction * whole > ahead):
                    break
                inside = 2 * (fraction * whole - behind) / measure[e] - 1
                place[m] = 1.0 if fraction >= 1 or inside > 1 else inside if inside > -1 else -1.0
                m += 1
            behind = ahead
    asked[-1] = len(fractions)


@compiled
def _invert_clocks(
    rate: Array, measure: Array, to_powers: Array, even: float, asked: Indices, place: Array
) -> None:
    """Turn each `place` in a piece's measure into one in its parameter, if the two differ."""
    count = len(to_powers)
    pace, clock = np.empty(count), np.empty(count)
    for e in range(len(rate)):
        least, most = np.inf, 0.0
        for r in range(count):
            least, most = min(least, rate[e, r]), max(most, rate[e, r])
        if asked[e] == asked[e + 1] or not most > even * least:
            continue
        origin = 1.0
        for k in range(count):
            total = 0.0
            for r in range(count):
                total += to_powers[k, r] * rate[e, r] / measure[e]
            pace[k], clock[k] = total, total / (k + 1)
            origin += clock[k] if k & 1 else -clock[k]
        for m in range(asked[e], asked[e + 1]):
            z, low, high = place[m], -1.0, 1.0
            for _ in range(ROOT_STEPS if abs(z) < 1 else 0):  # Newton's method, inside a bracket
                value = slope = 0.0
                for k in range(count - 1, -1, -1):
                    value, slope = value * z + clock[k], slope * z + pace[k]
                miss = value * z - origin - place[m]
                move = miss / slope
                if abs(move) < ROOT_STEP:
                    z -= move
                    break
                low, high = low if miss > 0 else z, z if miss > 0 else high
                z = z - move if low < z - move < high else (low + high) / 2
            place[m] = z


@compiled
def _evaluate(
    static: StaticDim, nodes: Array, powers: Array, asked: Indices, place: Array, points: Array
) -> None:
    """Write `points`, given the coefficients `powers` (nodes, d, pieces). Joints stay exact."""
    dim = len(static) or nodes.shape[2]
    for e in range(len(nodes)):
        for m in range(np.uint64(asked[e]), np.uint64(asked[e + 1])):
            z = place[m]
            for a in range(dim):
                total = 0.0
                for k in range(len(powers) - 1, -1, -1):
                    total = total * z + powers[np.uint64(k), a, e]
                inside = nodes[e, 0, a] + (total if z > -1 else 0.0)
                points[m, a] = inside if z < 1 else nodes[e, -1, a]

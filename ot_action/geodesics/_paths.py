"""A batch of piecewise polynomial paths, each with its own number of pieces."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask
from ot_action._compiled import compiled, subroutine
from ot_action.basis import Lobatto, lobatto

SOLVE_DEGREE, CHECK_DEGREE = 6, 8
BLOCK = 100
EVEN = 1.05  # a piece whose rate varies by less than this factor keeps its parameter in a new mesh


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
        sizes = self.sizes[rows]
        return np.arange(sizes.sum()) + np.repeat(self.first[rows] - offsets(sizes)[:-1], sizes)

    def take(self, rows: Indices) -> "Paths":
        pieces = self.pieces_of(rows)
        first = offsets(self.sizes[rows])
        nodes = self.nodes.take(pieces, axis=0)  # several times faster than indexing
        return Paths(self.start[rows], first, nodes, self.duration[pieces])

    def total(self, per_piece: Array | Indices | Mask) -> Array:
        return np.add.reduceat(per_piece, self.first[:-1])

    def spread(self, per_path: Array) -> Array:
        return np.repeat(per_path, self.sizes, axis=0)

    def speeds(self) -> Array:
        """Euclidean speed at each node, per unit of the piece's own parameter."""
        return _speeds(self.nodes, self.rule.derivative)

    def steady(self) -> Array:
        """The rate, at each node, of the paths' own parameter."""
        return np.repeat(self.duration[:, None], self.nodes.shape[1], axis=1)

    def sample(self, rate: Array, fractions: Array) -> Array:
        """The points ``(n, len(fractions), d)`` at given fractions of the integral of `rate`."""
        order, n = np.argsort(fractions), len(self.start)
        found = self.locate(rate, np.arange(n + 1) * len(order), np.tile(fractions[order], n))
        points = np.empty((n, len(order), self.start.shape[1]))
        points[:, order] = found.reshape(points.shape)
        return points + self.start[:, None]

    def remesh(self, rate: Array, splits: Indices, degree: int, ends: float = 1.0) -> "Paths":
        """Cut each piece into `splits` new ones, along which `rate` is all but constant.

        A piece with no splits joins the next; the last piece of a path must have some. The
        first and last of a piece's parts are `ends` times as long as the others.
        """
        first = offsets(splits)[self.first]
        measure = rate @ self.rule.weights
        fractions, duration = _cut(self.first, measure, splits, ends, lobatto(degree).nodes)
        nodes = self.locate(rate, first * (degree + 1), fractions.ravel(), EVEN)
        return Paths(self.start, first, nodes.reshape(*fractions.shape, -1), duration)

    def locate(self, rate: Array, wanted: Indices, fractions: Array, even: float = 1.0) -> Array:
        weights, to_powers = self.rule.weights, self.rule.to_powers
        return _locate(self.first, self.nodes, rate, weights, to_powers, wanted, fractions, even)


def offsets(sizes: Indices) -> Indices:
    first = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.cumsum(sizes, out=first[1:])
    return first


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


@subroutine
def transform(matrix: Array, nodes: Array) -> Array:
    """`matrix` times each piece's offsets from its first node, as ``[row, piece * d + axis]``.

    The loops run along the pieces, as those over a piece's few nodes are too short to be fast.
    """
    pieces, count, dim = nodes.shape
    block, result = np.empty((count, BLOCK * dim)), np.empty((count, pieces * dim))
    for begin in range(0, pieces, BLOCK):
        part = nodes[begin : begin + BLOCK]
        for j in range(1, count):
            for a in range(dim):
                for e in range(len(part)):
                    block[j, np.uint64(e * dim + a)] = part[e, j, a] - part[e, 0, a]
        for r in range(count):
            row = result[r, begin * dim : (begin + BLOCK) * dim]
            for j in range(1, count):
                factor = matrix[r, j]
                for b in range(len(row)):
                    row[b] = factor * block[j, b] + (row[b] if j > 1 else 0.0)
    return result


@compiled
def _speeds(nodes: Array, derivative: Array) -> Array:
    pieces, count, dim = nodes.shape
    speeds, slopes = np.empty((pieces, count)), transform(derivative, nodes)
    for e in range(pieces):
        for r in range(count):
            squared = 0.0
            for a in range(dim):
                squared += slopes[r, np.uint64(e * dim + a)] ** 2
            speeds[e, r] = math.sqrt(squared)
    return speeds


@compiled
def _cut(
    first: Indices, measure: Array, splits: Indices, ends: float, rule: Array
) -> tuple[Array, Array]:
    """Each new node's fraction of its path's measure, and each new piece's share."""
    size = 0
    for count in splits:
        size += count
    fractions, shares, new = np.empty((size, len(rule))), np.empty(size), 0
    for i in range(len(first) - 1):
        whole, behind, ahead = 0.0, 0.0, 0.0
        for e in range(first[i], first[i + 1]):
            whole += measure[e]
        for e in range(first[i], first[i + 1]):
            ahead += measure[e] / whole if whole > 0 else 1 / (first[i + 1] - first[i])
            if e == first[i + 1] - 1:
                ahead = 1.0
            origin, usual = behind, (ahead - behind) / (splits[e] - 2 + 2 * ends)
            for k in range(splits[e]):
                end = ahead if k == splits[e] - 1 else origin + (k + ends) * usual
                for r in range(len(rule)):
                    fractions[new, r] = behind + rule[r] * (end - behind)
                fractions[new, -1], shares[new] = end, end - behind
                new, behind = new + 1, end
    return fractions, shares


@compiled
def _locate(
    first: Indices,
    nodes: Array,
    rate: Array,
    weights: Array,
    to_powers: Array,
    wanted: Indices,
    fractions: Array,
    even: float,
) -> Array:
    """Path i at the increasing ``fractions[wanted[i]:wanted[i + 1]]`` of the integral of `rate`."""
    pieces, count, dim = nodes.shape
    points, measure = np.empty((len(fractions), dim)), np.zeros(pieces)
    shape, pace, clock = transform(to_powers, nodes), np.empty(count), np.empty(count)
    for e in range(pieces):
        for r in range(count):
            measure[e] += weights[r] * rate[e, r]
    for i in range(len(first) - 1):
        whole = 0.0
        for e in range(first[i], first[i + 1]):
            whole += measure[e]
        e, loaded, behind, origin, uneven = first[i], -1, 0.0, 0.0, True
        for m in range(wanted[i], wanted[i + 1]):
            if fractions[m] >= 1 or fractions[m] <= 0 or not whole > 0:
                piece, node = (first[i + 1] - 1, count - 1) if fractions[m] >= 1 else (first[i], 0)
                for a in range(dim):
                    points[m, a] = nodes[piece, node, a]
                continue
            while e < first[i + 1] - 1 and behind + measure[e] < fractions[m] * whole:
                behind += measure[e]
                e += 1
            if loaded != e:
                loaded, origin, least, most = e, 0.0, np.inf, 0.0
                for r in range(count):
                    least, most = min(least, rate[e, r]), max(most, rate[e, r])
                uneven = most > even * least
                for k in range(count if uneven else 0):
                    total = 0.0
                    for r in range(count):
                        total += to_powers[k, r] * rate[e, r]
                    pace[k] = total / (2 * measure[e])
                    clock[k] = pace[k] / (k + 1)
                    origin += clock[k] if k % 2 else -clock[k]
            target = min(max((fractions[m] * whole - behind) / measure[e], 0.0), 1.0)
            z, low, high = 2 * target - 1, -1.0, 1.0
            for _ in range(50 if uneven else 0):  # Newton's method, kept inside a bracket
                value, slope = 0.0, 0.0
                for k in range(count - 1, -1, -1):
                    value, slope = value * z + clock[k], slope * z + pace[k]
                miss = value * z - origin - target
                move = miss / slope
                if abs(move) < 1e-6:
                    z -= move
                    break
                low, high = (low, z) if miss > 0 else (z, high)
                z = z - move if low < z - move < high else (low + high) / 2
            for a in range(dim):
                total = 0.0
                for k in range(count - 1, -1, -1):
                    total = total * z + shape[np.uint64(k), np.uint64(e * dim + a)]
                points[m, a] = nodes[e, 0, a] + total
    return points

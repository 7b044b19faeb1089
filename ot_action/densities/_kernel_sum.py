"""A weighted sum of unit Gaussians, at far less than one term per centre.

Centres are grouped in blocks, and a block too far away to matter is skipped. In the plane, the
sum is expanded once about each lattice cell that a path visits, and is a polynomial from then
on. A cell whose remainder bound is too large is summed directly. Either way the relative error
of the sum is below 1e-12.
"""

import math
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._compiled import compiled, subroutine
from ot_action.densities._rough_sum import as_features
from ot_action.densities.base import LogJet

BLOCK = 64
NEGLIGIBLE = 40.0  # a term this many nats under the largest is dropped
CELL = 0.75
TERMS = 16
CELL_ERROR = 1e-12
MAX_CELLS = 100_000
MARGIN = 8.0
UNBUILT, EXPANDED, DIRECT = 0, 1, 2
_INVERSE_FACTORIAL = np.array([1 / math.factorial(k) for k in range(TERMS + 1)])


class Blocks(NamedTuple):
    centres: Array  # (d, k), block after block
    log_weights: Array
    low: Array  # (d, blocks), corners of each block's box
    high: Array
    heaviest: Array  # largest log weight in each block


class KernelSum:
    def __init__(self, centres: Array, log_weights: Array) -> None:
        self._centres, self._log_weights = centres, log_weights
        order = _block_order(centres, np.arange(len(centres)))
        rows, starts = np.ascontiguousarray(centres[order].T), np.arange(0, len(order), BLOCK)
        self._blocks = Blocks(
            rows,
            log_weights[order],
            np.minimum.reduceat(rows, starts, axis=1),
            np.maximum.reduceat(rows, starts, axis=1),
            np.maximum.reduceat(log_weights[order], starts),
        )
        self._corner = centres.min(axis=0) - MARGIN
        shape = np.ceil((np.ptp(centres, axis=0) + 2 * MARGIN) / CELL)
        self.tabulated = len(shape) == 2 and len(centres) > 16 and shape.prod() <= MAX_CELLS
        if self.tabulated:
            self._state = np.zeros(shape.astype(int), dtype=np.int64)
            self._cells = np.zeros((*self._state.shape, TERMS + 1, TERMS))
        self.features = as_features(centres, log_weights) if len(shape) > 2 else None

    def __reduce__(self) -> tuple[type, tuple[Array, Array]]:
        return KernelSum, (self._centres, self._log_weights)  # the cells are only a cache

    def fill(self, points: Array, jet: LogJet) -> None:
        if not self.tabulated:
            _sum_directly(self._blocks, points, np.arange(len(points)), *jet)
            return
        rest = _sum_by_cells(self._blocks, self._corner, self._state, self._cells, points, *jet)
        if len(rest):
            _sum_directly(self._blocks, points, rest, *jet)


def _block_order(centres: Array, rows: Indices) -> Indices:
    """Order `rows` as the leaves of a k-d tree whose leaves, but for the last, are full."""
    if len(rows) <= BLOCK:
        return rows
    spread = centres[rows]
    half = BLOCK * math.ceil(len(rows) / (2 * BLOCK))
    rows = rows[np.argpartition(spread[:, np.ptp(spread, axis=0).argmax()], half)]
    return np.concatenate([_block_order(centres, rows[:half]), _block_order(centres, rows[half:])])


@subroutine
def _small_exp(x: float) -> float:
    """exp(x) on [-NEGLIGIBLE, 0] to 1e-14, and 0 below. Unlike the C library's, it vectorises."""
    y = (max(x, -NEGLIGIBLE) + NEGLIGIBLE / 2) / 64
    total = _INVERSE_FACTORIAL[12]
    for k in range(11, -1, -1):
        total = total * y + _INVERSE_FACTORIAL[k]
    for _ in range(6):
        total *= total
    return total * math.exp(-NEGLIGIBLE / 2) if x > -NEGLIGIBLE else 0.0


@subroutine
def _dot(a: Array, b: Array, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += a[j] * b[j]
    return total


@subroutine
def _gather(
    blocks: Blocks, point: Array, radius: float, bound: Array, offset: Array, exponent: Array
) -> tuple[int, float]:
    """List the terms that matter within `radius` of `point`: their count, the top exponent."""
    dim, size = blocks.centres.shape
    bound[:] = 0.0
    for a in range(dim):
        low, high, x = blocks.low[a], blocks.high[a], point[a]
        for b in range(len(bound)):
            bound[b] += max(low[b] - x, x - high[b], 0.0) ** 2
    nearest = 0
    for b in range(len(bound)):
        gap = max(math.sqrt(bound[b]) - radius, 0.0)
        bound[b] = blocks.heaviest[b] - gap * gap / 2
        if bound[b] > bound[nearest]:
            nearest = b
    count, top, floor = 0, -np.inf, -np.inf
    for visit in range(-1, len(bound)):
        b = nearest if visit < 0 else visit
        if visit == nearest or bound[b] < floor - NEGLIGIBLE:
            continue
        start = b * BLOCK
        n = min(BLOCK, size - start)
        terms, weights = exponent[count : count + n], blocks.log_weights[start : start + n]
        for j in range(n):
            terms[j] = weights[j]
        for a in range(dim):
            centres, into, x = blocks.centres[a, start:], offset[a, count:], point[a]
            for j in range(n):
                into[j] = centres[j] - x
                terms[j] -= into[j] * into[j] / 2
        best, higher = 0, 0
        for j in range(n):  # this loop vectorises, and the next is seldom needed
            higher += terms[j] > top
        for j in range(n if higher else 0):
            if terms[j] > top:
                top, best = terms[j], j + 1
        if best:  # what this term is worth at the far side of the radius
            distance = math.sqrt(max(2 * (weights[best - 1] - top), 0.0))
            floor = max(floor, weights[best - 1] - (distance + radius) ** 2 / 2)
        count += n
    return count, top


@compiled
def _sum_directly(
    blocks: Blocks, points: Array, rows: Indices, value: Array, slope: Array, curvature: Array
) -> None:
    dim, size = blocks.centres.shape
    bound, offset = np.empty(len(blocks.heaviest)), np.empty((dim, size))
    weight, moment = np.empty(size), np.empty(size)
    for i in rows:
        count, top = _gather(blocks, points[i], 0.0, bound, offset, weight)
        total = 0.0
        for j in range(count):
            weight[j] = _small_exp(weight[j] - top)
            total += weight[j]
        value[i] = top + math.log(total)
        if len(slope) == 0:
            continue
        for a in range(dim):
            along, mean = offset[a], 0.0
            for j in range(count):
                moment[j] = weight[j] * along[j]
                mean += moment[j]
            slope[i, a] = mean / total
            for b in range(a + 1):
                spread = _dot(moment, offset[b], count) / total - slope[i, a] * slope[i, b]
                curvature[i, a, b] = curvature[i, b, a] = spread - (a == b)


@subroutine
def _expand(blocks: Blocks, centre: Array, cell: Array) -> bool:
    """Write the sum at centre + s as exp(c + m.s - |s|^2/2) E[exp(s.z)], z of mean zero.

    The cell gets the Taylor coefficients of the expectation, then a row with c and m. By
    Jensen's inequality the expectation is at least 1, so its remainder bounds the relative error.
    """
    size = blocks.centres.shape[1]
    bound, z, exponent = np.empty(len(blocks.heaviest)), np.empty((2, size)), np.empty(size)
    count, top = _gather(blocks, centre, CELL / math.sqrt(2), bound, z, exponent)
    weight, total = np.empty(count), 0.0
    for j in range(count):
        weight[j] = _small_exp(exponent[j] - top)
        total += weight[j]
    mean_x, mean_y = _dot(weight, z[0], count) / total, _dot(weight, z[1], count) / total
    kept, remainder = 0, 0.0
    for j in range(count):
        x, y = z[0, j] - mean_x, z[1, j] - mean_y
        sx, sy = abs(x) * CELL / 2, abs(y) * CELL / 2
        largest = exponent[j] - top + sx + sy
        if largest > -NEGLIGIBLE:
            lost = (sx**TERMS + sy**TERMS) * _INVERSE_FACTORIAL[TERMS] if weight[j] else 1.0
            remainder += lost * math.exp(largest)
            z[0, kept], z[1, kept], weight[kept] = x, y, weight[j]
            kept += 1
    if not remainder <= CELL_ERROR * total:
        return False
    moments, powers = np.zeros((TERMS, TERMS)), np.empty((2, TERMS, 2 * BLOCK))
    for start in range(0, kept, 2 * BLOCK):
        n = min(2 * BLOCK, kept - start)
        for j in range(n):
            powers[0, 0, j], powers[1, 0, j] = weight[start + j], 1.0
        for axis in range(2):
            along = z[axis, start:]
            for a in range(1, TERMS):
                for j in range(n):
                    powers[axis, a, j] = powers[axis, a - 1, j] * along[j]
        for a in range(TERMS):
            for b in range(TERMS):
                moments[a, b] += _dot(powers[0, a], powers[1, b], n)
    # Two threads may build one cell at once, so only final values are written to it.
    for a in range(TERMS):
        for b in range(TERMS):
            cell[a, b] = moments[a, b] * _INVERSE_FACTORIAL[a] * _INVERSE_FACTORIAL[b] / total
    cell[TERMS, 0], cell[TERMS, 1], cell[TERMS, 2] = top + math.log(total), mean_x, mean_y
    return True


@compiled
def _sum_by_cells(
    blocks: Blocks,
    corner: Array,
    state: Indices,
    cells: Array,
    points: Array,
    value: Array,
    slope: Array,
    curvature: Array,
) -> Indices:
    """Fill in the points that lie in expanded cells, and return the rows of the others."""
    rest, n_rest = np.empty(len(points), dtype=np.int64), 0
    centre, y0, y1, y2 = np.empty(2), np.ones(TERMS), np.zeros(TERMS), np.zeros(TERMS)
    for i in range(len(points)):
        u, v = (points[i, 0] - corner[0]) / CELL, (points[i, 1] - corner[1]) / CELL
        inside = 0 <= u < state.shape[0] and 0 <= v < state.shape[1]
        p, q = (int(u), int(v)) if inside else (0, 0)
        if inside and state[p, q] == UNBUILT:
            centre[0], centre[1] = corner[0] + (p + 0.5) * CELL, corner[1] + (q + 0.5) * CELL
            state[p, q] = EXPANDED if _expand(blocks, centre, cells[p, q]) else DIRECT
        if not inside or state[p, q] == DIRECT:
            rest[n_rest] = i
            n_rest += 1
            continue
        x, y = (u - p - 0.5) * CELL, (v - q - 0.5) * CELL
        for b in range(1, TERMS):
            y0[b], y1[b], y2[b] = y0[b - 1] * y, b * y0[b - 1], b * y1[b - 1]
        f = fx = fy = fxx = fxy = fyy = 0.0
        for b in range(cells.shape[3]):  # a run-time count, so that this is the loop vectorised
            g = gx = gxx = 0.0
            for a in range(TERMS - 1, -1, -1):
                gxx, gx, g = gxx * x + gx, gx * x + g, g * x + cells[p, q, a, b]
            f, fy, fyy = f + g * y0[b], fy + g * y1[b], fyy + g * y2[b]
            fx, fxy, fxx = fx + gx * y0[b], fxy + gx * y1[b], fxx + 2 * gxx * y0[b]
        level, mx, my = cells[p, q, TERMS, 0], cells[p, q, TERMS, 1], cells[p, q, TERMS, 2]
        value[i] = level + mx * x + my * y - (x * x + y * y) / 2 + math.log(f)
        if len(slope):
            fx, fy = fx / f, fy / f
            slope[i, 0], slope[i, 1] = mx - x + fx, my - y + fy
            curvature[i, 0, 0], curvature[i, 1, 1] = fxx / f - fx * fx - 1, fyy / f - fy * fy - 1
            curvature[i, 0, 1] = curvature[i, 1, 0] = fxy / f - fx * fy
    return rest[:n_rest]

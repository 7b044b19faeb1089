"""A sum of unit Gaussians, term by term or, in the plane, as one polynomial for each lattice cell.

Either way, the blocks of centres that are too far off to matter are skipped.

About a cell's centre, the sum at the offset s is exp(level + m.s - |s|^2 / 2) E[exp(s.z)], where z
has mean zero. The cell holds the Taylor coefficients of the expectation, then a row that begins
with the level and m. By Jensen's inequality the expectation is at least 1, so its remainder
bounds the relative error. If that bound is too large, the level is NaN and the cell is not used.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ot_action._core.arrays import Array, Indices, Mask, norm
from ot_action._core.compilation import compiled_sums, subroutine
from ot_action._core.shared_work import SharedWork
from ot_action.densities.base import LogJet

BLOCK = 64  # centres: enough to fill vector loops, few enough for a tight box
NEGLIGIBLE = 40.0  # nats under the largest term, where 100,000 terms add less than 1e-12
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(13)])

TERMS = 16  # powers of each coordinate: a whole number of vector registers
CELL = 0.75  # side, in bandwidths, at which that many terms suffice wherever there are samples
CELL_ERROR = 1e-12  # relative: under the tightest tolerance that is of use
MARGIN = 8.0  # bandwidths round the samples; paths seldom go further out
BATCH = 128  # terms whose powers stay in the processor's first cache
FILLED, UNCOVERED = -1, -2  # what `_evaluate` reports in place of a cell that it waits for
_LAST_FACTORIAL = float(math.factorial(TERMS))


class Blocks(NamedTuple):
    centres: Array  # (d, k), block after block
    log_weights: Array  # (k,)
    low: Array  # (d, blocks), corners of each block's box
    high: Array
    heaviest: Array  # (blocks,), the largest log weight in each


def as_blocks(centres: Array, log_weights: Array) -> Blocks:
    order = np.concatenate(list(leaves(centres, BLOCK)))
    rows, starts = np.ascontiguousarray(centres[order].T), np.arange(0, len(order), BLOCK)
    low, high = (extreme.reduceat(rows, starts, axis=1) for extreme in (np.minimum, np.maximum))
    heaviest = np.maximum.reduceat(log_weights[order], starts)
    return Blocks(rows, log_weights[order], low, high, heaviest)


def leaves(points: Array, size: int, radius: float = np.inf) -> Iterator[Indices]:
    """Of a k-d tree, in order. Each has `size` rows, but for the last and those cut to `radius`."""
    waiting = [np.arange(len(points))]
    while waiting:
        rows = waiting.pop()
        some = points.take(rows, axis=0)
        low, high = some.min(axis=0), some.max(axis=0)
        local = some - (low + high) / 2
        along = local[:, (high - low).argmax()]
        if len(rows) > size:
            half = size * math.ceil(len(rows) / (2 * size))
            widest = some[:, some.var(axis=0).argmax()]
            waiting += np.split(rows[np.argpartition(widest, half)], [half])[::-1]
        elif norm(local).max() > radius and 0 < (along > 0).sum() < len(rows):
            waiting += [rows[along > 0], rows[along <= 0]]
        else:
            yield rows


@subroutine
def small_exp(x: float) -> float:
    """exp(x) on [-NEGLIGIBLE, 0] to 1e-14, and 0 below. Unlike the C library's, it vectorises.

    Above, it keeps eight digits up to x = 40.
    """
    # Twelve terms of the series suffice for a 64th of the centred argument.
    y, total = (x + NEGLIGIBLE / 2) / 64, 0.0
    for k in range(12, -1, -1):
        total = total * y + _EXP_SERIES[k]
    return total**64 * np.exp(-NEGLIGIBLE / 2) if x > -NEGLIGIBLE else 0.0


@subroutine
def gather(
    blocks: Blocks, point: Array, radius: float, bound: Array, offset: Array, exponent: Array
) -> tuple[int, float]:
    """List the terms that matter within `radius` of `point`; return their count and top exponent.

    Writes `offset` (d, k), from the point to each term's centre, and `exponent` (k,).
    `bound` (blocks,) is scratch, for the most that a term of each block can be.
    """
    centres, log_weights, low, high, heaviest = blocks
    dim, size = centres.shape
    # Bound each block by the nearest point of its box.
    for a in range(dim):
        x = point[a]
        for b in range(len(bound)):
            gap = max(low[a, b] - x, x - high[a, b], 0.0)
            bound[b] = (bound[b] if a else 0.0) + gap * gap
    nearest = 0
    for b in range(len(bound)):
        bound[b] = heaviest[b] - max(np.sqrt(bound[b]) - radius, 0.0) ** 2 / 2
        nearest = b if bound[b] > bound[nearest] else nearest

    # The likeliest block goes first, so that its best term rules most others out.
    count, top, floor = 0, -np.inf, -np.inf
    for visit in range(len(bound)):
        b = nearest if visit == 0 else visit - (visit <= nearest)
        if bound[b] < floor - NEGLIGIBLE:
            continue
        start, n = b * BLOCK, min(BLOCK, size - b * BLOCK)
        # Unsigned indices let the loops vectorise, and compile sooner than slices.
        for a in range(dim):
            x = point[a]
            for j in range(n):
                term = np.uint64(count + j)
                centre = np.uint64(start + j)
                offset[a, term] = gap = centres[a, centre] - x
                exponent[term] = (exponent[term] if a else log_weights[centre]) - gap * gap / 2
        higher = 0
        for j in range(n):  # this loop vectorises, and the next is seldom needed
            higher += exponent[np.uint64(count + j)] > top
        for j in range(n if higher else 0):
            if exponent[count + j] > top:  # what it is worth at the far side of the radius
                top = exponent[count + j]
                log_weight = log_weights[start + j]
                distance = np.sqrt(2 * abs(log_weight - top))
                floor = max(floor, log_weight - (distance + radius) ** 2 / 2)
        count += n
    return count, top


@compiled_sums
def sum_terms(
    blocks: Blocks, points: Array, rows: Indices, value: Array, slope: Array, curvature: Array
) -> None:
    """Write these `rows` of the log sum (n,), its gradient (n or 0, d) and Hessian (n or 0)."""
    dim, size = blocks.centres.shape
    bound, offset = np.empty(len(blocks.heaviest)), np.empty((dim, size))
    weight, moment = np.empty(size), np.empty(size)
    for i in rows:
        count, top = gather(blocks, points[i], 0.0, bound, offset, weight)
        total = 0.0
        for j in range(count):
            weight[j] = small_exp(weight[j] - top)
            total += weight[j]
        value[i] = top + np.log(total)
        for a in range(dim if len(slope) else 0):
            mean = 0.0
            for j in range(count):
                moment[j] = weight[j] * offset[a, j]
                mean += moment[j]
            slope[i, a] = mean / total
            for b in range(a + 1 if len(curvature) else 0):
                second = 0.0
                for j in range(count):
                    second += moment[j] * offset[b, j]
                spread = second / total - slope[i, a] * slope[i, b]
                curvature[i, a, b] = curvature[i, b, a] = spread - (a == b)


def lattice_shape(centres: Array) -> Array:
    return np.ceil((np.ptp(centres, axis=0) + 2 * MARGIN) / CELL)


class Cells:
    """Each cell is expanded on its first visit."""

    cells_at_once = 128  # few enough that threads share the work, and Ctrl-C is heard

    def __init__(self, centres: Array, blocks: Blocks) -> None:
        self._blocks, self._corner = blocks, centres.min(axis=0) - MARGIN
        rows, self._columns = map(int, lattice_shape(centres))
        self._cells = SharedWork(rows * self._columns, (float, (TERMS + 1, TERMS)))

    def fill(self, points: Array, jet: LogJet) -> Indices:
        """Write `jet` at the points that the cells cover, and return the rows of the others."""
        waiting, rows = np.empty(len(points), dtype=np.int64), np.arange(len(points))
        lattice = self._corner, self._columns, self._cells.tables[0]
        while _evaluate(*lattice, self._cells.done(), points, rows, *jet, waiting):
            rows = np.flatnonzero(waiting >= 0)
            self._cells.ensure(waiting[rows], self._expand, self.cells_at_once)
        return np.flatnonzero(waiting == UNCOVERED)

    def _expand(self, cells: Indices) -> None:
        centres = self._corner + (np.column_stack(np.divmod(cells, self._columns)) + 0.5) * CELL
        _expand(self._blocks, centres, cells, self._cells.tables[0])


@compiled_sums
def _expand(blocks: Blocks, centres: Array, cells: Indices, table: Array) -> None:
    """Write these `cells` (k,) of the `table`, given their `centres` (k, 2)."""
    size = len(blocks.log_weights)
    bound, z = np.empty(len(blocks.heaviest)), np.empty((2, size))
    exponent, weight = np.empty(size), np.empty(size)
    x_powers, y_powers = np.empty((TERMS, BATCH)), np.empty((TERMS, BATCH))
    for k in range(len(centres)):
        count, top = gather(blocks, centres[k], CELL / np.sqrt(2), bound, z, exponent)
        total = mean_x = mean_y = 0.0
        for j in range(count):
            exponent[j] -= top
            weight[j] = term = small_exp(exponent[j])
            total, mean_x, mean_y = total + term, mean_x + term * z[0, j], mean_y + term * z[1, j]
        cell, mean_x, mean_y = table[cells[k]], mean_x / total, mean_y / total
        kept, remainder = _centre_terms(count, mean_x, mean_y, exponent, z, weight)
        cell[TERMS, 0], cell[TERMS, 1], cell[TERMS, 2] = np.nan, mean_x, mean_y
        if remainder <= CELL_ERROR * total:
            cell[TERMS, 0] = top + np.log(total)
            _write_moments(kept, z, weight, total, x_powers, y_powers, cell)


@subroutine
def _centre_terms(
    count: int, mean_x: float, mean_y: float, exponent: Array, z: Array, weight: Array
) -> tuple[int, float]:
    """Keep in `z`, less the mean, and in `weight` the terms that matter anywhere in the cell.

    Returns their number, and a bound on the remainder that their Taylor series leave. Raises each
    `exponent` to its largest in the cell.
    """
    kept, remainder = 0, 0.0
    for j in range(count):
        sx, sy = abs(z[0, j] - mean_x) * CELL / 2, abs(z[1, j] - mean_y) * CELL / 2
        exponent[j] = largest = exponent[j] + sx + sy
        lost = (sx**TERMS + sy**TERMS) / _LAST_FACTORIAL if weight[j] else 1.0
        remainder += lost * small_exp(largest)
    for j in range(count):  # apart, so that the loop above vectorises
        z[0, kept], z[1, kept], weight[kept] = z[0, j] - mean_x, z[1, j] - mean_y, weight[j]
        kept += exponent[j] > -NEGLIGIBLE
    return kept, remainder


@subroutine
def _write_moments(
    count: int, z: Array, weight: Array, total: float, x_powers: Array, y_powers: Array, cell: Array
) -> None:
    """Write in `cell` the moments of `z` over factorials. The powers (TERMS, BATCH) are scratch."""
    terms = cell.shape[1]  # a run-time count, or the compiler would unroll each loop over it
    for start in range(0, count, BATCH):
        n = min(BATCH, count - start)
        for j in range(n):
            x_powers[0, j], y_powers[0, j] = weight[start + j] / total, 1.0
        for a in range(1, terms):
            for j in range(n):
                x_powers[a, j] = x_powers[a - 1, j] * z[0, np.uint64(start + j)] / a
                y_powers[a, j] = y_powers[a - 1, j] * z[1, np.uint64(start + j)] / a
        for a in range(0, terms, 2):  # two rows to a pass, as memory sets the pace
            for b in range(terms):
                even = odd = 0.0
                for j in range(n):
                    even += x_powers[a, j] * y_powers[b, j]
                    odd += x_powers[a + 1, j] * y_powers[b, j]
                cell[a, b] = even + (cell[a, b] if start else 0.0)
                cell[a + 1, b] = odd + (cell[a + 1, b] if start else 0.0)


@compiled_sums
def _evaluate(
    corner: Array,
    columns: int,
    table: Array,
    expanded: Mask,
    points: Array,
    rows: Indices,
    value: Array,
    slope: Array,
    curvature: Array,
    waiting: Indices,
) -> bool:
    """Write these `rows` of the jet where it can, and of `waiting` (n,). True if any row waits."""
    y0, y1, y2 = np.empty(TERMS), np.empty(TERMS), np.empty(TERMS)  # powers, and two derivatives
    y0[0], y1[0], y2[0], height = 1.0, 0.0, 0.0, len(table) / columns
    any_waits = False
    for i in rows:
        u, v = (points[i, 0] - corner[0]) / CELL, (points[i, 1] - corner[1]) / CELL
        if not (0 <= u < height and 0 <= v < columns):
            waiting[i] = UNCOVERED
            continue
        cell = np.uint64(int(u) * columns + int(v))
        if not expanded[cell]:
            waiting[i], any_waits = cell, True
            continue
        level, mx, my = table[cell, TERMS, 0], table[cell, TERMS, 1], table[cell, TERMS, 2]
        waiting[i] = UNCOVERED if math.isnan(level) else FILLED
        x, y = (u - int(u) - 0.5) * CELL, (v - int(v) - 0.5) * CELL
        for b in range(1, TERMS):
            y0[b], y1[b], y2[b] = y0[b - 1] * y, b * y0[b - 1], b * y1[b - 1]
        f = fx = fy = fxx = fxy = fyy = 0.0
        for b in range(table.shape[2]):  # a run-time count, so that this is the loop vectorised
            g = gx = gxx = 0.0
            for a in range(TERMS - 1, -1, -1):
                gxx, gx, g = gxx * x + gx, gx * x + g, g * x + table[cell, a, b]
            f, fy, fyy = f + g * y0[b], fy + g * y1[b], fyy + g * y2[b]
            fx, fxy, fxx = fx + gx * y0[b], fxy + gx * y1[b], fxx + 2 * gxx * y0[b]
        value[i] = level + mx * x + my * y - (x * x + y * y) / 2 + np.log(f)
        if len(slope):
            fx, fy = fx / f, fy / f
            slope[i, 0], slope[i, 1] = mx - x + fx, my - y + fy
        if len(curvature):
            curvature[i, 0, 0], curvature[i, 1, 1] = fxx / f - fx * fx - 1, fyy / f - fy * fy - 1
            curvature[i, 0, 1] = curvature[i, 1, 0] = fxy / f - fx * fy
    return any_waits

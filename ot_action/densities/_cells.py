"""A sum of unit Gaussians in the plane, as one polynomial for each cell of a lattice.

About a cell's centre, the sum at the offset s is exp(level + m.s - |s|^2 / 2) E[exp(s.z)], where z
has mean zero. The cell holds the Taylor coefficients of the expectation, then a row that begins
with the level and m. By Jensen's inequality the expectation is at least 1, so its remainder
bounds the relative error. If that bound is too large, the level is NaN and the cell is not used.
"""

import math

import numpy as np

from ot_action._arrays import Array, Indices, Mask
from ot_action._compiled import compiled_sums, subroutine
from ot_action._shared_work import SharedWork
from ot_action.densities._blocks import NEGLIGIBLE, Blocks, gather, small_exp
from ot_action.densities.base import LogJet

TERMS = 16  # powers of each coordinate: a whole number of vector registers
CELL = 0.75  # side, in bandwidths, at which that many terms suffice wherever there are samples
CELL_ERROR = 1e-12  # relative: under the tightest tolerance that is of use
MARGIN = 8.0  # bandwidths round the samples; paths seldom go further out
MAX_CELLS = 100_000  # about 200 MB if all were visited
CELLS_AT_ONCE = 128  # few enough that threads share the work, and Ctrl-C is heard
BATCH = 128  # terms whose powers stay in the processor's first cache
FILLED, UNCOVERED = -1, -2  # what `_evaluate` reports in place of a cell that it waits for
_LAST_FACTORIAL = float(math.factorial(TERMS))


def lattice_shape(centres: Array) -> Array:
    return np.ceil((np.ptp(centres, axis=0) + 2 * MARGIN) / CELL)


class Cells:
    """Each cell is expanded on its first visit."""

    def __init__(self, centres: Array, blocks: Blocks) -> None:
        self._blocks, self._corner = blocks, centres.min(axis=0) - MARGIN
        rows, self._columns = map(int, lattice_shape(centres))
        self._table = np.zeros((rows * self._columns, TERMS + 1, TERMS))
        self._expanded = SharedWork(len(self._table))

    def fill(self, points: Array, jet: LogJet) -> Indices:
        """Write `jet` at the points that the cells cover, and return the rows of the others."""
        waiting, rows = np.empty(len(points), dtype=np.int64), np.arange(len(points))
        lattice = self._corner, self._columns, self._table
        while _evaluate(*lattice, self._expanded.done(), points, rows, *jet, waiting):
            rows = np.flatnonzero(waiting >= 0)
            self._expanded.ensure(waiting[rows], self._expand, CELLS_AT_ONCE)
        return np.flatnonzero(waiting == UNCOVERED)

    def _expand(self, cells: Indices) -> None:
        centres = self._corner + (np.column_stack(np.divmod(cells, self._columns)) + 0.5) * CELL
        _expand(self._blocks, centres, cells, self._table)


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
    for start in range(0, count, BATCH):
        n, xs, ys = min(BATCH, count - start), z[0, start:], z[1, start:]
        for j in range(n):
            x_powers[0, j], y_powers[0, j] = weight[start + j] / total, 1.0
        for a in range(1, TERMS):
            for j in range(n):
                x_powers[a, j] = x_powers[a - 1, j] * xs[j] / a
                y_powers[a, j] = y_powers[a - 1, j] * ys[j] / a
        for a in range(0, TERMS, 2):  # two rows to a pass, as memory sets the pace
            for b in range(cell.shape[1]):  # a run-time count, or all would be unrolled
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
            curvature[i, 0, 0], curvature[i, 1, 1] = fxx / f - fx * fx - 1, fyy / f - fy * fy - 1
            curvature[i, 0, 1] = curvature[i, 1, 0] = fxy / f - fx * fy
    return any_waits

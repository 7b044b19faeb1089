"""A sum of unit Gaussians as two matrix products round one exponential, block by block.

The first product gives the exponents, as x . c - |c|^2 / 2. That would cancel far from the origin,
so each block of centres is its own origin. The second product gives the moments of the centres.
"""

from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray

from ot_action._core.arrays import Array, Indices, batches, offsets, take
from ot_action._core.compilation import compiled, subroutine, widest_vectors
from ot_action.densities._cells import Blocks, Cells, as_blocks, lattice_shape, leaves, sum_terms
from ot_action.densities.base import SINGLE_ERROR, LogJet

Floats = NDArray[np.floating[Any]]

BLOCK = 256  # centres: enough for a quick product, few enough for a tight box
POINTS, LANES = 64, 16  # in one product: at most, so that it stays in cache, and a multiple of
SQUARINGS = 4  # of a polynomial, to make the exponential; unlike the C library's, that vectorises


class Precision(NamedTuple):
    """Of the products. The blocks' sums are always added in double precision."""

    series: tuple[Any, ...]  # of the polynomial, the highest power first
    lowest: Any  # exponent under a block's largest, beyond which a term is lost to rounding
    negligible: float  # nats under the sum so far, at which a whole block is skipped


def _precision(kind: type, degree: int, lowest: float, negligible: float) -> Precision:
    fit = Chebyshev.interpolate(lambda y: np.exp(y / 2**SQUARINGS), degree, [lowest, 0])
    series = fit.convert(kind=Polynomial).coef[::-1]
    return Precision(tuple(map(kind, series)), kind(lowest), negligible)


SINGLE, DOUBLE = _precision(np.float32, 6, -20, 10.0), _precision(np.float64, 14, -40, 32.0)


class Boxes(NamedTuple):
    """Block b holds the centres ``first[b]:first[b + 1]``."""

    first: Indices
    middle: Array  # (blocks, d)
    half: Array  # (blocks, d), of each side
    log_mass: Array  # (blocks,)
    leader: Array  # (blocks, d + 1): a centre near the middle, measured from it, and its log weight


class Products:
    """Sums over the centres of some `blocks`. It gives the curvature only if it `is_curved`."""

    entries_each = 1000  # of a point, beside those of its terms

    max_curved_dim = 8  # the curvature takes d^2 / 2 more numbers for each centre

    def __init__(
        self, centres: Array, log_weights: Array, blocks: list[Indices], precision: Precision
    ) -> None:
        order, sizes = np.concatenate(blocks), np.array([len(rows) for rows in blocks])
        centres, log_weights, first = centres[order], log_weights[order], offsets(sizes)
        low, high = (extreme.reduceat(centres, first[:-1]) for extreme in (np.minimum, np.maximum))
        log_mass = np.logaddexp.reduceat(log_weights, first[:-1])
        local = centres - ((low + high) / 2).repeat(sizes, axis=0)
        own = log_weights - (local**2).sum(axis=1) / 2
        leaders = np.lexsort((-own, np.arange(len(sizes)).repeat(sizes)))[first[:-1]]
        leader = np.column_stack([local, log_weights])[leaders]
        self._boxes = Boxes(first, (low + high) / 2, (high - low) / 2, log_mass, leader)

        kind, one = type(precision.lowest), np.ones((len(local), 1))
        self._precision, self.is_curved = precision, local.shape[1] <= self.max_curved_dim
        self._exponents = np.column_stack([local, own - log_mass.repeat(sizes)]).astype(kind)
        self._moments = [one.astype(kind), np.hstack([one, local]).astype(kind)]
        if self.is_curved:
            a, b = np.tril_indices(local.shape[1])
            second = np.hstack([one, local, local[:, a] * local[:, b]])
            self._moments.append(np.ascontiguousarray(second, dtype=kind))

    def fill(self, points: Array, jet: LogJet) -> None:
        for rows in batches(len(points), self.entries_each + len(self._exponents) / LANES):
            self._fill(points[rows], *take(jet, rows))

    @np.errstate(all="ignore")
    def _fill(self, points: Array, value: Array, slope: Array, curvature: Array) -> None:
        moments, dim = self._moments[bool(len(slope)) + bool(len(curvature))], points.shape[1]
        # A path lists each joint twice.
        is_new = np.append(True, (points[1:] != points[:-1]).any(axis=1))[: len(points)]
        found = _sum_blocks(self._boxes, self._exponents, moments, self._precision, points[is_new])
        top, sums = take(found, is_new.cumsum() - 1)
        value[:], means = top + np.log(sums[:, 0]), sums[:, 1:] / sums[:, :1]
        if len(slope):
            slope[:] = means[:, :dim]
        if len(curvature):
            a, b = np.tril_indices(dim)
            spread = means[:, dim:] - means[:, a] * means[:, b] - (a == b)
            curvature[:, a, b] = curvature[:, b, a] = spread


@compiled
def _sum_blocks(
    boxes: Boxes, exponents: Floats, moments: Floats, precision: Precision, points: Array
) -> tuple[Array, Array]:
    """For each point an exponent, and in units of its exponential, the moments about the point."""
    widest_vectors()
    (n, dim), width, kind = points.shape, moments.shape[1], moments.dtype
    level, bound = _bounds(boxes, points)
    top, sums, rows = level.copy(), np.zeros((n, width)), np.empty(n, np.int64)
    places, terms = np.empty((dim + 1) * POINTS, kind), np.empty(BLOCK * POINTS, kind)
    found, peak, x = np.empty(width * POINTS, kind), np.empty(POINTS, kind), np.empty((POINTS, dim))
    for b in range(len(bound)):
        low, high, count = boxes.first[b], boxes.first[b + 1], 0
        for i in range(n):
            rows[count] = i
            count += not bound[b, i] < level[i] - precision.negligible
        for begin in range(0, count, POINTS):
            size = min(POINTS, count - begin)
            lanes = -(-size // LANES) * LANES
            local = places[: (dim + 1) * lanes].reshape(dim + 1, lanes)
            weights = terms[: (high - low) * lanes].reshape(high - low, lanes)
            totals = found[: width * lanes].reshape(width, lanes)
            for k in range(lanes):
                local[dim, k] = 1
                for a in range(dim):
                    x[k, a] = points[rows[begin + min(k, size - 1)], a] - boxes.middle[b, a]
                    local[a, k] = x[k, a]
            np.dot(exponents[low:high], local, weights)
            _exponentiate(weights, peak, precision)
            np.dot(moments[low:high].T, weights, totals)
            for k in range(size):
                i = rows[begin + k]
                top[i] = _add(x, totals, k, boxes.log_mass[b] + peak[k], top[i], sums, i)
                level[i] = max(level[i], top[i] + np.log(sums[i, 0]))
    return top, sums


@subroutine
def _bounds(boxes: Boxes, points: Array) -> tuple[Array, Array]:
    """The least that each log sum can be (n,), and the most that a block can give (blocks, n)."""
    (n, dim), axes = points.shape, np.ascontiguousarray(points.T)
    least, most, term = np.full(n, -np.inf), np.empty((len(boxes.middle), n)), np.empty(n)
    for b in range(len(most)):
        for a in range(dim):
            middle, half, leader = boxes.middle[b, a], boxes.half[b, a], boxes.leader[b, a]
            mass, weight = boxes.log_mass[b], boxes.leader[b, dim]
            for i in range(n):
                gap = max(abs(axes[a, i] - middle) - half, 0.0)
                most[b, i] = (most[b, i] if a else mass) - gap * gap / 2
                term[i] = (term[i] if a else weight) - (axes[a, i] - middle - leader) ** 2 / 2
        for i in range(n):
            least[i] = max(least[i], term[i])
    return least, most


@subroutine
def _exponentiate(terms: Floats, peak: Floats, precision: Precision) -> None:
    """Write each column's largest term in `peak`, and replace the terms by exp(term - peak)."""
    widest_vectors()
    series, lowest, _ = precision
    for j in range(len(terms)):
        row = terms[j]
        for k in range(len(row)):
            peak[k] = peak[k] if j and peak[k] > row[k] else row[k]
    for j in range(len(terms)):
        row = terms[j]
        for k in range(len(row)):
            y, power = row[k] - peak[k], series[0]
            y = y if y > lowest else lowest
            for coefficient in series[1:]:
                power = power * y + coefficient
            for _ in range(SQUARINGS):
                power *= power
            row[k] = power


@subroutine
def _add(x: Array, totals: Floats, k: int, peak: float, top: float, sums: Array, i: int) -> float:
    """Move column k of a block's `totals` to the point ``x[k]``, and add it to ``sums[i]``.

    The former are in units of exp(peak - |x|^2 / 2), and the latter of exp(top), which may rise.
    """
    dim, width = x.shape[1], sums.shape[1]
    for a in range(dim):
        peak -= x[k, a] ** 2 / 2
    share = np.exp(-abs(peak - top))
    if peak > top:
        for f in range(width):
            sums[i, f] *= share
        top, share = peak, 1.0
    mass, f = float(totals[0, k]), dim + 1
    sums[i, 0] += share * mass
    for a in range(dim if width > 1 else 0):
        pull = totals[1 + a, k] - mass * x[k, a]
        sums[i, 1 + a] += share * pull
        for b in range(a + 1 if width > dim + 1 else 0):
            sums[i, f] += share * (totals[f, k] - x[k, a] * totals[1 + b, k] - x[k, b] * pull)
            f += 1
    return top


class KernelSum:
    """By cells in the plane, by matrix products beyond it, and term by term where those leave off.

    It is accurate to a relative 1e-12, unless the products are of a lower `precision`.
    """

    single_error = SINGLE_ERROR
    few = 16  # centres, which are summed term by term about as quickly as by a cell or a block
    max_cells = 100_000  # about 200 MB if all were visited
    radius = 16.0  # of a block; single precision holds exponents up to its square to 1e-5

    def __init__(self, centres: Array, log_weights: Array, precision: Precision = DOUBLE) -> None:
        self._centres, self._log_weights, self._precision = centres, log_weights, precision
        size, dim = centres.shape
        tabulated = dim == 2 and size > self.few and lattice_shape(centres).prod() <= self.max_cells
        self._cells = Cells(centres, self._blocks) if tabulated else None
        most = (size - 1) // self.few if dim > 2 else 0  # blocks, if they are to be worth a product
        groups = list(islice(leaves(centres, BLOCK, self.radius), most))
        are_full = sum(map(len, groups)) == size
        self._products = Products(centres, log_weights, groups, precision) if are_full else None
        self.terms = 1 if tabulated else size

    def __reduce__(self) -> tuple[type, tuple[Array, Array, Precision]]:
        return KernelSum, (self._centres, self._log_weights, self._precision)  # the rest is a cache

    @cached_property
    def _blocks(self) -> Blocks:
        return as_blocks(self._centres, self._log_weights)

    def in_precision(self, precision: Precision) -> "KernelSum":
        return KernelSum(self._centres, self._log_weights, precision) if self._products else self

    def fill(self, points: Array, jet: LogJet) -> None:
        if self._products and (self._products.is_curved or len(jet[2]) == 0):
            self._products.fill(points, jet)
            return
        rest = self._cells.fill(points, jet) if self._cells else np.arange(len(points))
        if len(rest):
            sum_terms(self._blocks, points, rest, *jet)

"""A sum of Student's kernels, (1 + r^2 / 8)^-4, which near its centre is a unit Gaussian.

The tail is a power, so no term can be skipped, but none needs an exponential either. With u the
offset from a centre and t = 1 / (1 + |u|^2 / 8), a term is t^4. Its gradient is -t^5 u, and its
Hessian is 5/4 t^6 u u' - t^5 I.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ot_action._core.arrays import CACHED, Array, batches, inner, norm
from ot_action._core.compilation import StaticDim, compiled_sums, static_dim
from ot_action.densities._products import DOUBLE, Floats, Precision
from ot_action.densities.base import SINGLE_ERROR, LogJet

TAIL = 8  # the kernel falls as the distance to this power
SPACE = 3  # columns, up to which one fused loop is quicker than matrix products
SUMMING = 30  # roundings that the sum itself and its logarithm may lose


def log_volume(dim: int) -> float:
    """The kernel's integral over that of the Gaussian with the same peak; 0 where it has none."""
    if dim >= TAIL:
        return 0.0
    return dim / 2 * math.log(TAIL / 2) + math.lgamma((TAIL - dim) / 2) - math.lgamma(TAIL / 2)


class Moments(NamedTuple):
    """Sums over the centres for each point, in which t is multiplied by that point's `scale`."""

    total: Array  # (n,), of t^4
    stiffness: Array  # (n,), of t^5
    pull: Array  # (n, d), of t^5 u
    scatter: Array  # (n, d, d), of t^6 u u'


class StudentSum:
    """Like `KernelSum`, for this kernel."""

    def __init__(self, centres: Array, log_weights: Array, precision: Precision = DOUBLE) -> None:
        self._given = centres, log_weights
        self._kind = type(precision.lowest)
        self._middle = np.median(centres, axis=0)  # unlike the mean, no outlier moves it
        self._centres = centres - self._middle
        self._log_heaviest = log_weights.max()
        self._weights = np.exp(log_weights - self._log_heaviest).astype(self._kind)
        self.terms, self._dim = centres.shape

    @property
    def single_error(self) -> float:
        """Of the logarithm in float32: from the centres, or from their squares that cancel."""
        radius = float(norm(self._centres).max())
        growth = radius if self._dim <= SPACE else radius**2
        return float(np.finfo(np.float32).eps) * (SUMMING + growth)

    def in_precision(self, precision: Precision) -> "StudentSum":
        return StudentSum(*self._given, precision) if self.single_error < SINGLE_ERROR else self

    @np.errstate(all="ignore")
    def fill(self, points: Array, jet: LogJet) -> None:
        value, slope, curvature = jet
        order = bool(len(slope)) + bool(len(curvature))
        points = points - self._middle
        scale = 1 + inner(points, points) / TAIL  # keeps the terms of a far point from underflow
        method = self._by_loop if self._dim <= SPACE else self._by_products
        sums = method(points, scale, order)
        value[:] = self._log_heaviest + np.log(sums.total) - TAIL / 2 * np.log(scale)
        unit = 1 / (sums.total * scale)
        if order > 0:
            slope[:] = -unit[:, None] * sums.pull
        if order > 1:
            curvature[:] = ((1 + 2 / TAIL) * unit / scale)[:, None, None] * sums.scatter
            curvature -= (unit * sums.stiffness)[:, None, None] * np.eye(self._dim)
            curvature -= slope[:, :, None] * slope[:, None]

    @cached_property
    def _axes(self) -> Floats:
        axes = np.zeros((SPACE, self.terms), self._kind)
        axes[: self._dim] = self._centres.T
        return axes

    def _by_loop(self, points: Array, scale: Array, order: int) -> Moments:
        n, dim = points.shape
        places = np.zeros((n, SPACE + 1), self._kind)
        places[:, :dim] = points
        places[:, SPACE] = TAIL * scale
        sums = np.zeros((n, 11))
        for rows in batches(n, self.terms / CACHED):
            _sum_in_space(
                static_dim(dim), self._axes, self._weights, places[rows], order, sums[rows]
            )
        scatter = sums[: n * (order > 1), [[5, 6, 7], [6, 8, 9], [7, 9, 10]]]
        return Moments(sums[:, 0], sums[:, 1], sums[:, 2 : 2 + dim], scatter[:, :dim, :dim])

    @cached_property
    def _lifted(self) -> Array:
        """Its product with ``[w, 1, 1 + |w|^2 / 8]`` is 1 / t at the point w."""
        centres = self._centres
        columns = [-2 * centres / TAIL, inner(centres, centres) / TAIL, np.ones(len(centres))]
        return np.ascontiguousarray(np.column_stack(columns).T, dtype=self._kind)

    @cached_property
    def _linear(self) -> Array:
        """For each centre c, its weight times 1 and c."""
        powers = np.column_stack([np.ones(self.terms), self._centres])
        return (self._weights[:, None] * powers).astype(self._kind)

    @cached_property
    def _quadratic(self) -> Array:
        """The same times the products of two of those, each pair once."""
        powers = np.column_stack([np.ones(self.terms), self._centres])
        a, b = np.tril_indices(powers.shape[1])
        return (self._weights[:, None] * powers[:, a] * powers[:, b]).astype(self._kind)

    def _by_products(self, points: Array, scale: Array, order: int) -> Moments:
        n, dim = points.shape
        lifted = (np.column_stack([points, np.ones(n), scale]) / scale[:, None]).astype(self._kind)
        total = np.empty(n)
        first = np.zeros((n, dim + 1))
        second = np.empty((n * (order > 1), dim + 1, dim + 1))
        a, b = np.tril_indices(dim + 1 if order > 1 else 0)
        for rows in batches(n, self.terms * CACHED / 4):
            t = lifted[rows] @ self._lifted
            np.reciprocal(t, out=t)
            terms = np.square(t)
            np.square(terms, out=terms)
            total[rows] = terms @ self._weights
            if order > 0:
                terms *= t
                first[rows] = terms @ self._linear
            if order > 1:
                terms *= t
                second[rows, a, b] = second[rows, b, a] = terms @ self._quadratic
        if order > 1:  # from moments about the middle to moments about each point
            second[:, 1:] -= points[:, :, None] * second[:, :1]
            second[:, :, 1:] -= second[:, :, :1] * points[:, None]
        pull = first[:, :1] * points - first[:, 1:]
        return Moments(total, first[:, 0], pull, second[:, 1:, 1:])


@compiled_sums
def _sum_in_space(
    static: StaticDim, axes: Floats, weights: Floats, places: Floats, order: int, sums: Array
) -> None:
    """Write in each row of `sums` (n, 11) the `Moments`, of whose `scatter` the upper triangle.

    `axes` (3, k) holds the centres. A row of `places` (n, 4) is a point and 8 times its scale.
    Both are padded with zeros under three columns. Order 0 gets the `total` alone.
    """
    zero = weights.dtype.type(0)
    tail = weights.dtype.type(TAIL)
    for i in range(len(places)):
        total = stiffness = px = py = pz = xx = xy = xz = yy = yz = zz = zero
        for j in range(len(weights)):
            x = places[i, 0] - axes[0, j]
            y = places[i, 1] - axes[1, j]
            z = zero if len(static) else places[i, 2] - axes[2, j]
            t = places[i, 3] / (tail + x * x + y * y + z * z)
            term = weights[j] * (t * t) * (t * t)
            total += term
            if order:
                term *= t
                stiffness += term
                px += term * x
                py += term * y
                tx = term * t * x
                ty = term * t * y
                xx += tx * x
                xy += tx * y
                yy += ty * y
                if not len(static):
                    pz += term * z
                    xz += tx * z
                    yz += ty * z
                    zz += term * t * z * z
        for k, found in enumerate((total, stiffness, px, py, pz, xx, xy, xz, yy, yz, zz)):
            sums[i, k] = found

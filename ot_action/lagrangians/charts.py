"""Linear coordinates in which a metric is, on the whole, the same in all directions.

The solver works in them, so neither the units of an axis nor a shear can change what it does.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, fair_order, lattice
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.metric import DirectionalMetric, MetricLagrangian, contrast_of, size_of

MILD = 4  # the solver's Euclidean sense of direction is good enough up to this contrast
COARSE_DIM = 3  # here the graph is too coarse to rank routes, whatever the contrast
BALANCED = 1.2  # contrast of the mean, at which further passes would gain nothing
PASSES = 20  # a constant metric needs one, and most others a few
PROBES, FINAL_PROBES = 500, 2000  # for a mean; and to notice a small region of high contrast
TYPICAL = 0.99  # quantile of the probes, above which one counts as extreme
MARGIN, WIDE_MARGIN = 0.7, 3  # half the side of a cube that is probed, in extents of the points
# Strings cannot see a stretch this many times cheaper than the rest, and the graph can. So the
# graph keeps such a metric, up to the contrast that it can bear.
STEEP, BEARABLE = 1e5, 50


class Chart(NamedTuple):
    """The point z of `L` is the user's ``z @ axes``. With no `axes`, it is the same point."""

    L: BaseLagrangian
    axes: Array | None = None

    def enter(self, points: Array) -> Array:
        """From the user's coordinates."""
        return points if self.axes is None else points @ np.linalg.inv(self.axes)

    def leave(self, points: Array) -> Array:
        """To the user's coordinates."""
        return points if self.axes is None else points @ self.axes

    def leave_gradients(self, gradients: Array) -> Array:
        """As derivatives in the user's coordinates."""
        return gradients if self.axes is None else gradients @ np.linalg.inv(self.axes).T


def chart_for(L: BaseLagrangian, X: Array, Y: Array) -> Chart:
    """The chart for paths between these points."""
    if not isinstance(L, MetricLagrangian) or L.dim == 1:
        return Chart(L)
    points = np.vstack([X, Y] if L._skeleton is None else [L._skeleton.points])
    points = points[fair_order(points)]
    shapes, axes = partial(_shapes_around, L, points), np.eye(L.dim)
    with np.errstate(all="ignore"):
        if (contrast := contrast_of(shapes(axes, FINAL_PROBES)).max()) > MILD:
            axes, is_round = _balance(shapes, axes)
            # If the shape grows without bound away from the points, each pass widens the cube.
            if not is_round:
                axes = _balance(partial(_shapes_between, L, points), np.eye(L.dim))[0]
            contrast = contrast_of(shapes(axes, FINAL_PROBES)).max()
        elif L.dim != COARSE_DIM:
            return Chart(L)
        is_directional = contrast > MILD or L.dim == COARSE_DIM
        is_directional &= contrast > BEARABLE or not _is_steep(L, np.vstack([X, Y]), axes)
    kind = DirectionalMetric if is_directional else MetricLagrangian
    key, chart = L._cache.get("chart", (None, None))
    if key != (kind, *axes.flat):  # or else its graph is kept
        chart = Chart(L._seen_through(axes, kind), axes)
        L._cache["chart"] = (kind, *axes.flat), chart
    return chart


def _balance(shapes: Callable[[Array, int], Array], axes: Array) -> tuple[Array, bool]:
    """Axes that make the mean shape round, and whether they do: they may move the probes."""
    for _ in range(PASSES):
        values, vectors = np.linalg.eigh(_mean(shapes(axes, PROBES)))
        if not 0 < BALANCED * values[0] < values[-1]:
            return axes, bool(values[0] > 0)
        values /= np.exp(np.log(values).mean())
        axes = vectors / np.sqrt(values) @ vectors.T @ axes
    return axes, False


def _is_steep(L: MetricLagrangian, points: Array, axes: Array) -> bool:
    """Whether some of the points lie deep in a tail, with far cheaper ground within reach."""
    sizes = size_of(L._metric(_probes(points, axes, FINAL_PROBES, WIDE_MARGIN)))
    return bool(size_of(L._metric(points)).max() > STEEP * np.fmin.reduce(sizes))


def _probes(points: Array, axes: Array, count: int, margin: float) -> Array:
    """Filling a cube of the chart round the points."""
    inside = points @ np.linalg.inv(axes)
    centre, extent = (inside.min(axis=0) + inside.max(axis=0)) / 2, np.ptp(inside, axis=0).max()
    return (centre + margin * extent * (2 * lattice(count, len(axes)) - 1)) @ axes


def _shapes_around(L: MetricLagrangian, points: Array, axes: Array, count: int) -> Array:
    """At some of the points, and in a cube round them."""
    some = points[:: 1 + 4 * len(points) // count]
    return _shapes(L, np.vstack([_probes(points, axes, count, MARGIN), some]), axes)


def _shapes_between(L: MetricLagrangian, points: Array, axes: Array, count: int) -> Array:
    """On straight lines between the points, which are the same in every chart."""
    draws = lattice(count, 3)
    start, end = points[(draws[:, :2].T * len(points)).astype(np.int64)]
    return _shapes(L, start + draws[:, 2:] * (end - start), axes)


def _shapes(L: MetricLagrangian, probes: Array, axes: Array) -> Array:
    """The metric in a chart, scaled to a size of 1."""
    G = axes @ L._metric(probes) @ axes.T
    G /= size_of(G)[:, None, None] ** 2
    usable = np.isfinite(G).all(axis=(1, 2))
    return G[usable] if usable.any() else np.eye(L.dim)[None]


def _mean(shapes: Array) -> Array:
    """With the most extreme scaled down, so that a pole of the coordinates cannot set it."""
    traces = np.trace(shapes, axis1=1, axis2=2)
    return np.einsum("n,nab->ab", np.minimum(np.quantile(traces, TYPICAL) / traces, 1), shapes)

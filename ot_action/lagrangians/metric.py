"""The squared speed in a Riemannian metric, and the linear coordinates that whiten it.

A metric is a *size* times a *shape* of determinant 1. The solver works in coordinates where the
mean shape is round, so neither the units of an axis nor a shear can change what it does.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, fair_order, inner, lattice
from ot_action._core.user_functions import UserFunction, differences
from ot_action._inputs.values import as_count
from ot_action.densities.base import Skeleton, guide_skeleton
from ot_action.densities.mixture import is_positive_definite
from ot_action.lagrangians.base import Advice, BaseLagrangian, Jet, QuadraticLagrangian

Field = Callable[[Array], Array]  # a tensor for each row, NaN where undefined


class MetricLagrangian(QuadraticLagrangian):
    r"""The Lagrangian :math:`L = v^\top G(w) v`, whose cost is the squared geodesic distance.

    There is no factor of one half, as in Section 4 of Wang and Tabak. The axes may have any units,
    and the metric may depend strongly on direction; see :doc:`limits`.

    Parameters
    ----------
    metric : callable
        Maps points ``(..., d)`` to symmetric positive definite matrices ``(..., d, d)``.
        A function written for one point is recognised and called point by point. Outside its
        domain it may return NaN or raise `ValueError`.
    dim : int
        The dimension d.
    gradient : callable, optional
        The derivatives of `metric`, ``(..., d, d, d)``, with the coordinate of `w` on the last
        axis. By default, central differences.
    guide : array_like, shape (n, d), optional
        Points that good routes pass near, such as samples. The route search runs through them.

    Examples
    --------
    In the hyperbolic plane, the distance from height 1 to height e is 1.

    >>> L = ota.MetricLagrangian(lambda w: np.eye(2) / w[..., 1, None, None] ** 2, 2)
    >>> print(f"{ota.geodesic(L, [0, 1], [0, np.e]).cost:.4f}")
    1.0000
    """

    _advice = Advice(
        smooth="make the metric vary more gently",
        connect="connect the metric's domain, or pass guide points along a way through",
        soften="let the metric grow smoothly there, in place of being undefined",
        rescale="rescale the metric or the points",
    )

    def __init__(
        self,
        metric: Callable[[Array], ArrayLike],
        dim: int,
        *,
        gradient: Callable[[Array], ArrayLike] | None = None,
        guide: ArrayLike | None = None,
    ) -> None:
        self.dim = as_count(dim, "dim")
        self._origin = np.zeros(self.dim)
        self._skeleton = guide_skeleton(guide, self.dim)
        self._metric: Field = UserFunction(metric, "metric", (dim, dim))
        self._metric_slopes: Field | None = (
            None if gradient is None else UserFunction(gradient, "gradient", (dim,) * 3)
        )

    def __repr__(self) -> str:
        return f"MetricLagrangian(dim={self.dim})"

    def _seen_through(self, axes: Array, kind: type["MetricLagrangian"]) -> "MetricLagrangian":
        """The same geometry as one of this `kind`, whose point z is our ``z @ axes``."""
        seen = object.__new__(kind)
        seen.__dict__.update(self.__getstate__())
        seen._metric = partial(_pulled_back, self._metric, axes)
        if self._metric_slopes is not None:
            seen._metric_slopes = partial(_pulled_back, self._metric_slopes, axes)
        if self._skeleton is not None:
            seen._skeleton = Skeleton(self._skeleton.points @ np.linalg.inv(axes))
        return seen

    @np.errstate(all="ignore")
    def _integrand(self, v: Array, w: Array) -> Array:
        return np.sqrt(2) * length_under(self._metric(w), v)

    @np.errstate(all="ignore")
    def _jet(self, v: Array, w: Array, scale: Array | None) -> Jet:
        G = self._metric(w)
        field, order = (self._metric_slopes, 1) if self._metric_slopes else (self._metric, 2)
        # The first two derivatives of Gv in w
        pushed = differences(
            lambda at: np.einsum("nab...,nb->na...", field(at), v), order, [w], [scale]
        )
        (first, second), momentum = pushed[-2:], np.einsum("nab,nb->na", G, v)
        f, bend = np.sqrt(2 * inner(v, momentum)), np.einsum("na,nabc->nbc", v, second)
        fv, fw = 2 * momentum / f[:, None], np.einsum("na,nab->nb", v, first) / f[:, None]

        def of_root(hessian: Array, left: Array, right: Array) -> Array:
            return (hessian - left[:, :, None] * right[:, None, :]) / f[:, None, None]

        ww = of_root((bend + bend.swapaxes(1, 2)) / 2, fw, fw)
        return Jet(f, fv, fw, of_root(2 * G, fv, fv), of_root(2 * first, fv, fw), ww)

    def _check_endpoints(self, points: Array, name: str) -> None:
        valid = is_positive_definite(self._metric(points))
        if not valid.all():
            raise ValueError(
                f"metric is not a finite, symmetric positive definite matrix at row "
                f"{np.argmin(valid)} of {name}; correct it, or move the point into its domain."
            )


class DirectionalMetric(MetricLagrangian):
    """One whose routes a roadmap cannot rank, as it depends on direction however it is whitened."""


def size_of(G: Array) -> Array:
    """The geometric mean, over their principal axes, of what metrics make of a unit length."""
    dim = G.shape[-1]
    if dim > 3:
        return np.exp(np.linalg.slogdet(G)[1] / (2 * dim))
    # Cholesky's pivots, written out: several times faster than LAPACK, and safe from overflow.
    a, b = G[..., 0, 0], G[..., 1, 0] / G[..., 0, 0]
    d = G[..., 1, 1] - b * G[..., 1, 0]
    if dim == 2:
        return np.sqrt(np.sqrt(a) * np.sqrt(d))
    e = G[..., 2, 1] - b * G[..., 2, 0]
    f = G[..., 2, 2] - G[..., 2, 0] / a * G[..., 2, 0] - e / d * e
    return np.sqrt(np.cbrt(a) * np.cbrt(d) * np.cbrt(f))


def shape_of(G: Array) -> Array:
    """The metrics, scaled to a size of 1."""
    return G / size_of(G)[:, None, None] ** 2


def length_under(G: Array, vectors: Array) -> Array:
    """Of each vector, under its own metric."""
    return np.sqrt(inner(np.einsum("...ab,...b->...a", G, vectors), vectors))


def condition_number(G: Array) -> Array:
    """The ratio of the largest eigenvalue to the smallest, for those metrics that are defined."""
    values = np.linalg.eigvalsh(G[np.isfinite(G).all(axis=(1, 2))])
    values = values[values[:, 0] > 0]
    return values[:, -1] / values[:, 0] if len(values) else np.ones(1)


def _pulled_back(field: Field, axes: Array, points: Array) -> Array:
    tensor, dim = field(points @ axes), len(axes)
    if tensor.ndim == 3 and dim <= 3:  # one product for both indices, several times faster
        return (
            tensor.reshape(-1, dim * dim)
            @ np.einsum("ab,cd->bdac", axes, axes).reshape(dim * dim, -1)
        ).reshape(tensor.shape)
    for _ in range(tensor.ndim - 1):  # each index comes last in its turn
        tensor = np.moveaxis((tensor.reshape(-1, dim) @ axes.T).reshape(tensor.shape), -1, 1)
    return tensor


class Whitening:
    """For paths between `X` and `Y`. The point z of `L` is the user's ``z @ axes``, if any."""

    mild = 4  # condition number up to which the solver's Euclidean sense of direction will do
    coarse_dim = 3  # here the roadmap is too coarse to rank routes, whatever that number
    balanced = 1.2  # condition number of the mean, at which further passes would gain nothing
    passes = 20  # a constant metric needs one, and most others a few
    probes, final_probes = 500, 2000  # for a mean; and to notice a small ill-conditioned region
    typical = 0.99  # quantile of the probes, above which one counts as extreme
    margin, wide_margin = 0.7, 3  # half the side of a cube that is probed, in extents of the points
    # Relaxation cannot see a stretch this many times cheaper than the rest, and the roadmap can.
    # So the roadmap keeps such a metric, up to the condition number that it can bear.
    steep, bearable = 1e5, 50

    axes: Array | None = None

    def __init__(self, L: BaseLagrangian, X: Array, Y: Array) -> None:
        self.L = L
        if isinstance(L, MetricLagrangian) and L.dim > 1:
            self._whiten(L, np.vstack([X, Y]))

    def enter(self, points: Array) -> Array:
        """From the user's coordinates."""
        return points if self.axes is None else points @ np.linalg.inv(self.axes)

    def leave(self, points: Array) -> Array:
        """To the user's coordinates."""
        return points if self.axes is None else points @ self.axes

    def leave_gradients(self, gradients: Array) -> Array:
        """As derivatives in the user's coordinates."""
        return gradients if self.axes is None else gradients @ np.linalg.inv(self.axes).T

    @np.errstate(all="ignore")
    def _whiten(self, L: MetricLagrangian, ends: Array) -> None:
        points = ends if L._skeleton is None else L._skeleton.points
        points, axes = points[fair_order(points)], np.eye(L.dim)
        around = partial(self._around, L, points)
        if (condition := condition_number(around(axes, self.final_probes)).max()) > self.mild:
            axes, is_round = self._balance(around, axes)
            # If the shape grows without bound away from the points, each pass widens the cube.
            if not is_round:
                axes = self._balance(partial(_shapes_between, L, points), np.eye(L.dim))[0]
            condition = condition_number(around(axes, self.final_probes)).max()
        elif L.dim != self.coarse_dim:
            return
        is_directional = condition > self.mild or L.dim == self.coarse_dim
        is_directional &= condition > self.bearable or not self._is_steep(L, ends, axes)
        kind = DirectionalMetric if is_directional else MetricLagrangian
        key = kind, *axes.flat
        if L._cache.get("whitened", [None])[0] != key:  # or else its roadmap is kept
            L._cache["whitened"] = key, L._seen_through(axes, kind)
        self.L, self.axes = L._cache["whitened"][1], axes

    def _balance(self, shapes: Callable[[Array, int], Array], axes: Array) -> tuple[Array, bool]:
        """Axes that make the mean shape round, and whether they do: they may move the probes."""
        for _ in range(self.passes):
            # The most extreme are scaled down, so that a pole of the coordinates cannot set it.
            G = shapes(axes, self.probes)
            traces = np.trace(G, axis1=1, axis2=2)
            weights = np.minimum(np.quantile(traces, self.typical) / traces, 1)
            values, vectors = np.linalg.eigh(np.einsum("n,nab->ab", weights, G))
            if not 0 < self.balanced * values[0] < values[-1]:
                return axes, bool(values[0] > 0)
            values /= np.exp(np.log(values).mean())
            axes = vectors / np.sqrt(values) @ vectors.T @ axes
        return axes, False

    def _is_steep(self, L: MetricLagrangian, points: Array, axes: Array) -> bool:
        """Whether some of the points lie deep in a tail, with far cheaper ground within reach."""
        sizes = size_of(L._metric(_cube(points, axes, self.final_probes, self.wide_margin)))
        return bool(size_of(L._metric(points)).max() > self.steep * np.fmin.reduce(sizes))

    def _around(self, L: MetricLagrangian, points: Array, axes: Array, count: int) -> Array:
        """The shapes at some of the points, and in a cube round them."""
        some = points[:: 1 + 4 * len(points) // count]
        return _shapes(L, np.vstack([_cube(points, axes, count, self.margin), some]), axes)


def _cube(points: Array, axes: Array, count: int, margin: float) -> Array:
    """Probes that fill a cube of the whitened coordinates round the points."""
    inside = points @ np.linalg.inv(axes)
    centre, extent = (inside.min(axis=0) + inside.max(axis=0)) / 2, np.ptp(inside, axis=0).max()
    return (centre + margin * extent * (2 * lattice(count, len(axes)) - 1)) @ axes


def _shapes_between(L: MetricLagrangian, points: Array, axes: Array, count: int) -> Array:
    """On straight lines between the points, which no whitening changes."""
    draws = lattice(count, 3)
    start, end = points[(draws[:, :2].T * len(points)).astype(np.int64)]
    return _shapes(L, start + draws[:, 2:] * (end - start), axes)


def _shapes(L: MetricLagrangian, probes: Array, axes: Array) -> Array:
    G = shape_of(axes @ L._metric(probes) @ axes.T)
    usable = np.isfinite(G).all(axis=(1, 2))
    return G[usable] if usable.any() else np.eye(L.dim)[None]

"""The squared speed in a Riemannian metric."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ot_action._arrays import Array
from ot_action._inputs.options import as_count
from ot_action._user_function import UserFunction, difference_steps, differences
from ot_action.densities.base import Skeleton, guide_skeleton
from ot_action.densities.mixture import is_positive_definite
from ot_action.lagrangians.base import Advice, Jet, QuadraticLagrangian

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

    def _integrand(self, v: Array, w: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.sqrt(2 * np.einsum("na,nab,nb->n", v, self._metric(w), v))

    def _jet(self, v: Array, w: Array, scale: Array | None) -> Jet:
        metric, slopes, steps = self._metric(w), self._metric_slopes, difference_steps(w, scale)
        with np.errstate(all="ignore"):
            # Gv and its first two derivatives in w
            if slopes is None:
                pushed, first, second = differences(
                    lambda at: np.einsum("nab,nb->na", self._metric(at), v), w, steps
                )
            else:
                pushed = np.einsum("nab,nb->na", metric, v)
                first, second = differences(
                    lambda at: np.einsum("nabc,nb->nac", slopes(at), v), w, steps, second=False
                )
            f = np.sqrt(2 * np.einsum("na,na->n", v, pushed))
            fv, fw = 2 * pushed / f[:, None], np.einsum("na,nab->nb", v, first) / f[:, None]

            def of_root(hessian: Array, left: Array, right: Array) -> Array:
                return (hessian - left[:, :, None] * right[:, None, :]) / f[:, None, None]

            bend = np.einsum("na,nabc->nbc", v, second)
            return Jet(
                f,
                fv,
                fw,
                of_root(2 * metric, fv, fv),
                of_root(2 * first, fv, fw),
                of_root((bend + bend.swapaxes(1, 2)) / 2, fw, fw),
            )

    def _check_endpoints(self, points: Array, name: str) -> None:
        valid = is_positive_definite(self._metric(points))
        if not valid.all():
            raise ValueError(
                f"metric is not a finite, symmetric positive definite matrix at row "
                f"{np.argmin(valid)} of {name}; correct it, or move the point into its domain."
            )


class DirectionalMetric(MetricLagrangian):
    """One whose routes the graph cannot rank, as it depends on direction in every linear chart."""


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


def contrast_of(G: Array) -> Array:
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

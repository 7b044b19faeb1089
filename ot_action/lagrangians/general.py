"""Any Lagrangian that is convex in the velocity."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, put
from ot_action._core.user_functions import UserFunction, differences
from ot_action._inputs.values import as_count
from ot_action.densities.base import guide_skeleton
from ot_action.lagrangians.base import Advice, BaseLagrangian, Jet

Gradient = Callable[[Array, Array], tuple[ArrayLike, ArrayLike]]

VISIBLE = 1e-3  # kinetic part of L at which differences in v keep enough digits
GROWTH, MAX_GROWTHS = 8, 24  # of a scale that is too small: 21 orders of magnitude in all
LEAST_SCALE, LEAST_SIZE = 1e-12, 1e-6  # where a path at rest starts: of its position, or of this
CONCAVE = 1e-9  # relative dip of a chord that rounding cannot explain


class Lagrangian(BaseLagrangian):
    """Any smooth Lagrangian, convex in the velocity, such as kinetic minus potential energy.

    Its cost may be negative, and need not be symmetric.

    Parameters
    ----------
    function : callable
        ``function(v, w)`` maps velocities and positions ``(..., d)`` to values ``(...)``.
        A function written for one point is recognised and called point by point. Outside its
        domain it may return NaN or raise `ValueError`.
    dim : int
        The dimension d.
    gradient : callable, optional
        ``gradient(v, w)`` returns the pair of derivatives in `v` and in `w`, each ``(..., d)``.
        By default, central differences.
    guide : array_like, shape (n, d), optional
        Points that good routes pass near, such as samples. The route search runs through them.

    Examples
    --------
    A harmonic oscillator, whose least action from 0 to 1 is cot(1) / 2.

    >>> L = ota.Lagrangian(lambda v, w: (v**2 - w**2).sum(axis=-1) / 2, 1)
    >>> print(f"{ota.geodesic(L, [0], [1]).cost:.4f}")
    0.3210
    """

    _advice = Advice(
        smooth="make the function smoother in v and w",
        connect="connect the function's domain, or pass guide points along a way through",
        soften="let the function grow smoothly there, in place of being undefined",
        rescale="rescale the function or the points",
    )

    def __init__(
        self,
        function: Callable[[Array, Array], ArrayLike],
        dim: int,
        *,
        gradient: Gradient | None = None,
        guide: ArrayLike | None = None,
    ) -> None:
        self.dim = as_count(dim, "dim")
        self._origin = np.zeros(self.dim)
        self._skeleton = guide_skeleton(guide, self.dim)
        self._function = UserFunction(function, "function", ())
        both = partial(_side_by_side, gradient)
        self._both_slopes = None if gradient is None else UserFunction(both, "gradient", (2 * dim,))

    def __repr__(self) -> str:
        return f"Lagrangian(dim={self.dim})"

    def _integrand(self, v: Array, w: Array) -> Array:
        values = self._function(v, w)
        return np.where(values == np.inf, np.nan, values)

    def _jet(self, v: Array, w: Array, scale: Array | None) -> Jet:
        if scale is None:
            return self._differences(v, w, None, None)
        least = LEAST_SCALE * np.maximum(reduce(np.maximum, np.abs(w.T)), LEAST_SIZE)
        scale = np.maximum(scale, least[:, None])
        speed = np.maximum(reduce(np.maximum, np.abs(v.T))[:, None], scale)
        jet = self._differences(v, w, speed, scale)
        kinetic = np.einsum("naa->n", jet.vv) * speed[:, 0] ** 2
        if len(slow := np.flatnonzero(kinetic < VISIBLE * np.abs(jet.f))):
            scales = self._natural_scales(v[slow], w[slow], speed[slow], scale[slow])
            put(jet, slow, self._differences(v[slow], w[slow], *scales))
        return jet

    def _differences(self, v: Array, w: Array, speed: Array | None, scale: Array | None) -> Jet:
        dim, slopes = self.dim, self._both_slopes
        found = differences(slopes or self._integrand, 1 if slopes else 2, [v, w], [speed, scale])
        f, first, second = found if slopes is None else (self._integrand(v, w), *found)
        upper, lower = second[:, :dim], second[:, dim:]
        parts = first[:, :dim], first[:, dim:], upper[..., :dim], upper[..., dim:], lower[..., dim:]
        return Jet(f, *map(np.ascontiguousarray, parts))

    def _natural_scales(
        self, v: Array, w: Array, speed: Array, scale: Array
    ) -> tuple[Array, Array]:
        """Raise the scales of a slow path until its kinetic energy shows above rounding."""
        value = self._integrand(v, w)
        rows = np.arange(len(v))
        for _ in range(MAX_GROWTHS):
            ends = [self._integrand(v[rows] + sign * speed[rows], w[rows]) for sign in (1, -1)]
            rows = rows[ends[0] + ends[1] - 2 * value[rows] < VISIBLE * np.abs(value[rows])]
            if len(rows) == 0:
                break
            speed[rows] *= GROWTH
            scale[rows] *= GROWTH
        return speed, scale

    def _check_endpoints(self, points: Array, name: str) -> None:
        rest = self._function(np.zeros_like(points), points)
        if not np.isfinite(rest).all():
            raise ValueError(
                f"function is undefined at row {np.argmin(np.isfinite(rest))} of {name}; "
                "move the point into its domain."
            )
        for push in np.eye(self.dim):
            pushes = np.broadcast_to(push, points.shape)
            chord = (self._function(pushes, points) + self._function(-pushes, points)) / 2
            if (concave := chord < rest - CONCAVE * np.abs(rest)).any():
                raise ValueError(
                    f"function is not convex in v at row {np.argmax(concave)} of {name}, so its "
                    "action is unbounded below; check its sign and the order (v, w)."
                )


def _side_by_side(gradient: Any, v: Array, w: Array) -> Array:
    return np.concatenate([np.asarray(part) for part in gradient(v, w)], axis=-1)

"""The interface that the geodesic solver is written against."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ot_action._arrays import Array
from ot_action._checks import Columns, as_locations
from ot_action.densities.base import Skeleton


class Jet(NamedTuple):
    """An integrand f(v, w) and its derivatives, one row per point."""

    f: Array
    v: Array
    w: Array
    vv: Array
    vw: Array  # [n, a, b] is the derivative in v_a and w_b
    ww: Array


class BaseLagrangian(ABC):
    """The private methods take rows measured from `_origin`.

    A Lagrangian quadratic in v has minimal action l^2 / 2, where l is the least length, the
    integral of sqrt(2 L). Length does not depend on the clock, so the solver may spread its
    nodes evenly along the path. The *integrand* is sqrt(2 L) for these, and L for the others.
    """

    dim: int
    _origin: Array
    _columns: Columns = None
    _quadratic = True
    _flat = False  # every geodesic is a straight line
    _isotropic = False  # the integrand does not depend on the direction of v
    _terms = 1  # summed in one evaluation; sizes the chunks of work
    _skeleton: Skeleton | None = None

    @cached_property
    def _cache(self) -> dict[str, Any]:
        """What the solver has learnt about this geometry. It is rebuilt, never pickled."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_cache"}

    def __call__(self, v: ArrayLike, w: ArrayLike) -> Array:
        """The Lagrangian at velocities `v` and positions `w`: ``(..., d)`` gives ``(...)``."""
        velocities, points, shape = self._rows(v, w)
        values = self._integrand(velocities, points)
        return (values**2 / 2 if self._quadratic else values).reshape(shape[:-1])[()]

    def gradient(self, v: ArrayLike, w: ArrayLike) -> tuple[Array, Array]:
        """The derivatives in `v` (the momentum) and in `w`, each of shape ``(..., d)``."""
        velocities, points, shape = self._rows(v, w)
        jet = self._jet(velocities, points, None)
        slopes = np.stack([jet.v, jet.w])
        if self._quadratic:  # a length has no derivative at rest, but its square has
            slopes = np.where(velocities.any(axis=1, keepdims=True), jet.f[:, None] * slopes, 0)
        return slopes[0].reshape(shape), slopes[1].reshape(shape)

    def _rows(self, v: ArrayLike, w: ArrayLike) -> tuple[Array, Array, tuple[int, ...]]:
        velocities, points = np.broadcast_arrays(
            as_locations(v, "v", self.dim, self._columns),
            as_locations(w, "w", self.dim, self._columns) - self._origin,
        )
        rows = [np.array(both.reshape(-1, self.dim)) for both in (velocities, points)]
        return rows[0], rows[1], points.shape

    def _rough_price(self, w: Array, sloped: bool) -> tuple[Array, Array]:
        """If isotropic, roughly the log cost of a unit of length; if `sloped`, its gradient."""
        raise NotImplementedError

    def _priced(self, v: Array, w: Array, scale: Array | None) -> Jet:
        """If isotropic, a short jet: f, and in `w` and `ww` the derivatives of log f."""
        raise NotImplementedError

    @abstractmethod
    def _integrand(self, v: Array, w: Array) -> Array:
        """NaN where the Lagrangian is undefined; infinite only on overflow."""

    @abstractmethod
    def _jet(self, v: Array, w: Array, scale: Array | None) -> Jet:
        """`scale`, of shape (n, 1), is a length over which the integrand changes little."""

    @abstractmethod
    def _check_endpoints(self, points: Array, name: str) -> None:
        """Refuse the rows, of the argument `name`, where no path can start or end."""


def check_lagrangian(L: Any) -> None:
    """Refuse anything but a Lagrangian, and say how to make one."""
    if not isinstance(L, BaseLagrangian):
        raise TypeError(
            f"L is a {type(L).__name__}, not a Lagrangian; wrap a density as "
            "DensityLagrangian(density), a metric as MetricLagrangian(metric, dim), or a "
            "function as Lagrangian(function, dim)."
        )

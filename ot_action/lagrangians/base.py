"""The interface that the geodesic solver is written against."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.archive import Record
from ot_action._core.arrays import Array
from ot_action._core.workers import Result
from ot_action._inputs.points import as_locations
from ot_action._inputs.values import Columns, as_tolerance
from ot_action.densities.base import Skeleton

WITNESSES = 16  # pairs of states at which a saved Lagrangian is recorded

EXACT_TOL = 1e-6
FITTED_TOL = 1e-3  # a density from samples is not good to more digits


class Jet(NamedTuple):
    """An integrand f(v, w) and its derivatives, one row per point."""

    f: Array
    v: Array
    w: Array
    vv: Array
    vw: Array  # [n, a, b] is the derivative in v_a and w_b
    ww: Array


class Advice(NamedTuple):
    """Remedies for messages to offer, in the terms of one kind of Lagrangian."""

    smooth: str  # if paths cannot be resolved
    connect: str  # if its domain has no way through
    soften: str  # if paths lean on the edge of its domain
    rescale: str  # if costs leave the range of float64


class BaseLagrangian(ABC):
    """The private methods take rows measured from `_origin`.

    The *integrand* is what the solver integrates along a path: L itself, unless L is quadratic.
    """

    dim: int
    _origin: Array
    _advice: Advice
    _columns: Columns = None
    _symmetric = False  # a path costs the same both ways, and nothing if it stands still
    _flat = False  # every geodesic is a straight line
    _is_fitted = False  # it stands for noisy samples, and is not a geometry to solve exactly
    _terms = 1  # summed in one evaluation; sizes the chunks of work
    _rounding = 0.0  # relative error of its values, if they are not of double precision
    _skeleton: Skeleton | None = None

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        """What the solver has learnt about this geometry. It is rebuilt, never pickled."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_cache"}

    def __call__(self, v: ArrayLike, w: ArrayLike) -> Array:
        """The Lagrangian at velocities `v` and positions `w`: ``(..., d)`` gives ``(...)``."""
        velocities, points, shape = self._rows(v, w, shown=False)
        return self._value(velocities, points).reshape(shape[:-1])[()]

    def gradient(self, v: ArrayLike, w: ArrayLike) -> tuple[Array, Array]:
        """The derivatives in `v` (the momentum) and in `w`, each of shape ``(..., d)``."""
        velocities, points, shape = self._rows(v, w, shown=True)
        momentum, force = self._gradient(velocities, points)
        return momentum.reshape(shape), force.reshape(shape)

    def _rows(self, v: ArrayLike, w: ArrayLike, shown: bool) -> tuple[Array, Array, Any]:
        velocities, points = np.broadcast_arrays(
            as_locations(v, "v", self.dim, self._columns, shown=shown),
            as_locations(w, "w", self.dim, self._columns, shown=shown) - self._origin,
        )
        rows = [np.array(both.reshape(-1, self.dim)) for both in (velocities, points)]
        return rows[0], rows[1], points.shape

    def _in_single(self) -> Self:
        """A quicker twin with some `_rounding`, if there is one, or itself."""
        return self

    @np.errstate(all="ignore")
    def _record(self, X: Array, Y: Array) -> Record:
        """For a saved file: its values between some of these points, to tell it from another."""
        x, y = (cloud[np.linspace(0, len(cloud) - 1, WITNESSES).astype(int)] for cloud in (X, Y))
        v, w = np.vstack([y - x, x - y]), np.vstack([x, y])
        return {"origin": self._origin, "witness": {"v": v, "w": w, "value": self(v, w)}}

    def _value(self, v: Array, w: Array) -> Array:
        return self._integrand(v, w)

    def _gradient(self, v: Array, w: Array) -> tuple[Array, Array]:
        return self._slopes(v, w, None)[1:]

    def _slopes(self, v: Array, w: Array, scale: Array | None) -> tuple[Array, Array, Array]:
        """The first three parts of `_jet`."""
        return self._jet(v, w, scale)[:3]

    @abstractmethod
    def _integrand(self, v: Array, w: Array) -> Array:
        """NaN where the Lagrangian is undefined; infinite only on overflow."""

    @abstractmethod
    def _jet(self, v: Array, w: Array, scale: Array | None) -> Jet:
        """`scale`, of shape (n, 1), is a length over which the integrand changes little."""

    @abstractmethod
    def _check_endpoints(self, points: Array, name: str) -> None:
        """Refuse the rows, of the argument `name`, where no path can start or end."""


class QuadraticLagrangian(BaseLagrangian):
    """One whose least action is l^2 / 2, where the least length l integrates sqrt(2 L).

    That root is its integrand.
    """

    _symmetric = True

    def _value(self, v: Array, w: Array) -> Array:
        return self._integrand(v, w) ** 2 / 2

    def _gradient(self, v: Array, w: Array) -> tuple[Array, Array]:
        f, fv, fw = self._slopes(v, w, None)
        moving = v.any(axis=1, keepdims=True)  # a length has no derivative at rest; its square has
        return np.where(moving, f[:, None] * fv, 0), np.where(moving, f[:, None] * fw, 0)


def check_lagrangian(L: Any) -> None:
    """Refuse anything but a Lagrangian, and say how to make one."""
    if not isinstance(L, BaseLagrangian):
        raise TypeError(
            f"L is a {type(L).__name__}, not a Lagrangian; wrap a density as "
            "DensityLagrangian(density), a metric as MetricLagrangian(metric, dim), or a "
            "function as Lagrangian(function, dim)."
        )


def tolerance_for(L: BaseLagrangian, tol: float | None) -> float:
    """The one that was asked for, checked, or else the default under this geometry."""
    if tol is None:
        return FITTED_TOL if L._is_fitted else EXACT_TOL
    return as_tolerance(tol)


def remembered(function: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """Keep what a function makes of a Lagrangian, for as long as that lives."""

    @wraps(function)
    def wrapper(L: BaseLagrangian) -> Result:
        if function not in L._cache:
            L._cache[function] = function(L)
        return L._cache[function]

    return wrapper

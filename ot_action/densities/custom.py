"""A density given by the user's own function."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ot_action._arrays import Array
from ot_action._inputs.options import as_count
from ot_action._user_function import UserFunction, difference_steps, differences
from ot_action.densities.base import BaseDensity, LogJet, Skeleton, guide_skeleton


class Density(BaseDensity):
    """A density given by a function, normalised or not.

    Parameters
    ----------
    log_density : callable
        Maps points ``(..., d)`` to log densities ``(...)``. A function written for one point
        is recognised and called point by point, which is slow. Outside its domain it may
        return NaN or ``-inf``, or raise `ValueError`.
    dim : int
        The dimension d.
    gradient : callable, optional
        The gradient of `log_density`, ``(..., d)``. By default, central differences.
    guide : array_like, shape (n, d), optional
        Points that good routes pass near, such as samples. The route search runs through them.
    """

    _smoothing = "make log_density smoother"

    def __init__(
        self,
        log_density: Callable[[Array], ArrayLike],
        dim: int,
        *,
        gradient: Callable[[Array], ArrayLike] | None = None,
        guide: ArrayLike | None = None,
    ) -> None:
        self.dim = as_count(dim, "dim")
        self._origin = np.zeros(self.dim)
        self._function = UserFunction(log_density, "log_density", ())
        self._gradient = None if gradient is None else UserFunction(gradient, "gradient", (dim,))
        self._guide = guide_skeleton(guide, self.dim)

    def __repr__(self) -> str:
        return f"Density(dim={self.dim})"

    def _skeleton(self) -> Skeleton | None:
        return self._guide

    def _log(self, points: Array) -> Array:
        return self._function(points)

    def _sloped(self, points: Array, scale: Array | None) -> tuple[Array, Array]:
        if self._gradient is not None:
            return self._function(points), self._gradient(points)
        with np.errstate(invalid="ignore", over="ignore"):
            steps = difference_steps(points, scale)
            value, slope = differences(self._function, points, steps, second=False)
        return value, slope

    def _jet(self, points: Array, scale: Array | None) -> LogJet:
        steps = difference_steps(points, scale)
        with np.errstate(invalid="ignore", over="ignore"):
            if self._gradient is None:
                value, slope, curvature = differences(self._function, points, steps)
                return value, slope, curvature
            slope, curvature = differences(self._gradient, points, steps, second=False)
            return self._function(points), slope, (curvature + curvature.swapaxes(1, 2)) / 2

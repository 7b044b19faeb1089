"""What `penalized_transport` returns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ot_action._arrays import Array
from ot_action._inputs.containers import Columns
from ot_action._inputs.options import as_times, check_choice
from ot_action._inputs.points import as_points
from ot_action.geodesics.result import Clock
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.paper._kernel import kernel
from ot_action.paper._series import design
from ot_action.paper.penalized._family import best_clock

GRID = np.linspace(0, 1, 1025)  # on which clocks are tabulated
JITTER = 1e-10  # on the Gram matrix, since anchors may coincide


@dataclass(frozen=True, eq=False, repr=False)
class PenalizedTransport:
    """A family of m paths of equal mass, as returned by `penalized_transport`.

    Attributes
    ----------
    cost : float
        The mean action of the paths, without the penalties, on a finer quadrature than the one
        optimised.
    start : ndarray, shape (m, d)
        Where the paths begin. Their order is unrelated to that of the samples.
    end : ndarray, shape (m, d)
        Where they end.
    anchors : ndarray, shape (m, d)
        The label of each path: a point of the source cloud at or near its start.
    history : ndarray
        The objective, mean action plus penalties, after each step. It falls within a stage, and
        may jump when a new stage brings more features.
    converged : bool
        Whether the objective stopped falling and the paths are resolved. The minimum is local.
    """

    cost: float
    start: Array
    end: Array
    anchors: Array
    history: Array
    converged: bool
    _L: BaseLagrangian
    _columns: Columns
    _family: Array

    def path(self, t: ArrayLike, by: Clock = "time", *, anchors: ArrayLike | None = None) -> Array:
        """Points along the paths.

        Parameters
        ----------
        t : array_like
            Fractions of the way, from 0 to 1.
        by : {"time", "arclength"}
            The clock, as in `Geodesic.path`.
        anchors : array_like, shape (k, d), optional
            New points of the source cloud. Their paths come from the kernel expansion, with no
            further optimisation, so they are poor between neighbours that take different routes.

        Returns
        -------
        ndarray
            Of shape ``(m, len(t), d)``, or ``(k, len(t), d)``. A scalar `t` has no axis of its own.
        """
        check_choice(by, "by", Clock)
        fractions = as_times(t)
        family = self._family if anchors is None else self._family_at(anchors)
        _, terms, dim = family.shape
        place, pace = design(terms - 1, GRID)
        points = np.empty((len(family), fractions.size, dim))
        for row, path in enumerate(family):
            v, w = (pace @ path)[None], (place @ path)[None]
            rate = best_clock(self._L, v, w) if by == "time" else np.linalg.norm(v, axis=2)
            elapsed = scipy.integrate.cumulative_trapezoid(rate[0], initial=0)
            s = np.interp(fractions.ravel() * elapsed[-1], elapsed, GRID)
            s[fractions.ravel() >= 1], s[fractions.ravel() <= 0] = 1, 0  # even if the clock stalls
            points[row] = design(terms - 1, s)[0] @ path
        return points.reshape(len(family), *fractions.shape, dim)

    @cached_property
    def _expansion(self) -> tuple[Array, Array]:
        """The mean path and the kernel weights theta, with each start measured from its anchor."""
        fields = self._family.copy()
        fields[:, 0] -= self.anchors
        mean, m = fields.mean(axis=0), len(fields)
        gram = kernel(self.anchors, self.anchors) + JITTER * np.eye(m)
        return mean, np.linalg.solve(gram, (fields - mean).reshape(m, -1)).reshape(fields.shape)

    def _family_at(self, anchors: ArrayLike) -> Array:
        points = as_points(anchors, "anchors", self._L.dim, self._columns, shown=True).values
        mean, theta = self._expansion
        family = mean + np.tensordot(kernel(points, self.anchors), theta, 1)
        family[:, 0] += points
        return family

    def __repr__(self) -> str:
        summary = f"{len(self.start)} paths, cost={self.cost:.4g}, converged={self.converged}"
        return f"PenalizedTransport({summary})"

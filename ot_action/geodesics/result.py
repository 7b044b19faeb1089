"""What `geodesic` returns."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.archive import Record
from ot_action._core.arrays import Array, Indices
from ot_action._inputs.values import Columns, as_times, check_choice
from ot_action.geodesics._paths import Paths
from ot_action.lagrangians.base import BaseLagrangian

Clock = Literal["time", "arclength"]

SCORES = "cost", "error", "converged", "grad_x", "grad_y", "order"  # an entry for each pair


@dataclass(frozen=True, eq=False, repr=False)
class Geodesic:
    """Paths of least action, as returned by `geodesic`.

    For one pair the attributes are scalars and vectors ``(d,)``. For n pairs they have a leading
    axis of length n.

    Attributes
    ----------
    cost : float or ndarray
        The least action. Infinite, and not converged, if no admissible path was found.
    error : float or ndarray
        Estimated relative error of `cost` along the route found; usually a large overestimate.
        If the search saw signs of a cheaper route, it is what that route might save.
        For a `Lagrangian`, whose terms may cancel, see `geodesic`.
    converged : bool or ndarray
        Whether `error` is within the tolerance.
    grad_x : ndarray
        The gradient of `cost` in the first endpoint.
    grad_y : ndarray
        The gradient in the second.
    order : int or ndarray
        The polynomial degree spent on the path, summed over its pieces.
    """

    cost: Any
    error: Any
    converged: Any
    grad_x: Array
    grad_y: Array
    order: Any
    _paths: Paths
    _time_rate: Array
    _L: BaseLagrangian | None = None  # for pictures, as are the names of the columns
    _columns: Columns = None

    def __getstate__(self) -> dict[str, Any]:
        """Without the Lagrangian, which may hold a function that cannot be pickled."""
        return self.__dict__ | {"_L": None}

    def path(self, t: ArrayLike, by: Clock = "time") -> Array:
        """Points along the path.

        Parameters
        ----------
        t : array_like
            Fractions of the way, from 0 to 1.
        by : {"time", "arclength"}
            The action's own clock, which lingers where the density is low, or constant
            Euclidean speed.

        Returns
        -------
        ndarray
            Of shape ``(len(t), d)`` for one pair and ``(n, len(t), d)`` for many. A scalar `t`
            has no axis of its own.
        """
        check_choice(by, "by", Clock)
        fractions = as_times(t)
        rate = self._time_rate if by == "time" else self._paths.speeds()
        points = self._paths.sample(rate, fractions.ravel())
        return points.reshape(*np.shape(self.cost), *fractions.shape, points.shape[-1])

    def _take(self, rows: Indices) -> "Geodesic":
        """Of a batch, these pairs."""
        scores = {name: getattr(self, name)[rows] for name in SCORES}
        rate = self._time_rate[self._paths.pieces_of(rows)]
        return replace(self, **scores, _paths=self._paths.take(rows), _time_rate=rate)

    def _record(self) -> Record:
        """Of a batch, for a saved file."""
        scores = {name: getattr(self, name) for name in SCORES}
        return scores | self._paths._asdict() | {"rate": self._time_rate}

    def __repr__(self) -> str:
        if np.ndim(self.cost) == 0:
            summary = f"cost={self.cost:.7g}, error={self.error:.1e}, converged={self.converged}"
            return f"Geodesic({summary})"
        return (
            f"Geodesic({self.cost.size} pairs, cost {self.cost.min():.4g} to "
            f"{self.cost.max():.4g}, {self.converged.sum()} converged)"
        )

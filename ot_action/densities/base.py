"""What every density offers its users and the solver."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, fair_order
from ot_action._inputs.points import as_locations, as_points
from ot_action._inputs.values import Columns

Seed = np.random.Generator | int | None
LogJet = tuple[Array, Array, Array]  # log density, gradient and Hessian; no rows if not asked for

SINGLE_ERROR = 5e-5  # in a log density; the usual is under a tenth of it


class Skeleton(NamedTuple):
    """Where a density lives, for the route search. Points are measured from its origin."""

    points: Array
    width: float = 0.0  # size of the finest features; 0 if unknown
    reach: float = 0.0  # size of the widest component
    isotropic: bool = False  # if so, routes stay in the span of the points
    is_roadmap: bool = False  # if so, routes run from point to point, and need no other waypoints


def guide_skeleton(guide: ArrayLike | None, dim: int) -> Skeleton | None:
    """A user's guide points, which tell where routes run but not at what scale."""
    if guide is None:
        return None
    points = as_points(guide, "guide", dim).values
    return Skeleton(points[fair_order(points)])


class BaseDensity:
    """The private methods take rows measured from `_origin`, which keeps their digits."""

    dim: int
    _origin: Array
    _columns: Columns = None
    _terms = 1  # summed in one evaluation; sizes the chunks of work
    _rounding = SINGLE_ERROR  # of the logarithm, if this is a twin from `_in_single`
    _smoothing = "widen the density"  # how a user makes it less sharp

    def log_density(self, w: ArrayLike) -> Array:
        """Logarithm of the density: points of shape ``(..., d)`` give shape ``(...)``."""
        points = as_locations(w, "w", self.dim, self._columns)
        values = self._log(points.reshape(-1, self.dim) - self._origin)
        return values.reshape(points.shape[:-1])[()]

    def grad_log_density(self, w: ArrayLike) -> Array:
        """Gradient of `log_density`, of the same shape as `w`."""
        points = as_locations(w, "w", self.dim, self._columns, shown=True)
        rows = points.reshape(-1, self.dim) - self._origin
        return self._jet(rows, 1)[1].reshape(points.shape)

    def _jet(self, points: Array, order: int, scale: Array | None = None) -> LogJet:
        """Up to this `order`. `scale` (n, 1) is a length over which the density changes little."""
        jet = zero_jet(points, order)
        self._fill(np.ascontiguousarray(points), jet)
        return jet

    def _fill(self, points: Array, jet: LogJet) -> None:
        """Write the parts of `jet` that have rows."""
        raise NotImplementedError

    def _log(self, points: Array) -> Array:
        return self._jet(points, 0)[0]

    def _in_single(self) -> "BaseDensity":
        """A twin whose logarithm is off by up to its `_rounding`, if that is quicker, or itself."""
        return self

    def _skeleton(self) -> Skeleton | None:
        return None

    def _draws(self, n: int) -> Array | None:
        """A fixed sample in the user's coordinates, if it can be sampled."""
        return None


def zero_jet(points: Array, order: int) -> LogJet:
    """Zeros, for the derivatives up to this `order`."""
    n, dim = points.shape
    return np.zeros(n), np.zeros((n * (order > 0), dim)), np.zeros((n * (order > 1), dim, dim))

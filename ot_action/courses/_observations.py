"""The table behind a time course."""

from typing import Any, NamedTuple

import numpy as np

from ot_action._core.archive import Record
from ot_action._core.arrays import TINY, Array, Mask, Nearest
from ot_action._inputs.points import Points
from ot_action._inputs.times import Timeline, as_moments, is_bin
from ot_action.courses.scores import Cloud
from ot_action.densities.kernel import KernelDensity
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian

COPY = 1e-4  # bandwidths, within which a sample is a point that went through a file or float32


class Observations(NamedTuple):
    """Checked rows, in the user's order and coordinates."""

    points: Points
    timeline: Timeline
    weights: Array
    growth: Array

    def cloud(self, snapshot: int) -> Cloud:
        return Cloud(self.points.values, self.weights).take(self.timeline.rows(snapshot))

    def grown(self, snapshot: int, *, relative: bool) -> Array:
        """That time's masses by the next; up to a factor if `relative`, which cannot overflow."""
        rates, weights = self.growth[self.timeline.rows(snapshot)], self.cloud(snapshot).weights
        rates = np.where(weights > 0, rates, 0)
        with np.errstate(over="ignore"):
            span = np.diff(self.timeline.times)[snapshot]
            factors = (rates / rates.max() if relative else rates) ** span
        return weights * np.maximum(factors, TINY * (rates > 0))  # only growth 0 leaves nothing

    def without(self, snapshot: int) -> "Observations":
        kept = self.timeline.snapshot != snapshot
        rest = self.timeline.without(snapshot), self.weights[kept], self.growth[kept]
        return Observations(self.points.take(kept), *rest)

    def sources(self, snapshot: int) -> Cloud:
        """That time's cloud, with the masses that it sends to the next."""
        masses = self.grown(snapshot, relative=True)
        return Cloud(self.cloud(snapshot).points, masses / masses.sum())

    def are_background_of(self, L: BaseLagrangian) -> bool:
        """Whether all the samples of `L` are among these points, so that it knows no more."""
        density = _kernel_estimate(L)
        return density is not None and bool(_are_among(density, self.points.values).all())

    def range_with(self, L: BaseLagrangian) -> tuple[Array, Array]:
        """The least and greatest value in each column, of these points and the samples of `L`."""
        known = self.points.values[self.weights > 0]
        if (density := _kernel_estimate(L)) is not None:
            known = np.vstack([known, density.means])
        return known.min(axis=0), known.max(axis=0)

    def hide(self, L: Any, snapshot: int) -> BaseLagrangian:
        """`L`, less any samples of its kernel estimate that are points of this time alone."""
        if (density := _kernel_estimate(L)) is None:
            return L
        own = _are_among(density, self.cloud(snapshot).points)
        kept = ~own | _are_among(density, self.without(snapshot).points.values)
        samples = density.means[kept], density.weights[kept]
        return L if kept.all() else L._over(density._of(*samples, density.bandwidth))

    def record(self) -> Record:
        (points, columns, index), (names, times, snapshot) = self.points, self.timeline
        table = {"points": points, "weights": self.weights, "growth": self.growth, "index": index}
        timeline = {"names": _storable(names), "times": times, "stage": snapshot}
        return table | timeline | {"columns": columns}


def _kernel_estimate(L: BaseLagrangian) -> KernelDensity | None:
    if isinstance(L, DensityLagrangian) and isinstance(L.density, KernelDensity):
        return L.density
    return None


def _are_among(density: KernelDensity, points: Array) -> Mask:
    """Which of its samples are some of these points."""
    return Nearest(points).query(density.means, 1)[0][:, 0] < COPY * density.bandwidth


def _storable(names: tuple[Any, ...]) -> Any:
    """Dates and durations as NumPy's, other numbers as floats, and bins as their text."""
    if isinstance(names[0], str) or is_bin(names[0]):
        return list(map(str, names))
    if (moments := as_moments(names)) is not None:
        return moments
    return [name if isinstance(name, int) else float(name) for name in names]

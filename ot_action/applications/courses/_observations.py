"""The table behind a time course."""

from typing import Any, NamedTuple

import numpy as np

from ot_action._archive import Record, stored, stored_columns
from ot_action._arrays import TINY, Array, totals
from ot_action._inputs.points import Points
from ot_action._inputs.time_names import as_moments, is_bin
from ot_action._inputs.times import Timeline
from ot_action._nearest import Nearest
from ot_action.applications._background import near_in_time
from ot_action.applications._scores import Cloud
from ot_action.applications.courses._smoothing import trend_offset
from ot_action.applications.fitting import CHECK_TOL, fit_to
from ot_action.densities.kernel import KernelDensity
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian

COPY = 1e-4  # bandwidths, within which a sample is a point that went through a file or float32
AROUND = 4  # times before and after an interval that tell its trend; further ones add little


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

    def fit(self, n_jobs: int | None) -> DensityLagrangian:
        density = KernelDensity(self.points, weights=self.weights)
        return fit_to(density, self.timeline, CHECK_TOL, n_jobs)

    def near(self, L: BaseLagrangian, snapshot: int) -> BaseLagrangian:
        """The fitted `L`, for the interval that starts there."""
        assert isinstance(L, DensityLagrangian)
        if L._flat or len(self.timeline.times) == 2:
            return L
        samples = Cloud(self.points.values, self.weights)
        return near_in_time(L, samples, self.timeline, snapshot)

    def trend(self, snapshot: int, t: float) -> Array:
        """How far from its chord the mean is at `t`, in the interval that starts there."""
        first, times = max(snapshot - AROUND, 0), self.timeline.times[: snapshot + AROUND + 2]
        clouds = [self.cloud(k) for k in range(first, len(times))]
        means = np.array([weights @ points for points, weights in clouds])
        noise = [
            w**2 @ ((x - mean) ** 2).sum(1) for (x, w), mean in zip(clouds, means, strict=True)
        ]
        # Growth shifts a mean too, but that is no motion.
        grown = [
            np.average(points, 0, self.grown(k, relative=True))
            for k, (points, _) in enumerate(clouds[:-1], first)
        ]
        return trend_offset(times[first:], means[1:] - grown, np.array(noise), snapshot - first, t)

    def hide(self, L: BaseLagrangian, snapshot: int) -> BaseLagrangian:
        """`L`, less any samples of its kernel estimate that are points of this time alone."""
        if not (isinstance(L, DensityLagrangian) and isinstance(L.density, KernelDensity)):
            return L
        own, others = (
            Nearest(points).query(L.density.means, 1)[0][:, 0] < COPY * L.density.bandwidth
            for points in (self.cloud(snapshot).points, self.without(snapshot).points.values)
        )
        kept = others | ~own
        return L if kept.all() else L._over(L.density._among(kept))

    def record(self) -> Record:
        (points, columns, index), (names, times, snapshot) = self.points, self.timeline
        table = {"points": points, "weights": self.weights, "growth": self.growth, "index": index}
        timeline = {"names": _storable(names), "times": times, "stage": snapshot}
        return table | timeline | {"columns": columns}

    @classmethod
    def restore(cls, record: Record, dim: int) -> "Observations":
        values = stored(record, "points", float, (None, dim))
        each, names = (len(values),), tuple(record["names"])
        index = None if record["index"] is None else stored(record, "index", str, each)
        times = stored(record, "times", float, (len(set(names)),))
        snapshot = stored(record, "stage", int, each, low=0, high=len(times) - 1)
        weights, growth = (stored(record, key, float, each, low=0) for key in ("weights", "growth"))
        is_timeline = len(names) == len(times) > 1 and (np.diff(times) > 0).all()
        if not (is_timeline and totals(snapshot, weights, len(times)).all()):
            raise ValueError("its times do not fit its points")
        points = Points(values, stored_columns(record, dim), index)
        return cls(points, Timeline(names, times, snapshot), weights, growth)


def _storable(names: tuple[Any, ...]) -> Any:
    """Dates and durations as NumPy's, other numbers as floats, and bins as their text."""
    if isinstance(names[0], str) or is_bin(names[0]):
        return list(map(str, names))
    if (moments := as_moments(names)) is not None:
        return moments
    return [name if isinstance(name, int) else float(name) for name in names]

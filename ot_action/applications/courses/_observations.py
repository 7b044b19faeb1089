"""The table behind a time course."""

from typing import NamedTuple

import numpy as np

from ot_action._archive import Record
from ot_action._arrays import Array
from ot_action._checks import Columns
from ot_action._nearest import Nearest
from ot_action.applications._scores import Cloud
from ot_action.applications._timeline import Timeline
from ot_action.applications.fitting import CHECK_TOL, fit_to
from ot_action.densities.kernel import KernelDensity
from ot_action.lagrangians._stored import as_names
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian

COPY = 1e-4  # bandwidths, within which a sample is a point that went through a file or float32


class Observations(NamedTuple):
    """Checked rows, in the user's order and coordinates."""

    points: Array
    columns: Columns
    timeline: Timeline
    weights: Array
    growth: Array

    def cloud(self, snapshot: int) -> Cloud:
        rows = self.timeline.rows(snapshot)
        return Cloud(self.points[rows], self.weights[rows] / self.weights[rows].sum())

    def grown(self, snapshot: int, *, relative: bool) -> Array:
        """That time's masses by the next; up to a factor if `relative`, which cannot overflow."""
        rates, weights = self.growth[self.timeline.rows(snapshot)], self.cloud(snapshot).weights
        rates = np.where(weights > 0, rates, 0)
        with np.errstate(over="ignore"):
            span = np.diff(self.timeline.times)[snapshot]
            return weights * (rates / rates.max() if relative else rates) ** span

    def without(self, snapshot: int) -> "Observations":
        kept = self.timeline.snapshot != snapshot
        rest = self.timeline.without(snapshot), self.weights[kept], self.growth[kept]
        return Observations(self.points[kept], self.columns, *rest)

    def fit(self, n_jobs: int | None) -> DensityLagrangian:
        density = KernelDensity(self.points, weights=self.weights)
        density._columns = self.columns
        return fit_to(density, self.timeline, CHECK_TOL, n_jobs)

    def hide(self, L: BaseLagrangian, snapshot: int) -> BaseLagrangian:
        """`L`, less any samples of its kernel estimate that are points of this time alone."""
        if not (isinstance(L, DensityLagrangian) and isinstance(L.density, KernelDensity)):
            return L
        own, others = (
            Nearest(points).query(L.density.means, 1)[0][:, 0] < COPY * L.density.bandwidth
            for points in (self.cloud(snapshot).points, self.without(snapshot).points)
        )
        kept = others | ~own
        return L if kept.all() else L._over(L.density._among(kept))

    def record(self) -> Record:
        names, times, snapshot = self.timeline
        table = {"points": self.points, "weights": self.weights, "growth": self.growth}
        return table | {"columns": self.columns, "names": names, "times": times, "stage": snapshot}

    @classmethod
    def restore(cls, record: Record) -> "Observations":
        timeline = Timeline(tuple(record["names"]), record["times"], record["stage"])
        columns = as_names(record["columns"])
        return cls(record["points"], columns, timeline, record["weights"], record["growth"])

"""What a density looks like from its data: how high it is there, and what lies between."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ot_action._core.arrays import Array, Nearest, distinct_rows, in_batches, neighbour_graph
from ot_action.densities._cells import NEGLIGIBLE
from ot_action.densities._student import TAIL
from ot_action.densities.base import BaseDensity
from ot_action.densities.kernel import KernelDensity

PROBES = 1000  # give the spread of the log density to a few percent
STRAY = 5  # interquartile ranges, and nats, under the median; a Gaussian has few that low
FAINT = 10  # a floor this far under the data leaves the paths inside it alone
AVERAGED = 12  # samples in a local mean: enough to shed most noise, few enough to keep a thin ridge
LOCAL = 0.1  # of all the samples; a mean of more would leave a bent road


@dataclass
class DensityStatistics:
    """Typical points of a density, measured from its origin, with the log density at each."""

    density: BaseDensity
    probes: Array
    levels: Array

    low = 0.05  # share of the data that lies under the low quantile
    links = 8  # neighbours that join the probes into a graph, and seldom across a hole
    winding = 0.99  # quantile of the detours; the very longest may be a flaw of that graph

    @property
    def spread(self) -> float:
        """The standard deviation of the log density."""
        return float(self.levels.std())

    @property
    def low_quantile(self) -> float:
        """The log density where the data thin out."""
        return float(np.quantile(self.levels, self.low))

    @cached_property
    def log_floor(self) -> float:
        """As high as can be while, at alpha 1, empty space costs three times the way round it."""
        return self.low_quantile - math.log(FAINT * self.detour() ** 2)

    def detour(self) -> float:
        """How many times as long as its chord a walk along the data can be."""
        points = np.unique(self._on_ridge, axis=0)
        if len(points) < 2:
            return 1.0
        points /= np.ptp(points, axis=0).max()
        graph = neighbour_graph(*Nearest(points).query(points, min(self.links + 1, len(points))))
        walks = scipy.sparse.csgraph.dijkstra(graph.maximum(graph.T))
        chords = scipy.spatial.distance.cdist(points, points)
        joined = np.isfinite(walks) & (chords > 0)
        return float(np.quantile(walks[joined] / chords[joined], self.winding))

    @cached_property
    def _on_ridge(self) -> Array:
        """Each probe's local mean. In many columns, noise puts the probes far from the ridge."""
        if not isinstance(self.density, KernelDensity):
            return self.probes
        return self.probes + self.density.bandwidth**2 * self.density._jet(self.probes, 1)[1]


def statistics_of(density: BaseDensity) -> DensityStatistics | None:
    """At a kernel estimate's samples, or else at draws; None if there are neither.

    Draws from a kernel estimate in many columns would show little but the kernel's own noise.
    """
    if isinstance(density, KernelDensity):
        samples, masses = distinct_rows(density._centres, density._masses)
        if len(samples) > 1:
            probes = samples[np.searchsorted(masses.cumsum(), (np.arange(PROBES) + 0.5) / PROBES)]
            levels = left_out(density, probes)
            low, middle, high = np.quantile(levels, [0.25, 0.5, 0.75])
            typical = levels >= middle - STRAY * max(high - low, 1)
            return DensityStatistics(density, probes[typical], levels[typical])
    return statistics_of_draws(density)


def statistics_of_draws(density: BaseDensity) -> DensityStatistics | None:
    """At a fixed sample of the density itself, if it can be sampled."""
    if (draws := density._draws(PROBES)) is None:
        return None
    return DensityStatistics(density, draws - density._origin, density.log_density(draws))


def deviation(values: Array) -> float:
    """A standard deviation that ignores the tails."""
    return float(np.ptp(np.quantile(values, [0.16, 0.84]))) / 2


def local_means(samples: Nearest, points: Array) -> Array:
    """The mean of the samples nearest each point. It sheds the noise of many columns."""
    count = min(AVERAGED, math.ceil(LOCAL * len(samples.points)))
    return samples.points[samples.query(points, count)[1]].mean(axis=1)


def left_out(density: KernelDensity, probes: Array) -> Array:
    """The log density at samples, each without its own kernel."""
    samples, heights = density._centres / density.bandwidth, np.log(density._masses)

    def levels(some: Array) -> Array:
        squared = scipy.spatial.distance.cdist(some, samples, "sqeuclidean")
        fall = squared / 2 if density.kernel == "gaussian" else TAIL / 2 * np.log1p(squared / TAIL)
        terms = np.where(squared > 0, heights - fall, -np.inf)
        top = terms.max(axis=1)  # SciPy's logsumexp takes several times as long
        terms -= np.nan_to_num(top, neginf=0)[:, None]
        return top + np.log(np.exp(terms.clip(-NEGLIGIBLE)).sum(axis=1))

    return density._log_peak + in_batches(levels, len(samples), probes / density.bandwidth)

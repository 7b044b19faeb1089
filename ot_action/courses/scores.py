"""Judging by samples that are held out: distances between clouds, and the likelihood of a density.

The latter decides which samples make a background. Results come in a `Table`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from ot_action._core.arrays import (
    Array,
    Indices,
    Mask,
    batches,
    distinct_rows,
    draw_by_mass,
    fair_order,
)
from ot_action._inputs.times import Timeline
from ot_action.densities.kernel import KernelDensity, neighbour_bandwidth
from ot_action.densities.statistics import PROBES, DensityStatistics, left_out
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.transports._planner import Planner
from ot_action.transports._simplex import simplex

CLEARLY = 0.05  # a relative lead on held-out samples that is worth a change of geometry

MOST_SAMPLES = 1000  # beyond the plane, where every step of a path sums over them all
TWIN = 0.1  # bandwidths, within which a sample repeats a held-out one and is held out with it


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Numbers with names on their rows and columns, as a `TimeCourse` returns them.

    ``table[row, column]`` is one number, ``table[column]`` is a column, and NumPy takes the whole
    as an array. As in pandas, iteration and ``in`` go by the names of the columns.

    Attributes
    ----------
    values : ndarray, shape (len(index), len(columns))
    index : tuple
        The names of the rows.
    columns : tuple
    """

    values: Array
    index: tuple[Any, ...]
    columns: tuple[Any, ...]

    def to_pandas(self) -> Any:
        """The same as a pandas ``DataFrame``."""
        import pandas as pd

        return pd.DataFrame(self.values.copy(), list(self.index), list(self.columns))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return self.values[:, _place(key, self.columns, "columns")]
        row, column = key
        return float(self[column][_place(row, self.index, "rows")])

    def __iter__(self) -> Iterator[Any]:
        return iter(self.columns)

    def __repr__(self) -> str:
        cells = [["", *map(str, self.columns)]]
        for name, row in zip(self.index, self.values, strict=True):
            cells.append([str(name), *(f"{value:#.3g}".rstrip(".") for value in row)])
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        return "\n".join(
            "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells
        )


def _place(name: Any, names: tuple[Any, ...], what: str) -> int:
    if name not in names:
        raise KeyError(f"{name!r} is not among the {what}, {list(names)}.")
    return names.index(name)


class Cloud(NamedTuple):
    """Points, and weights that sum to 1."""

    points: Array
    weights: Array

    def take(self, rows: Indices | Mask) -> "Cloud":
        """Some of the points, which must have some weight."""
        return Cloud(self.points[rows], self.weights[rows] / self.weights[rows].sum())

    def subsampled(self, most: int) -> "Cloud":
        """A fixed random part of the points that have weight."""
        rows = np.flatnonzero(self.weights)
        return self.take(rows[fair_order(np.column_stack(self)[rows])[:most]])


def score(predicted: Cloud, observed: Cloud, max_memory: float) -> tuple[float, float]:
    """W1 and the energy distance, exact on as many of the points as `max_memory` allows.

    W1 flatters a cloud that has shrunk towards its middle. The energy distance does not.
    """
    most = math.isqrt(int(min(max_memory, 2.0**62) / Planner.dense_bytes))
    one, other = predicted.subsampled(most), observed.subsampled(most)
    gaps = scipy.spatial.distance.cdist(one.points, other.points)
    i, j, mass, _, _ = simplex(gaps, one.weights, other.weights)
    between = one.weights @ gaps @ other.weights
    return float(mass @ gaps[i, j]), float(2 * between - _within(one) - _within(other))


def _within(cloud: Cloud) -> float:
    """The mean distance between two of its points."""
    (X, a), cdist = cloud, scipy.spatial.distance.cdist
    return sum(a[k] @ cdist(X[k], X) @ a for k in batches(len(X), len(X)))


def affordable_density(found: DensityStatistics) -> KernelDensity:
    """Its density from no more samples than paths can afford, at the same level on the data."""
    whole = found.density
    assert isinstance(whole, KernelDensity)
    points, weights = _affordable(Cloud(whole.means, whole.weights))
    if len(points) == len(whole.means):
        return whole
    part = whole._of(points, weights, max(whole.bandwidth, neighbour_bandwidth(points, weights)))
    return _raised(part, found.levels - held_out(part, found.probes + whole._origin, 0))


def near_in_time(
    L: DensityLagrangian, samples: Cloud, timeline: Timeline, interval: int
) -> DensityLagrangian:
    """`L` for the step from the snapshot `interval` to the next, without the samples of far times.

    Its own two times make the background, and then those round them for as long as that makes its
    own samples likelier. The density keeps its level there, so the bounds and the costs do too.
    """
    whole, after = L.density, timeline.snapshot - interval
    assert isinstance(whole, KernelDensity)
    away = np.maximum(-after, after - 1)
    own = samples.take(away == 0)
    probes = own.points[draw_by_mass(*own, PROBES)]

    def within(reach: int) -> tuple[KernelDensity, Array]:
        part = whole._of(*_affordable(samples.take(away <= reach)), whole.bandwidth)
        return part, held_out(part, probes, L.floor)

    reach, (best, levels) = 0, within(0)
    while reach < away.max():
        reach = 2 * reach + 1
        wider, higher = within(reach)
        if not is_likelier(higher - levels, probes):
            break
        best, levels = wider, higher
    return L._over(_raised(best, held_out(whole, probes, L.floor) - levels))


def held_out(density: KernelDensity, probes: Array, floor: float) -> Array:
    """The log density at samples, each left out. A `floor` keeps a few strays from deciding."""
    levels = left_out(density, probes - density._origin, TWIN)
    return np.logaddexp(levels, math.log(floor)) if floor else levels


def is_likelier(gains: Array, probes: Array) -> bool:
    """Whether these `gains` in log likelihood are clear ones, even if two standard errors less."""
    error = gains.std() / math.sqrt(len(np.unique(probes, axis=0)))
    return bool(gains.mean() - 2 * error > CLEARLY)


def _raised(density: KernelDensity, shortfalls: Array) -> KernelDensity:
    known = shortfalls[np.isfinite(shortfalls)]  # a lone sample has no level once it is left out
    return density._with_total(density._log_total + (float(np.median(known)) if len(known) else 0))


def _affordable(samples: Cloud) -> Cloud:
    """In the plane a density is tabulated, and any number will do."""
    points, masses = distinct_rows(*samples)
    if points.shape[1] <= 2 or len(points) <= MOST_SAMPLES:
        return samples
    rows, counts = np.unique_counts(draw_by_mass(points, masses, MOST_SAMPLES))
    return Cloud(points[rows], counts / MOST_SAMPLES)

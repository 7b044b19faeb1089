"""The table behind a time course, and what it says of a cloud between two of its times."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_array

from ot_action._core.archive import Record
from ot_action._core.arrays import TINY, Array, Indices, Nearest, draw_by_mass, norm
from ot_action._inputs.points import Points
from ot_action._inputs.times import Timeline, as_moments, is_bin
from ot_action.courses.fitting import CHECK_TOL, fit_to
from ot_action.courses.scores import Cloud, near_in_time
from ot_action.densities.kernel import KernelDensity
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian

COPY = 1e-4  # bandwidths, within which a sample is a point that went through a file or float32
AROUND = 4  # times before and after an interval that tell its trend; further ones add little

# Of this many entries of a plan, drawn by mass, these many make an entry's two neighbourhoods.
DRAWN, NEAR, WIDE = 500, 20, 250
APART = 3  # times the usual radius of a neighbourhood, beyond which no entry is a neighbour

# The priors of a trend: its memory in mean intervals, and its variance beside that of the steps.
MEMORIES, SIGNALS = np.geomspace(1e-2, 1e2, 13), np.geomspace(1e-3, 1e2, 61)
JITTER = 1e-9  # of that variance: keeps a covariance invertible if the means have no noise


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
        noise = [w**2 @ norm(x - w @ x) ** 2 for x, w in clouds]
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
        samples = L.density.means[kept], L.density.weights[kept]
        return L if kept.all() else L._over(L.density._of(*samples, L.density.bandwidth))

    def record(self) -> Record:
        (points, columns, index), (names, times, snapshot) = self.points, self.timeline
        table = {"points": points, "weights": self.weights, "growth": self.growth, "index": index}
        timeline = {"names": _storable(names), "times": times, "stage": snapshot}
        return table | timeline | {"columns": columns}


def _storable(names: tuple[Any, ...]) -> Any:
    """Dates and durations as NumPy's, other numbers as floats, and bins as their text."""
    if isinstance(names[0], str) or is_bin(names[0]):
        return list(map(str, names))
    if (moments := as_moments(names)) is not None:
        return moments
    return [name if isinstance(name, int) else float(name) for name in names]


def spline_offsets(
    times: Array, clouds: Sequence[Array], plans: Sequence[csr_array], interval: int, t: float
) -> Array:
    """For each entry of one interval's plan, how far its natural cubic spline is from its chord.

    The spline runs through the entry's two points, and their mean ancestors and descendants.
    """
    # A spline is linear in its knots, and so is its offset: a sum with these factors.
    factors = scipy.interpolate.CubicSpline(times, np.eye(len(times)), bc_type="natural")(t)
    share = (t - times[interval]) / (times[interval + 1] - times[interval])
    factors[interval : interval + 2] -= 1 - share, share
    centred = [cloud - clouds[interval].mean(axis=0) for cloud in clouds]  # the factors sum to 0
    last = interval + 1
    backward = [plan.T for plan in plans[:interval]]
    before = _sum_along(factors[:last], centred[:last], backward)
    after = _sum_along(factors[last:][::-1], centred[last:][::-1], plans[last:][::-1])
    i, j = plans[interval].tocoo().coords
    return before[i] + after[j]


def beyond(spline: Array, curve: Array) -> Array:
    """The part of each `spline` offset that the path's own `curve` does not supply already.

    Where both go round the same bend, their sum would overshoot it.
    """
    overlap = (spline * curve).sum(axis=1) / ((curve**2).sum(axis=1) + TINY)
    return spline - np.clip(overlap, 0, 1)[:, None] * curve


def _sum_along(factors: Array, clouds: Sequence[Array], links: Sequence[csr_array]) -> Array:
    """For each point of the last cloud, the sum of `factors` times its mean relatives in each.

    ``links[k]`` has a row for each point of cloud k + 1, and a column for each of cloud k.
    """
    total = factors[0] * clouds[0]
    for k, link in enumerate(links, start=1):
        mass = link.sum(axis=1)[:, None]
        with np.errstate(invalid="ignore"):  # a point with no relatives is taken to stand still
            inherited = np.where(mass > 0, link @ total / mass, factors[:k].sum() * clouds[k])
        total = inherited + factors[k] * clouds[k]
    return total


def with_spread(
    X: Array, Y: Array, mass: Array, share: float, points: Array, trend: Array, *, is_ridge: bool
) -> Array:
    """The entries of a plan, moved so that the cloud keeps its spread and follows its `trend`.

    `points` lie on their paths from `X` to `Y`. Paths crowd together, so each entry takes only the
    mean bend of its neighbours. Chords crowd too wherever their two ends are unrelated: among
    neighbourhoods and, as a ridge pairs by the place along it alone, there within them as well.
    """
    chord = X + share * (Y - X)
    parts = np.hstack([X - mass @ X, Y - mass @ Y, points - chord])
    near, wide = _local_means(np.hstack([X, Y]), mass, parts)
    start, end, bend = np.hsplit(near, 3)
    moved = chord + bend
    for deviations in (near - wide, parts - near) if is_ridge else (near - wide,):
        first, last, _ = np.hsplit(deviations, 3)
        moved += _stretch(first, last, mass, share)
    steps = norm(end - start + mass @ (Y - X))
    own_trend = np.outer(steps / (mass @ steps or 1), trend)  # what stands still takes no part
    return moved + beyond(own_trend, bend)


def _stretch(start: Array, end: Array, mass: Array, share: float) -> Array:
    """What to add to deviations on their way, so that their size too changes at a steady rate."""
    between = start + share * (end - start)
    first, last, now = (np.sqrt(mass @ (part**2).sum(axis=1)) for part in (start, end, between))
    return between * ((first + share * (last - first)) / now - 1 if now else 0.0)


def _local_means(ends: Array, mass: Array, values: Array) -> Array:
    """The means of `values` over each entry's `NEAR` and `WIDE` neighbourhoods."""
    drawn, ranks = draw_by_mass(ends, mass, DRAWN), [NEAR, WIDE]

    def gaps_from(rows: Indices) -> tuple[Array, Array]:
        gaps = scipy.spatial.distance.cdist(ends[rows], ends[drawn])
        return gaps, np.partition(gaps, ranks, axis=1)[:, ranks].T

    # A small group on a road of its own must not borrow the bends of others.
    reach, means = APART * np.median(gaps_from(drawn)[1], axis=1), np.empty((2, *values.shape))
    for rows in np.array_split(np.arange(len(ends)), 1 + len(ends) // DRAWN):
        gaps, radii = gaps_from(rows)
        inside = gaps <= np.minimum(radii, reach[:, None])[..., None]
        count = 1 + inside.sum(axis=2, keepdims=True)  # each entry is its own neighbour
        means[:, rows] = (values[rows] + inside @ values[drawn]) / count
    return means


def trend_offset(times: Array, steps: Array, noise: Array, interval: int, t: float) -> Array:
    """How far a mean is expected to lie from its chord at `t`, given its `steps` between `times`.

    The mean's velocity is taken to wander, and to forget its past at some rate. A short memory
    gives straight lines and a long one a spline. All memories and speeds are averaged, each
    weighted by the likelihood of the steps. `noise` is the sampling variance of each time's mean.
    """
    differences, spans = np.diff(np.eye(len(times)), axis=0), np.diff(times)
    scatter, errors = steps @ steps.T, differences * noise @ differences.T
    if not (size := np.trace(scatter + errors)):
        return np.zeros(steps.shape[1])
    scatter, errors = scatter / size, errors / size + JITTER * np.eye(len(steps))
    lags = np.abs(np.append(times, t)[:, None] - times) / (MEMORIES[:, None, None] * spans.mean())
    squared_moves = lags + np.expm1(-lags)  # expected, by memory, from each time and t to each time
    covariances = -np.diff(squared_moves, axis=2)  # of those positions with each step
    prior, share = np.diff(covariances[:, :-1], axis=1), (t - times[interval]) / spans[interval]
    offset = covariances[:, -1] - covariances[:, interval] - share * prior[:, interval]
    scales = SIGNALS[:, None] / np.trace(prior, axis1=1, axis2=2)
    total = scales[..., None, None] * prior + errors
    inverse = np.linalg.inv(total)
    misfit = (inverse * scatter).sum(axis=(2, 3)) + np.linalg.slogdet(total)[1]
    belief = scipy.special.softmax(-steps.shape[1] / 2 * misfit)
    return np.einsum("sm,smab,mb->a", belief * scales, inverse, offset) @ steps

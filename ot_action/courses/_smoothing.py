"""Where the cloud is between two times, given its paths and what the other times show."""

from collections.abc import Sequence

import numpy as np
import scipy
from scipy.sparse import csr_array

from ot_action._core.arrays import TINY, Array, Indices, draw_by_mass, inner, norm

# Of this many entries of a plan, drawn by mass, these many make an entry's two neighbourhoods.
DRAWN, NEAR, WIDE = 500, 20, 250
APART = 3  # times the usual radius of a neighbourhood, beyond which no entry is a neighbour

MOST_TREND = 0.5  # of a neighbourhood's own step: as far as a half circle lies from its chord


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
    X: Array, Y: Array, mass: Array, share: float, points: Array, trends: Array, *, on_road: bool
) -> Array:
    """The entries of a plan, moved so that the cloud keeps its spread and follows its `trends`.

    `points` lie on their paths from `X` to `Y`. Paths crowd together, so each entry takes only the
    mean bend and trend of its neighbours. Chords crowd too wherever their two ends are unrelated:
    among neighbourhoods and, as a road pairs by the place along it alone, there within them too.
    """
    chord = X + share * (Y - X)
    parts = np.hstack([X - mass @ X, Y - mass @ Y, points - chord, trends])
    near, wide = _local_means(np.hstack([X, Y]), mass, parts)
    start, end, bend, trend = np.hsplit(near, 4)
    moved = chord + bend
    for deviations in (near - wide, parts - near) if on_road else (near - wide,):
        first, last, _, _ = np.hsplit(deviations, 4)
        moved += _stretch(first, last, mass, share)
    steps = norm(end - start + mass @ (Y - X))
    trend = _credible(trend, trends, mass)
    size = norm(trend) + TINY
    bounded = trend * (np.minimum(size, MOST_TREND * steps) / size)[:, None]
    return moved + beyond(bounded, bend)


def _credible(local: Array, trends: Array, mass: Array) -> Array:
    """The `local` means of the `trends`, drawn towards the whole cloud's as far as they are noise.

    The noise is the scatter within neighbourhoods, in the direction of each one's own trend.
    """
    common = mass @ trends
    own = local - common
    scatter = (mass * (trends - local).T) @ (trends - local)
    size = inner(own, own) + TINY
    direction = own / np.sqrt(size)[:, None]
    noise = inner(direction @ scatter, direction)
    return common + own * (np.maximum(size - noise, 0) / size)[:, None]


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

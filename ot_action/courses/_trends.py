"""How the motion in one interval bends, as the ancestors and descendants of its points show."""

from typing import NamedTuple

import numpy as np
import scipy

from ot_action._core.arrays import Array, Nearest, norm
from ot_action.courses._observations import Observations
from ot_action.courses.scores import matched

AROUND = 4  # times before and after an interval that tell its trend; further ones add little
LINKED = 500  # points of each cloud that link it to the next

# The priors of a trend: its memory in mean intervals, and its variance beside that of the steps.
MEMORIES, SIGNALS = np.geomspace(1e-2, 1e2, 13), np.geomspace(1e-3, 1e2, 61)
JITTER = 1e-9  # of that variance: keeps a covariance invertible if the means have no noise


class Link(NamedTuple):
    """Matched points of two consecutive times, which stand for the plan between them."""

    start: Array
    end: Array


class Trends:
    """It traces lineages by small straight plans, so that no other interval has to be solved."""

    def __init__(self, seen: Observations) -> None:
        self._seen = seen
        self._links: dict[int, Link] = {}

    def offsets(self, snapshot: int, t: float, X: Array, Y: Array) -> Array:
        """How far each move from `X` to `Y`, after that `snapshot`, is from its chord at `t`."""
        times = self._seen.timeline.times
        first = max(snapshot - AROUND, 0)
        last = min(snapshot + AROUND + 1, len(times) - 1)
        factors = dict(enumerate(self._factors(first, last, snapshot, t), first))
        total = factors[snapshot] * (Y - X)
        for k in reversed(range(first, snapshot)):
            start, end = self._link(k)
            step = _moves(end, end - start, X)
            total += factors[k] * step
            X = X - step
        for k in range(snapshot + 1, last):
            start, end = self._link(k)
            step = _moves(start, end - start, Y)
            total += factors[k] * step
            Y = Y + step
        return total

    def _factors(self, first: int, last: int, snapshot: int, t: float) -> Array:
        """For each step between those times. The clouds' means tell how smooth the motion is."""
        clouds = [self._seen.cloud(k) for k in range(first, last + 1)]
        means = np.array([weights @ points for points, weights in clouds])
        noise = np.array([w**2 @ norm(x - w @ x) ** 2 for x, w in clouds])
        # Growth shifts a mean too, but that is no motion.
        grown = [w @ x for x, w in map(self._seen.sources, range(first, last))]
        times = self._seen.timeline.times[first : last + 1]
        return step_factors(times, means[1:] - grown, noise, snapshot - first, t)

    def _link(self, snapshot: int) -> Link:
        if snapshot not in self._links:
            X = self._seen.sources(snapshot).drawn(LINKED)
            Y = self._seen.cloud(snapshot + 1).drawn(LINKED)
            self._links[snapshot] = Link(X, matched(X, Y))
        return self._links[snapshot]


def _moves(known: Array, moves: Array, points: Array) -> Array:
    """For each point, that of the nearest `known` one."""
    return moves[Nearest(known).query(points, 1)[1][:, 0]]


def step_factors(times: Array, steps: Array, noise: Array, interval: int, t: float) -> Array:
    """Factors on a mean's `steps` between `times`, whose sum is its offset from its chord at `t`.

    The mean's velocity is taken to wander, and to forget its past at some rate. A short memory
    gives straight lines and a long one a spline. All memories and speeds are averaged, each
    weighted by the likelihood of the steps. `noise` is the sampling variance of each time's mean.
    """
    differences, spans = np.diff(np.eye(len(times)), axis=0), np.diff(times)
    scatter, errors = steps @ steps.T, differences * noise @ differences.T
    if not (size := np.trace(scatter + errors)):
        return np.zeros(len(steps))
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
    return np.einsum("sm,smab,mb->a", belief * scales, inverse, offset)

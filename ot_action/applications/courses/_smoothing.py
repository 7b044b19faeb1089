"""Bending a cloud's motion between two times towards a spline through all the times."""

from collections.abc import Sequence

import numpy as np
import scipy
from scipy.sparse import csr_array

from ot_action._arrays import TINY, Array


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

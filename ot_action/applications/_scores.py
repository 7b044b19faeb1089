"""How far a predicted cloud is from an observed one."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ot_action._arrays import Array, Indices, Mask, fair_order
from ot_action.transports._planner import DENSE_BYTES
from ot_action.transports._simplex import simplex

ROWS_AT_ONCE = 500  # of a matrix of distances that is only summed
CLEARLY = 0.05  # a relative lead on held-out samples that is worth a change of geometry


class Cloud(NamedTuple):
    """Points, and weights that sum to 1."""

    points: Array
    weights: Array

    def take(self, rows: Indices | Mask) -> "Cloud":
        """Some of the points, which must have some weight."""
        return Cloud(self.points[rows], self.weights[rows] / self.weights[rows].sum())

    def thinned(self, most: int) -> "Cloud":
        """A fixed random part of the points that have weight."""
        rows = np.flatnonzero(self.weights)
        return self.take(rows[fair_order(np.column_stack(self)[rows])[:most]])


class Score(NamedTuple):
    """W1 flatters a cloud that has shrunk towards its middle. The energy distance does not."""

    w1: float
    energy: float


def score(predicted: Cloud, observed: Cloud, max_memory: float) -> Score:
    """Exact, on as many of the points as `max_memory` allows."""
    most = math.isqrt(int(min(max_memory, 2.0**62) / DENSE_BYTES))
    one, other = predicted.thinned(most), observed.thinned(most)
    gaps = scipy.spatial.distance.cdist(one.points, other.points)
    i, j, mass, _, _ = simplex(gaps, one.weights, other.weights)
    between = one.weights @ gaps @ other.weights
    return Score(float(mass @ gaps[i, j]), float(2 * between - _within(one) - _within(other)))


def _within(cloud: Cloud) -> float:
    """The mean distance between two of its points."""
    points, weights = cloud
    parts = (slice(top, top + ROWS_AT_ONCE) for top in range(0, len(points), ROWS_AT_ONCE))
    return sum(
        weights[k] @ scipy.spatial.distance.cdist(points[k], points) @ weights for k in parts
    )

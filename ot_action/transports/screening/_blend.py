"""The mix of several guesses at each pair's length that best explains the known ones.

A graph is right about the way round a bend, and a chord about a short hop. Which matters more
depends on the clouds, so it is fitted, in logarithms and with a shift for each point.
"""

from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, totals

SWEEPS = 10  # that take the two points' shifts off a column
RIDGE = 1e-3  # spread of a feature within a point, under which it gets little weight
OUTLYING = 0.002  # share of the known pairs at either end of a feature that does not set its range


class Blend(NamedTuple):
    """Its features are the first guess, and the excess of each other over it."""

    weights: Array
    low: Array  # of the features that were seen; the fit does not hold beyond
    high: Array
    source: Array  # shifts
    target: Array

    def at(self, rows: slice, guesses: list[Array]) -> Array:
        """The log lengths from these sources to all targets."""
        mixed = guesses[0] + self.source[rows, None] + self.target
        for feature, weight, low, high in zip(_features(guesses), *self[:3], strict=True):
            mixed += weight * np.fmin(np.fmax(feature, low), high)
        return mixed


def fit_blend(i: Indices, j: Indices, guesses: Array, true: Array, shape: tuple[int, ...]) -> Blend:
    """From the logarithms of `guesses` (count, pairs) and of the `true` lengths of the pairs."""
    columns = np.array([*_features(list(guesses)), true - guesses[0]])
    usable = np.isfinite(columns).all(axis=0)
    shifts = [np.zeros((len(columns), size)) for size in shape]
    if not usable.any():
        nothing = np.zeros(len(guesses))
        return Blend(nothing, nothing, nothing, shifts[0][0], shifts[1][0])
    columns, i, j = columns[:, usable], i[usable], j[usable]
    low, high = np.quantile(columns, [OUTLYING, 1 - OUTLYING], axis=1)
    columns[:-1] = np.clip(columns, low[:, None], high[:, None])[:-1]
    shifts[0] += (middle := np.median(columns, axis=1, keepdims=True))
    columns -= middle
    for _ in range(SWEEPS):
        for index, shift, size in zip((i, j), shifts, shape, strict=True):
            count = np.maximum(np.bincount(index, minlength=size), 1)
            change = np.array([totals(index, column, size) for column in columns]) / count
            shift[:] += change
            columns -= change[:, index]
    gram = columns @ columns.T / len(i)
    weights = np.linalg.solve(gram[:-1, :-1] + RIDGE**2 * np.eye(len(guesses)), gram[:-1, -1])
    return Blend(weights, low[:-1], high[:-1], *(s[-1] - weights @ s[:-1] for s in shifts))


def _features(guesses: list[Array]) -> list[Array]:
    return [guesses[0], *(guess - guesses[0] for guess in guesses[1:])]

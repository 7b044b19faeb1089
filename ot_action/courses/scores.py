"""Distances between clouds, and the `Table` in which results come."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from ot_action._core.arrays import Array, Indices, Mask, batches, draw_by_mass, fair_order
from ot_action.transports._planner import Planner
from ot_action.transports._simplex import simplex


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

    def drawn(self, count: int) -> Array:
        """So many points of equal mass that stand for it."""
        return self.points[draw_by_mass(self.points, self.weights, count)]


def matched(X: Array, Y: Array) -> Array:
    """The rows of `Y` in the order of their partners in `X`, by ordinary transport."""
    costs = scipy.spatial.distance.cdist(X - X.mean(axis=0), Y - Y.mean(axis=0), "sqeuclidean")
    return Y[scipy.optimize.linear_sum_assignment(costs)[1]]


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

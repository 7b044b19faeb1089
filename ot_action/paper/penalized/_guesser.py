"""The geodesics that start the method's paths and judge its trades."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array
from ot_action._checks import ConvergenceWarning, OutlierWarning
from ot_action.geodesics.pairs import cost_matrix, geodesic
from ot_action.geodesics.result import Geodesic
from ot_action.lagrangians.base import BaseLagrangian


class Guesser(NamedTuple):
    """Geodesics only supply guesses here, so their warnings do not concern the user."""

    L: BaseLagrangian
    tol: float
    n_jobs: int | None

    def paths(self, start: Array, end: Array) -> Geodesic:
        with _quietly():
            paths = geodesic(self.L, start, end, tol=self.tol, n_jobs=self.n_jobs)
        if not np.isfinite(paths.cost).all():
            raise ValueError(
                "L has no admissible path between some points of X and Y; "
                f"{self.L._advice.connect}."
            )
        return paths

    def costs(self, start: Array, end: Array) -> Array:
        """From every start to every end; repeated points are solved once."""
        (x, i), (y, j) = (np.unique(points, axis=0, return_inverse=True) for points in (start, end))
        with _quietly():
            costs = cost_matrix(self.L, x, y, tol=self.tol, n_jobs=self.n_jobs)
        return costs[np.ix_(i.ravel(), j.ravel())]


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", OutlierWarning)
        yield

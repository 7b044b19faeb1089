"""The geodesics that start the method's paths and judge its trades."""

import numpy as np

from ot_action._arrays import Array
from ot_action.geodesics.result import Geodesic
from ot_action.transports._quiet import Quiet


class Guesser(Quiet):
    """Geodesics only supply guesses here, so their warnings do not concern the user."""

    def paths(self, start: Array, end: Array) -> Geodesic:
        paths = self.geodesic(start, end)
        if not np.isfinite(paths.cost).all():
            raise ValueError(
                "L has no admissible path between some points of X and Y; "
                f"{self.L._advice.connect}."
            )
        return paths

    def costs(self, start: Array, end: Array) -> Array:
        """From every start to every end; repeated points are solved once."""
        (x, i), (y, j) = (np.unique(points, axis=0, return_inverse=True) for points in (start, end))
        return self.cost_matrix(x, y)[np.ix_(i.ravel(), j.ravel())]

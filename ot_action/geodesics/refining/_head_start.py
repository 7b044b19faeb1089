"""The work of the second process that `ot_action._first_use` starts."""

import numpy as np

from ot_action.basis import lobatto
from ot_action.densities.ring import Ring
from ot_action.geodesics._paths import SOLVE_DEGREE, Paths
from ot_action.geodesics.refining._functional import functional_for
from ot_action.geodesics.refining._newton import relax
from ot_action.lagrangians.density import DensityLagrangian


def compile_newton() -> None:
    """One iteration on one straight line in the flat plane, which needs no density and no route."""
    nodes = np.outer(lobatto(SOLVE_DEGREE).nodes, [1, 0])[None]
    line = Paths(np.zeros((1, 2)), np.arange(2), nodes, np.ones(1))
    relax(functional_for(DensityLagrangian(Ring(1), alpha=0)), line, 1e-6, 1)

"""Where Newton's method stands on a batch of paths."""

from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask
from ot_action.geodesics._paths import Paths

MOVING = 0
SETTLED = 1  # at a minimum
SADDLE = 2  # stationary, but about to be pushed off
STALLED = 3  # no step goes downhill
DISTORTED = 4  # in need of a new mesh
UNDEFINED = 5  # where it started
FOOLED = 6  # it only exploited the quadrature rule, and was put back

SLIGHT_DAMPING = 0.05  # marks a degenerate minimum, not a saddle; pi^2 doubles the softest bend
MAX_DAMPING = 1e30  # a system that is indefinite even then holds NaN


class Iterate(NamedTuple):
    """Arrays that the phases of an iteration update in place."""

    # For each path:
    phase: Indices  # one of the seven above
    fraction: Array  # of the step to try next; 0 before the first
    damping: Array  # that made its last system positive definite
    blocked: Mask  # whether a trial step has left the Lagrangian's domain
    # For each piece:
    step: Array  # (pieces, nodes, d)
    value: Array  # the integral of the integrand
    magnitude: Array  # of the terms in `value`, which may cancel
    gain: Array  # what the step is expected to save
    profile: Array  # (pieces, nodes): the slowness for a length, the integrand for an action
    unevenness: Array  # largest over smallest speed, for a length
    idle: Mask  # too cheap to matter, and held still


def at_rest(paths: Paths) -> Iterate:
    n, (pieces, count, _) = len(paths.start), paths.nodes.shape
    value, magnitude, gain = np.full((3, pieces), np.inf)
    return Iterate(
        np.full(n, MOVING),
        np.zeros(n),
        np.zeros(n),
        np.zeros(n, dtype=bool),
        np.zeros(paths.nodes.shape),
        value,
        magnitude,
        gain,
        np.ones((pieces, count)),
        np.ones(pieces),
        np.zeros(pieces, dtype=bool),
    )

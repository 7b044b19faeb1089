"""Strings that make for a point which the coordinates put at infinity.

Out there a step costs nothing, so segments grow until one leaps the whole space unseen, and its
string passes for the shortest. But the way by infinity may truly be shortest. So such a string is
not dropped: it is held to the searched region, and measured again.
"""

import numpy as np

from ot_action._arrays import Array, Mask
from ot_action.geodesics.routing import _strings
from ot_action.geodesics.routing._found import KEPT, LOST, SEGMENTS, Found
from ot_action.geodesics.routing._routes import one_route_each
from ot_action.lagrangians.metric import Field

FREE = 1e-8  # of a string's mean length for a segment: too little to show in any cost


def has_fled(metric: Field, found: Found) -> Mask:
    """Of the strings outside the searched region, those whose length cannot be trusted."""
    least = _strings.measure(metric, found.corners).lengths.min(axis=1)
    return (found.misfit > LOST) | ~(least > FREE * found.length / KEPT)


def fetch_back(metric: Field, found: Found, box: tuple[Array, Array]) -> Found:
    """The strings cut off at a `box`, in short segments, and left unpulled."""
    inner = np.clip(found.corners[:, 1:-1], *box)
    lines = one_route_each(inner).lines(found.corners[:, 0], found.corners[:, -1])
    corners = lines.sample(lines.speeds(), np.linspace(0, 1, SEGMENTS[-1] + 1))
    length, misfit = _strings.check(metric, _strings.measure(metric, corners))
    return found._replace(
        cut=np.full(len(length), len(SEGMENTS) - 1),
        corners=np.clip(corners[:, :: SEGMENTS[-1] // KEPT], *box),  # against rounding
        length=length,
        misfit=misfit,
    )

"""Heats: routes that the graph cannot rank race at a low degree, and few of them go on."""

import numpy as np

from ot_action._arrays import Array, Indices, Mask, least_beside
from ot_action.geodesics._paths import Paths
from ot_action.geodesics.refining._functional import Functional
from ot_action.geodesics.refining._iterate import MOVING, SETTLED, SLIGHT_DAMPING
from ot_action.geodesics.refining._newton import relax

HEATS = 2, 3, 3, 4  # Newton iterations in each; the routes that are left then all go on
TOL = 1e-2  # at which a route has all but settled
MARGIN = 0.05  # of its magnitude, by which a route may trail beyond what explains that
PROMISE = 4  # times the saving that its next step expects, which a route may still make
COMPARED = 16  # times at which two routes are compared
MERGED = 1.0  # widths between two routes that will end on one path


def run_heats(
    functional: Functional, paths: Paths, pair: Indices, width: float, margin: float
) -> tuple[Paths, Indices]:
    """The routes that may win, after they have moved, and which they are."""
    rows, n = np.arange(len(pair)), len(pair)
    low, high, moving = np.full(n, -np.inf), np.full(n, np.inf), np.ones(n, dtype=bool)
    for iterations in HEATS:
        racing = paths.take(some := np.flatnonzero(moving[rows]))
        state = relax(functional, racing, TOL, iterations)
        paths.nodes[paths.pieces_of(some)] = racing.nodes
        value = functional.fine_values(racing)
        doubt = racing.total(np.abs(value - state.value))
        high[rows[some]] = racing.total(value) + doubt
        slack = margin * racing.total(state.magnitude) + PROMISE * racing.total(state.gain)
        is_convex = (state.damping <= SLIGHT_DAMPING) & (state.phase <= SETTLED)
        low[rows[some]] = np.where(is_convex, racing.total(value) - doubt - slack, -np.inf)
        moving[rows[some]] = state.phase == MOVING

        loses = low[rows] > least_beside(pair[rows], high[rows])
        kept = ~loses & ~_shadowed(paths, pair[rows], high[rows], width)
        paths, rows = paths.take(np.flatnonzero(kept)), rows[kept]
        moving[rows] &= np.bincount(pair[rows])[pair[rows]] > 1
        if not moving[rows].any():
            break
    return paths, rows


def _shadowed(paths: Paths, pair: Indices, value: Array, width: float) -> Mask:
    """The paths that keep close to a cheaper one of their pair."""
    order = np.lexsort((value, pair))
    places = paths.sweep(paths.steady(), np.linspace(0, 1, COMPARED + 2)[1:-1])[order]
    shadowed = np.zeros(len(pair), dtype=bool)
    for lag in range(1, np.bincount(pair).max()):
        later = lag + np.flatnonzero(pair[lag:] == pair[:-lag])
        gaps = ((places[later] - places[later - lag]) ** 2).sum(axis=2).max(axis=1)
        shadowed[order[later]] |= gaps < (MERGED * width) ** 2
    return shadowed & np.isfinite(value)

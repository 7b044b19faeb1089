"""The pairs whose costs lie beyond float64."""

import numpy as np

from ot_action._arrays import Array, Indices, Mask
from ot_action.geodesics.refining import Functional
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.extremes import diagnose


def mark_extremes(functional: Functional, value: Array, x: Array, y: Array) -> tuple[Array, Mask]:
    """The costs of paths with these values, and which of them overflow or underflow."""
    cost = functional.cost(value)
    if functional.power == 1:
        return cost, cost == np.inf
    moves = (x != y).any(axis=1)
    # Sums of infinite terms may come out as NaN, which would blame the domain.
    if (lost := np.isnan(cost) & moves).any():
        at_ends = (functional.L._integrand((y - x)[lost], end[lost]) for end in (x, y))
        cost[lost] = np.where(np.isinf(sum(at_ends)), np.inf, np.nan)
    cost[~moves] = 0
    return cost, moves & ((cost == np.inf) | (cost < np.finfo(float).tiny))


def describe(L: BaseLagrangian, X: Array, Y: Array, i: Indices, j: Indices) -> str:
    """The worst of the pairs from ``X[i]`` to ``Y[j]``, its cause, and a remedy for them all."""
    with np.errstate(all="ignore"):
        found = diagnose(L, X[i], Y[j])
    return f"L puts the cost from row {i[found.pair]} to row {j[found.pair]} {found}."

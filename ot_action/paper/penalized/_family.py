"""A family of m Chebyshev paths, one series for each, and its mean action."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ot_action._arrays import Array
from ot_action.basis import gauss_legendre
from ot_action.geodesics.result import Geodesic
from ot_action.lagrangians.base import BaseLagrangian, QuadraticLagrangian
from ot_action.paper._series import Quadrature, quadrature

ORDERS = (10, 16, 24, 36, 54)  # from the paper's own, by halves, to where Newton steps grow slow
MOST_NODES = 400  # past which they are not doubled again, for the same reason
FIT = 1e-3  # relative excess of action at which an order is high enough
NUDGE = 1e-5  # of the clouds' size, for differences of a gradient that may be differences itself
SPARE_NODES = 10  # beyond twice the order, for the variation of L itself
SLOWEST = 1e-30  # rate of a clock, by which velocities are divided


def ends(family: Array) -> tuple[Array, Array]:
    return family[:, 0], family[:, 0] + family[:, 1]


def nodes_for(order: int) -> int:
    return 2 * order + SPARE_NODES


@dataclass(frozen=True)
class MeanAction:
    """The mean discrete action, with each path on a fixed clock.

    `clock` is dt/ds at the nodes, where s is the argument of the polynomials. The paper's is 1.
    A least-action path lingers where the density is low, which no polynomial of low order can
    imitate; with a clock that does the lingering, the polynomial only has to follow the curve.
    """

    L: BaseLagrangian
    clock: Array  # (m, nodes)

    def each(self, family: Array) -> Array:
        """The action of every path; NaN for one that leaves the domain of L."""
        rule = self._rule(family)
        if not np.isfinite(rule.states(family, self.clock)).all():
            return np.full(len(family), np.nan)
        with np.errstate(all="ignore"):
            rest = self.L(np.zeros(self.L.dim), np.stack(ends(family))).sum(axis=0)
            return np.where(np.isfinite(rest), rule.action(self.L, family, self.clock), np.nan)

    def __call__(self, family: Array) -> float:
        return float(self.each(family).mean())

    def gradient(self, family: Array) -> Array:
        rule = self._rule(family)
        momentum, force = self.L.gradient(*rule.states(family, self.clock))
        return rule.gradient(momentum, force, self.clock) / len(family)

    def model(self, family: Array, length: float) -> tuple[Array, Array]:
        """The gradient, and each path's Hessian from differences over a small part of `length`."""
        (m, terms, dim), rule, step = family.shape, self._rule(family), NUDGE * length
        (v, w), shares = rule.states(family, self.clock), rule.weights * self.clock
        pushes = step * np.eye(2 * dim + 1, 2 * dim, -1)[:, None, None]
        slopes = np.concatenate(self.L.gradient(v + pushes[..., :dim], w + pushes[..., dim:]), -1)
        gradient = rule.gradient(slopes[0, ..., :dim], slopes[0, ..., dim:], self.clock) / m
        second = np.nan_to_num(slopes[1:] - slopes[0]).transpose(1, 0, 3, 2)
        second *= shares[:, None, None] / (m * step)
        second[:, :dim] /= self.clock[:, None, None]
        second[:, :, :dim] /= self.clock[:, None, None]
        second = second.reshape(m, 2, dim, 2, dim, -1).transpose(0, 2, 4, 1, 3, 5)
        hessian = second.reshape(m * dim**2, -1) @ _products(terms - 1, self.clock.shape[1])
        hessian = hessian.reshape(m, dim, dim, terms, terms).transpose(0, 3, 1, 4, 2)
        hessian = hessian.reshape(m, terms * dim, terms * dim)
        return gradient, (hessian + hessian.mT) / 2

    def _rule(self, family: Array) -> Quadrature:
        return quadrature(family.shape[1] - 1, self.clock.shape[1])


@lru_cache(maxsize=2)
def _products(order: int, n_nodes: int) -> Array:
    both = np.stack(quadrature(order, n_nodes)[1::-1])
    return np.einsum("ark,brl->abrkl", both, both).reshape(4 * n_nodes, -1)


def best_clock(L: BaseLagrangian, v: Array, w: Array) -> Array:
    """A multiple of dt/ds for the least action along given curves: constant speed in the metric.

    Only a Lagrangian quadratic in v has such a rule. Any other keeps the clock s.
    """
    if not isinstance(L, QuadraticLagrangian):
        return np.ones(v.shape[:-1])
    with np.errstate(all="ignore"):
        rate = np.sqrt(L(v, w))
        rate = rate / rate.max(axis=1, keepdims=True)
    return np.where(np.isfinite(rate), np.maximum(rate, SLOWEST), 1.0)


def retimed(L: BaseLagrangian, family: Array, n_nodes: int) -> MeanAction:
    """The action on the best clock for `family`."""
    rule = quadrature(family.shape[1] - 1, n_nodes)
    clock = best_clock(L, *rule.states(family))
    return MeanAction(L, clock / (clock @ rule.weights)[:, None])


def fit(paths: Geodesic, order: int, *, by_length: bool) -> Array:
    """The family nearest to `paths`, with s as their arc length or as their time."""
    nodes, q = gauss_legendre(nodes_for(order))
    points = paths.path(np.r_[0, 1, nodes], "arclength" if by_length else "time")
    start, chord = points[:, :1], points[:, 1:2] - points[:, :1]
    root = np.sqrt(q)[:, None]
    project = np.linalg.pinv(root * quadrature(order, len(nodes)).place[:, 2:]) * root.T
    detours = points[:, 2:] - start - nodes[:, None] * chord
    return np.concatenate([start, chord, project @ detours], axis=1)


def fit_closely(L: BaseLagrangian, paths: Geodesic) -> tuple[Array, MeanAction]:
    """A family near `paths`, of the lowest order that keeps their action."""
    allowed = FIT * np.abs(paths.cost).sum()
    for order in ORDERS:
        family = fit(paths, order, by_length=isinstance(L, QuadraticLagrangian))
        action = retimed(L, family, nodes_for(order))
        costs = action.each(family)
        # A narrow gap in the density calls for more nodes, not for a higher order.
        while np.abs(costs - paths.cost).sum() > allowed and action.clock.shape[1] < MOST_NODES:
            finer = retimed(L, family, 2 * action.clock.shape[1])
            if np.abs((refined := finer.each(family)) - costs).sum() <= allowed / 2:
                break
            action, costs = finer, refined
        if np.maximum(costs - paths.cost, 0).sum() <= allowed:
            break
    return family, action

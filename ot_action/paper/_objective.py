"""The penalised objective of a family of Chebyshev paths, and two ways to lower it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from ot_action._core.arrays import Array
from ot_action.basis import gauss_legendre
from ot_action.geodesics.result import Geodesic
from ot_action.lagrangians.base import BaseLagrangian, QuadraticLagrangian
from ot_action.paper.descent import Quadrature, quadrature
from ot_action.paper.penalty import Penalty

ORDERS = (10, 16, 24, 36, 54)  # from the paper's own, by halves, to where Newton steps grow slow
MOST_NODES = 400  # past which they are not doubled again, for the same reason
FIT = 1e-3  # relative excess of action at which an order is high enough
SPARE_NODES = 10  # beyond twice the order, for the variation of L itself
SLOWEST = 1e-30  # rate of a clock, by which velocities are divided

HALVINGS = 20  # of a step, until it is useless
# Damping is in units where 1 moves an endpoint by about the size of its cloud.
FIRST_DAMPING, LEAST_DAMPING = 0.3, 1e-3
EASING, MOST_DOUBLINGS = 3, 3  # of the damping, after a good step and after a poor one
LEAST_FORCE = 0.1  # of the mean force, so that an endpoint at rest is damped too
LEAST_CURVATURE, JITTER = 1e-9, 1e-14  # relative; they keep the two systems invertible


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

    nudge = 1e-5  # of the clouds' size, for differences of a gradient that may be differences too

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
        (m, terms, dim), rule, step = family.shape, self._rule(family), self.nudge * length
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


class Objective(NamedTuple):
    """The paper's J, divided by the number of paths."""

    action: MeanAction
    penalties: tuple[Penalty, Penalty]
    weights: tuple[float, float]

    def __call__(self, family: Array) -> float:
        action = self.action(family)
        if not np.isfinite(action):
            return np.inf
        terms = zip(self.weights, self.penalties, ends(family), strict=True)
        return action + sum(weight * penalty(points) for weight, penalty, points in terms)

    def lowered(
        self, family: Array, value: float, step: Array, bend: Any, most: int
    ) -> tuple[Array, float, int]:
        """Halve a curved step until it lowers `value`; where that leads, and the halvings."""
        for halvings in range(most):
            if (lower := self(trial := family + step / 2**halvings + bend / 4**halvings)) < value:
                return trial, lower, halvings
        return family, value, most


Step = tuple[Array, float, float]  # a family, its objective, and the fall that is still in sight


def descent(objective: Objective, family: Array, length: float, gram: Array) -> Iterator[Step]:
    """Gradient steps, with one step size for the starts, the ends and the kernel weights theta.

    The coefficients are ``gram @ theta``. The step size is halved whenever it would go uphill.
    """
    value, eta, halvings = objective(family), 0.0, 0
    most = 3 * HALVINGS  # as the first size is a wild guess
    while halvings < most:
        gradient = objective.action.gradient(family)
        pulls = zip(objective.weights, objective.penalties, ends(family), strict=True)
        d_start, d_end = (weight * penalty.gradient(points) for weight, penalty, points in pulls)
        d_start, d_end = d_start + gradient[:, 0] - gradient[:, 1], d_end + gradient[:, 1]
        d_inner = np.tensordot(gram, np.tensordot(gram, gradient[:, 2:], 1), 1)
        direction = np.concatenate([np.stack([d_start, d_end - d_start], axis=1), d_inner], axis=1)
        eta = eta / 2**halvings or length / (np.abs(direction).max() or 1.0)
        family, value, halvings = objective.lowered(family, value, -eta * direction, 0, most)
        yield family, value, length * np.abs(direction).max(axis=(1, 2)).sum()


def newton(objective: Objective, family: Array, length: float) -> Iterator[Step]:
    """Damped Newton steps, until none goes downhill. `length` is the size of the clouds."""
    value, damping, halvings = objective(family), FIRST_DAMPING, 0
    while halvings < HALVINGS:
        step, bend, remaining = _newton_step(objective, family, length, damping)
        before = value
        family, value, halvings = objective.lowered(family, value, step, bend, HALVINGS)
        if before - value > remaining / 2:
            damping = max(damping / EASING, LEAST_DAMPING)
        else:
            damping *= 2 ** min(halvings + 1, MOST_DOUBLINGS)
        yield family, value, remaining


def _newton_step(
    objective: Objective, family: Array, length: float, damping: float
) -> tuple[Array, Array, float]:
    """A step, its second-order correction, and the fall that it predicts.

    The paths meet only in the penalties, and only at their ends. So each path's coefficients are
    eliminated first, which leaves small blocks plus the penalties' term of low rank.
    """
    m, _, dim = family.shape
    gradient, hessian = objective.action.model(family, length)
    gradient, outer, inner = gradient.reshape(m, -1, 1), slice(2 * dim), slice(2 * dim, None)
    to_chord = np.kron([[1, 0], [-1, 1]], np.eye(dim))  # (start, end) to (start, displacement)
    coupling = hessian[:, inner, outer] @ to_chord
    right = np.concatenate([gradient[:, inner], coupling], axis=2)
    relax, response = np.split(_solve_positive(hessian[:, inner, inner], right), [1], axis=2)
    slope = (to_chord.T @ gradient[:, outer] - coupling.mT @ relax).reshape(m, 2, dim)
    blocks = to_chord.T @ hessian[:, outer, outer] @ to_chord - coupling.mT @ response
    force = np.abs(slope).max(axis=2)
    stiffness = np.repeat(force + (LEAST_FORCE * force.mean() or 1.0), dim, axis=1) / length

    models = [p._model(at) for p, at in zip(objective.penalties, ends(family), strict=True)]
    factors = []
    for side, (weight, model) in enumerate(zip(objective.weights, models, strict=True)):
        own = slice(side * dim, (side + 1) * dim)
        slope[:, side] += weight * model.gradient
        blocks[:, own, own] += weight * model.blocks
        factors.append(np.sqrt(weight) * model.factor)
    solve = _endpoint_solver(blocks, damping * stiffness, factors)
    move = solve(slope)
    remaining = ((gradient[:, inner] * relax).sum() - slope.ravel() @ move.ravel()) / 2

    # The clouds with small penalty form a curved valley, which a straight step soon leaves.
    for side, (points, model) in enumerate(zip(ends(family), models, strict=True)):
        shift = move.reshape(m, 2, dim)[:, side]
        missed = model.change(points + shift) - np.tensordot(shift, model.factor, 2)
        slope[:, side] = objective.weights[side] * model.factor @ missed
    back = solve(slope)
    step = np.concatenate([to_chord @ move, -relax - response @ move], axis=1)
    bend = np.concatenate([to_chord @ back, -response @ back], axis=1)
    return step.reshape(family.shape), bend.reshape(family.shape), float(remaining)


def _solve_positive(matrices: Array, right: Array) -> Array:
    """Solve, with any negative curvature reversed so that the step goes downhill."""
    try:
        np.linalg.cholesky(matrices)
        return np.asarray(np.linalg.solve(matrices, right), dtype=float)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        values = np.abs(values) + LEAST_CURVATURE * np.abs(values).max(axis=1, keepdims=True)
        return vectors @ (vectors.mT @ right / values[..., None])


def _endpoint_solver(
    blocks: Array, damping: Array, factors: list[Array]
) -> Callable[[Array], Array]:
    """Solves ``(|blocks| + damping + F F^T) move = -slope``, in whichever space is smaller."""
    m, dim, _ = factors[0].shape
    unit = 1 / np.sqrt(damping)
    values, vectors = np.linalg.eigh(blocks * unit[:, None] * unit[..., None])
    root = unit[..., None] * vectors / np.sqrt(np.abs(values) + 1)[:, None]
    F = np.concatenate([root[:, :dim].mT @ factors[0], root[:, dim:].mT @ factors[1]], axis=2)
    F = F.reshape(2 * m * dim, -1)
    tall = len(F) > F.shape[1]
    gram = F.T @ F if tall else F @ F.T
    gram.flat[:: len(gram) + 1] += 1 + JITTER * gram.trace()
    factor = scipy.linalg.cho_factor(gram, check_finite=False)

    def solve(slope: Array) -> Array:
        right = -(root.mT @ slope.reshape(m, -1, 1)).ravel()
        move = (
            right - F @ scipy.linalg.cho_solve(factor, right @ F)
            if tall
            else scipy.linalg.cho_solve(factor, right)
        )
        return root @ move.reshape(m, -1, 1)

    return solve

"""Entropic and unbalanced transport by POT, checked against their optimality conditions."""

import warnings

import numpy as np
import scipy
from scipy.sparse import coo_array

from ot_action._arrays import TINY, Array
from ot_action.transports._simplex import Plan, simplex

MAX_WORK = 4e9  # iterations times entries: some seconds
FEWEST_ITERATIONS, MAX_ITERATIONS = 1000, 200_000
LOG_DOMAIN_COST = 10  # plain iterations to one in logarithms
PLAIN_RANGE = 200  # of cost / reg, beyond which the plain iteration underflows
BUDGETS = 256, 64, 16, 4  # parts of the iterations, after each of which the gap is checked
DUST = 1e-15  # a flow this small beside the largest of its row is rounding
ENOUGH = 1e-9  # relative gap, safely under any tolerance in use
BALANCED_STOP, UNBALANCED_STOP = 1e-10, 1e-13  # POT's own tests, set so as not to stop it early
NO_MASS = 1e-200  # less would underflow in the simplex
LEAST_OBJECTIVE = 1e-9  # of the penalty, for a gap to be relative to when the clouds coincide


def regularised_plan(
    matrix: Array, a: Array, b: Array, reg: float, unbalanced: float | None
) -> tuple[Plan, float]:
    """The plan, and its relative distance from optimality."""
    if np.isinf(matrix).any():
        raise ValueError("reg and unbalanced need a path between every pair, and L admits none.")
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    cost, potentials = matrix[np.ix_(rows, columns)], np.full(len(b), -np.inf)
    a, b = a[rows], b[columns]
    iterations = int(np.clip(MAX_WORK / cost.size, FEWEST_ITERATIONS, MAX_ITERATIONS))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # checked here
        if unbalanced is None:
            flow, potentials[columns], miss = _entropic(cost, a, b, reg, iterations)
        else:
            flow, potentials[columns], miss = _unbalanced(cost, a, b, reg, unbalanced, iterations)
    if not (np.isfinite(flow).all() and flow.any()):
        raise ValueError(
            f"reg={reg:g} and unbalanced={unbalanced} leave no usable plan beside costs from "
            f"{cost.min():.3g} to {cost.max():.3g}; "
            "both are in the units of the cost, so raise them."
        )
    i, j = np.nonzero(flow > DUST * flow.max(axis=1, keepdims=True))
    plan = Plan(rows[i], columns[j], flow[i, j], cost[i, j], potentials, 0.0)
    return plan, miss if np.isfinite(miss) else np.inf


def _entropic(
    cost: Array, a: Array, b: Array, reg: float, iterations: int
) -> tuple[Array, Array, float]:
    import ot

    cost = cost - cost.min(axis=1, keepdims=True)  # shifts of rows and columns leave the plan
    floor = cost.min(axis=0)
    cost -= floor
    if cost.max() < PLAIN_RANGE * reg:
        flow, log = ot.sinkhorn(
            a, b, cost, reg, numItermax=iterations, stopThr=BALANCED_STOP, log=True
        )
        log_v = np.log(log["v"])
    else:
        flow, log = ot.bregman.sinkhorn_log(
            a,
            b,
            cost,
            reg,
            numItermax=iterations // LOG_DOMAIN_COST,
            stopThr=BALANCED_STOP,
            log=True,
        )
        log_v = log["log_v"]
    miss = np.abs(flow.sum(axis=1) - a).sum() + np.abs(flow.sum(axis=0) - b).sum()
    return flow, floor + reg * log_v, float(miss)


def _unbalanced(
    cost: Array, a: Array, b: Array, reg: float, penalty: float, iterations: int
) -> tuple[Array, Array, float]:
    import ot

    # A constant taken off the cost only scales the plan; without it, POT's kernel underflows.
    least = cost.min()
    cost, dense = cost - least, None
    for budget in (iterations // part for part in BUDGETS):
        flow = dense = ot.solve(
            cost,
            a,
            b,
            reg=reg,
            unbalanced=penalty,
            max_iter=budget,
            tol=UNBALANCED_STOP,
            plan_init=dense,
        ).plan
        if not reg and np.isfinite(dense).all():
            flow = _sharpen(dense, cost, a, b, penalty)
        potentials, miss = _duality_gap(flow, cost, a, b, reg, penalty)
        if miss < ENOUGH:
            break
    return flow * np.exp(-least / (2 * penalty + reg)), potentials, miss


def _sharpen(flow: Array, cost: Array, a: Array, b: Array, penalty: float) -> Array:
    """Finish what POT's iteration only nears: the exact optimum on the support it suggests.

    On a forest, u_i + v_j = c_ij fixes the potentials up to one shift a tree, and the shift is the
    one that balances the tree's masses a exp(-u / penalty) and b exp(-v / penalty).
    """
    n, m = cost.shape
    sent, received = flow.sum(axis=1), flow.sum(axis=0)
    rows, columns = np.flatnonzero(sent > NO_MASS), np.flatnonzero(received > NO_MASS)
    i, j, *_ = simplex(cost[np.ix_(rows, columns)], sent[rows], received[columns])
    i, j = rows[i], columns[j]
    while len(i):
        edges = np.arange(len(i))
        ends = coo_array(
            (np.ones(2 * len(i)), (np.append(i, n + j), np.tile(edges, 2))), (n + m, len(i))
        )
        gram = scipy.sparse.linalg.splu((ends.T @ ends).tocsc())
        potentials = ends @ gram.solve(cost[i, j])
        mass = np.append(a, b) * np.exp(-potentials / penalty)
        count, tree = scipy.sparse.csgraph.connected_components(ends @ ends.T)
        ratio = np.sqrt(
            np.bincount(tree[n:], mass[n:], count) / np.bincount(tree[:n], mass[:n], count)
        )
        mass = np.nan_to_num(mass * np.append(ratio[tree[:n]], 1 / ratio[tree[n:]]))
        moved = gram.solve(ends.T @ mass)
        if not moved.min() < 0:
            sharp = coo_array((moved, (i, j)), cost.shape).toarray()
            return min(sharp, flow, key=lambda f: _duality_gap(f, cost, a, b, 0, penalty)[1])
        i, j = np.delete(i, moved.argmin()), np.delete(j, moved.argmin())
    return flow


def _duality_gap(
    flow: Array, cost: Array, a: Array, b: Array, reg: float, penalty: float
) -> tuple[Array, float]:
    """The target potentials that `flow` implies, and the relative gap that they prove."""
    sent, received, product = flow.sum(axis=1), flow.sum(axis=0), np.outer(a, b)
    primal = np.vdot(flow, cost) + penalty * (
        scipy.special.kl_div(sent, a).sum() + scipy.special.kl_div(received, b).sum()
    )
    u, v = (-penalty * np.log(np.maximum(r, TINY)) for r in (sent / a, received / b))
    dual = 0.0
    if reg:
        primal += reg * scipy.special.kl_div(flow, product).sum()
        dual -= reg * np.vdot(product, np.expm1((u[:, None] + v - cost) / reg))
    else:
        u = (cost - v).min(axis=1)
    dual -= penalty * (a @ np.expm1(-u / penalty) + b @ np.expm1(-v / penalty))
    miss = abs(primal - dual) / max(primal, LEAST_OBJECTIVE * penalty)
    return v, float(miss) if np.isfinite(miss) else np.inf

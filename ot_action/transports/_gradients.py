"""The gradient of a plan's cost in the points."""

import numpy as np
import scipy
from scipy.sparse import csr_array, diags_array

from ot_action._arrays import TINY, Array
from ot_action.geodesics.result import Geodesic
from ot_action.transports._regularised import EXACT, Softness

SHARPEST = 1e-7  # entropy beside the costs, under which a plan is a forest and responds no more
LOOSEST = 1e-13  # entropy over penalty: fixes the constant that a balanced plan's potentials share


def point_gradients(
    plan: csr_array, paths: Geodesic, softness: Softness, chords: Array | None
) -> tuple[Array, Array]:
    """In the sources and in the targets. `chords` are given if their squares chose the pairs."""
    slopes = np.array([paths.grad_x, paths.grad_y])
    by_entry = plan.data[:, None] * slopes
    if softness != EXACT:  # a small move leaves an exact plan as it is, but shifts a soft one
        chosen_by = paths.cost
        if chords is not None:
            chosen_by, slopes = (chords**2).sum(axis=1), 2 * np.array([-chords, chords])
        by_entry += _response(plan, paths.cost, softness, chosen_by)[:, None] * slopes
    grad_x, grad_y = (np.zeros((size, slopes.shape[2])) for size in plan.shape)
    for grad, rows, terms in zip((grad_x, grad_y), plan.tocoo().coords, by_entry, strict=True):
        np.add.at(grad, rows, terms)
    return grad_x, grad_y


def _response(plan: csr_array, cost: Array, softness: Softness, chosen_by: Array) -> Array:
    """For each entry, what ``plan.data @ cost`` gains as its cost in `chosen_by` rises.

    The plan minimises a convex function with a Hessian H, so this is -H^-1 `cost`. That is the
    misfit of `cost` to a term for each row plus one for each column, times mass over entropy.
    """
    i, j = plan.tocoo().coords
    mass, (n, m) = plan.data, plan.shape
    scale = min(float(np.average(np.abs(chosen_by), weights=mass)), softness.penalty)
    reg = max(softness.reg, SHARPEST * scale, TINY)
    ends = np.arange(len(i)).repeat(2), np.column_stack([i, n + j]).ravel()
    incidence = csr_array((np.ones(2 * len(i)), ends), (len(i), n + m))
    carried = incidence.T @ mass
    shares = diags_array(1 / np.where(carried > 0, carried, 1)) @ incidence.T @ diags_array(mass)
    leak = np.where(carried > 0, max(reg / softness.penalty, LOOSEST), 1)
    system = (shares @ incidence + diags_array(leak)).tocsc()
    terms = scipy.sparse.linalg.splu(system, "MMD_AT_PLUS_A").solve(shares @ cost)
    return mass * (incidence @ terms - cost) / reg

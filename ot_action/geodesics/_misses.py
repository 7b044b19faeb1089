"""Telling the user which geodesics missed their tolerance, and why."""

from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask
from ot_action.geodesics.refining import Status
from ot_action.lagrangians.base import Advice


class Misses(NamedTuple):
    i: Indices
    j: Indices
    error: Array
    status: Indices
    cost: Array

    def take(self, which: Mask) -> "Misses":
        return Misses._make(field[which] for field in self)


def gather(parts: list[Misses]) -> Misses:
    return Misses(*map(np.concatenate, zip(*parts, strict=True)))


def explain(misses: Misses, tol: float, advice: Advice, *, order_is_raisable: bool) -> list[str]:
    """A line for each cause, the worst first: its count, its worst pair and its remedy."""
    order, lines = np.argsort(-misses.error, kind="stable"), []
    _, first, counts = np.unique(misses.status[order], return_index=True, return_counts=True)
    for place, count in sorted(zip(first, counts, strict=True)):
        i, j, error, status, _ = (field[order[place]] for field in misses)
        cause, remedy = _cause_and_remedy(Status(status), advice, order_is_raisable)
        lines.append(
            f"{count} geodesic(s) missed tol={tol:g} because {cause}; the worst, from row {i} to "
            f"row {j}, has estimated error {error:.1e}. To mend it, {remedy}."
        )
    return lines


def _cause_and_remedy(status: Status, advice: Advice, order_is_raisable: bool) -> tuple[str, str]:
    ease = f"loosen tol, or {advice.smooth}"
    return {
        Status.UNDEFINED: ("no path was found inside the domain of L", advice.connect),
        Status.BLOCKED: ("the path leans on the edge of the domain of L", advice.soften),
        Status.BEATEN: ("its route was given up for one that then failed", ease),
        Status.UNRESOLVED: (
            "the search could not rule out a cheaper route",
            f"pass guide points along the best routes, or {advice.smooth}",
        ),
        Status.CUSP: ("the path has a cusp", advice.smooth),
        Status.OUT_OF_ORDER: (
            "the path needs more polynomial order than is allowed",
            "raise max_order" if order_is_raisable else ease,
        ),
        Status.STAGNANT: ("finer meshes stopped lowering the error", ease),
        Status.OUT_OF_ROUNDS: ("the path was still moving on the last mesh allowed", ease),
        Status.ROUNDING: ("rounding in float64 allows no less", "loosen tol"),
    }[status]

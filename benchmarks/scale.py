"""Large transports: building the geometry, the plan and one interpolation, beside a peer."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ot

import ot_action as ota
from benchmarks import problems
from benchmarks.measure import CORES, Run, measure, show
from benchmarks.problems import Problem

LOOSE = {"tol": 1e-3}
EUCLIDEAN = {"tol": 1e-3, "pairing": "euclidean"}


def ring() -> None:
    for n in (2000, 10_000):
        _beside_pot(f"ring, n = {n:,}", (problems.ring, *problems.ring_clouds(n)), {})


def blood(data: Path) -> None:
    X, _, Y = problems.blood(data)
    problem = problems.kernel(np.vstack([X, Y]), 1.0, 0.1), X, Y
    exact = _beside_pot("blood", problem, {})
    for options in ({"unbalanced": 10.0}, {"reg": 3e-5}):
        run = timed(problem, **options)
        show(
            f"  {_named(options)}",
            run,
            f"{run.value[1]}; {run.seconds / exact.seconds:.3g} x exact",
        )


def embryoid(data: Path) -> None:
    X, _, Y, *later = problems.embryoid(data)
    problem = problems.kernel(np.vstack([X, Y, *later]), 0.65), X, Y
    _beside_pot("embryoid body", problem, EUCLIDEAN, LOOSE, {})


def cite(data: Path) -> None:
    X, _, Y, last = problems.cite(data)
    _beside_pot("CITE", (problems.kernel(np.vstack([X, Y, last]), 0.2), X, Y), EUCLIDEAN, LOOSE)


def against_all_pairs() -> None:
    for name, problem, tol in (
        ("bend, 40 columns", problems.bend(80, 1500, 40), 1e-3),
        ("box obstacle", problems.box(100), 1e-6),
    ):
        ours, full = timed(problem, tol=tol), measure(partial(_all_pairs, problem))
        show(name, ours, ours.value[1])
        straight = timed(problem, tol=tol, pairing="euclidean")
        show("  Euclidean pairs", straight, f"cost {straight.value[0] / full.value - 1:.1%} more")
        show(
            "  full matrix and POT",
            full,
            f"ours differs by {ours.value[0] / full.value - 1:.0e}",
            ours,
        )


def timed(problem: Problem, **options: Any) -> Run:
    """Its value is the plan's cost, and a summary."""
    return measure(partial(_solve, problem, options))


def _solve(problem: Problem, options: dict[str, Any]) -> tuple[float, str]:
    geometry, X, Y = problem
    result = ota.transport(geometry(), X, Y, n_jobs=CORES, **options)
    result.interpolate(0.5)
    plan, each = result.plan, result.n_geodesics / (len(X) + len(Y))
    partners = (plan.data > plan.sum(axis=1).repeat(np.diff(plan.indptr)) / 100).sum() / len(X)
    return result.cost, (
        f"cost {result.cost:.7g}, gap {result.gap:.0e}, converged {result.converged}, "
        f"{each:.1f} geodesics a point, {partners:.1f} partners over 1%"
    )


def _all_pairs(problem: Problem) -> float:
    geometry, X, Y = problem
    costs = ota.cost_matrix(geometry(), X, Y, n_jobs=CORES)
    return costs.max() * _pot(costs / costs.max())


def _pot(costs: np.ndarray) -> float:
    return ot.emd2([], [], costs, numItermax=10**10)


def _beside_pot(name: str, problem: Problem, *settings: dict[str, Any]) -> Run:
    peer = measure(lambda: _pot(ot.dist(*problem[1:])))
    show(f"{name}: POT, Euclidean", peer)
    for options in settings:
        run = timed(problem, **options)
        remark = f"{run.seconds / peer.seconds:.3g} x POT; Ctrl-C waits up to {run.wait:.1f} s"
        show(f"  {_named(options)}", run, f"{run.value[1]}; {remark}")
    return run


def _named(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in options.items()) or "defaults"

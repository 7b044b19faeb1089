"""Our time, error and memory beside a peer's. Peers that can be split run on both cores too."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np

import ot_action as ota
from benchmarks import peers, problems
from benchmarks.measure import CORES, errors, measure, show, typical


def pairs() -> None:
    X, Y = problems.ring_clouds(2000)
    halves = list(zip(np.array_split(X, CORES), np.array_split(Y, CORES), strict=True))
    for name, L, jet in (
        ("ring", problems.ring, peers.ring_jet),
        ("mixture", problems.ring_mixture, peers.mixture_jet),
    ):
        true = ota.geodesic(L(), X, Y, tol=1e-11).cost
        ours = typical(lambda L=L: ota.geodesic(L(), X, Y, n_jobs=CORES).cost)
        show(f"2,000 pairs, {name}", ours, errors(ours.value, true))
        others = {
            "solve_bvp": partial(_each, partial(peers.collocation, jet)),
            "L-BFGS": partial(_each, partial(peers.quasi_newton, jet)),
        }
        if name == "ring" and find_spec("stochman"):
            others["stochman"] = partial(_in_batches, peers.splines)
        for label, solve in others.items():
            peer = measure(*(partial(solve, *half) for half in halves))
            show(f"  {label}", peer, errors(peer.value, true), ours)


def _each(solve: Callable[..., float], X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.array([solve(x, y) for x, y in zip(X, Y, strict=True)])


def _in_batches(solve: Callable[..., np.ndarray], X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return np.concatenate([solve(X[k : k + 100], Y[k : k + 100]) for k in range(0, len(X), 100)])


def matrix() -> None:
    X, Y = problems.ring_clouds(300)
    true = ota.cost_matrix(problems.ring(), X, Y, tol=1e-10)
    ours = measure(lambda: ota.cost_matrix(problems.ring(), X, Y, n_jobs=CORES))
    show("300 x 300 costs, ring", ours, errors(ours.value, true))
    peer = measure(*(partial(peers.fast_marching, half, Y) for half in np.array_split(X, CORES)))
    show("  scikit-fmm", peer, errors(peer.value, true), ours)

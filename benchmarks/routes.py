"""How often a geodesic under a metric is wrong yet marked converged."""

import time
import warnings
from itertools import product

import joblib
import numpy as np

import ot_action as ota
from benchmarks.geometries import CHARTS, FAMILIES, SPACES, problem
from benchmarks.measure import CORES

DIMS, CONDITIONS, SEEDS = (2, 3), (10, 100, 1000, 10_000), 2
PAIRS = 30  # in a call: so few that neighbours seldom help
WRONG = 2e-6  # twice the default tolerance, since the truth has an error too


def report() -> None:
    cases = list(product(FAMILIES, DIMS, CONDITIONS, range(SEEDS)))
    tasks = (joblib.delayed(_tally)(*case[0], *case[1:3], 1000 + k) for k, case in enumerate(cases))
    tallies = np.array(joblib.Parallel(CORES)(tasks))
    print(
        f"{'':<22}{'pairs':>7}{'wrong':>7}{'unconverged':>13}{'truth beaten':>14}{'ms a pair':>11}"
    )
    groups = {name: [name in case[0] for case in cases] for name in (*SPACES, "itself", *CHARTS)}
    groups |= {f"condition {c}": [case[2] == c for case in cases] for c in CONDITIONS}
    for name, rows in (groups | {"all": [True] * len(cases)}).items():
        pairs, wrong, missed, beaten, seconds = tallies[rows].sum(axis=0)
        counts = f"{pairs:7.0f}{wrong:7.0f}{missed:13.0f}{beaten:14.0f}"
        print(f"{name:<22}{counts}{1e3 * seconds / pairs:11.0f}")
    for k in np.flatnonzero(tallies[:, 1:3].any(axis=1)):
        print(f"{cases[k][:3]}, seed {1000 + k}: {tallies[k, 1:3]} wrong, unconverged")


def _tally(space: str, chart: str, dim: int, condition: float, seed: int) -> list[float]:
    with warnings.catch_warnings(action="ignore", category=ota.ConvergenceWarning):
        case = problem(space, chart, dim, condition, PAIRS, seed)
        start = time.process_time()
        found = ota.geodesic(ota.MetricLagrangian(case.metric, dim), case.x, case.y, n_jobs=1)
        seconds = time.process_time() - start
        wrong = found.converged & (np.abs(case.errors(found)) > WRONG)
    beaten = found.converged & ~wrong & (found.cost < case.cost * (1 - WRONG))
    return [PAIRS, wrong.sum(), (~found.converged).sum(), beaten.sum(), seconds]

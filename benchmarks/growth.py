"""How time grows with the clouds, the background and the dimension."""

import ot_action as ota
from benchmarks import problems, scale
from benchmarks.measure import CORES, errors, measure, show


def report() -> None:
    for n in (300, 3000):
        run = scale.timed((problems.ring, *problems.ring_clouds(n)))
        show(f"ring, n = {n:,}", run, run.value[1])
    for size in (10_000, 100_000):
        _planar_pairs(size)
    for n, size, dim in ((200, 2000, 5), (2000, 2000, 5), (200, 20_000, 5), (200, 2000, 50)):
        run = scale.timed(problems.bend(n, size, dim), **scale.LOOSE)
        show(f"bend, n = {n:,}, {size:,} samples, d = {dim}", run, run.value[1])


def _planar_pairs(size: int) -> None:
    """Pairs on a kernel estimate of the ring."""
    L, (X, Y) = (
        problems.kernel(ota.Ring(problems.SIGMA).sample(size, 0), 1.0),
        problems.ring_clouds(2000),
    )
    run = measure(lambda: ota.geodesic(L(), X, Y, n_jobs=CORES).cost)
    true = ota.geodesic(L(), X[:10], Y[:10], tol=1e-9).cost
    show(f"2,000 pairs, {size:,} samples", run, errors(run.value[:10], true))

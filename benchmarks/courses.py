"""Time courses: W1 and the energy distance to a time that is left out of everything, and speed."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ot_action as ota
from benchmarks import methods, problems
from benchmarks.measure import measure, show
from benchmarks.problems import Course

Days = dict[float, np.ndarray]
SEEN, SCORED = 500, 1000  # points of a time


def scores(data: Path) -> None:
    print("W1 and energy distance over those of straight lines, then the worst time's W1")
    for name, (points, times) in _courses(data):
        folds = []
        for rng in map(np.random.default_rng, range(2)):
            days = {t: rng.permutation(points[times == t]) for t in np.unique(times)}
            for t in list(days)[1:-1]:
                rest = {day: cells[:SEEN] for day, cells in days.items() if day != t}
                clouds = _predictions(rest, t, ["auto", False, True], with_fermat=True)
                folds.append([methods.distances(cloud, days[t][:SCORED]) for cloud in clouds])
        straight, *others = np.swapaxes(folds, 0, 1)
        print(name)
        names = "Fermat graph", "default", "smooth=False", "smooth=True"
        for method, found in zip(names, others, strict=True):
            ratios = np.append(found.mean(0) / straight.mean(0), (found / straight)[:, 0].max())
            print(f"  {method:<16}{ratios.round(3)}", flush=True)


def embryoid(data: Path) -> None:
    print("All cells: W1 and energy distance")
    days, ways, folds = dict(enumerate(problems.embryoid(data))), ["auto", False, True], []
    for t in list(days)[1:-1]:
        rest = {day: cells for day, cells in days.items() if day != t}
        folds.append([methods.distances(cloud, days[t]) for cloud in _predictions(rest, t, ways)])
    names = ["straight lines", *(f"smooth={way}" for way in ways)]
    for name, found in zip(names, np.swapaxes(folds, 0, 1), strict=True):
        print(f"  {name:<16}{found.mean(axis=0).round(4)}; W1 by time {found[:, 0].round(3)}")


def graph_pairs() -> None:
    print(
        "From 4,000 samples to the cloud half way, 1,000 a side: our time over the Fermat graph's"
    )
    for dim, noise in ((3, 2.0), (30, 0.8)):
        _race(*problems.bend_course(40, dim, noise, 0.5))  # to compile
        ratios = [_race(*problems.bend_course(1000, dim, noise, 0.5)) for _ in range(5)]
        print(f"  {dim} columns: {np.sort(ratios).round(2)}", flush=True)


def growth() -> None:
    for n in (200, 2000, 10_000):
        course = problems.bend_course(n, 10, 0.8, 0.7)
        show(f"fit and one interval, {n:,} cells a time", measure(partial(_one_interval, *course)))


def _one_interval(points: np.ndarray, days: np.ndarray) -> None:
    ota.time_course(points, days).at(1.5)


def _race(points: np.ndarray, days: np.ndarray) -> float:
    samples, X, Y = points[days != 2], points[days == 0], points[days == 4]
    start = time.perf_counter()
    methods.fermat_graph(samples).between(X, Y, 0.5)
    theirs = time.perf_counter() - start
    methods.Action(ota.fit_geometry(samples), "graph").between(X, Y, 0.5)
    return (time.perf_counter() - start) / theirs - 1


def _courses(data: Path) -> Iterator[tuple[str, Course]]:
    for name, file in (("Blood", "hematopoiesis"), ("Embryoid body", "eb_full"), ("EMT", "emt")):
        table = pd.read_csv(data / f"{file}.csv")
        times = table.pop("t").to_numpy()
        yield name, (table.to_numpy(), times)
    days = problems.cite(data)
    cells, times = np.vstack(days), np.repeat([2, 3, 4, 7], [len(day) for day in days])
    yield "CITE, 5 columns", (cells[:, :5] / cells[:, :5].std(axis=0), times)
    yield "CITE, 50 columns", (cells, times)
    yield "Vortex", problems.vortex(150)
    yield "Bend, 10 columns", problems.bend_course(300, 10, 0.8, 0.7)


def _predictions(
    days: Days, t: float, ways: list[bool | str], *, with_fermat: bool = False
) -> Iterator[methods.Cloud]:
    """By straight lines, by the Fermat graph, and by the course with each way to smooth."""
    before, after = max(day for day in days if day < t), min(day for day in days if day > t)
    ends = days[before], days[after], (t - before) / (after - before)
    points = np.vstack(list(days.values()))
    yield methods.Euclidean().between(*ends)
    if with_fermat:
        yield methods.fermat_graph(points).between(*ends)
    course = ota.time_course(points, np.repeat(list(days), [len(x) for x in days.values()]))
    yield from (course.at(t, smooth=way) for way in ways)

"""Time courses: W1 and the energy distance to a time that is left out of everything."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ot_action as ota
from benchmarks import methods, problems

CITE_DAYS = 2, 3, 4, 7
Days = dict[int, np.ndarray]


def embryoid(data: Path) -> None:
    _report("Embryoid body", dict(enumerate(problems.embryoid(data))), ingredients=True)


def cite(data: Path) -> None:
    for name, days in _cite(data):
        _report(name, days, ingredients=False)


def cite_ingredients(data: Path) -> None:
    for name, days in _cite(data):
        some = {t: np.random.default_rng(t).permutation(cells)[:2000] for t, cells in days.items()}
        _report(f"{name}, 2,000 a day", some, ingredients=True)


def _cite(data: Path) -> Iterator[tuple[str, Days]]:
    days = dict(zip(CITE_DAYS, problems.cite(data), strict=True))
    five = np.vstack(list(days.values()))[:, :5]
    yield "CITE, 5 columns", {t: (x[:, :5] - five.mean(0)) / five.std(0) for t, x in days.items()}
    yield "CITE, 50 columns", days


def _report(name: str, days: Days, *, ingredients: bool) -> None:
    print(f"{name}: W1 and energy distance", flush=True)
    scores: dict[str, list[np.ndarray]] = {}
    for t in list(days)[1:-1]:
        rest, start = {day: cells for day, cells in days.items() if day != t}, time.perf_counter()
        for method, cloud in _predictions(rest, t, ingredients=ingredients):
            seconds = time.perf_counter() - start
            scores.setdefault(method, []).append(found := methods.distances(cloud, days[t]))
            print(f"    {t}: {method:<28}{found.round(4)} in {seconds:.0f} s", flush=True)
            start = time.perf_counter()
    for method, values in scores.items():
        print(f"  {method:<33}{np.mean(values, axis=0).round(4)}", flush=True)


def _predictions(days: Days, t: int, *, ingredients: bool) -> Iterator[tuple[str, methods.Cloud]]:
    before, after = max(day for day in days if day < t), min(day for day in days if day > t)
    share = (t - before) / (after - before)
    yield "straight lines", methods.Euclidean().between(days[before], days[after], share)
    table = np.vstack(list(days.values())), np.repeat(list(days), [len(x) for x in days.values()])
    course = ota.time_course(*table)
    print(f"    {t}: {course.L}", flush=True)
    yield "time_course", course.at(t)
    if ingredients:
        yield "  smooth", course.at(t, smooth=True)
        yield "  with the action's pairs", ota.time_course(*table, course.L, pairing="action").at(t)
        ridge = ota.DensityLagrangian(course.L.density, floor="auto")
        yield "  with no ceiling", ota.time_course(*table, ridge, pairing="euclidean").at(t)
        flat = ota.DensityLagrangian(course.L.density, alpha=0)
        yield "straight lines, smooth", ota.time_course(*table, flat).at(t, smooth=True)

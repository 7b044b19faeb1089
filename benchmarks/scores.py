"""Held-out scores between two clouds, on real data and a horseshoe. Lower is better in all."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import ot
import pandas as pd
from scipy.spatial import distance

import ot_action as ota
from benchmarks import methods, problems
from benchmarks.measure import errors

Named = tuple[str, methods.Method]


def blood(data: Path) -> None:
    print("Blood cells: W1 and energy distance to time 1, mean ± s.d. of five draws")
    first, middle, last = problems.blood(data)
    background = np.vstack([first, last])
    for name, method in _methods(background, ota.fit_geometry(background)):
        scores = []
        for rng in map(np.random.default_rng, range(5)):
            X, Y = (rng.permutation(cells)[:400] for cells in (first, last))
            held_out = rng.permutation(middle)[:1500]
            scores.append(methods.distances(method.between(X, Y, 0.5), held_out))
        _print(name, np.mean(scores, axis=0), np.std(scores, axis=0, ddof=1))


def horseshoe() -> None:
    for dim in (30, 50):
        print(f"Horseshoe in {dim} columns: W1 and energy distance in its plane, then in all")
        rng = np.random.default_rng(0)
        days = [problems.horseshoe(300, dim, 0.9 * k, 0.9 * (k + 1), rng) for k in range(5)]
        middle, background = days.pop(2), np.vstack(days)
        fitted = ota.fit_geometry(background, np.repeat([0, 1, 3, 4], 300))
        for name, method in _methods(background, fitted):
            points, weights = method.between(days[0], days[-1], 0.5)
            scores = [methods.distances((points[:, :k], weights), middle[:, :k]) for k in (2, dim)]
            print(f"  {name:<28}{np.concatenate(scores).round(2)}", flush=True)


def _methods(points: np.ndarray, fitted: ota.DensityLagrangian) -> Iterator[Named]:
    """All these data have holes, so a low ceiling shows what lifting it earns."""
    print(f"  {fitted}", flush=True)
    levelled = ota.DensityLagrangian(fitted.density, fitted.alpha, ceiling="auto")
    yield "straight lines", methods.Euclidean()
    yield "fit_geometry", methods.Action(fitted)
    yield "  with Euclidean pairs", methods.Action(fitted, "euclidean")
    yield "  with a low ceiling", methods.Action(levelled)
    yield "Fermat graph", methods.fermat_graph(points)
    yield "neighbour graph", methods.OnGraph(points, neighbours=10, power=1)


def icebergs(data: Path) -> None:
    table, cells = pd.read_csv(data / "icebergs.csv"), pd.read_csv(data / "iceberg_background.csv")
    points, weights = cells[["x_km", "y_km"]].to_numpy(float), cells["weight"].to_numpy()
    bergs = [rows.sort_values("day", kind="stable") for _, rows in table.groupby("berg")][::2]
    print("Icebergs: km from the true track, and from the true partner after one and two years")
    for name, method in _methods(points, ota.fit_geometry(points, weights=weights)):
        scores = [
            _route_misses(method, bergs),
            *(_partner_misses(method, bergs, n) for n in (1, 2)),
        ]
        standard_errors = [np.std(km, ddof=1) / len(km) ** 0.5 for km in scores]
        _print(name, map(np.mean, scores), standard_errors, digits=0)
    if (file := data.parent / "reference" / "geodesics.json").exists():
        cases = [c for c in json.loads(file.read_text())["cases"] if c["density"] == "icebergs"]
        x, y, cost = (np.array([case[key] for case in cases]) for key in ("x", "y", "cost"))
        L = ota.DensityLagrangian(ota.KernelDensity(points, 100, weights))
        print(f"  {len(cases)} reference geodesics: {errors(ota.geodesic(L, x, y).cost, cost)}")


def _route_misses(method: methods.Method, bergs: list[pd.DataFrame]) -> list[float]:
    """For each berg that goes far."""
    tracks = [rows[["x_km", "y_km"]].to_numpy() for rows in bergs]
    tracks = [track for track in tracks if np.linalg.norm(track[-1] - track[0]) > 2000]
    X, Y = (np.array([track[end] for track in tracks]) for end in (0, -1))
    true = [methods.by_arc_length(track, np.linspace(0, 1, 200)) for track in tracks]
    paths = method.paths(X, Y, np.linspace(0, 1, 2000))
    return [distance.cdist(*pair).min(axis=1).mean() for pair in zip(true, paths, strict=True)]


def _partner_misses(method: methods.Method, bergs: list[pd.DataFrame], years: int) -> list[float]:
    """For each of 20 draws of 30 bergs."""
    later = [rows[rows["day"] >= rows["day"].iloc[0] + 365 * years] for rows in bergs]
    ends = [(rows, rest) for rows, rest in zip(bergs, later, strict=True) if len(rest)]
    X, Y = (np.array([pair[k][["x_km", "y_km"]].iloc[0] for pair in ends]) for k in (0, 1))
    costs, misses = method.costs(X, Y), []
    for seed in range(20):
        drawn = np.random.default_rng(seed).permutation(len(X))[:30]
        among = costs[np.ix_(drawn, drawn)]
        matched = drawn[ot.emd([], [], among / among.max()).argmax(axis=1)]
        misses.append(np.linalg.norm(Y[matched] - Y[drawn], axis=1).mean())
    return misses


def _print(name: str, means: Iterable[float], spreads: Iterable[float], digits: int = 3) -> None:
    texts = (f"{m:.{digits}f} ± {s:.{digits}f}" for m, s in zip(means, spreads, strict=True))
    print(f"  {name:<28}{'   '.join(texts)}", flush=True)

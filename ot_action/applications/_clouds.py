"""Checking a list of clouds."""

from collections.abc import Iterable, Mapping
from typing import Any

from ot_action._arrays import Array
from ot_action._checks import Columns
from ot_action.geodesics.pairs import columns_for, endpoints
from ot_action.lagrangians.base import BaseLagrangian, check_lagrangian


def as_clouds(L: BaseLagrangian, clouds: Any) -> tuple[list[Array], Columns]:
    """Each cloud as checked rows, in the user's coordinates, and the order of their columns."""
    check_lagrangian(L)
    one_table = len(getattr(clouds, "shape", ())) == 2 and L.dim > 1
    if one_table or isinstance(clouds, Mapping) or not isinstance(clouds, Iterable):
        raise TypeError(f"clouds must be a list of arrays, each of shape (n, {L.dim}).")
    clouds = list(clouds)
    if not clouds:
        raise ValueError("clouds is empty; pass at least one cloud.")
    columns = columns_for(L, *clouds)
    checked = [endpoints(L, cloud, f"clouds[{k}]", columns) for k, cloud in enumerate(clouds)]
    return [points + L._origin for points in checked], columns

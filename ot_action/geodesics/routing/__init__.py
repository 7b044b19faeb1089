"""Which way round: a `Router` proposes routes for pairs, and estimates lengths for clouds."""

from ot_action.geodesics.routing._estimators import Estimator
from ot_action.geodesics.routing._graph import has_graph
from ot_action.geodesics.routing._neighbours import PASSES
from ot_action.geodesics.routing._routers import Router, router_for
from ot_action.geodesics.routing._routes import Routes, combine_detours
from ot_action.geodesics.routing._taut import SKETCH_ERROR

__all__ = [
    "PASSES",
    "SKETCH_ERROR",
    "Estimator",
    "Router",
    "Routes",
    "combine_detours",
    "has_graph",
    "router_for",
]

"""Optimal transport along curved data: the cost of a move is its least action."""

__version__ = "0.4.0"

from ot_action._core.progress import ConvergenceWarning, OutlierWarning
from ot_action.applications.barycenters import Barycenter, barycenter
from ot_action.applications.clustering import Clustering, cluster, distance_matrix
from ot_action.applications.loading import load
from ot_action.courses.call import time_course
from ot_action.courses.fitting import fit_geometry
from ot_action.courses.result import TimeCourse
from ot_action.courses.scores import Table
from ot_action.densities.custom import Density
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.mixture import Gaussian, GaussianMixture
from ot_action.densities.ring import Ring
from ot_action.geodesics.pairs import cost_matrix, geodesic
from ot_action.geodesics.result import Geodesic
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.lagrangians.general import Lagrangian
from ot_action.lagrangians.metric import MetricLagrangian
from ot_action.paper.penalized import PenalizedTransport, penalized_transport
from ot_action.transports.exact import transport
from ot_action.transports.result import Transport

__all__ = [
    "Barycenter",
    "Clustering",
    "ConvergenceWarning",
    "Density",
    "DensityLagrangian",
    "Gaussian",
    "GaussianMixture",
    "Geodesic",
    "KernelDensity",
    "Lagrangian",
    "MetricLagrangian",
    "OutlierWarning",
    "PenalizedTransport",
    "Ring",
    "Table",
    "TimeCourse",
    "Transport",
    "barycenter",
    "cluster",
    "cost_matrix",
    "distance_matrix",
    "fit_geometry",
    "geodesic",
    "load",
    "penalized_transport",
    "time_course",
    "transport",
]

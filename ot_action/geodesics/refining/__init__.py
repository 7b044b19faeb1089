"""One route to tolerance: a `Refiner` returns a path, its error, and why it stopped."""

from ot_action.geodesics.refining._adapt import Refined, Status
from ot_action.geodesics.refining._functional import Functional, functional_for
from ot_action.geodesics.refining._refiner import Refiner

__all__ = ["Functional", "Refined", "Refiner", "Status", "functional_for"]

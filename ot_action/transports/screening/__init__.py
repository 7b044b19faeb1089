"""Which pairs to solve: exact transport from few geodesics.

Throughout, the pair (i, j) of an n by m problem has the *key* i m + j.
"""

from ot_action.transports.screening._pair_costs import PairCosts
from ot_action.transports.screening._stages import screened_plan, screened_soft_plan

__all__ = ["PairCosts", "screened_plan", "screened_soft_plan"]

"""Transport with free endpoints, held to the samples by a penalty: Section 3."""

from ot_action.paper.penalized._result import PenalizedTransport
from ot_action.paper.penalized._transport import penalized_transport

__all__ = ["PenalizedTransport", "penalized_transport"]

"""What each node sends to whom, in which packets, and what that costs."""

from graphcs.adaptive._lockstep import Receiver, Sender
from graphcs.network._plan import Energy, RoutePlan
from graphcs.network._routing import plan_collection, plan_routes

__all__ = [
    "Energy",
    "Receiver",
    "RoutePlan",
    "Sender",
    "plan_collection",
    "plan_routes",
]

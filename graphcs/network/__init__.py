"""What each node sends to whom, in which packets, and what that costs."""

from graphcs.adaptive._gateway import Gateway
from graphcs.adaptive._lockstep import Receiver, Sender
from graphcs.adaptive._server import Report, Server
from graphcs.network._plan import Energy, RoutePlan
from graphcs.network._routing import plan_collection, plan_routes

__all__ = [
    "Energy",
    "Gateway",
    "Receiver",
    "Report",
    "RoutePlan",
    "Sender",
    "Server",
    "plan_collection",
    "plan_routes",
]

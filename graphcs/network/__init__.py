"""What each node sends to whom, and what that costs."""

from graphcs.network._plan import Energy, RoutePlan
from graphcs.network._routing import plan_collection, plan_routes

__all__ = ["Energy", "RoutePlan", "plan_collection", "plan_routes"]

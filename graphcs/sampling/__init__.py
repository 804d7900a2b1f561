"""Samplers: transformers that design Φ and take measurements."""

from graphcs.sampling._learned import LearnedLocalAggregationSampler
from graphcs.sampling._randomized import RandomizedLocalAggregationSampler

__all__ = ["LearnedLocalAggregationSampler", "RandomizedLocalAggregationSampler"]

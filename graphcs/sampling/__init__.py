"""Samplers: transformers that design Φ and take measurements."""

from graphcs.sampling._randomized import RandomizedLocalAggregationSampler

__all__ = ["RandomizedLocalAggregationSampler"]

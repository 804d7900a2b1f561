"""Samplers: transformers that design Φ and take measurements."""

from graphcs.adaptive._sampler import AdaptiveLocalAggregationSampler
from graphcs.learned._sampler import LearnedLocalAggregationSampler
from graphcs.placement._sampler import LearnedNodeSampler
from graphcs.randomized._cluster import ClusterAggregationSampler
from graphcs.randomized._localization import LocalizationSampler
from graphcs.randomized._min_pinv import MinPinvSampler
from graphcs.randomized._sampler import RandomizedLocalAggregationSampler
from graphcs.randomized._successive import SuccessiveAggregationSampler
from graphcs.randomized._uniform import UniformSampler
from graphcs.randomized._weighted import WeightedSampler
from graphcs.temporal._sampler import ScheduledSampler

__all__ = [
    "AdaptiveLocalAggregationSampler",
    "ClusterAggregationSampler",
    "LearnedLocalAggregationSampler",
    "LearnedNodeSampler",
    "LocalizationSampler",
    "MinPinvSampler",
    "RandomizedLocalAggregationSampler",
    "ScheduledSampler",
    "SuccessiveAggregationSampler",
    "UniformSampler",
    "WeightedSampler",
]

"""MinPinvSampler under constraints."""

import numpy as np
import pytest
from scipy import linalg

from graphcs import Graph, MinPinvSampler


def greedy(U, m, candidates, required):
    """Prefer a higher rank, then the least Σ 1/σ² over the nonzero singular values."""

    def loss(rows):
        singular = linalg.svdvals(U[rows])
        singular = singular[singular > 1e-9]
        return -len(singular), (singular**-2).sum()

    nodes = list(required)
    while len(nodes) < m:
        rest = [node for node in candidates if node not in nodes]
        nodes.append(min(rest, key=lambda node: loss([*nodes, node])))
    return nodes


@pytest.mark.parametrize("required", [[], [31], [0, 1, 2], [0, 1, 3, 5, 7, 9, 11, 13]])
def test_constrained_choice_equals_its_statement(graph, rng, required):
    U, candidates = rng.normal(size=(60, 5)), range(0, 60, 2)
    U[1], U[2] = 2 * U[0], 0  # required rows that add no direction
    sampler = MinPinvSampler(graph, 12, basis=U, candidates=candidates)
    nodes = sampler.set_params(required=required).fit().sampling_nodes_
    assert nodes.tolist() == greedy(U, 12, candidates, required)


def test_default_count_makes_room_for_required_labels(graph):
    named = Graph(graph, labels=[f"s{node}" for node in range(60)])
    sampler = MinPinvSampler(named, n_components=2, required=["s4", "s9", "s30"])
    assert sampler.fit().sampling_nodes_.tolist() == [4, 9, 30]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"candidates": []}, "candidates holds no node"),
        ({"candidates": [0, 1]}, "n_measurements=3 .* 2 nodes in candidates"),
        ({"required": range(4)}, "required holds 4 nodes.*n_measurements=3"),
        ({"candidates": range(2, 9)}, "see only 1 independent direction"),
    ],
)
def test_conflicts_are_named(graph, settings, message):
    with pytest.raises(ValueError, match=message):
        MinPinvSampler(graph, 3, basis=np.eye(60, 3), **settings).fit()

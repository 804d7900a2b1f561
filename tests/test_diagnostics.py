import itertools

import numpy as np
import pytest
from scipy import linalg
from scipy.sparse import csgraph

from graphcs import RandomizedLocalAggregationSampler as Sampler
from graphcs import SensingOperator, diagnostics
from graphcs.graph import compute_basis
from tests.helpers import KINDS, random_adjacency


def test_coherence_of_the_fourier_basis_on_a_cycle():
    cycle = np.roll(np.eye(48), 1, axis=1)
    sampler = Sampler(cycle + cycle.T).fit()
    mu = diagnostics.coherence(sampler, basis=linalg.dft(48, "sqrtn"))
    assert mu == pytest.approx(np.sqrt(3 / 48))
    assert diagnostics.coherence(sampler, basis=np.eye(48)) == 1


def test_condition_number_on_a_support(graph):
    sampler = Sampler(graph, 12, random_state=0).fit()
    singular = linalg.svdvals(sampler.components_ @ compute_basis(graph)[:, [2, 5, 9]])
    assert diagnostics.condition_number(sampler, [2, 5, 9]) == pytest.approx(
        singular[0] / singular[-1]
    )
    assert diagnostics.condition_number(sampler, n_components=13) == np.inf
    with pytest.raises(ValueError, match="support="):
        diagnostics.condition_number(sampler)


def test_isometry_bound_rises_to_the_constant(rng):
    Psi = rng.normal(size=(6, 9)) / np.sqrt(6)
    supports = itertools.combinations(range(9), 3)
    delta = max(np.abs(linalg.svdvals(Psi[:, s]) ** 2 - 1).max() for s in supports)
    few, many = (
        diagnostics.rip_lower_bound(
            SensingOperator(Psi), 3, basis=np.eye(9), n_trials=n
        )
        for n in (2, 1000)
    )
    assert few < many == pytest.approx(delta)


def test_guarantee_is_judged_on_each_component():
    graph = linalg.block_diag(np.ones((6, 6)), 0)  # g_min can never pass 1
    sampler = Sampler(graph, 4).fit()
    assert diagnostics.min_multiplicity(sampler) == 1
    assert diagnostics.known_support_guarantee(sampler, [0, 1, 2, 6], basis=np.eye(7))
    holds = diagnostics.known_support_guarantee(
        sampler, [0, 1, 2, 3, 6], basis=np.eye(7), per_component=True
    )
    assert holds.tolist() == [False, True]


@pytest.mark.parametrize("strategy", ["insert", "repeat"])
@pytest.mark.parametrize("kind", KINDS)
def test_transmission_bound_is_the_papers_sum(kind, strategy):
    A = random_adjacency(kind, 3)
    sampler = Sampler(A, 20, n_hops=3, strategy=strategy).fit()
    nodes = sampler.sampling_nodes_ if strategy == "insert" else sampler.dominating_set_
    hops = csgraph.shortest_path(A)[:, nodes]
    assert diagnostics.transmission_bound(sampler) == hops[hops <= 3].sum()


def test_dominating_sets_of_minnesota(minnesota):
    sizes = diagnostics.dominating_set_sizes(minnesota, range(1, 6))
    assert sizes.tolist() == [938, 493, 332, 216, 151]


def test_summary_gathers_the_functions(graph):
    sampler = Sampler(graph, 12, dominating_set="coverage", random_state=0).fit()
    report = diagnostics.summary(sampler, n_components=4)
    assert report["condition_number"] == diagnostics.condition_number(sampler, range(4))
    assert report["rip_lower_bound"] == diagnostics.rip_lower_bound(sampler, 4)
    assert report["dominating_set_sizes"][sampler.n_hops_] == len(
        sampler.dominating_set_
    )
    assert None not in report.values()
    assert (
        diagnostics.summary(SensingOperator(np.eye(3)), basis="dct")[
            "transmission_bound"
        ]
        is None
    )
    with pytest.raises(ValueError, match="basis must be"):
        diagnostics.summary(sampler, basis="fourier")


def test_no_guarantee_for_weights_that_are_not_independent():
    equal_rows = SensingOperator(np.ones((3, 4)))
    assert not diagnostics.known_support_guarantee(equal_rows, [0, 1], basis="dct")

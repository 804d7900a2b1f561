import itertools

import numpy as np
import pytest
from scipy import linalg
from scipy.sparse import csgraph

from graphcs import RandomizedLocalAggregationSampler as Sampler
from graphcs import SensingOperator, diagnostics
from graphcs.graph import compute_basis
from graphcs.network import plan_routes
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


@pytest.mark.parametrize(
    ("m", "verdict"),
    [(1, "pays:"), (2, "not pay in total traffic"), (4, "does not pay:")],
)
def test_summary_sets_traffic_beside_sending_everything(m, verdict):
    path = np.eye(7, k=1) + np.eye(7, k=-1)
    sums = SensingOperator(np.ones((m, 7)), [4] * m, path, labels=list("abcdefg"))
    report = diagnostics.summary(sums)
    plan = plan_routes(sums, sink="d")
    assert report["sink"] == "d"
    assert report["n_transmissions"] == plan.n_transmissions
    assert report["max_load"] == plan.load.max()
    assert report["n_transmissions_collecting"] == 12
    assert report["max_load_collecting"] == 3
    assert report["aggregation_pays"] == (m == 1)
    assert verdict in report["verdict"]
    assert diagnostics.summary(sums, sink="a")["n_transmissions_collecting"] == 21


@pytest.mark.parametrize("missing", ["propagate", "estimate"])
def test_summary_says_when_its_count_leaves_out_stand_ins(missing):
    report = diagnostics.summary(Sampler(np.ones((5, 5)), missing=missing).fit())
    assert ("without gaps" in report["verdict"]) == (missing == "estimate")


def test_summary_without_a_node_that_all_reach():
    sampler = Sampler(linalg.block_diag(np.ones((3, 3)), np.ones((3, 3)))).fit()
    assert diagnostics.summary(sampler)["aggregation_pays"] is None
    with pytest.raises(ValueError, match="No path"):
        diagnostics.summary(sampler, sink=0)


def test_sums_that_take_turns_are_judged_an_instant_at_a_time(graph):
    turns = [Sampler(graph, m, random_state=m).fit().operator_ for m in (10, 20)]
    stacked = SensingOperator(
        np.vstack([turn.matrix.toarray() for turn in turns]),
        np.concatenate([turn.nodes for turn in turns]),
        graph,
        slots=np.repeat([0, 1], [10, 20]),
    )
    report, *alone = (diagnostics.summary(o, n_components=2) for o in (stacked, *turns))
    for rule, names in {
        np.mean: ["n_measurements", "transmission_bound", "n_transmissions"],
        max: ["condition_number", "rip_lower_bound", "coherence"],
        min: ["min_multiplicity", "known_support_guarantee"],
    }.items():
        for name in names:
            assert report[name] == pytest.approx(rule([r[name] for r in alone]))

"""The array-only search for nodes, against dense formulas and exhaustive search."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, pdist

from graphcs.placement._held_out import prefix_errors, reliability
from graphcs.placement._limits import Limits, complete, pack
from graphcs.placement._search import (
    Gains,
    Goal,
    Search,
    choose_nodes,
    target_gram,
    thin,
)
from graphcs.priors._covariance import Covariance


def random_field(rng, n, noise=0.0):
    points = rng.uniform(size=(n, 2))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / rng.uniform(0.2, 1)))
    covariance = Covariance(root * rng.uniform(0.5, 2, (n, 1)), rng.uniform(0, 0.1, n))
    return points, covariance, Goal(rng.uniform(size=n), np.ones(n), noise)


def gains_of(covariance, goal):
    return Gains(covariance, goal, target_gram(covariance, goal.targets))


def error(covariance, goal, nodes):
    S = np.array(list(nodes), int)
    rows = covariance.rows(S)
    gram = rows[:, S] + goal.noise**2 * np.eye(len(S))
    removed = np.sum(rows * np.linalg.solve(gram, rows), axis=0)
    return goal.targets @ (covariance.diagonal() - removed)


def random_limits(rng, points):
    n = len(points)
    limits = Limits.free(n, rng.randint(2, 6))
    if rng.uniform() < 0.6:
        size = rng.choice([limits.size, None])
        costs = rng.uniform(0.3, 3, n)
        limits = limits._replace(size=size, costs=costs, budget=rng.uniform(3, 7))
    if rng.uniform() < 0.6:
        limits = limits._replace(points=points, distance=rng.uniform(0.2, 0.5))
    if rng.uniform() < 0.5:
        limits = limits._replace(groups=rng.randint(3, size=n), caps=np.full(3, 2))
    required = np.arange(n) < rng.randint(2)
    allowed = required | (rng.uniform(size=n) < 0.9)
    return limits._replace(allowed=allowed, required=required)


def keeps(limits, nodes):
    S = list(nodes)
    return (
        limits.size in (None, len(set(S)))
        and limits.allowed[S].all()
        and limits.required[S].sum() == limits.required.sum()
        and limits.costs[S].sum() <= limits.budget
        and np.bincount(limits.groups[S]).max() <= limits.caps[0]
        and (pdist(limits.points[S]) >= limits.distance).all()
    )


def all_sets(limits):
    n = len(limits.costs)
    for size in [limits.size] if limits.size else range(1, n):
        yield from (
            S for S in itertools.combinations(range(n), size) if keeps(limits, S)
        )


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize("start", [[], [3, 7]])
def test_greedy_steps_equal_the_dense_formula(rng, noise, start):
    _, covariance, goal = random_field(rng, 40, noise)
    C, expected = covariance.dot(np.eye(40)), []
    for step in range(25):
        scores = goal.targets @ C**2 / (np.diag(C) + noise**2 + 1e-12)
        scores[expected] = -1
        j = start[step] if step < len(start) else scores.argmax()
        C -= np.outer(C[j], C[j]) / (C[j, j] + noise**2)
        expected.append(j)
    search = Search(gains_of(covariance, goal), Limits.free(40, 25))
    assert search.fill(np.array(start, int)).tolist() == expected


def test_gain_of_each_swap_equals_the_dense_formula(rng):
    _, covariance, goal = random_field(rng, 12, 0.2)
    swaps = gains_of(covariance, goal).swaps(np.arange(4))
    for out, new in itertools.product(range(4), range(4, 12)):
        after = error(covariance, goal, {*range(4), new} - {out})
        expected = error(covariance, goal, range(4)) - after
        assert swaps[out, new] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_search_finds_what_exhaustive_search_finds(seed):
    rng = np.random.RandomState(seed)
    points, covariance, goal = random_field(rng, 10, 0.3 * (seed % 2))
    limits = random_limits(rng, points)
    errors = [error(covariance, goal, nodes) for nodes in all_sets(limits)]
    feasible, certain = complete(limits)
    assert certain
    assert (feasible is not None) == bool(errors)
    if errors:
        nodes = choose_nodes(covariance, goal, limits, feasible)
        assert keeps(limits, nodes)
        assert error(covariance, goal, nodes) == pytest.approx(min(errors))


def test_sets_that_quick_packings_miss_are_found():
    missed = 0
    for seed in range(25):
        rng = np.random.RandomState(seed)
        points, covariance, goal = random_field(rng, 40)
        limits = Limits.free(40, None)._replace(points=points, distance=0.25)
        limits = limits._replace(groups=rng.randint(6, size=40), caps=np.full(6, 2))
        limits = limits._replace(costs=rng.uniform(1, 2, 40), budget=15.0)
        limits = limits._replace(size=len(pack(limits)) + 1)
        feasible, certain = complete(limits)
        assert certain
        if feasible is not None:
            missed += 1
            nodes = choose_nodes(covariance, goal, limits, feasible, False)
            assert keeps(limits, nodes)
    assert missed >= 3


def test_many_clashes_are_settled_without_listing_them(rng):
    limits = Limits.free(3000, 5)._replace(points=rng.uniform(size=(3000, 2)))
    tight = limits._replace(distance=0.63)  # only the corners and the center will do
    assert keeps(tight, complete(tight)[0])
    assert complete(tight._replace(size=30)) == (None, True)
    assert complete(tight._replace(size=7)) == (None, False)


def test_a_node_that_the_sample_misses_is_still_found():
    n, clean = (
        30_000,
        [5000, 15_000, 25_000],
    )  # one good sensor in each district
    nugget = np.where(np.isin(np.arange(n), clean), 1e-4, 1)
    covariance = Covariance(np.repeat(np.eye(3), n // 3, axis=0), nugget)
    goal = Goal(np.ones(n), np.ones(n), 0)
    nodes = choose_nodes(covariance, goal, Limits.free(n, 3), np.arange(3))
    assert sorted(nodes) == clean


def test_a_thinned_problem_has_about_the_error_of_the_whole(rng):
    n, nodes = 12_000, np.arange(0, 12_000, 200)
    factor = rng.normal(size=(n, 80)) / np.arange(1, 81) * rng.uniform(0.5, 4, (n, 1))
    covariance = Covariance(factor, np.ones(n))
    goal = Goal(rng.uniform(size=n), np.ones(n), 0)
    small = thin(covariance.diagonal(), goal, Limits.free(n, 60), nodes)
    assert len(small.nodes) < n / 2
    allowed = small.nodes[small.limits.allowed]
    assert_allclose(small.goal.targets[small.limits.allowed], goal.targets[allowed])
    part = Covariance(*(values[small.nodes] for values in covariance))
    expected = error(covariance, goal, nodes)
    assert error(part, small.goal, small.find(nodes)) == pytest.approx(expected, 0.05)


def test_lost_packets_cost_about_their_expectation(rng):
    _, covariance, goal = random_field(rng, 20)
    goal = goal._replace(reliability=rng.uniform(0.5, 1, 20))
    chance, expected = goal.reliability[:5], 0
    for arrived in map(np.array, itertools.product([False, True], repeat=5)):
        weight = np.where(arrived, chance, 1 - chance).prod()
        expected += weight * error(covariance, goal, np.flatnonzero(arrived))
    gain = gains_of(covariance, goal).total(np.arange(5))
    assert gain == pytest.approx(error(covariance, goal, []) - expected, rel=0.05)


def test_reliability_tells_closed_from_new_and_patchy(rng):
    known = np.ones((1000, 5), bool)
    known[:900, 1] = known[850:, 2] = known[-1, 3] = False
    known[:, 4] = rng.uniform(size=1000) < 0.5
    known[500:600] = False  # the whole network was down
    steady, new, closed, late, patchy = reliability(known)
    assert_allclose([steady, new, late], 1, atol=0.03)
    assert closed < 0.1
    assert patchy == pytest.approx(0.5, abs=0.1)


def test_errors_of_leading_parts_equal_a_solve_for_each(rng):
    _, covariance, goal = random_field(rng, 9)
    C, nodes = covariance.dot(np.eye(9)), np.array([4, 0, 7])
    X, known = rng.normal(size=(60, 9)), rng.uniform(size=(60, 9)) < 0.6
    expected = np.zeros(3)
    for (x, seen), k in itertools.product(zip(X, known, strict=True), range(3)):
        S = [node for node in nodes[: k + 1] if seen[node]]
        estimate = C[:, S] @ np.linalg.solve(C[np.ix_(S, S)], x[S])
        expected[k] += (goal.targets * seen) @ (x - estimate) ** 2
    assert_allclose(prefix_errors(C[nodes], nodes, X, known, goal), expected)

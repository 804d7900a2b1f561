"""What is learned from signals, against plain dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from graphcs._input.nodes import Nodes
from graphcs.learned._weights import WienerError, minimize
from graphcs.priors import EmpiricalPrior
from graphcs.priors._base import fit_prior
from graphcs.priors._covariance import Covariance
from graphcs.priors._imputation import Imputer
from graphcs.priors._moments import Moments
from graphcs.priors._validation import Channel, choose_shrinkage
from tests.helpers import smooth_signals


def learn(X, graph):
    return fit_prior(EmpiricalPrior(), X, graph, Nodes(X.shape[1]))


def full(covariance):
    return covariance.factor @ covariance.factor.T + np.diag(covariance.nugget)


@pytest.mark.parametrize("count", [500, 36_000])  # the second is more than is sampled
@pytest.mark.parametrize("offset", [0, 1e8])
def test_every_prior_has_numpys_moments(graph, count, offset):
    X = smooth_signals(graph, count) + offset
    model = learn(X, graph)
    for held, prior in [(slice(0), model.gaussian()), *(f[1:3] for f in model.folds())]:
        rest = np.delete(X, held, axis=0)
        assert_allclose(prior.mean, rest.mean(axis=0))
        assert_allclose(full(prior.blend(0)), np.cov(rest.T), atol=1e-6)


@pytest.mark.parametrize("n", [60, 2100])  # on the second, only some nodes are judged
def test_the_shrinkage_has_the_least_held_out_error(n, rng):
    X = rng.normal(size=(40, 25)) / np.arange(1, 26) @ rng.normal(size=(25, n))
    X, matrix = X + rng.normal(0, 0.3, X.shape), rng.standard_normal((15, n))
    model = learn(X, None)

    def loss(shrinkage):
        total = 0
        for _, held, prior, *_ in model.folds():
            cross, truth = prior.blend(shrinkage).dot(matrix.T).T, X[held] - prior.mean
            errors = truth @ matrix.T @ np.linalg.solve(cross @ matrix.T, cross) - truth
            total += np.sum(errors**2)
        return total

    choose_shrinkage(model, Channel(sparse.csr_array(matrix), 0))
    losses = [loss(shrinkage) for shrinkage in np.geomspace(0.003, 1, 15)]
    assert loss(model.shrinkage) < 1.01 * min(losses) < 0.9 * max(losses)


def test_a_folds_prior_knows_nothing_of_its_run(graph):
    X = smooth_signals(graph, 100)
    number, held, prior, *_ = next(learn(X, graph).folds())
    X[held, :9] *= 50
    other = learn(X, graph).gaussian(without=number)
    assert_allclose(full(other.blend(0.5)), full(prior.blend(0.5)), atol=1e-9)


def test_a_long_wide_run_keeps_its_variances_and_leading_directions(rng):
    X = rng.normal(size=(540, 4)) @ rng.normal(size=(4, 16_000))
    X += rng.uniform(-0.02, 0.02, X.shape)
    first, second, third = map(Moments.of, np.split(X, 3))
    merged = first.merge(second).merge(third)
    assert len(merged.root) < len(X) / 2
    scatter = Covariance(merged.root.T, merged.nugget)
    assert_allclose(scatter.diagonal() / 539, X.var(axis=0, ddof=1))
    assert_allclose(full(scatter.at(np.arange(50))) / 539, np.cov(X.T[:50]), atol=1e-3)


def test_the_visible_part_of_a_prior_gives_the_same_cross_covariance(graph, X, rng):
    prior, Phi = learn(X, graph).gaussian(), rng.normal(size=(5, 60))
    visible = prior.visible(0.3, sparse.csr_array(Phi))
    assert visible.factor.shape == (60, 5)
    assert_allclose(Phi @ full(visible), Phi @ full(prior.blend(0.3)), atol=1e-9)


@pytest.mark.parametrize(("count", "rank"), [(30, 4), (30, 80), (300, 4), (300, 80)])
def test_gaps_are_filled_with_their_conditional_means(rng, count, rank):
    covariance = Covariance(rng.normal(size=(90, rank)), rng.uniform(0.5, 1, 90))
    C, mean = full(covariance), rng.normal(size=90)
    C += 1e-3 * np.diag(C.diagonal())
    lost = rng.uniform(size=(count, 90)) < rng.uniform(0, 0.9, (count, 1))
    X = np.where(lost, np.nan, rng.normal(size=lost.shape))
    for x, filled in zip(X, Imputer.of(mean, covariance).fill(X), strict=True):
        has = ~np.isnan(x)
        pull = np.linalg.solve(C[has][:, has], (x - mean)[has])
        assert_allclose(filled, mean + C[:, has] @ pull, atol=1e-8)


def test_draws_for_gaps_have_the_conditional_covariance(rng):
    covariance = Covariance(rng.normal(size=(6, 3)), np.full(6, 0.5))
    gaps = np.tile(np.arange(6) < 3, (20_000, 1))
    draws = Imputer.of(np.zeros(6), covariance).draw_errors(gaps, 0)
    expected = np.linalg.inv(np.linalg.inv(full(covariance))[:3, :3])
    assert_allclose(
        np.cov(draws.reshape(-1, 3).T), expected, atol=0.03 * expected.max()
    )


def test_a_rows_scale_is_the_student_factor_of_its_real_readings(rng):
    covariance = Covariance(rng.normal(size=(9, 3)), np.full(9, 0.5))
    C = full(covariance) + 1e-3 * np.diag(covariance.diagonal())
    gaps, imputer = rng.uniform(size=(20, 9)) < 0.4, Imputer.of(np.ones(9), covariance)
    X = np.where(gaps, np.nan, rng.normal(0, 3, gaps.shape))
    scales = imputer.row_scales(imputer.fill(X), gaps)
    for x, has, scale in zip(X - 1, ~gaps, scales, strict=True):
        length = x[has] @ np.linalg.solve(C[has][:, has], x[has])
        assert scale**2 == pytest.approx((2 + length) / (2 + has.sum()))


@pytest.mark.parametrize(("m", "n"), [(4, 15), (30, 2000)])  # Φ as dense, and sparse
def test_the_weights_follow_the_gradient_of_the_wiener_error(m, n, rng):
    covariance = Covariance(rng.normal(size=(n, 6)), rng.uniform(0.1, 1, n))
    mask = sparse.csr_array(rng.uniform(size=(m, n)) < 2 / m)

    def removed(values):
        Phi = sparse.csr_array((values, mask.indices, mask.indptr), (m, n)).toarray()
        cross = covariance.dot(Phi.T).T
        return np.vdot(cross, np.linalg.solve(cross @ Phi.T + 0.09 * np.eye(m), cross))

    start = rng.normal(size=mask.nnz)
    value, slope = WienerError(mask, covariance)(start, 0.3)
    assert value == pytest.approx(covariance.diagonal().sum() - removed(start))
    steps = rng.normal(0, 1e-5, (30, mask.nnz))
    changes = [(removed(start - step) - removed(start + step)) / 2 for step in steps]
    assert_allclose(steps @ slope, changes, atol=1e-6 * np.abs(changes).max())


def test_weights_are_minimized_over_rows_of_length_one(rng):
    # Among unit vectors, a quadratic form is least at its last principal axis.
    root = rng.normal(size=(5, 5))
    A = root @ root.T + np.eye(5)
    start = sparse.csr_array(rng.normal(size=(1, 5)) * 3)
    error = lambda w, _: (w @ A @ w, 2 * A @ w)  # noqa: E731
    found = minimize(error, start, A.diagonal(), 0, 100)[0].data
    assert np.linalg.norm(found) == pytest.approx(1)
    assert found @ A @ found == pytest.approx(np.linalg.eigvalsh(A)[0], rel=1e-3)

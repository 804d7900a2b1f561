"""What is learned from signals, against plain dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from graphcs._input.nodes import Nodes
from graphcs.learned import _weights as weights
from graphcs.priors import _moments as moments
from graphcs.priors import _survey as survey
from graphcs.priors import _validation as validation
from graphcs.priors._base import fit_prior
from graphcs.priors._covariance import Covariance
from graphcs.priors._gaps import Imputer
from tests.helpers import smooth_signals


def learn(X, graph):
    return fit_prior(None, X, graph, Nodes(X.shape[1]))


def full(covariance):
    return covariance.factor @ covariance.factor.T + np.diag(covariance.nugget)


@pytest.fixture(params=["all rows sampled", "one pass over the rows"])
def _sampling(request, monkeypatch):
    if request.param != "all rows sampled":
        monkeypatch.setattr(survey, "_SAMPLE_VALUES", 1)
        monkeypatch.setattr(survey, "_SAMPLE_ROWS", 50)


@pytest.mark.usefixtures("_sampling")
@pytest.mark.parametrize("offset", [0, 1e8])
def test_every_prior_has_numpys_moments(graph, offset):
    X = smooth_signals(graph, 500) + offset
    model = learn(X, graph)
    for held, prior in [(slice(0), model.gaussian()), *(f[1:3] for f in model.folds())]:
        rest = np.delete(X, held, axis=0)
        assert_allclose(prior.mean, rest.mean(axis=0))
        assert_allclose(full(prior.blend(0)), np.cov(rest.T), atol=1e-6)


@pytest.mark.parametrize("step", [1, 3])
def test_the_shrinkage_has_the_least_held_out_error(graph, step, monkeypatch, rng):
    monkeypatch.setattr(validation, "_ENOUGH_NODES", 60 // step)
    X, matrix = smooth_signals(graph, 40), rng.standard_normal((15, 60))
    model, losses = learn(X, graph), dict.fromkeys(validation._SHRINKAGES, 0)
    for _, held, prior, *_ in model.folds():
        for shrinkage in losses:
            cross, truth = matrix @ full(prior.blend(shrinkage)), X[held] - prior.mean
            errors = truth @ matrix.T @ np.linalg.solve(cross @ matrix.T, cross) - truth
            losses[shrinkage] += np.sum(errors[:, ::step] ** 2)
    validation.choose_shrinkage(model, validation.Channel(sparse.csr_array(matrix), 0))
    assert model.shrinkage == min(losses, key=losses.get)


def test_a_folds_prior_knows_nothing_of_its_run(graph):
    X = smooth_signals(graph, 100)
    number, held, prior, *_ = next(learn(X, graph).folds())
    X[held, :9] *= 50
    other = learn(X, graph).gaussian(without=number)
    assert_allclose(full(other.blend(0.5)), full(prior.blend(0.5)), atol=1e-9)


def test_a_long_wide_run_keeps_its_variances_and_leading_directions(rng, monkeypatch):
    monkeypatch.setattr(moments, "most_rows", lambda n: 10)
    X = rng.normal(size=(90, 4)) @ rng.normal(size=(4, 50)) + rng.normal(
        0, 0.01, (90, 50)
    )
    first, second, third = map(moments.Moments.of, np.split(X, 3))
    merged = first.merge(second).merge(third)
    assert len(merged.root) == 10
    found = full(Covariance(merged.root.T, merged.nugget)) / 89
    assert_allclose(found.diagonal(), X.var(axis=0, ddof=1))
    assert_allclose(found, np.cov(X.T), atol=1e-3)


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


@pytest.mark.parametrize("dense_up_to", [0, 10**6])
def test_the_weights_follow_the_gradient_of_the_wiener_error(
    rng, dense_up_to, monkeypatch
):
    monkeypatch.setattr(weights, "_DENSE_UP_TO", dense_up_to)
    covariance = Covariance(rng.normal(size=(15, 6)), rng.uniform(0.1, 1, 15))
    mask, C = sparse.csr_array(rng.uniform(size=(4, 15)) < 0.5), full(covariance)

    def plain(values):
        Phi = sparse.csr_array((values, mask.indices, mask.indptr), (4, 15)).toarray()
        gain = C @ Phi.T @ np.linalg.inv(Phi @ C @ Phi.T + 0.09 * np.eye(4))
        return np.trace(C - gain @ Phi @ C)

    start = rng.normal(size=mask.nnz)
    value, slope = weights._Error(mask, covariance)(start, 0.3)
    steps = 1e-6 * np.eye(mask.nnz)
    assert value == pytest.approx(plain(start))
    changes = [(plain(start + step) - plain(start - step)) / 2e-6 for step in steps]
    assert_allclose(slope, changes, atol=1e-7)


def test_weights_are_minimized_over_rows_of_length_one(rng):
    # Among unit vectors, a quadratic form is least at its last principal axis.
    root = rng.normal(size=(5, 5))
    A = root @ root.T + np.eye(5)
    start = sparse.csr_array(rng.normal(size=(1, 5)) * 3)
    error = lambda w, _: (w @ A @ w, 2 * A @ w)  # noqa: E731
    found = weights.minimize(error, start, A.diagonal(), 0, 100)[0].data
    assert np.linalg.norm(found) == pytest.approx(1)
    assert found @ A @ found == pytest.approx(np.linalg.eigvalsh(A)[0], rel=1e-3)

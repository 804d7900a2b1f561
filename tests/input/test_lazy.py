import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from graphcs import (
    KalmanRecovery,
    ScheduledSampler,
    SensingOperator,
    SmoothRecovery,
    UniformSampler,
    WienerRecovery,
)
from tests.helpers import adaptive, moving_signals

da = pytest.importorskip("dask.array")


@pytest.mark.parametrize("kind", ["adaptive", "Kalman"])
def test_rows_that_depend_on_earlier_ones_are_not_cut_into_blocks(graph, kind):
    X, pipe = moving_signals(graph, 200), adaptive(graph, max_error=0.5)
    if kind == "Kalman":
        schedule = ScheduledSampler(UniformSampler(graph, 4, random_state=0), 3)
        pipe = make_pipeline(schedule, KalmanRecovery())
    expected = pipe.fit(X).predict(X)
    assert not np.allclose(pipe.predict(X[21:]), expected[21:])
    assert_allclose(pipe.predict(da.from_array(X, chunks=21)), expected, atol=1e-9)
    Y = da.from_array(np.asarray(pipe[0].transform(X)), chunks=21)
    assert_allclose(pipe[-1].predict(Y), expected, atol=1e-9)


def test_a_lazy_result_keeps_the_fit_that_it_was_asked_of(graph, X):
    pipe = make_pipeline(UniformSampler(graph, 9, random_state=0), WienerRecovery())
    lazy = da.from_array(X, chunks=7)
    expected = pipe.fit(X)[0].transform(X), *pipe.predict(X, return_std=True)
    results = pipe[0].transform(lazy), *pipe.predict(lazy, return_std=True)
    pipe.set_params(uniformsampler__n_measurements=5).fit(2 * X[::2])
    for result, values in zip(results, expected, strict=True):
        assert_allclose(result.compute(), values)


def test_some_lazy_columns_suit_the_operator_of_those_rows(graph, X):
    sampler = UniformSampler(graph, 9, random_state=0).fit()
    Y = sampler.transform(da.from_array(X, chunks=7))[:, :4]
    fewer = SensingOperator(sampler.components_[:4], graph=graph)
    recovery = SmoothRecovery(operator=fewer).fit(Y.compute())
    assert_allclose(recovery.predict(Y).compute(), recovery.predict(Y.compute()))

"""Adaptive sums mean something only after all that came before them."""

import numpy as np
import pytest

from graphcs import AdaptiveLocalAggregationSampler, TrackingRecovery
from graphcs.exceptions import DataWarning


@pytest.fixture
def sampler(graph):
    return AdaptiveLocalAggregationSampler(graph, max_error=0.5).fit()


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_only_the_first_rows_are_recovered_in_silence(sampler, X, output):
    Y = sampler.set_output(transform=output).transform(X)
    recovery = TrackingRecovery().fit(Y[5:])
    assert abs(recovery.predict(Y[:9]) - X[:9]).max() <= 0.5
    for rows in (slice(9, None), slice(None, None, 2), slice(None, None, -1)):
        with pytest.warns(DataWarning, match="bound does not hold"):
            assert abs(recovery.predict(Y[rows]) - X[rows]).max() > 0.5


def test_two_calls_do_not_make_one(sampler, X):
    Y = sampler.transform(X)
    recovery = TrackingRecovery().fit(Y)
    assert abs(recovery.predict(np.vstack([Y[:9], Y[9:]])) - X).max() <= 0.5
    with pytest.warns(DataWarning, match="joined"):
        recovery.predict(np.vstack([Y[:9], sampler.transform(X[9:])]))

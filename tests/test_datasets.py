import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from graphcs.datasets import make_sparse_signals
from graphcs.graph import compute_basis


@pytest.mark.parametrize("support", ["bandlimited", "random"])
def test_signals_have_k_coefficients(graph, support):
    X, coefficients = make_sparse_signals(
        graph, 20, 5, support=support, random_state=0, return_coefficients=True
    )
    spectrum = X @ compute_basis(graph)
    active = np.abs(spectrum) > 1e-10
    assert_array_equal(active.sum(axis=1), 5)
    assert active[:, :5].all() == (support == "bandlimited")
    assert_allclose(spectrum[:, : coefficients.shape[1]], coefficients, atol=1e-12)


def test_noise_is_added_to_the_same_seeded_signals(graph):
    clean, noisy = (
        make_sparse_signals(graph, noise=s, random_state=0) for s in (0, 0.01)
    )
    assert np.std(noisy - clean) == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize(
    "setting", [{"n_nonzero_coefs": 61}, {"support": "low"}, {"noise": -1}]
)
def test_bad_parameter_is_named(graph, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        make_sparse_signals(graph, **setting)

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from graphcs import WienerRecovery
from graphcs._input.codes import find_codes
from graphcs.exceptions import DataWarning
from tests.helpers import pipeline


@pytest.mark.parametrize(
    "convert", [np.asarray, np.float32, sparse.csr_array, lambda X: da.asarray(X)]
)
@pytest.mark.parametrize("code", [-9999, -999, -99.9, 9999.9, 65535, -32768, 1e20])
def test_codes_are_found_with_their_nodes(X, code, convert):
    X[3, 7] = X[:, 9] = code
    ((found, nodes),) = find_codes(convert(X)).items()
    assert found == pytest.approx(code)
    assert np.flatnonzero(nodes).tolist() == [7, 9]


def test_true_readings_that_look_like_codes_are_spared(rng):
    counts = rng.randint(999, size=(200, 5)).astype(float)
    counts[0], counts[1] = 999, np.nan
    assert find_codes(counts) == find_codes(-counts) == {}


def test_an_estimator_that_learns_warns(graph, X):
    X[3, 7] = -9999
    with pytest.warns(DataWarning, match=r"-9999 at nodes 7.*na_values=\[-9999\]"):
        pipeline(graph, 12, WienerRecovery()).fit(X, X)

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
@pytest.mark.parametrize("code", [-9999, -99.9, 9999.9, 65535, -32768, 1e20, -200])
def test_codes_are_found_with_their_nodes(X, code, convert):
    X[3, 7] = X[:, 9] = code
    ((found, nodes),) = find_codes(convert(X)).items()
    assert found == pytest.approx(code)
    assert np.flatnonzero(nodes).tolist() == [7, 9]


def test_true_readings_that_look_like_codes_are_spared(rng):
    counts = rng.randint(999, size=(200, 5)).astype(float)
    counts[0], counts[1] = 999, np.nan
    assert find_codes(counts) == find_codes(-counts) == {}


@pytest.mark.parametrize("codes", [[-127], [-273.15], [255], [-6999, -7999, 6999]])
def test_a_code_is_known_by_how_it_stands_apart(rng, codes):
    X = rng.normal(10, 8, (300, 30)).round(1)
    for row, code in enumerate(codes):
        X[row, [4, 21]] = code
    found = {code: [*np.flatnonzero(nodes)] for code, nodes in find_codes(X).items()}
    assert found == {code: [4, 21] for code in codes}


def test_a_negative_code_need_not_be_far_from_a_positive_quantity(rng):
    X = rng.uniform(0, 2000, (300, 5))
    X[7] = -200
    assert list(find_codes(X)) == [-200]


def test_dry_days_and_true_extremes_are_no_codes(rng):
    rain = (rng.gamma(0.8, 5, (400, 8)) * (rng.rand(400, 8) < 0.1)).round(1)
    rain[50, :2], rain[90, 3] = 120, 99.9
    frost = rng.normal(15, 3, (400, 8)).round(1)
    frost[9, :3], frost[20, 1], frost[:, 5] = -25, 310.4, 1013
    heaters = 2000.0 * (rng.rand(400, 8) < 0.2)
    humidity = rng.normal(90, 15, (400, 8)).clip(0, 100).round()
    power = rng.normal(800, 10, (400, 8)) * (rng.rand(400, 1) < 0.7)
    for X in (rain, rain[85:95], frost, heaters, humidity, power):
        assert find_codes(X) == {}


def test_an_estimator_that_learns_warns(graph, X):
    X[3, 7] = -9999
    with pytest.warns(DataWarning, match=r"-9999 at nodes 7.*na_values=\[-9999\]"):
        pipeline(graph, 12, WienerRecovery()).fit(X, X)

"""Recoveries in a basis, and smooth recovery, through a file."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from graphcs import (
    BasisPursuitRecovery,
    LeastSquaresRecovery,
    OMPRecovery,
    SmoothRecovery,
    SparseBayesRecovery,
    load_recovery,
)
from tests.helpers import pipeline

FOURIER = np.fft.fft(np.eye(60)) / np.sqrt(60)
BANDED = sparse.eye_array(60) + sparse.eye_array(60, k=7)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "recovery",
    [
        OMPRecovery(5),
        OMPRecovery(5, basis="pca", n_components=9),
        OMPRecovery(5, basis=FOURIER),
        OMPRecovery(5, basis=sparse.csr_array(FOURIER)),
        BasisPursuitRecovery(0.1, basis=BANDED),
        SparseBayesRecovery(noise=0.1, max_iter=20, basis="dct"),
        LeastSquaresRecovery(range(2, 9), alpha=0.1),
        LeastSquaresRecovery({7, 3}, basis=FOURIER),
        LeastSquaresRecovery(np.arange(60) % 9 == 0),
        LeastSquaresRecovery(n_components="auto", basis="combinatorial"),
        LeastSquaresRecovery("auto", basis="combinatorial"),
        OMPRecovery(5, basis="identity"),
        SmoothRecovery(),
        SmoothRecovery(0.3, bounds=(10, None)),
    ],
    ids=lambda recovery: type(recovery).__name__,
)
def test_a_loaded_recovery_gives_the_same_estimates(recovery, graph, X, tmp_path):
    Y = np.array(pipeline(graph, 20, recovery).fit(X, X)[0].transform(X[:4]))
    Y[1, :3] = np.nan
    recovery.save(tmp_path / "receiver.npz")
    loaded = load_recovery(tmp_path / "receiver.npz")
    assert_array_equal(loaded.predict(Y), recovery.predict(Y))
    if hasattr(recovery, "coefficients"):
        assert_array_equal(loaded.coefficients(Y), recovery.coefficients(Y))
        with np.load(tmp_path / "receiver.npz") as file:  # even a named basis is held
            assert {"state.basis", "state.basis_data"} & set(file)
    else:
        assert loaded.alpha_ == recovery.alpha_


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        (OMPRecovery, {"basis": np.eye(59)}),
        (OMPRecovery, {"basis": np.ones(60)}),
        (OMPRecovery, {"basis": np.ones((60, 0))}),
        (OMPRecovery, {"basis": np.full((60, 3), np.nan)}),
        (OMPRecovery, {"basis": 3}),
        (BasisPursuitRecovery, {"basis": sparse.eye_array(61)}),
        (LeastSquaresRecovery, {"support": np.array([-1])}),
        (LeastSquaresRecovery, {"support": np.array([[0, 1]])}),
        (SmoothRecovery, {"alpha": np.ones(60)}),
        (SmoothRecovery, {"alpha": -1.0}),
    ],
)
def test_a_state_that_does_not_fit_the_operator_is_damage(
    kind, change, graph, X, tmp_path
):
    pipeline(graph, 20, kind()).fit(X)[1].save(tmp_path / "receiver.npz")
    with np.load(tmp_path / "receiver.npz") as file:
        arrays = dict(file)
    header, [(key, value)] = json.loads(arrays.pop("header").tobytes()), change.items()
    arrays.pop(f"state.{key}", None)
    if sparse.issparse(value):
        header["sparse"][key] = [int(size) for size in value.shape]
        for part in ("data", "indices", "indptr"):
            arrays[f"state.{key}_{part}"] = getattr(value.tocsr(), part)
    elif isinstance(value, np.ndarray):
        arrays[f"state.{key}"] = value
    else:
        header["state"][key] = value
    text = json.dumps(header | {"arrays": list(arrays)}).encode()
    np.savez(tmp_path / "receiver.npz", header=np.frombuffer(text, np.uint8), **arrays)
    with pytest.raises(ValueError, match="damaged"):
        load_recovery(tmp_path / "receiver.npz")
